//! The guest's root file system: busybox and `xtask/guest/init`, the driver, our programs, and
//! just enough of /etc for the host's /usr to work.

use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use walkdir::WalkDir;

use crate::build::kernel::Kernel;
use crate::build::stock::Stock;
use crate::checkout::Scratch;
use crate::process::{Run, command};

/// The names under which util-linux looks for our programs.
const ALIASES: [(&str, &str); 2] = [("fsck.rext3", "ffsck"), ("mkfs.rext3", "mkfs-rext3")];

/// Host files that describe /usr or give its programs their defaults, and say nothing private.
const HOST_FILES: [&str; 3] = ["etc/ld.so.cache", "etc/mke2fs.conf", "etc/os-release"];

/// The stock kernel's modules that the guest needs before it can run modprobe, or that nothing would
/// ask for. The kernel loads the others when it wants them.
const EARLY_MODULES: [&str; 6] = ["virtio_blk", "9pnet_virtio", "9p", "jbd2", "loop", "dm_mod"];

/// Packs the archive inside `scratch` and returns its path.
pub(super) fn pack(
    scratch: &Scratch,
    kernel: &Kernel,
    module: &Path,
    programs: &[PathBuf],
) -> Result<PathBuf> {
    let root = scratch.folder("root")?;
    add_product(&root.join("opt/rext3"), module, programs)?;
    fs::copy(kernel.config(), root.join("opt/rext3/config"))?;
    if let Some(stock) = kernel.stock() {
        add_early_modules(&root.join("opt/rext3/modules"), stock)?;
    }
    add_etc(&root)?;
    fs::write(root.join("init"), include_str!("../../guest/init"))?;

    let mut names = Vec::new();
    for entry in WalkDir::new(&root).min_depth(1) {
        let entry = entry?;
        let name = entry.path().strip_prefix(&root)?;
        // Whatever the host's umask, every user of the guest can read and run all of it.
        if !entry.path_is_symlink() {
            let plain = entry.file_type().is_file() && name.starts_with("etc");
            fs::set_permissions(
                entry.path(),
                Permissions::from_mode(if plain { 0o644 } else { 0o755 }),
            )?;
        }
        names.extend(name.as_os_str().as_bytes());
        names.push(0);
    }
    fs::write(scratch.join("names"), names)?;

    let archive = scratch.join("initramfs.cpio");
    command("cpio")
        .args([
            "--create",
            "--null",
            "--quiet",
            "--format=newc",
            "--owner=0:0",
            "--force-local",
            "-O",
        ])
        .arg(&archive)
        .current_dir(&root)
        .stdin(File::open(scratch.join("names"))?)
        .run()?;
    fs::remove_dir_all(root)?;
    Ok(archive)
}

fn add_product(folder: &Path, module: &Path, programs: &[PathBuf]) -> Result<()> {
    let bin = folder.join("bin");
    fs::create_dir_all(&bin)?;
    copy_into(Path::new("/bin/busybox"), folder)?;
    copy_into(module, folder)?;
    for program in programs {
        copy_into(program, &bin)?;
    }
    for (alias, program) in ALIASES {
        symlink(program, bin.join(alias))?;
    }
    Ok(())
}

/// Their names sort in the order in which they are to be loaded.
fn add_early_modules(folder: &Path, stock: &Stock) -> Result<()> {
    fs::create_dir(folder)?;
    for (index, file) in stock.module_files(&EARLY_MODULES)?.iter().enumerate() {
        command("xz")
            .args(["--decompress", "--stdout", "--force"])
            .arg(file)
            .stdout(File::create(folder.join(format!("{index:02}.ko")))?)
            .read()?;
    }
    Ok(())
}

fn add_etc(root: &Path) -> Result<()> {
    // Debian reaches awk, cc and others through these links.
    let alternatives = root.join("etc/alternatives");
    fs::create_dir_all(&alternatives)?;
    for entry in fs::read_dir("/etc/alternatives")? {
        let entry = entry?;
        if let Ok(target) = fs::read_link(entry.path()) {
            symlink(target, alternatives.join(entry.file_name()))?;
        }
    }
    for name in HOST_FILES {
        let file = Path::new("/").join(name);
        if file.exists() {
            copy_into(&file, &root.join("etc"))?;
        }
    }
    fs::write(root.join("etc/passwd"), include_str!("../../guest/passwd"))?;
    fs::write(root.join("etc/group"), include_str!("../../guest/group"))?;
    fs::write(root.join("etc/fstab"), "")?;
    Ok(())
}

fn copy_into(file: &Path, folder: &Path) -> Result<()> {
    let name = file
        .file_name()
        .context("a file for the guest has no name")?;
    fs::copy(file, folder.join(name)).with_context(|| format!("cannot copy {}", file.display()))?;
    Ok(())
}
