//! Runs the ffsck command beside e2fsck on a folder of damaged ext2, ext3 and ext4 images.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::disk::Disk;
use crate::listing::{Named, Volume};
use crate::programs::{e2fsck_objection, run};

type Inventory = std::collections::BTreeMap<String, Named>;

/// Prints a line for each `*.img` and `*.img.gz` in `folder`, and fails if any image does.
pub fn compare(ffsck: &Path, folder: &Path) -> Result<()> {
    let entries =
        fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let mut images: Vec<_> = entries
        .map(|entry| Ok(entry?.path()))
        .collect::<Result<_>>()?;
    images.retain(|path| {
        [".img", ".img.gz"]
            .iter()
            .any(|suffix| path.to_string_lossy().ends_with(suffix))
    });
    images.sort();
    ensure!(
        !images.is_empty(),
        "{} has no *.img or *.img.gz",
        folder.display()
    );
    println!(
        "{:<32} {:>11} {:>12} {:>12}",
        "image", "ffsck exits", "ffsck saves", "e2fsck saves"
    );
    let mut failures = 0;
    for image in &images {
        let name = rext3_device::Escaped(image.file_name().unwrap_or_default().as_encoded_bytes())
            .to_string();
        match compare_one(ffsck, image) {
            Ok((status, ours, theirs)) => {
                println!("{name:<32} {status:>11} {ours:>12} {theirs:>12}")
            }
            Err(error) => {
                failures += 1;
                println!("{name:<32} FAILED: {error:#}");
            }
        }
    }
    println!(
        "{} of {} images pass",
        images.len() - failures,
        images.len()
    );
    ensure!(failures == 0, "some images failed");
    Ok(())
}

fn unpack(image: &Path) -> Result<Vec<u8>> {
    if image.extension().is_none_or(|extension| extension != "gz") {
        return Ok(fs::read(image)?);
    }
    let output = Command::new("gzip")
        .args(["-dc", "--"])
        .arg(image)
        .output()
        .context("cannot run gzip")?;
    ensure!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(output.stdout)
}

/// The exit status of the repair, and how many files each checker leaves.
fn compare_one(ffsck: &Path, image: &Path) -> Result<(i32, usize, usize)> {
    let (bytes, scratch) = (unpack(image)?, tempfile::tempdir()?);
    let (ours, theirs) = (
        scratch.path().join("ffsck.img"),
        scratch.path().join("e2fsck.img"),
    );
    fs::write(&ours, &bytes)?;
    fs::write(&theirs, &bytes)?;

    let dry = run(ffsck, &["-fn"], &ours);
    ensure!(
        matches!(dry.status, 0 | 4),
        "ffsck -fn exits with {}:\n{}",
        dry.status,
        dry.output
    );
    ensure!(fs::read(&ours)? == bytes, "ffsck -fn changed the image");
    let is_healthy = e2fsck_objection(&ours).is_none();
    let repair = run(ffsck, &["-fy"], &ours);
    ensure!(
        repair.status == dry.status / 4,
        "ffsck -fy exits with {}:\n{}",
        repair.status,
        repair.output
    );
    let second = run(ffsck, &["-fn"], &ours);
    ensure!(
        second.status == 0,
        "a second run is not clean:\n{}",
        second.output
    );
    if let Some(objection) = e2fsck_objection(&ours) {
        bail!("e2fsck objects to the result:\n{objection}");
    }
    let is_idle = is_healthy && repair.status == 0 && repair.output.lines().count() == 1;
    ensure!(
        !is_idle || fs::read(&ours)?[2048..] == bytes[2048..],
        "a healthy image was changed"
    );

    run("e2fsck", &["-fy"], &theirs);
    let (ours, theirs) = (
        inventory(&Disk::load(&ours)),
        inventory(&Disk::load(&theirs)),
    );
    ensure_nothing_lost(&Disk::new(bytes), &ours, &theirs)?;
    Ok((repair.status, files(&ours).count(), files(&theirs).count()))
}

fn inventory(disk: &Disk) -> Inventory {
    Volume::open(disk)
        .map(|volume| volume.paths())
        .unwrap_or_default()
}

fn files(inventory: &Inventory) -> impl Iterator<Item = (&String, &Named)> {
    inventory.iter().filter(|(_, named)| !named.is_directory())
}

/// Whatever e2fsck saves intact, ffsck must too, and under the same name if that is the old one.
fn ensure_nothing_lost(damaged: &Disk, ours: &Inventory, theirs: &Inventory) -> Result<()> {
    ensure!(
        ours.contains_key("") && theirs.contains_key(""),
        "the judge cannot find the root directory"
    );
    let (volume, originally) = (Volume::open(damaged), inventory(damaged));
    for (path, saved) in files(theirs) {
        let is_same =
            |named: &Named| (named.inode, named.contents) == (saved.inode, saved.contents);
        // Where the damaged image cannot say what the file held, e2fsck gets the benefit of the doubt.
        let original = volume.as_ref().and_then(|volume| volume.named(saved.inode));
        if original.is_some_and(|original| !is_same(&original)) {
            let is_there = ours
                .values()
                .any(|named| (named.inode, named.mode) == (saved.inode, saved.mode));
            ensure!(
                is_there,
                "e2fsck saves {path} in part, and ffsck not at all"
            );
            continue;
        }
        let is_kept = match ours.get(path) {
            Some(named) if is_same(named) => true,
            _ => !originally.get(path).is_some_and(is_same) && ours.values().any(is_same),
        };
        ensure!(is_kept, "e2fsck saves {path} intact, and ffsck does not");
    }
    Ok(())
}
