//! A Debian with our packages: first as a tree, then as the disks of a machine.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rext3_format::Incompat;

use super::Workshop;
use super::chroot::{PRELUDE, Tree};
use super::console::Console;
use crate::build::kernel::Kernel;
use crate::build::module;
use crate::image::{self, MIB};
use crate::package;
use crate::process::{Run, command};
use crate::vm::Job;

const ROOT_ARGUMENT: &str = "root=UUID=5e7a11ed-0000-4000-8000-00000000b007";

/// Generous, since a boot may have to compile the driver under emulation.
const TIME_LIMIT: Duration = Duration::from_secs(2400);

/// What the system's two volumes are.
#[derive(Clone, Copy)]
pub(super) enum Format {
    Rext3,
    Ext4,
}

impl Format {
    fn name(self) -> &'static str {
        match self {
            Self::Rext3 => "rext3",
            Self::Ext4 => "ext4",
        }
    }

    fn fstab(self) -> String {
        let (root, format) = (ROOT_ARGUMENT.trim_start_matches("root="), self.name());
        format!("{root} / {format} defaults 0 1\nLABEL=data /srv {format} defaults 0 2\n")
    }
}

/// A tree that has the test kernel, an fstab and an initramfs, but nothing of rext3's yet.
pub(super) fn with_kernel(workshop: &Workshop, original: &Path) -> Result<Tree> {
    let tree = Tree::copy_of(workshop.checkout(), original)?;
    let release = workshop.kernel.release()?;
    match &workshop.kernel {
        Kernel::Built(built) => {
            tree.add(&workshop.kernel.config(), &format!("boot/config-{release}"))?;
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
                    &built.folder.join(name),
                    &format!("usr/lib/modules/{release}/{name}"),
                )?;
            }
        }
        Kernel::Stock(_) => {
            // An initramfs with most of Debian's modules takes minutes to make under emulation.
            tree.write("etc/initramfs-tools/conf.d/modules", "MODULES=list\n")?;
            tree.write(
                "usr/share/initramfs-tools/modules.d/guest",
                "virtio_blk\next4\n",
            )?;
        }
    }
    tree.write("etc/fstab", &Format::Rext3.fstab())?;
    tree.write("usr/local/lib/job", include_str!("../../system/job.sh"))?;
    tree.write("etc/kernel-release", &release)?;
    tree.run(include_str!("../../system/configure.sh"))?;
    Ok(tree)
}

/// The same with `rext3-tools`, and the driver as `make modules_install` would leave it.
pub(super) fn with_rext3(workshop: &Workshop) -> Result<Tree> {
    let tree = with_kernel(workshop, &workshop.debian()?)?;
    tree.add(
        &module::build(workshop.checkout(), &workshop.kernel)?,
        &format!(
            "usr/lib/modules/{}/updates/rext3.ko",
            workshop.kernel.release()?
        ),
    )?;
    tree.run("depmod $(</etc/kernel-release)")?;
    // The package's trigger must make the initramfs anew.
    tree.install(&[&workshop.tools])?;
    Ok(tree)
}

/// A tree for an ext4 root, with `rext3-tools` and `ffsck-ext4`, and no driver.
pub(super) fn with_ext4_checker(workshop: &Workshop) -> Result<Tree> {
    let tree = with_kernel(workshop, &workshop.debian()?)?;
    tree.write("etc/fstab", &Format::Ext4.fstab())?;
    let checker = package::ext4_checker(workshop.checkout(), tree.scratch.path())?;
    tree.install(&[&workshop.tools, &checker])?;
    Ok(tree)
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
    /// Whether the boot loader on the boot disk starts it, and not QEMU.
    pub(super) boots_itself: bool,
    boot_disk: Option<PathBuf>,
    format: Format,
    initramfs: PathBuf,
    tree: Tree,
}

impl<'a> System<'a> {
    /// Copies `tree` to a root volume with the packaged mkfs.
    pub(super) fn of(workshop: &'a Workshop, tree: Tree) -> Result<Self> {
        Self::on(Format::Rext3, workshop, tree)
    }

    /// Copies `tree` to a root volume of `format`.
    pub(super) fn on(format: Format, workshop: &'a Workshop, tree: Tree) -> Result<Self> {
        let (scratch, files) = (&tree.scratch, tree.root());
        let (root, data) = (scratch.join("root.img"), scratch.join("data.img"));
        let uuid = ROOT_ARGUMENT.trim_start_matches("root=UUID=");
        let mkfs = |name: [&str; 2], source: &Path, image: &Path, size: &str| {
            let mut mkfs = command(match format {
                Format::Rext3 => files.join("usr/sbin/mkfs.rext3"),
                Format::Ext4 => "mkfs.ext4".into(),
            });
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
            boots_itself: false,
            boot_disk: None,
            format,
            initramfs: files.join(format!("boot/initrd.img-{}", workshop.kernel.release()?)),
            tree,
        })
    }

    /// Gives the machine a fourth disk, which is blank.
    pub(super) fn add_boot_disk(&mut self) -> Result<()> {
        self.boot_disk = Some(image::blank(&self.tree.scratch, "boot.img", 256 * MIB)?);
        Ok(())
    }

    /// Boots, runs `script` and shuts down.
    pub(super) fn run(&self, script: &str) -> Result<String> {
        self.finish(self.boot(script)?)
    }

    /// Starts a boot that runs `script` once systemd has started everything, and powers off.
    pub(super) fn boot(&self, script: &str) -> Result<Console> {
        let booted = include_str!("../../system/booted.sh");
        let format = format!("FORMAT={}\n", self.format.name());
        let mut job = Job::script([PRELUDE, &format, booted, script].concat());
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
        job.boot_disk = self.boots_itself.then_some(job.disks.len());
        job.disks.extend(self.boot_disk.clone());
        job.share = Some(self.share.clone());
        self.workshop.machine.boot(&job).map(Console::of)
    }

    /// Boots, and cuts the power while both volumes are written. By then /srv/man is a copy of
    /// /usr/share/man, a package is installed, and a deleted file is open.
    pub(super) fn cut_off(&self) -> Result<()> {
        let before = r#"
            dpkg --install /var/cache/spare/*.deb
            cp -a /usr/share/man /srv/man
            exec 3>/root/orphan
            rm /root/orphan
            sync -f / /srv
            for round in {1..1000}; do
                for folder in /root /srv; do
                    rm -rf $folder/unsynced
                    cp -a /usr/lib/udev $folder/unsynced
                done
                echo $round >/root/round
                sync /root/round /srv/unsynced
                ((round < 2)) || touch /run/share/busy
            done"#;
        let mut guest = self.boot(before)?.booted()?;
        guest.run_until(|| self.share.join("busy").exists())?;
        guest.cut_power()?;
        for volume in [&self.root, &self.data] {
            ensure!(needs_replay(volume)?, "no journal was in use");
        }
        Ok(())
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
