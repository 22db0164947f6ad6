//! The write load's record of what must survive a crash.
//!
//! Each file has a set of states that it may be found in. Before the load changes a file it adds
//! the new state to the set (`may`); once fsync has returned, that state is the only one (`must`).

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Seek, SeekFrom, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Mutex;

use rustix::fs::OFlags;

const PATH: &str = "/share/ledger";

/// What is at a path, relative to the volume's root.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum State {
    /// A file that begins with `len` bytes of the pattern of `key`.
    Holds {
        path: String,
        key: u64,
        len: u64,
    },
    Absent {
        path: String,
    },
}

pub(super) struct Ledger {
    file: Mutex<File>,
    /// Whether each line must take a sector of its own.
    is_direct: bool,
}

impl Ledger {
    /// The host has each line as soon as it is written: /share is not cached.
    pub(super) fn on_host() -> Self {
        Self {
            file: Mutex::new(File::create(PATH).unwrap()),
            is_direct: false,
        }
    }

    /// Each line goes to `device`, from `offset` on. It bypasses the disk's cache and flushes
    /// nothing, so dm-log-writes notes it at once and it makes no other write durable.
    pub(super) fn on_device(device: &str, offset: u64) -> Self {
        let flags = (OFlags::DIRECT | OFlags::DSYNC).bits() as i32;
        let mut file = File::options()
            .write(true)
            .custom_flags(flags)
            .open(device)
            .unwrap();
        file.seek(SeekFrom::Start(offset)).unwrap();
        Self {
            file: Mutex::new(file),
            is_direct: true,
        }
    }

    pub(super) fn may(&self, file: u64, state: &State) {
        self.append(&line("may", file, state));
    }

    pub(super) fn must(&self, file: u64, state: &State) {
        self.append(&line("must", file, state));
    }

    /// Stops following a file that another has replaced.
    pub(super) fn forget(&self, file: u64) {
        self.append(&format!("forget {file}\n"));
    }

    fn append(&self, line: &str) {
        #[repr(align(512))]
        struct Sector([u8; 512]);

        let mut sector = Sector([0; 512]);
        sector.0[..line.len()].copy_from_slice(line.as_bytes());
        let bytes = if self.is_direct {
            &sector.0
        } else {
            line.as_bytes()
        };
        self.file.lock().unwrap().write_all(bytes).unwrap();
    }
}

/// The states that each file may be in, by the ledger that the last load left.
pub(super) fn read() -> BTreeMap<u64, Vec<State>> {
    parse(&fs::read_to_string(PATH).unwrap())
}

fn line(verb: &str, file: u64, state: &State) -> String {
    match state {
        State::Holds { path, key, len } => format!("{verb} {file} {path} {key} {len}\n"),
        State::Absent { path } => format!("{verb} {file} {path}\n"),
    }
}

fn parse(text: &str) -> BTreeMap<u64, Vec<State>> {
    let mut files = BTreeMap::<u64, Vec<State>>::new();
    // The cut may have torn the last line.
    for line in text
        .split_inclusive('\n')
        .filter(|line| line.ends_with('\n'))
    {
        let fields: Vec<_> = line.split_whitespace().collect();
        let number = |index: usize| fields[index].parse().unwrap();
        if fields[0] == "forget" {
            files.remove(&number(1));
            continue;
        }
        let path = fields[2].to_owned();
        let state = match fields.len() {
            3 => State::Absent { path },
            _ => State::Holds {
                path,
                key: number(3),
                len: number(4),
            },
        };
        let states = files.entry(number(1)).or_default();
        if fields[0] == "must" {
            states.clear();
        }
        states.push(state);
    }
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn must_replaces_the_states_may_adds_one_and_a_torn_line_does_neither() {
        let holds = |len| State::Holds {
            path: "dir/1".into(),
            key: 1,
            len,
        };
        let absent = State::Absent {
            path: "dir/1".into(),
        };
        let text = [
            line("must", 1, &holds(10)),
            line("must", 1, &holds(20)),
            line("may", 1, &absent),
        ];
        let files = parse(&(text.concat() + "must 1 dir/1 1 3"));
        assert_eq!(files, BTreeMap::from([(1, vec![holds(20), absent])]));
    }
}
