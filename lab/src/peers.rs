//! The volumes of [`crate::bulk`] in other formats, made by those formats' own tools.
//!
//! The tools insist on writing each file's contents, so the volume is made in a scratch image, and
//! only its metadata is kept.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use rext3_device::{Access, Caching, Device};

use crate::bulk::Population;
use crate::programs::command;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Peer {
    Ext3,
    Ext4,
    Xfs,
}

/// Makes a new, sparse image of `bytes` with `population` on a volume with `peer`'s defaults.
pub fn build(peer: Peer, image: &Path, bytes: u64, population: Population) -> Result<()> {
    ensure!(
        population.names_per_file == 1,
        "only rext3 volumes get hard links"
    );
    let image = std::path::absolute(image)?;
    let folder = tempfile::tempdir_in(image.parent().context("the image has no folder")?)?;
    let folder = folder.path();
    File::create_new(&image)?;
    File::create_new(folder.join("whole"))?.set_len(bytes)?;
    // Zeros would become holes.
    fs::write(
        folder.join("contents"),
        vec![1; population.file_bytes as usize],
    )?;

    let mut script = BufWriter::new(File::create_new(folder.join("script"))?);
    if peer == Peer::Xfs {
        writeln!(script, "none\n0 0\nd--755 0 0")?;
    }
    describe(&mut script, peer, population, None)?;
    script.flush()?;

    let run = |line: &str, last: &Path| {
        let mut words = line.split(' ');
        let mut command = command(words.next().unwrap_or_default());
        let output = command
            .args(words)
            .arg(last)
            .current_dir(folder)
            .stdout(Stdio::null())
            .output();
        let output = output.with_context(|| format!("cannot run {line}"))?;
        ensure!(
            output.status.success(),
            "{line}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(())
    };
    let whole = Path::new("whole");
    if peer == Peer::Xfs {
        run("mkfs.xfs -q -p script", whole)?;
        run("xfs_metadump -f -a -o whole", Path::new("dump"))?;
        run("xfs_mdrestore dump", &image)
    } else {
        run(
            if peer == Peer::Ext3 {
                "mke2fs -q -t ext3"
            } else {
                "mke2fs -q -t ext4"
            },
            whole,
        )?;
        run("debugfs -w -f script", whole)?;
        run("e2image -r whole", &image)?;
        // e2image leaves out the backups, which a volume from mke2fs has, and ffsck reads.
        crate::repair(&Device::open(&image, Access::Repair, Caching::Buffered)?)?;
        Ok(())
    }
}

/// Writes what `directory`, or the root, holds: as commands for debugfs, or as mkfs.xfs's prototype.
fn describe(
    script: &mut impl Write,
    peer: Peer,
    population: Population,
    directory: Option<usize>,
) -> Result<()> {
    for number in directory
        .into_iter()
        .flat_map(|index| population.files_of(index))
    {
        match peer {
            Peer::Xfs => writeln!(script, "file-{number} ---644 0 0 contents")?,
            _ => writeln!(script, "write contents file-{number}")?,
        }
    }
    for index in population.subdirectories_of(directory) {
        match peer {
            Peer::Xfs => writeln!(script, "directory-{index} d--755 0 0")?,
            _ => writeln!(script, "mkdir directory-{index}\ncd directory-{index}")?,
        }
        describe(script, peer, population, Some(index))?;
    }
    Ok(writeln!(
        script,
        "{}",
        if peer == Peer::Xfs { "$" } else { "cd .." }
    )?)
}
