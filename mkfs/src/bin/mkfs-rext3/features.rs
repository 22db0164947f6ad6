//! The `-O` option.

use mkfs_rext3::Feature;

/// Features that every rext3 volume has.
const ALWAYS: [&str; 6] = [
    "dir_index",
    "ext_attr",
    "filetype",
    "has_journal",
    "large_file",
    "sparse_super",
];

/// Features whose work rext3 does in a way of its own, with or without their flags.
const OWN_WAY: [&str; 8] = [
    "extra_isize",
    "flex_bg",
    "huge_file",
    "lazy_bg",
    "metadata_csum",
    "metadata_csum_seed",
    "resize_inode",
    "uninit_bg",
];

/// The other features of ext4(5) and mke2fs.
const NEVER: [&str; 17] = [
    "64bit",
    "bigalloc",
    "casefold",
    "dir_prealloc",
    "ea_inode",
    "encrypt",
    "fast_commit",
    "journal_dev",
    "large_dir",
    "meta_bg",
    "mmp",
    "orphan_file",
    "project",
    "quota",
    "sparse_super2",
    "stable_inodes",
    "verity",
];

/// What one word of the option does.
#[derive(Clone, Copy, Debug)]
enum Change {
    Add(Feature),
    Remove(Feature),
    RemoveAll,
}

/// What one `-O` asks for, in order.
#[derive(Clone, Debug)]
pub(crate) struct Changes(Vec<Change>);

impl Changes {
    pub(crate) fn parse(list: &str) -> Result<Self, String> {
        let words = list.split([',', ' ']).filter(|word| !word.is_empty());
        let changes = words.filter_map(|word| change(&word.to_ascii_lowercase()).transpose());
        changes.collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn apply(&self, features: &mut Vec<Feature>) {
        for change in &self.0 {
            match *change {
                Change::Add(feature) => features.push(feature),
                Change::Remove(feature) => features.retain(|other| *other != feature),
                Change::RemoveAll => features.clear(),
            }
        }
    }
}

/// `None` for a word that asks for what rext3 does anyway.
fn change(word: &str) -> Result<Option<Change>, String> {
    let name = word.trim_start_matches(['^', '-', '+']);
    let is_wanted = !word.starts_with(['^', '-']);
    match Feature::named(name) {
        Some(feature) if is_wanted => Ok(Some(Change::Add(feature))),
        Some(feature) => Ok(Some(Change::Remove(feature))),
        None if matches!(word, "none" | "clear") => Ok(Some(Change::RemoveAll)),
        None if ALWAYS.contains(&name) && !is_wanted => Err(format!("rext3 always has {name}")),
        None if NEVER.contains(&name) && is_wanted => Err(format!("rext3 does not have {name}")),
        None if [&ALWAYS[..], &NEVER, &OWN_WAY].concat().contains(&name) => Ok(None),
        None => Err("no such feature is known".into()),
    }
}
