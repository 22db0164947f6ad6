//! The part of the load that keeps unsynced work of every kind in flight. Nothing is promised of it
//! but that no file shows bytes that are not its own.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate};

use super::{FILES_KEPT, Menu, write_mapped};
use crate::support::files::{open, punch, set_xattr, write_direct};
use crate::support::{KIB, MIB, pattern};

pub(super) struct Churn {
    folder: PathBuf,
    menu: Menu,
    live: Vec<(PathBuf, File)>,
}

impl Churn {
    pub(super) fn new(folder: PathBuf, menu: Menu) -> Self {
        Self {
            folder,
            menu,
            live: Vec::new(),
        }
    }

    pub(super) fn step(&mut self) {
        let key = fastrand::u64(..);
        let dir = self.folder.join(format!("unsynced-{key}"));
        fs::create_dir(&dir).unwrap();
        let path = dir.join(key.to_string());
        let file = open(&path);
        write_here_and_there(&file, &path, key, self.menu);
        if fastrand::u8(..3) == 0 {
            add_other_metadata(&dir);
        }
        if fastrand::u8(..4) == 0 {
            // It stays open, so it is an orphan.
            fs::remove_file(&path).unwrap();
        }
        self.live.push((dir, file));

        let (_, older) = fastrand::choice(&self.live).unwrap();
        let len = older.metadata().unwrap().len();
        match fastrand::u8(..4) {
            _ if self.menu.one_in(3) => {
                let flags = [FallocateFlags::KEEP_SIZE, FallocateFlags::ZERO_RANGE];
                let mode = flags.into_iter().filter(|_| fastrand::bool()).collect();
                fallocate(older, mode, fastrand::u64(..=len), self.menu.random_len()).unwrap();
            }
            0 => punch(older, fastrand::u64(..=len), self.menu.random_len()),
            1 => older.set_len(fastrand::u64(..=len + 64 * KIB)).unwrap(),
            _ => {}
        }
        if self.live.len() > FILES_KEPT / 3 {
            let (dir, _) = self.live.swap_remove(fastrand::usize(..self.live.len()));
            fs::remove_dir_all(dir).unwrap();
        }
    }
}

/// Leaves holes, at every level of indirection but the third.
fn write_here_and_there(file: &File, path: &Path, key: u64, menu: Menu) {
    for _ in 0..3 {
        let offset = fastrand::u64(..[64 * KIB, 5 * MIB][fastrand::usize(..2)]);
        let bytes = pattern::bytes(key, offset, menu.random_len());
        if menu.one_in(4) {
            let [offset, len] = [offset, bytes.len() as u64].map(|at| at.next_multiple_of(512));
            write_direct(path, offset, &pattern::bytes(key, offset, len)).unwrap();
        } else if fastrand::u8(..3) == 0 {
            write_mapped(file, &bytes, offset);
        } else {
            file.write_all_at(&bytes, offset).unwrap();
        }
    }
}

/// An attribute block, long symlinks, and enough names to give `dir` an index.
fn add_other_metadata(dir: &Path) {
    set_xattr(dir, "user.long", &[1; 300]);
    for index in 0..20 {
        symlink(
            "t".repeat(1 + 5 * index),
            dir.join(format!("{index:0>250}")),
        )
        .unwrap();
    }
}
