//! Judging a volume after a crash under the write load.

use std::fs::{self, File};
use std::path::Path;
use std::time::Duration;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use walkdir::WalkDir;

use super::ledger::{self, State};
use super::load;
use crate::support::files::{errno, read_at};
use crate::support::pattern;
use crate::support::volume::Volume;

pub(super) fn verify(mut volume: Volume) {
    volume.mount();
    let (promises, files) = judge(&volume);
    volume.check();
    println!(
        "{promises} synced files and deletions are intact; none of {files} files shows stale data"
    );
}

/// Recovers and judges each state that the host puts on the disk. The host runs the checkers.
pub(super) fn verify_states(mut volume: Volume) {
    let [request, end] = ["/share/request", "/share/end"].map(Path::new);
    while !end.exists() {
        if request.exists() {
            volume.mount();
            judge(&volume);
            volume.unmount();
            fs::remove_file(request).unwrap();
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Returns how many promises and how many files it has looked at.
fn judge(volume: &Volume) -> (usize, usize) {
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
    (promises.len(), files)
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
    let file = File::open(path).unwrap();
    let named = path.file_name().unwrap().to_str().unwrap().parse();
    let key =
        named.unwrap_or_else(|_| u64::from_le_bytes(read_at(&file, 0, 8).try_into().unwrap()));
    let mut end = 0;
    loop {
        let start = match seek(&file, SeekFrom::Data(end)) {
            Err(Errno::NXIO) => return,
            found => found.unwrap(),
        };
        end = seek(&file, SeekFrom::Hole(start)).unwrap();
        let actual = read_at(&file, start, end - start);
        if let Some(at) = first_foreign_byte(&actual, key, start) {
            let sample = &actual[at..actual.len().min(at + 16)];
            let byte = start + at as u64;
            panic!(
                "{} shows stale data from byte {byte}: {sample:02x?}",
                path.display()
            );
        }
    }
}

/// `actual` is a part of the file, from `offset` on.
fn first_foreign_byte(actual: &[u8], key: u64, offset: u64) -> Option<usize> {
    const PAGE: usize = 4096;
    let own = pattern::bytes(key, offset, actual.len() as u64);
    let pages = actual.chunks(PAGE).zip(own.chunks(PAGE)).enumerate();
    pages
        .filter(|(_, (page, own))| page != own)
        .find_map(|(index, (page, own))| {
            let within = page
                .iter()
                .zip(own)
                .position(|(byte, own)| byte != own && *byte != 0)?;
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
        assert_eq!(first_foreign_byte(&contents, 1, 0), None);

        contents[12_288..16_384].copy_from_slice(&pattern::bytes(2, 12_288, 4096));
        assert_eq!(first_foreign_byte(&contents, 1, 0), Some(12_288));
    }
}
