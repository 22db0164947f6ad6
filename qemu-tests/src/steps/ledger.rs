//! The write load's record of what must survive a power cut. It is kept on the host.
//!
//! Each file has a set of states that it may be found in. Before the load changes a file it adds
//! the new state to the set (`may`); once fsync has returned, that state is the only one (`must`).

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::sync::Mutex;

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

pub(super) struct Ledger(Mutex<File>);

impl Ledger {
    pub(super) fn create() -> Self {
        Self(Mutex::new(File::create(PATH).unwrap()))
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

    /// The host has the line when this returns: /share is not cached.
    fn append(&self, line: &str) {
        self.0.lock().unwrap().write_all(line.as_bytes()).unwrap();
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
