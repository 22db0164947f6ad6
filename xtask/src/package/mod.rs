//! `cargo xtask package`: the Debian packages, and a static ffsck. No kernel is needed.

mod deb;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use self::deb::Deb;
use crate::build::module;
use crate::checkout::Checkout;
use crate::process::{Run, command};
use crate::vm::TOOLS;

/// The pages of docs/ that an administrator may need on a machine that is down.
const MANUAL: [&str; 7] = [
    "driver", "ffsck", "format", "install", "mkfs", "recovery", "tool",
];

/// The other names of a program, and so of its man page.
const ALIASES: [(&str, &str); 2] = [("fsck.rext3", "ffsck"), ("mkfs.rext3", "mkfs-rext3")];

pub(crate) fn run(checkout: &Checkout) -> Result<()> {
    // Nothing of an earlier version may be left for a wildcard to find.
    fs::remove_dir_all(checkout.work_folder("packages")?)?;
    let folder = checkout.work_folder("packages")?;
    for build in [tools, dkms, ext4_checker, static_ffsck] {
        println!("{}", build(checkout, &folder)?.display());
    }
    Ok(())
}

/// Builds `rext3-tools` into `folder`, and returns its path.
pub(crate) fn tools(checkout: &Checkout, folder: &Path) -> Result<PathBuf> {
    checkout.build_programs(&TOOLS)?;
    let deb = Deb::start(checkout, "rext3-tools")?;
    for name in TOOLS {
        strip(&checkout.program(name), &deb.folder("usr/bin")?.join(name))?;
    }
    add_man_pages_and_completions(checkout, &deb)?;
    for page in MANUAL {
        deb.add_document(&format!("docs/{page}.md"))?;
    }
    deb.finish(&linked_crates(checkout)?, folder)
}

/// Builds `rext3-dkms` into `folder`, and returns its path.
pub(crate) fn dkms(checkout: &Checkout, folder: &Path) -> Result<PathBuf> {
    let deb = Deb::start(checkout, "rext3-dkms")?;
    command("cp")
        .current_dir(checkout.root())
        .args(["--recursive", "--parents"])
        .args(module::SOURCES)
        .arg(deb.folder(&format!("usr/src/rext3-{}", deb::VERSION))?)
        .run()?;
    deb.add_document("docs/install.md")?;
    deb.finish("", folder)
}

/// Builds `ffsck-ext4` into `folder`, and returns its path.
pub(crate) fn ext4_checker(checkout: &Checkout, folder: &Path) -> Result<PathBuf> {
    Deb::start(checkout, "ffsck-ext4")?.finish("", folder)
}

/// Builds into `folder` an ffsck that needs no other file, and returns its path.
pub(crate) fn static_ffsck(checkout: &Checkout, folder: &Path) -> Result<PathBuf> {
    // Naming a target keeps the flag away from build scripts, and the result apart.
    let triple = command("rustc").args(["--print", "host-tuple"]).read()?;
    let triple = triple.trim();
    eprintln!("xtask: building a static ffsck");
    checkout
        .cargo()
        .args(["build", "--release", "--quiet", "--package", "ffsck"])
        .args(["--target", triple])
        .env("RUSTFLAGS", "-Ctarget-feature=+crt-static")
        .run()?;
    let program = folder.join("ffsck.static");
    strip(&checkout.program_for(triple, "ffsck"), &program)?;
    Ok(program)
}

fn strip(program: &Path, copy: &Path) -> Result<()> {
    command("strip").arg("-o").arg(copy).arg(program).run()
}

/// Each program has a unit test that renders them: see `packaging/manual`.
fn add_man_pages_and_completions(checkout: &Checkout, deb: &Deb) -> Result<()> {
    eprintln!("xtask: rendering the man pages");
    let mut cargo = checkout.cargo();
    cargo.args(["test", "--quiet", "--bins"]);
    for name in TOOLS {
        cargo.args(["--package", name]);
    }
    cargo
        .arg("the_manual_describes_every_argument")
        .env("REXT3_MANUAL_FOLDER", deb.folder("usr/share")?)
        .read()?;

    let pages = deb.folder("usr/share/man/man8")?;
    for name in TOOLS {
        ensure!(
            pages.join(format!("{name}.8")).exists(),
            "no test of {name} rendered its man page"
        );
    }
    command("gzip").arg("-9nr").arg(&pages).run()?;
    for (alias, name) in ALIASES {
        std::os::unix::fs::symlink(format!("{name}.8.gz"), pages.join(format!("{alias}.8.gz")))?;
    }
    Ok(())
}

/// A paragraph on the other projects' code in the programs.
fn linked_crates(checkout: &Checkout) -> Result<String> {
    let mut cargo = checkout.cargo();
    cargo.args(["tree", "--quiet", "--edges=normal,no-proc-macro"]);
    cargo.args(["--prefix=none", "--no-dedupe", "--format=  {p}: {l}"]);
    for name in TOOLS {
        cargo.args(["--package", name]);
    }
    let listing = cargo.read()?;
    let root = checkout.root().to_str().context("the path is not text")?;
    let crates: BTreeSet<_> = listing
        .lines()
        .filter(|line| !line.is_empty() && !line.contains(root))
        .collect();
    let crates = Vec::from_iter(crates).join("\n");
    Ok(format!(
        "\nThe programs hold Rust's standard library (MIT OR Apache-2.0) and these crates:\n{crates}\n"
    ))
}
