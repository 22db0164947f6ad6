//! The part of the load that syncs each change, and so may make promises.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::{FILES_KEPT, Menu, write_mapped};
use crate::steps::ledger::{Ledger, State};
use crate::support::files::{fsync, open, write_pattern};
use crate::support::pattern;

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
pub(super) struct Writer<'a> {
    root: &'a Path,
    folders: &'a [String],
    ledger: &'a Ledger,
    menu: Menu,
    files: Vec<Synced>,
}

impl<'a> Writer<'a> {
    pub(super) fn new(
        root: &'a Path,
        folders: &'a [String],
        ledger: &'a Ledger,
        menu: Menu,
    ) -> Self {
        Self {
            root,
            folders,
            ledger,
            menu,
            files: Vec::new(),
        }
    }

    pub(super) fn step(&mut self) {
        let crowded = self.files.len() >= FILES_KEPT;
        if self.files.len() < 3 || !crowded && fastrand::u8(..5) < 2 {
            return self.create();
        }
        let file = self.files.swap_remove(fastrand::usize(..self.files.len()));
        match fastrand::u8(..6) {
            _ if file.path.contains("/moved-") && self.menu.one_in(2) => {
                self.replace_unsynced(file)
            }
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
            len: self.menu.random_len(),
        };
        write_pattern(self.root.join(&file.path), key, file.len);
        fsync(self.root.join(&file.path));
        self.sync_name(&file.path);
        self.keep(file);
    }

    fn append(&mut self, mut file: Synced) {
        let handle = open(self.root.join(&file.path));
        let bytes = pattern::bytes(file.key, file.len, self.menu.random_len());
        let end = file.len + bytes.len() as u64;
        if fastrand::u8(..3) == 0 {
            write_mapped(&handle, &bytes, file.len);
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

    /// As [`Self::replace_another`], with a new file that is never synced.
    fn replace_unsynced(&mut self, victim: Synced) {
        let (key, len) = (fastrand::u64(..), self.menu.random_len());
        let draft = self.root.join(format!("{}/{key}", self.any_folder()));
        write_pattern(&draft, key, len);
        let file = Synced {
            path: victim.path,
            key,
            len,
        };
        self.ledger.may(victim.key, &file.state());
        fs::rename(draft, self.root.join(&file.path)).unwrap();
        self.sync_name(&file.path);
        self.keep(file);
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
