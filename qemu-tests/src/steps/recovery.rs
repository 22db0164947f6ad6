//! Judging a volume after the write load has lost power.

use std::fs;
use std::path::Path;

use rustix::io::Errno;
use walkdir::WalkDir;

use super::ledger::{self, State};
use super::load;
use crate::support::files::errno;
use crate::support::pattern;
use crate::support::volume::Volume;

pub(super) fn verify(mut volume: Volume) {
    volume.mount();
    let promises = ledger::read();
    assert!(
        !promises.is_empty(),
        "the load synced nothing before the cut"
    );
    for states in promises.values() {
        assert!(
            states.iter().any(|state| is_in(&volume.root, state)),
            "a synced change is lost: the volume is in none of the states {states:?}"
        );
    }

    let mut files = 0;
    for entry in WalkDir::new(volume.path(load::FOLDER)) {
        let entry = entry.unwrap();
        if entry.file_type().is_file() {
            assert_only_own_bytes(entry.path());
            files += 1;
        }
    }
    volume.check();
    println!(
        "{} synced files and deletions are intact; none of {files} files shows stale data",
        promises.len()
    );
}

fn is_in(root: &Path, state: &State) -> bool {
    let read = |path| {
        let result = fs::read(root.join(path));
        (errno(&result) != Some(Errno::NOENT)).then(|| result.unwrap())
    };
    match state {
        State::Holds { path, key, len } => {
            read(path).is_some_and(|bytes| bytes.starts_with(&pattern::bytes(*key, 0, *len)))
        }
        State::Absent { path } => read(path).is_none(),
    }
}

/// What was not synced may be missing, and so zero. It may never be what the block held before.
fn assert_only_own_bytes(path: &Path) {
    let actual = fs::read(path).unwrap();
    let named = path.file_name().unwrap().to_str().unwrap().parse();
    let key = named.unwrap_or_else(|_| u64::from_le_bytes(*actual.first_chunk().unwrap()));
    if let Some(at) = first_foreign_byte(&actual, key) {
        let sample = &actual[at..actual.len().min(at + 16)];
        panic!(
            "{} shows stale data from byte {at} of {}: {sample:02x?}",
            path.display(),
            actual.len()
        );
    }
}

fn first_foreign_byte(actual: &[u8], key: u64) -> Option<usize> {
    const PAGE: usize = 4096;
    let mut pages = actual
        .chunks(PAGE)
        .enumerate()
        .filter(|(_, page)| *page != [0; PAGE]);
    pages.find_map(|(index, page)| {
        let own = pattern::bytes(key, (index * PAGE) as u64, page.len() as u64);
        let within = page
            .iter()
            .zip(own)
            .position(|(&byte, own)| byte != own && byte != 0)?;
        Some(index * PAGE + within)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_are_allowed_but_another_files_bytes_are_not() {
        let mut contents = pattern::bytes(1, 0, 20_000);
        contents[100..9000].fill(0);
        assert_eq!(first_foreign_byte(&contents, 1), None);

        contents[12_288..16_384].copy_from_slice(&pattern::bytes(2, 12_288, 4096));
        assert_eq!(first_foreign_byte(&contents, 1), Some(12_288));
    }
}
