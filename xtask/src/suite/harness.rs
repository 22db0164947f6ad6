//! The harness's own promises. Every other verdict rests on these.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{Options, Scenario};
use crate::image::{self, MIB};
use crate::vm::{Job, Machine, TimedOut};

pub(super) const SCENARIOS: &[Scenario] = &[
    (
        "harness::a_command_gets_its_environment_and_returns_its_result",
        environment,
    ),
    (
        "harness::a_kernel_report_fails_a_command_that_succeeds",
        kernel_report,
    ),
    ("harness::a_hung_guest_times_out_with_its_log", hang),
];

fn environment(machine: &Machine, _: &Options) -> Result<String> {
    let scratch = machine.checkout().scratch()?;
    let share = scratch.folder("with, comma")?;
    let disks = [
        image::blank(&scratch, "first", 32 * MIB)?,
        image::blank(&scratch, "second", MIB)?,
    ];
    let script = r#"set -eu
        grep -qw rext3 /proc/filesystems
        [ "$(nproc)" = 2 ]
        type ffsck fsck.rext3 mkfs.rext3 rext3 awk >/dev/null
        grep -q '^usr /usr 9p ro,' /proc/mounts
        touch /etc/probe /tmp/probe /mnt/probe
        dd if=/dev/zero of="$DISK0" bs=1M count=32 status=none
        printf second >"$DISK1"
        echo shared >/share/file
        sleep 1000 &
        seq 100000
        echo to-stderr >/dev/stderr
        exit 42"#;
    let finished = machine.run(
        &Job::script(script)
            .disk(&disks[0])
            .disk(&disks[1])
            .share(&share),
    )?;

    ensure!(
        finished.status == 42,
        "status {}: {}",
        finished.status,
        finished.output
    );
    let expected: String = (1..=100_000).map(|line| format!("{line}\n")).collect();
    ensure!(
        finished.output == expected + "to-stderr\n",
        "the output is not whole"
    );
    ensure!(
        fs::read(share.join("file"))? == b"shared\n",
        "/share is not the shared folder"
    );
    ensure!(
        fs::read(&disks[1])?.starts_with(b"second"),
        "$DISK1 is not the second disk"
    );
    ensure!(
        disks[0].metadata()?.blocks() * 512 < MIB,
        "zeros did not stay sparse"
    );
    Ok(String::new())
}

fn kernel_report(machine: &Machine, _: &Options) -> Result<String> {
    // This makes the kernel print a stack trace, and carry on.
    let job = Job::script("echo l >/proc/sysrq-trigger; exit 0");
    let error = machine
        .run(&job)
        .err()
        .context("the run passed")?
        .to_string();
    ensure!(
        error.contains("reported a fault") && error.contains("Call Trace"),
        "{error}"
    );
    Ok(String::new())
}

fn hang(machine: &Machine, _: &Options) -> Result<String> {
    let scratch = machine.checkout().scratch()?;
    let script = "echo last-words >/dev/kmsg; touch /share/hung; sleep infinity";
    let mut guest = machine.boot(&Job::script(script).share(scratch.path()))?;
    guest.run_until(|| scratch.join("hung").exists())?;
    guest.allow_only(Duration::from_secs(1));
    let error = guest.finish().err().context("the run passed")?;
    ensure!(
        error.is::<TimedOut>() && error.to_string().contains("last-words"),
        "{error}"
    );
    Ok(String::new())
}
