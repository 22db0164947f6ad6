//! ffsck on ext4 volumes that the kernel's own driver has used, and that driver on repaired ones.

use anyhow::{Result, ensure};

use super::{Options, Scenario};
use crate::image::{self, MIB};
use crate::lab::LAB;
use crate::process::{Run, command};
use crate::vm::{Job, Machine};

pub(super) const SCENARIOS: &[Scenario] = &[
    ("ext4::aged_grown_and_crashed_volumes_are_clean", aged),
    ("ext4::repaired_volumes_mount_and_read_back", repaired),
];

const FEATURES: [&str; 8] = [
    "extent",
    "large_dir",
    "^metadata_csum,^64bit,uninit_bg,meta_bg,^resize_inode",
    "inline_data,ea_inode,orphan_file",
    "bigalloc",
    "fast_commit",
    "quota,project,sparse_super2,large_dir,metadata_csum_seed,stable_inodes",
    "encrypt,casefold,verity",
];

fn aged(machine: &Machine, options: &Options) -> Result<String> {
    let scratch = machine.checkout().scratch()?;
    let script = format!(
        "seed={} features='{}'\n{}",
        options.seed % 1_000_000,
        FEATURES.join(" "),
        include_str!("ext4_aged.sh")
    );
    let job = Job::script(script)
        .disk(image::blank(&scratch, "kernel", 48 * MIB)?)
        .disk(image::blank(&scratch, "ours", 48 * MIB)?);
    let passed = machine.run(&job)?.success()?.matches("passed: ").count();
    ensure!(passed == FEATURES.len(), "only {passed} volumes passed");
    Ok(format!("{passed} sets of features"))
}

fn repaired(machine: &Machine, options: &Options) -> Result<String> {
    const VOLUMES: usize = 8;
    let (checkout, scratch) = (machine.checkout(), machine.checkout().scratch()?);
    let share = scratch.folder("volumes")?;
    checkout.build_programs(&[LAB])?;
    let first_seed = options.seed.wrapping_mul(1000) % (1 << 32);
    command(checkout.program(LAB))
        .args(["repaired", "--ext4"])
        .arg(&share)
        .args([first_seed.to_string(), VOLUMES.to_string()])
        .run()?;
    let script = r#"set -eu -o pipefail
        for image in /share/*.img; do
            echo "$image"
            dd if="$image" of="$DISK0" bs=1M oflag=direct status=none
            mount -t ext4 "$DISK0" /mnt
            test "$(find /mnt -printf '%s %l' -fprintf /tmp/names . >/dev/null && wc -c </tmp/names)" = "$(<"${image%.img}.count")"
            find /mnt -type f -size -20M -exec cat {} + >/dev/null
            mkdir /mnt/new && echo text >/mnt/new/file
            umount /mnt
            ffsck -n "$DISK0" | grep -q 'not checked'
            ffsck -fn "$DISK0"
        done"#;
    let job = Job::script(script)
        .disk(image::blank(&scratch, "volume", 16 * MIB)?)
        .share(&share);
    let clean = machine.run(&job)?.success()?.matches(": clean").count();
    ensure!(clean == VOLUMES, "only {clean} volumes were read");
    Ok(format!("{clean} volumes"))
}
