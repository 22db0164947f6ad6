//! Tries repairs on a scratch copy, to see whether they change what a file reads as.
//!
//! Most wrong counts and flags are harmless to correct. But the same finding can be the only sign of
//! a lost pointer, and then its repair changes the file. Preen must tell the two apart.

use std::collections::{BTreeSet, HashSet};

use rext3_format::{BlockNr, FileType, InodeNr, Mapping};

use crate::Sharing;
use crate::bitset::BitSet;
use crate::diagnose::Diagnosis;
use crate::disk::Overlay;
use crate::edit::Editor;
use crate::finding::{Finding, Preen, Stage};
use crate::volume::{Extent, FileMap, Listing, Naming, Volume};

/// What a program would see of a file.
#[derive(PartialEq, Eq)]
enum Contents {
    /// A directory's entries for files that are in use.
    Names(BTreeSet<(Vec<u8>, InodeNr)>),
    /// The size, and where the bytes lie.
    Blocks(u64, Vec<Extent>),
    InInode(Mapping),
}

fn appearance(volume: &Volume, case: &Diagnosis, number: InodeNr) -> (Contents, BlockNr, Naming) {
    let inode = volume.inode(number);
    let map = FileMap::load(volume, number, &inode);
    let mapping = volume.mapping(&inode, map.file_type);
    let contents = if map.file_type == FileType::Directory {
        let names = Listing::load(volume, number, &|_| false).names.into_iter();
        let live = names.filter(|entry| case.survey.inodes.get(entry.inode).file_type().is_some());
        Contents::Names(live.map(|entry| (entry.name, entry.inode)).collect())
    } else if mapping.is_in_blocks() {
        Contents::Blocks(inode.i_size(), map.extents)
    } else {
        Contents::InInode(mapping)
    };
    (
        contents,
        volume.file_acl(&inode),
        Naming::of(volume, &inode),
    )
}

/// The file whose appearance decides whether the repair of `finding` is harmless.
fn witness(finding: &Finding) -> Option<InodeNr> {
    let is_rehearsed = finding.policy().preen == Preen::IfHarmless;
    // A table that cannot be moved is taken off the bad-block list instead.
    is_rehearsed.then(|| finding.subject().unwrap_or(InodeNr::BAD_BLOCKS))
}

/// Those of a `stage`'s `findings` that preen may repair only if that is harmless, and it is not.
pub(crate) fn rehearse(
    volume: &Editor,
    case: &Diagnosis,
    stage: Stage,
    findings: &[Finding],
    ever_used: &BitSet,
) -> HashSet<Finding> {
    let rehearsed: Vec<Finding> = findings
        .iter()
        .filter(|finding| witness(finding).is_some())
        .cloned()
        .collect();
    if rehearsed.is_empty() {
        return HashSet::new();
    }
    let scratch = Overlay::new(volume.overlay.media, volume.overlay);
    let mut after = Editor::on(volume, &scratch);
    super::apply(
        &mut after,
        case,
        stage,
        &rehearsed,
        ever_used,
        Sharing::Clone,
    );
    let files: BTreeSet<InodeNr> = rehearsed.iter().filter_map(witness).collect();
    let is_changed =
        |file: &InodeNr| appearance(volume, case, *file) != appearance(&after, case, *file);
    let changed: HashSet<InodeNr> = files.into_iter().filter(is_changed).collect();
    rehearsed
        .into_iter()
        .filter(|finding| witness(finding).is_some_and(|file| changed.contains(&file)))
        .collect()
}
