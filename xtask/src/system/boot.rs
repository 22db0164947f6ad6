//! Booting from rext3: clean, after a power cut, and with damage, through either initramfs.

use anyhow::{Context, Result, ensure};

use super::installed::{self, System};
use super::{Test, Workshop, damage};

pub(super) const TESTS: &[Test] = &[
    ("boot::clean", clean),
    ("boot::power_cut", power_cut),
    ("boot::preen", |shop| preen(shop, &INITRAMFS_TOOLS)),
    ("boot::shell", |shop| shell(shop, &INITRAMFS_TOOLS)),
    ("boot::forced", forced),
    ("boot::second_volume", second_volume),
    ("boot::lost_superblock", lost_superblock),
    ("boot::lost_driver", lost_driver),
    ("dracut::preen", |shop| preen(shop, &DRACUT)),
    ("dracut::shell", |shop| shell(shop, &DRACUT)),
];

/// How a kind of initramfs is made, and how it behaves.
pub(super) struct Initramfs {
    /// The script that makes it, unless installing the package has.
    pub(super) make: &'static str,
    /// The command that prints what the check of the root said.
    pub(super) log: &'static str,
    /// What it says before it gives a shell, if it waits for a key.
    greeting: Option<&'static str>,
    prompt: &'static str,
}

pub(super) const INITRAMFS_TOOLS: Initramfs = Initramfs {
    make: "",
    log: "cat /run/initramfs/fsck.log",
    greeting: None,
    prompt: "(initramfs) ",
};

pub(super) const DRACUT: Initramfs = Initramfs {
    make: "release=$(</etc/kernel-release); dracut --force /boot/initrd.img-$release $release",
    log: "journalctl --boot --unit systemd-fsck-root",
    greeting: Some("Press Enter for maintenance"),
    prompt: ":/root# ",
};

impl Initramfs {
    fn system<'a>(&self, workshop: &'a Workshop) -> Result<System<'a>> {
        let tree = installed::with_rext3(workshop)?;
        tree.run(self.make)?;
        System::of(workshop, tree)
    }
}

fn clean(workshop: &Workshop) -> Result<String> {
    let system = INITRAMFS_TOOLS.system(workshop)?;
    system.run(include_str!("../../system/clean.sh"))
}

fn power_cut(workshop: &Workshop) -> Result<String> {
    let system = INITRAMFS_TOOLS.system(workshop)?;
    system.cut_off()?;
    system.run(&[AFTER_A_POWER_CUT, "verify_packages"].concat())
}

/// What must hold at the boot after [`System::cut_off`].
pub(super) const AFTER_A_POWER_CUT: &str = r#"
        expect 0 'replaying the journal' cat /run/initramfs/fsck.log
        expect 0 'finishing deletions' cat /run/initramfs/fsck.log
        expect 0 'replaying the journal' data_log
        diff -r --no-dereference /usr/share/man /srv/man
        expect 0 'ok installed' dpkg --status manpages
"#;

fn preen(workshop: &Workshop, initramfs: &Initramfs) -> Result<String> {
    let system = initramfs.system(workshop)?;
    for volume in [&system.root, &system.data] {
        damage::mendable(volume)?;
        damage::record(volume)?;
    }
    let script = format!(
        "expect 0 REPAIRED {}
        expect 0 REPAIRED data_log
        cmp /etc/fstab /srv/fstab",
        initramfs.log
    );
    let mut console = system.boot(&script)?;
    for progress in [": checking,   0%", ": checking, 100%"] {
        console.wait_for(progress)?;
    }
    system.finish(console)
}

fn shell(workshop: &Workshop, initramfs: &Initramfs) -> Result<String> {
    let system = initramfs.system(workshop)?;
    damage::grave(&system.root)?;
    damage::record(&system.root)?;
    let mut console = system.boot("verify_packages systemd rext3-tools")?;

    let mut shown = String::new();
    if let Some(greeting) = initramfs.greeting {
        shown += &console.wait_for(greeting)?;
        console.guest.type_line("")?;
    }
    shown += &console.wait_for(initramfs.prompt)?;
    // The console's own words are typed back, so wrong advice fails the test.
    let advice = |purpose: &str| {
        let mut lines = shown.lines();
        let command = lines.find_map(|line| line.trim().strip_suffix(purpose));
        command.with_context(|| format!("nothing says how {purpose}:\n{shown}"))
    };
    for (purpose, verdict) in [
        ("to see what a repair would do", ": DAMAGED"),
        ("to repair it", ": REPAIRED"),
    ] {
        console.ask(advice(purpose)?.trim(), verdict, initramfs.prompt)?;
    }
    let leave = advice("to go on with the boot")?;
    console.guest.type_line(leave.trim())?;
    system.finish(console)
}

/// Nothing records this damage, and preening could not mend it.
fn forced(workshop: &Workshop) -> Result<String> {
    let mut system = INITRAMFS_TOOLS.system(workshop)?;
    damage::grave(&system.root)?;
    damage::grave(&system.data)?;
    system.kernel_arguments = "fsck.mode=force fsck.repair=yes";
    let script = "expect 0 REPAIRED cat /run/initramfs/fsck.log
        expect 0 REPAIRED data_log
        cmp /etc/fstab /srv/fstab";
    system.run(script)
}

fn second_volume(workshop: &Workshop) -> Result<String> {
    const PROMPT: &str = ":~# ";
    let tree = installed::with_rext3(workshop)?;
    // The emergency shell lets no locked account in.
    tree.run("passwd --delete root")?;
    let system = System::of(workshop, tree)?;
    damage::grave(&system.data)?;
    damage::record(&system.data)?;

    let mut console = system.boot("cmp /etc/fstab /srv/fstab")?;
    let shown = console.wait_for("Press Enter for maintenance")?;
    ensure!(shown.contains("Failed to start"), "{shown}");
    console.ask("", "", PROMPT)?;
    for (line, answer) in [
        ("journalctl -b -u 'systemd-fsck@*' | cat", "by-label/data"),
        ("ffsck -fn LABEL=data", ": DAMAGED"),
        ("rext3 extract LABEL=data saved", " files, "),
        ("ffsck -fy -z repair.undo LABEL=data", ": REPAIRED"),
        ("rext3 undo LABEL=data repair.undo", "restored"),
        ("ffsck -fy LABEL=data", ": REPAIRED"),
        ("ffsck -fn LABEL=data", ": clean"),
    ] {
        console.ask(line, answer, PROMPT)?;
    }
    console.guest.type_line("exit")?;
    system.finish(console)
}

fn lost_superblock(workshop: &Workshop) -> Result<String> {
    let (system, prompt) = (INITRAMFS_TOOLS.system(workshop)?, INITRAMFS_TOOLS.prompt);
    damage::nameless(&system.root)?;
    let mut console = system.boot("false")?;
    console.wait_for("does not exist")?;
    console.wait_for(prompt)?;
    let repair = "ffsck -fy /dev/disk/by-id/virtio-rext3-disk-0";
    console.ask(repair, ": REPAIRED", prompt)?;
    console.guest.type_line("reboot -f")?;
    console.wait_for("Restarting system")?;
    drop(console);
    system.run("verify_packages systemd rext3-tools")
}

/// An initramfs that has the driver is not replaced by one that lacks it. One that never had it says so.
fn lost_driver(workshop: &Workshop) -> Result<String> {
    installed::with_rext3(workshop)?.run(include_str!("../../system/lost-driver.sh"))?;

    let tree = installed::with_kernel(workshop, &workshop.debian()?)?;
    let output = tree.install(&[&workshop.tools])?;
    ensure!(output.contains("has no rext3 module"), "{output}");
    let system = System::of(workshop, tree)?;
    let mut console = system.boot("false")?;
    console.wait_for("its module cannot be loaded")?;
    console.wait_for(INITRAMFS_TOOLS.prompt)?;
    Ok(String::new())
}
