//! `cargo xtask demo`: the whole path once, told as it goes.

use anyhow::{Result, ensure};

use crate::build::kernel::{Choice, Flavour};
use crate::cache::Cache;
use crate::checkout::Checkout;
use crate::image::{self, GIB};
use crate::suite::{self, GUEST_PROGRAM, power};
use crate::tree::{self, Extent};
use crate::vm::Job;

/// The seed of the write load, and of the moment of the cut.
const SEED: u64 = 3;

/// Shell functions for the scripts: `say` narrates, and `show` prints a command and runs it.
const NARRATOR: &str = r#"set -eu
say() { printf '\n== %s\n' "$1"; }
show() { printf '$ %s\n' "$*"; "$@" 2>&1; }
"#;

const BEFORE_THE_CUT: &str = r#"
say "Format a virtio disk, and mount it with the Rust driver"
show mkfs.rext3 -L demo "$DISK0"
show mount -t rext3 "$DISK0" /mnt

say "Copy in part of the Linux source tree, and sync it"
show tar --extract --file /share/tree.tar --directory /mnt
echo "$(find /mnt -type f | wc -l) files"
show df -h /mnt
show umount /mnt

say "Keep writing from three threads, and note on the host each change that fsync confirms"
"#;

const AFTER_THE_CUT: &str = r#"
say "Check the crashed volume: ffsck replays the journal, then reads all metadata in one sweep"
show ffsck -fpv "$DISK0" || [ $? -eq 1 ]

say "Mount it again, and compare the tree with its source"
show mount -t rext3 "$DISK0" /mnt
show tar --compare --file /share/tree.tar --directory /mnt
echo "no difference"
show umount /mnt

say "Verify everything that was synced before the cut"
"#;

pub(crate) fn run(checkout: &Checkout, kernel: Choice) -> Result<()> {
    let flavour = match kernel.given() {
        Some(flavour) => flavour,
        None => Flavour::quickest(&Cache::open()?)?,
    };
    let machine = suite::prepare_machine(checkout, flavour)?;
    let scratch = checkout.scratch()?;
    let share = scratch.folder("share")?;
    let disk = image::blank(&scratch, "disk", GIB)?;
    tree::pack(&share, Extent::Slice)?;
    let job = |story: &str, step: &str| {
        let mut job = Job::script(format!("{NARRATOR}{story}{GUEST_PROGRAM} {step}"));
        job.relay_output = true;
        job.disk(&disk).share(&share)
    };

    let release = machine.kernel().release()?;
    println!("== Boot Linux {release} in QEMU, and load rext3.ko");
    let guest = machine.boot(&job(BEFORE_THE_CUT, &format!("write-load --seed {SEED}")))?;
    let synced = power::cut_under_load(guest, &share, SEED, &mut fastrand::Rng::with_seed(SEED))?;
    println!("\n== Cut the power in mid-write, after {synced} synced changes, and boot again");

    let finished = machine.run(&job(AFTER_THE_CUT, "verify-load"))?;
    ensure!(
        finished.status == 0,
        "the demo failed. The kernel's log:\n{}",
        finished.log
    );
    println!("\n== The volume is clean, and nothing that was synced is lost");
    Ok(())
}
