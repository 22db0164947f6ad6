//! A private copy of Debian's files, and running commands in it without touching the host.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::checkout::{Checkout, Scratch};
use crate::process::{Run, command};

/// Shell functions for every script of these tests, in a chroot, a guest or on the host.
pub(super) const PRELUDE: &str = include_str!("../../system/prelude.sh");

/// Takes the root, the script, and the host's folders that it may read. Nothing in the chroot can
/// load a module, mount or change the kernel's settings, and it sees no disk, /sys or network.
const ENTER: &str = r#"set -eu
root=$1 script=$2
shift 2
mount -t proc -o ro proc "$root/proc"
for folder; do
    mkdir -p "$root$folder"
    mount --bind -o ro "$folder" "$root$folder"
done
unshare --net setpriv --bounding-set=-sys_admin,-sys_boot,-sys_module,-sys_rawio,-sys_time \
    chroot "$root" env -i HOME=/root LANG=C.UTF-8 DEBIAN_FRONTEND=noninteractive \
    PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin bash -c "$script" 2>&1
"#;

/// A command whose mounts the host never sees, and whose children all end with it or with us.
pub(super) fn isolated(program: &str) -> Command {
    let mut setpriv = command("setpriv");
    setpriv.args(["--pdeathsig", "KILL", "unshare", "--kill-child"]);
    setpriv.args([
        "--mount",
        "--propagation=private",
        "--pid",
        "--uts",
        "--ipc",
    ]);
    setpriv.arg(program);
    setpriv
}

/// Runs a bash script with `root` as its root, and returns all its output.
pub(super) fn run_in(root: &Path, script: &str, lent: &[PathBuf]) -> Result<String> {
    let output = isolated("sh")
        .args(["-c", ENTER, "sh"])
        .arg(root)
        .arg([PRELUDE, script].concat())
        .args(lent)
        .output()
        .context("cannot start setpriv")?;
    verdict(&output)
}

/// The output of a script, or an error that shows the end of it.
pub(super) fn verdict(output: &std::process::Output) -> Result<String> {
    let text = String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned();
    anyhow::ensure!(
        output.status.success(),
        "a script failed ({}):\n{}",
        output.status,
        crate::process::last_lines(&text, 60)
    );
    Ok(text)
}

/// It is removed when dropped.
pub(super) struct Tree {
    pub(super) scratch: Scratch,
    /// The host's folders that scripts can read, at the same paths.
    pub(super) lent: Vec<PathBuf>,
}

impl Tree {
    pub(super) fn copy_of(checkout: &Checkout, original: &Path) -> Result<Self> {
        let tree = Self {
            scratch: checkout.scratch()?,
            lent: Vec::new(),
        };
        copy(original, &tree.root())?;
        Ok(tree)
    }

    pub(super) fn root(&self) -> PathBuf {
        self.scratch.join("root")
    }

    /// Copies a file or a folder of the host's to `path`, which is relative to the root.
    pub(super) fn add(&self, source: &Path, path: &str) -> Result<()> {
        copy(source, &self.place(path)?)
    }

    pub(super) fn write(&self, path: &str, text: &str) -> Result<()> {
        Ok(fs::write(self.place(path)?, text)?)
    }

    pub(super) fn run(&self, script: &str) -> Result<String> {
        run_in(&self.root(), script, &self.lent)
    }

    /// Installs packages as a user would, with their dependencies checked.
    pub(super) fn install(&self, packages: &[&Path]) -> Result<String> {
        for (index, package) in packages.iter().enumerate() {
            self.add(package, &format!("tmp/{index}.deb"))?;
        }
        self.run("apt-get install --yes /tmp/*.deb && rm /tmp/*.deb")
    }

    fn place(&self, path: &str) -> Result<PathBuf> {
        let path = self.root().join(path);
        fs::create_dir_all(path.parent().context("the path is empty")?)?;
        Ok(path)
    }
}

pub(super) fn copy(source: &Path, copy: &Path) -> Result<()> {
    command("cp")
        .args(["--archive", "--no-target-directory"])
        .args([source, copy])
        .run()
}
