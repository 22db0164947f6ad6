//! A Debian with our packages: first as a tree, then as the disks of a machine.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rext3_format::Incompat;

use super::chroot::{PRELUDE, Tree};
use super::console::Console;
use super::{Workshop, debian};
use crate::build::module;
use crate::image::{self, MIB};
use crate::process::{Run, command};
use crate::vm::Job;

const ROOT_ARGUMENT: &str = "root=UUID=5e7a11ed-0000-4000-8000-00000000b007";

/// Generous, since a boot takes minutes on a busy host that has to emulate it.
const TIME_LIMIT: Duration = Duration::from_secs(1200);

/// A tree that has the test kernel, an fstab and an initramfs, but nothing of rext3's yet.
pub(super) fn with_kernel(workshop: &Workshop, original: &Path) -> Result<Tree> {
    let tree = Tree::copy_of(workshop.checkout(), original)?;
    let (build, release) = (workshop.kernel.folder(), release(workshop)?);
    tree.add(&build.join(".config"), &format!("boot/config-{release}"))?;
    tree.add(
        &workshop.kernel.boot_image(),
        &format!("boot/vmlinuz-{release}"),
    )?;
    for name in [
        "modules.builtin",
        "modules.builtin.modinfo",
        "modules.order",
    ] {
        tree.add(
            &build.join(name),
            &format!("usr/lib/modules/{release}/{name}"),
        )?;
    }
    let root = ROOT_ARGUMENT.trim_start_matches("root=");
    tree.write(
        "etc/fstab",
        &format!("{root} / rext3 defaults 0 1\nLABEL=data /srv rext3 defaults 0 2\n"),
    )?;
    tree.write("usr/local/lib/job", include_str!("../../system/job.sh"))?;
    tree.write("etc/kernel-release", &release)?;
    tree.run(include_str!("../../system/configure.sh"))?;
    Ok(tree)
}

/// The same with `rext3-tools`, and the driver as `make modules_install` would leave it.
pub(super) fn with_rext3(workshop: &Workshop) -> Result<Tree> {
    let tree = with_kernel(workshop, &debian::bootable(&workshop.cache)?)?;
    tree.add(
        &module::build(workshop.checkout(), &workshop.kernel)?,
        &format!("usr/lib/modules/{}/updates/rext3.ko", release(workshop)?),
    )?;
    tree.run("depmod $(</etc/kernel-release)")?;
    // The package's trigger must make the initramfs anew.
    tree.install(&[&workshop.tools])?;
    Ok(tree)
}

fn release(workshop: &Workshop) -> Result<String> {
    let file = workshop
        .kernel
        .folder()
        .join("include/config/kernel.release");
    Ok(fs::read_to_string(file)?.trim().into())
}

pub(super) struct System<'a> {
    workshop: &'a Workshop,
    pub(super) root: PathBuf,
    /// The second volume of fstab, for /srv.
    pub(super) data: PathBuf,
    /// A blank disk, which is `$SPARE` to a script.
    spare: PathBuf,
    /// The guest's /run/share.
    pub(super) share: PathBuf,
    /// More for the kernel's command line.
    pub(super) kernel_arguments: &'static str,
    initramfs: PathBuf,
    _tree: Tree,
}

impl<'a> System<'a> {
    /// Copies `tree` to a root volume with the packaged mkfs.
    pub(super) fn of(workshop: &'a Workshop, tree: Tree) -> Result<Self> {
        let (scratch, files) = (&tree.scratch, tree.root());
        let (root, data) = (scratch.join("root.img"), scratch.join("data.img"));
        let uuid = ROOT_ARGUMENT.trim_start_matches("root=UUID=");
        let mkfs = |name: [&str; 2], source: &Path, image: &Path, size: &str| {
            let mut mkfs = command(files.join("usr/sbin/mkfs.rext3"));
            mkfs.args(name).arg("-d").args([source, image]).arg(size);
            mkfs.read()
        };
        mkfs(["-U", uuid], &files, &root, "4G")?;
        mkfs(["-L", "data"], &files.join("etc"), &data, "64M")?;
        Ok(Self {
            workshop,
            root,
            data,
            spare: image::blank(scratch, "spare.img", 64 * MIB)?,
            share: scratch.folder("share")?,
            kernel_arguments: "",
            initramfs: files.join(format!("boot/initrd.img-{}", release(workshop)?)),
            _tree: tree,
        })
    }

    /// Boots, runs `script` and shuts down.
    pub(super) fn run(&self, script: &str) -> Result<String> {
        self.finish(self.boot(script)?)
    }

    /// Starts a boot that runs `script` once systemd has started everything, and powers off.
    pub(super) fn boot(&self, script: &str) -> Result<Console> {
        let booted = include_str!("../../system/booted.sh");
        let mut job = Job::script([PRELUDE, booted, script].concat());
        job.system = Some(self.initramfs.clone());
        job.timeout = Some(TIME_LIMIT);
        job.kernel_arguments = vec![
            ROOT_ARGUMENT,
            "ro quiet",
            self.kernel_arguments,
            // On a busy host the guest's clock is no measure of its progress.
            "systemd.default_device_timeout_sec=infinity systemd.default_timeout_start_sec=infinity",
            "systemd.service_watchdogs=no udev.event_timeout=10000",
        ];
        job.disks = vec![self.root.clone(), self.data.clone(), self.spare.clone()];
        job.share = Some(self.share.clone());
        self.workshop.machine.boot(&job).map(Console::of)
    }

    /// Sees a boot to its end, and returns what the script printed. Neither volume may be left
    /// with a fault or a journal to replay.
    pub(super) fn finish(&self, console: Console) -> Result<String> {
        let output = console.booted()?.finish()?.success()?;
        for volume in [&self.root, &self.data] {
            ensure!(!needs_replay(volume)?, "a volume was not unmounted");
            command(self.workshop.checkout().program("ffsck"))
                .arg("-fn")
                .arg(volume)
                .read()
                .context("a volume is not clean after the shutdown")?;
        }
        Ok(output)
    }
}

pub(super) fn needs_replay(volume: &Path) -> Result<bool> {
    let features = image::superblock(volume)?.incompat();
    Ok(features.contains(Incompat::RECOVER))
}
