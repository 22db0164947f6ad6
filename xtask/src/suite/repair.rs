//! ffsck on real block devices, and repaired volumes under the driver.

use anyhow::Result;

use super::{Options, Scenario};
use crate::image::{self, MIB};
use crate::lab::LAB;
use crate::process::{Run, command};
use crate::vm::{Job, Machine};

pub(super) const SCENARIOS: &[Scenario] = &[
    (
        "repair::repaired_volumes_mount_and_read_back",
        repaired_volumes,
    ),
    (
        "repair::ffsck_respects_mounts_and_finds_labels",
        block_devices,
    ),
    (
        "repair::bad_sectors_are_named_rewritten_or_moved",
        bad_sectors,
    ),
];

const VOLUMES: usize = 12;

fn repaired_volumes(machine: &Machine, options: &Options) -> Result<String> {
    let (checkout, scratch) = (machine.checkout(), machine.checkout().scratch()?);
    let share = scratch.folder("volumes")?;
    checkout.build_programs(&[LAB])?;
    let first_seed = options.seed.wrapping_mul(1000) % (1 << 32);
    command(checkout.program(LAB))
        .arg("repaired")
        .arg(&share)
        .args([first_seed.to_string(), VOLUMES.to_string()])
        .run()?;
    let script = r#"set -eu
        for image in /share/*.img; do
            echo "$image"
            dd if="$image" of="$DISK0" bs=1M oflag=direct status=none
            mount -t rext3 "$DISK0" /mnt
            test "$(find /mnt -printf '%s %l' -fprintf /tmp/names . >/dev/null && wc -c </tmp/names)" = "$(<"${image%.img}.count")"
            (cd /mnt && sha256sum --quiet --check "${image%.img}.sums")
            mkdir /mnt/new && echo text >/mnt/new/file
            umount /mnt
            ffsck -fn "$DISK0"
        done"#;
    let job = Job::script(script)
        .disk(image::blank(&scratch, "volume", 16 * MIB)?)
        .share(&share);
    let clean = machine.run(&job)?.success()?.matches(": clean").count();
    anyhow::ensure!(clean == VOLUMES, "only {clean} volumes were read");
    Ok(format!("{clean} volumes"))
}

fn bad_sectors(machine: &Machine, _: &Options) -> Result<String> {
    super::require(machine, "CONFIG_DM_DUST")?;
    let scratch = machine.checkout().scratch()?;
    let script = r#"set -eu
        # Runs ffsck with one sector bad. It fails as many writes as the second argument says.
        with_bad_sector() {
            dmsetup --noudevsync create sick --table "0 65536 dust $DISK0 0 512"
            dmsetup mknodes sick
            dmsetup message sick 0 addbadblock "$1" "$2"
            dmsetup message sick 0 enable
            local status=0
            ffsck "$3" /dev/mapper/sick >/tmp/output || status=$?
            cat /tmp/output
            test $status = 1
            grep -q "unreadable sectors: 1 (sector $1)" /tmp/output
            ffsck -fn /dev/mapper/sick
            dmsetup --noudevsync remove sick
        }
        for sector in 2 8; do
            mkfs.rext3 -qF "$DISK0"
            with_bad_sector $sector 0 -p
        done

        mkdir -p /tmp/tree/folder
        echo text >/tmp/tree/folder/file
        mkfs.rext3 -qF -d /tmp/tree "$DISK0"
        block=$(rext3 stat "$DISK0" /folder | sed -n 's/^Extent.* at \([0-9]*\)-.*/\1/p')
        with_bad_sector $((block * 8)) 255 -fy
        rext3 owner "$DISK0" "$block" | grep -q ': bad'
        mount -t rext3 "$DISK0" /mnt
        test "$(cat /mnt/folder/*)" = text
        umount /mnt
    "#;
    machine
        .run(&Job::script(script).disk(image::blank(&scratch, "volume", 32 * MIB)?))?
        .success()?;
    Ok(String::new())
}

fn block_devices(machine: &Machine, _: &Options) -> Result<String> {
    let scratch = machine.checkout().scratch()?;
    let script = r#"set -eu
        expect() {
            local status=0
            "${@:3}" >/tmp/output 2>&1 || status=$?
            [[ $status = "$1" ]] && grep -q "$2" /tmp/output || { echo "${*:3}: $status"; cat /tmp/output; exit 1; }
        }
        # Makes the first group's count of directories wrong.
        damage() { printf '\xff' | dd of="$DISK0" bs=1 seek=4112 conv=fsync status=none; }

        uuid=12345678-1234-4234-8234-123456789abc
        mkfs.rext3 -q -L home -U $uuid "$DISK0"
        expect 0 'not checked' fsck.rext3 -p LABEL=home
        expect 0 ': clean' ffsck -fp UUID=$uuid
        expect 8 'no block device' ffsck -n LABEL=away

        damage
        before=$(sha256sum <"$DISK0")
        expect 1 REPAIRED ffsck -fy -z /tmp/undo "$DISK0"
        expect 0 restored rext3 undo "$DISK0" /tmp/undo
        test "$(sha256sum <"$DISK0")" = "$before"
        expect 1 REPAIRED ffsck -fy "$DISK0"

        mount -t rext3 "$DISK0" /mnt
        expect 8 'mounted on /mnt' ffsck -fy "$DISK0"
        expect 0 'warning' ffsck -n "$DISK0"
        mkdir /mnt/{usr,proc,dev}
        ln -s usr/lib usr/lib64 /mnt
        cp "$(type -P ffsck)" /mnt
        mount -o remount,ro /mnt
        expect 8 'mounted read-only on /mnt' ffsck -fy "$DISK0"

        # To a process whose root it is, this is the root mounted read-only.
        for folder in usr proc dev; do mount --bind /$folder /mnt/$folder; done
        expect 0 ': clean' chroot /mnt /ffsck -fy "$DISK0"
        damage
        expect 3 REBOOT chroot /mnt /ffsck -fy "$DISK0"
        umount /mnt/{usr,proc,dev} /mnt
        expect 0 ': clean' ffsck -fn "$DISK0"
    "#;
    machine
        .run(&Job::script(script).disk(image::blank(&scratch, "volume", 16 * MIB)?))?
        .success()?;
    Ok(String::new())
}
