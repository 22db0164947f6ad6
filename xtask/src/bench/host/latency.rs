//! Both checkers on an ext4 volume whose every request is delayed, as a cloud's disks delay them.
//!
//! Only the guest can have such a disk. An emulated processor is many times slower than a real one,
//! and would hide the delay, so the delay is stretched by as much, and the times are scaled back.

use anyhow::{Context, Result};

use super::ext4::usual;
use super::timing::{Subject, Turns};
use crate::bench::report::{Bound, Report, Table, Target, Unit};
use crate::bench::{Bench, guest};
use crate::vm::Job;

/// Prints the seconds that each of `$checkers` takes, when each request waits `$delay` ms.
const SCRIPT: &str = r#"set -eu
dmsetup create slow --readonly --noudevsync --table "0 $(blockdev --getsz "$DISK0") delay $DISK0 0 $delay"
dmsetup mknodes
TIMEFORMAT=%R
for checker in $checkers; do
    sync; echo 3 >/proc/sys/vm/drop_caches
    "$checker" -V >/dev/null 2>&1
    { time "$checker" -fn /dev/mapper/slow >/dev/null 2>&1; } 2>&1
done"#;

pub(super) fn delayed(bench: &Bench) -> Result<Report> {
    let (volume, machine) = (usual(bench), guest::machine(bench)?);
    let image = volume.image(bench)?;
    let time = |checkers: &str, delay: f64| -> Result<Vec<f64>> {
        let script = format!("checkers='{checkers}' delay={delay}\n{SCRIPT}");
        let mut job = Job::script(script).disk(&image).share(&bench.e2fsck.folder);
        job.drive_options = "readonly=on,".into();
        let output = machine.run(&job)?.success()?;
        output
            .lines()
            .map(|line| line.parse().with_context(|| output.clone()))
            .collect()
    };
    let [native] =
        Turns::new(bench, 3).take([Subject::check(bench.e2fsck.program(), "-fn", &image)])?;
    let mut table = Table::new(
        "A check that changes nothing",
        &[
            ("Time, scaled back", Unit::Seconds),
            ("Time in the guest", Unit::Seconds),
        ],
    );
    let both = "ffsck /share/e2fsck";
    let undelayed = time(both, 0.0)?;
    let stretch = (undelayed[1] / native.wall).round().max(1.0);
    let delayed = time(both, stretch)?;
    for (case, times) in [("no latency", &undelayed), ("1 ms of latency", &delayed)] {
        for (name, seconds) in ["ffsck", "e2fsck"].into_iter().zip(times) {
            table.row(
                format!("{}, {case}", volume.describe()),
                name,
                [seconds / stretch, *seconds],
            );
        }
    }
    Ok(Report::new(format!(
        "Modelled, by one run of each in the guest, where dm-delay holds each request back and lets any number wait together. With no \
         delay, e2fsck takes {stretch} times as long there as on the host. So the delay is {stretch} ms, and the times are divided by \
         {stretch}."
    ))
    .table(table)
    .target(Target::new("Speed with 1 ms of latency", delayed[1] / delayed[0], Unit::Times, Bound::AtLeast(5.0))))
}
