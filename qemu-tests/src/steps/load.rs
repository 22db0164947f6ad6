//! The write load that a power cut interrupts.
//!
//! Every byte that it writes is from the pattern of the file's key, at the same offset. A file is
//! named by its key until it is renamed, which happens only after it has been synced.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::thread;

use vm_memory::{Bytes, VolatileMemory};

use super::ledger::{Ledger, State};
use crate::support::files::{fsync, list, map, open, write_pattern};
use crate::support::volume::Volume;
use crate::support::{KIB, MIB, pattern};

/// The folder on the volume that holds a subfolder for each run of the load.
pub(super) const FOLDER: &str = "load";

const CAREFUL_WRITERS: usize = 2;
/// How many files each writer keeps, so that the volume never fills and blocks are reused.
const FILES_KEPT: usize = 24;

pub(super) fn run(mut volume: Volume, seed: u64) {
    // A thread that fails must stop the guest, or the host would cut the power and see no fault.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        std::process::exit(101);
    }));
    fastrand::seed(seed);
    let ledger = Ledger::create();
    volume.mount();
    let top = volume.path(FOLDER);
    fs::create_dir_all(&top).unwrap();
    let earlier_runs = list(&top);
    let folders = ["a", "b", "c"].map(|name| format!("{FOLDER}/{seed}/{name}"));
    for folder in &folders {
        fs::create_dir_all(volume.path(folder)).unwrap();
    }
    volume.sync();

    thread::scope(|scope| {
        for _ in 0..CAREFUL_WRITERS {
            let mut writer = Writer {
                root: &volume.root,
                folders: &folders,
                ledger: &ledger,
                files: Vec::new(),
            };
            let seed = fastrand::u64(..);
            scope.spawn(move || {
                fastrand::seed(seed);
                loop {
                    writer.step();
                }
            });
        }
        for run in earlier_runs {
            fs::remove_dir_all(top.join(run)).unwrap();
        }
        churn(&volume.path(&folders[0]))
    });
}

/// Mostly small, sometimes with an indirect block, now and then large.
fn random_len() -> u64 {
    let limit = match fastrand::u8(..16) {
        0..9 => 16 * KIB,
        9..15 => 150 * KIB,
        _ => MIB,
    };
    fastrand::u64(8..limit)
}

/// Keeps unsynced work of every kind in flight. Nothing is promised of it but that no file shows
/// bytes that are not its own.
fn churn(folder: &Path) -> ! {
    let mut live: Vec<(PathBuf, File)> = Vec::new();
    loop {
        let key = fastrand::u64(..);
        let dir = folder.join(format!("unsynced-{key}"));
        fs::create_dir(&dir).unwrap();
        let path = dir.join(key.to_string());
        let file = open(&path);
        for _ in 0..3 {
            // Holes, at every level of indirection but the third.
            let offset = fastrand::u64(..[64 * KIB, 5 * MIB][fastrand::usize(..2)]);
            let bytes = pattern::bytes(key, offset, random_len());
            let end = offset + bytes.len() as u64;
            if fastrand::u8(..3) == 0 {
                file.set_len(end).unwrap();
                map(&file, end)
                    .as_volatile_slice()
                    .write_slice(&bytes, offset as usize)
                    .unwrap();
            } else {
                file.write_all_at(&bytes, offset).unwrap();
            }
        }
        if fastrand::u8(..4) == 0 {
            // It stays open, so it is an orphan.
            fs::remove_file(&path).unwrap();
        }
        live.push((dir, file));
        if live.len() > FILES_KEPT / 3 {
            fs::remove_dir_all(live.swap_remove(fastrand::usize(..live.len())).0).unwrap();
        }
    }
}

/// A file that has been synced, with its name.
struct Synced {
    path: String,
    key: u64,
    len: u64,
}

impl Synced {
    fn state(&self) -> State {
        State::Holds {
            path: self.path.clone(),
            key: self.key,
            len: self.len,
        }
    }
}

/// Syncs each change that it makes, and records it in the ledger.
struct Writer<'a> {
    root: &'a Path,
    folders: &'a [String],
    ledger: &'a Ledger,
    files: Vec<Synced>,
}

impl Writer<'_> {
    fn step(&mut self) {
        let crowded = self.files.len() >= FILES_KEPT;
        if self.files.len() < 3 || !crowded && fastrand::u8(..5) < 2 {
            return self.create();
        }
        let file = self.files.swap_remove(fastrand::usize(..self.files.len()));
        match fastrand::u8(..6) {
            0 | 1 => self.append(file),
            2 => self.truncate(file),
            3 => self.move_away(file),
            4 => self.replace_another(file),
            _ => self.remove(file),
        }
    }

    fn any_folder(&self) -> &str {
        &self.folders[fastrand::usize(..self.folders.len())]
    }

    fn sync_name(&self, path: &str) {
        fsync(self.root.join(path).parent().unwrap());
    }

    fn keep(&mut self, file: Synced) {
        self.ledger.must(file.key, &file.state());
        self.files.push(file);
    }

    fn create(&mut self) {
        let key = fastrand::u64(..);
        let file = Synced {
            path: format!("{}/{key}", self.any_folder()),
            key,
            len: random_len(),
        };
        write_pattern(self.root.join(&file.path), key, file.len);
        fsync(self.root.join(&file.path));
        self.sync_name(&file.path);
        self.keep(file);
    }

    fn append(&mut self, mut file: Synced) {
        let handle = open(self.root.join(&file.path));
        let bytes = pattern::bytes(file.key, file.len, random_len());
        let end = file.len + bytes.len() as u64;
        if fastrand::u8(..3) == 0 {
            handle.set_len(end).unwrap();
            map(&handle, end)
                .as_volatile_slice()
                .write_slice(&bytes, file.len as usize)
                .unwrap();
        } else {
            handle.write_all_at(&bytes, file.len).unwrap();
        }
        if fastrand::bool() {
            handle.sync_all()
        } else {
            handle.sync_data()
        }
        .unwrap();
        file.len = end;
        self.keep(file);
    }

    fn truncate(&mut self, mut file: Synced) {
        // The first eight bytes stay: they tell a renamed file's key.
        file.len = fastrand::u64(8..=file.len);
        self.ledger.may(file.key, &file.state());
        let handle = open(self.root.join(&file.path));
        handle.set_len(file.len).unwrap();
        handle.sync_all().unwrap();
        self.keep(file);
    }

    fn move_away(&mut self, file: Synced) {
        let path = format!("{}/moved-{}", self.any_folder(), fastrand::u64(..));
        self.rename(file, path);
    }

    /// Whenever the cut comes, the name must lead to one whole file or the other.
    fn replace_another(&mut self, file: Synced) {
        // A name that is a key must go on telling the truth about the contents.
        let Some(index) = self
            .files
            .iter()
            .position(|other| other.path.contains("/moved-"))
        else {
            return self.move_away(file);
        };
        let victim = self.files.swap_remove(index);
        let replaced = State::Holds {
            path: victim.path.clone(),
            key: file.key,
            len: file.len,
        };
        self.ledger.may(victim.key, &replaced);
        self.rename(file, victim.path);
        self.ledger.forget(victim.key);
    }

    fn rename(&mut self, mut file: Synced, path: String) {
        let old = std::mem::replace(&mut file.path, path);
        self.ledger.may(file.key, &file.state());
        fs::rename(self.root.join(old), self.root.join(&file.path)).unwrap();
        self.sync_name(&file.path);
        self.keep(file);
    }

    fn remove(&mut self, file: Synced) {
        let absent = State::Absent {
            path: file.path.clone(),
        };
        self.ledger.may(file.key, &absent);
        fs::remove_file(self.root.join(&file.path)).unwrap();
        self.sync_name(&file.path);
        self.ledger.must(file.key, &absent);
    }
}
