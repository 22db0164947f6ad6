//! A private copy of Debian's files, and running commands in it without touching the host.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::checkout::{Checkout, Scratch};
use crate::process::{Run, command};

/// Shell functions for every script of these tests, in a chroot, a guest or on the host.
pub(super) const PRELUDE: &str = include_str!("../../system/prelude.sh");

/// Takes the root; a folder of the host's to write in, if any; those that it may read; `--`; and a
/// command. Nothing in the chroot can
/// load a module, mount or change the kernel's settings, and it sees no disk, /sys or network.
const ENTER: &str = r#"set -eu
root=$1 work=$2
shift 2
mount -t proc -o ro proc "$root/proc"
[ -z "$work" ] || mount --bind "$work" "$root/mnt"
while [ "$1" != -- ]; do
    mkdir -p "$root$1"
    mount --bind -o ro "$1" "$root$1"
    shift
done
shift
unshare --net setpriv --bounding-set=-sys_admin,-sys_boot,-sys_module,-sys_rawio,-sys_time \
    chroot "$root" env -i HOME=/root LANG=C.UTF-8 DEBIAN_FRONTEND=noninteractive \
    PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin "$@" 2>&1
"#;

/// Where [`program`] finds its folder.
pub(crate) const WORK: &str = "/mnt";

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

fn enter(root: &Path, work: &Path, lent: &[PathBuf]) -> Command {
    let mut sh = isolated("sh");
    sh.args(["-c", ENTER, "sh"])
        .args([root, work])
        .args(lent)
        .arg("--");
    sh
}

/// A program of `root`, which has the host's `folder` as [`WORK`], and can read those in `lent`.
pub(crate) fn program(root: &Path, folder: &Path, lent: &[PathBuf], name: &str) -> Command {
    let mut program = enter(root, folder, lent);
    program.arg(name);
    program
}

/// A bash script with `root` as its root.
pub(crate) fn script(root: &Path, script: &str) -> Command {
    script_with(root, script, &[])
}

fn script_with(root: &Path, script: &str, lent: &[PathBuf]) -> Command {
    let mut bash = enter(root, Path::new(""), lent);
    bash.args(["bash", "-c", &[PRELUDE, script].concat()]);
    bash
}

/// Runs such a script, and returns all its output.
pub(super) fn run_in(root: &Path, script: &str, lent: &[PathBuf]) -> Result<String> {
    let output = script_with(root, script, lent).output();
    verdict(&output.context("cannot start setpriv")?)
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

pub(crate) fn copy(source: &Path, copy: &Path) -> Result<()> {
    command("cp")
        .args(["--archive", "--no-target-directory"])
        .args([source, copy])
        .run()
}
