//! Unpacking and deleting a tree, with the calls that tar and rm make.
//!
//! The tree comes as a listing, so that fetching an archive from the host is not measured too.

use std::fs;
use std::os::unix::fs::{PermissionsExt, fchown, symlink};
use std::path::Path;
use std::time::SystemTime;

use anyhow::Result;
use rext3_bench::order::TreeEntry;

use crate::files::Piece;
use crate::volume::Volume;

const TOP: &str = "tree";
const TAR_RECORD: usize = 10_240;

pub(crate) fn run(volume: &Volume, listing: &Path, delete: bool) -> Result<()> {
    let entries: Vec<TreeEntry> = serde_json::from_slice(&fs::read(listing)?)?;
    let piece = Piece::new(TAR_RECORD);
    volume.measure_writing("Unpack", || {
        fs::create_dir(TOP)?;
        std::env::set_current_dir(TOP)?;
        entries.iter().try_for_each(|entry| unpack(&piece, entry))
    })?;
    if delete {
        volume.measure_writing("Delete", || Ok(fs::remove_dir_all(TOP)?))?;
    }
    Ok(())
}

fn unpack(piece: &Piece, entry: &TreeEntry) -> Result<()> {
    match entry {
        TreeEntry::Directory(path) => fs::create_dir(path)?,
        TreeEntry::Symlink(path, target) => symlink(target, path)?,
        TreeEntry::File(path, len) => {
            let file = piece.create(path, *len)?;
            file.set_modified(SystemTime::UNIX_EPOCH)?;
            fchown(&file, Some(0), Some(0))?;
            file.set_permissions(PermissionsExt::from_mode(0o644))?;
        }
    }
    Ok(())
}
