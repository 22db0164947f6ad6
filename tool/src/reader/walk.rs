//! Goes through a tree, depth first. It needs no recursion, and enters no directory twice.

use std::collections::HashSet;

use ffsck::Loss;
use rext3_format::{BlockNr, InodeNr};

use super::{Fault, Node, Reader};

/// The order of a directory's entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Name,
    /// Nearer to the order on the disk.
    Inode,
}

pub(crate) enum Step {
    /// An entry. If it is a directory, the caller may [`Walk::enter`] it.
    Entry(Node),
    /// An entry whose file cannot be had.
    Broken(InodeNr, Fault),
    /// The end of a directory that was entered, with the fault that hid some of its entries.
    Leave(Node, Option<Fault>),
}

struct Level {
    directory: Node,
    path_len: usize,
    /// Last first.
    entries: Vec<(Vec<u8>, InodeNr)>,
    fault: Option<Fault>,
}

pub(crate) struct Walk<'a> {
    reader: &'a Reader<'a>,
    order: Order,
    path: Vec<u8>,
    levels: Vec<Level>,
    entered: HashSet<InodeNr>,
    /// The blocks that entries have come from.
    read: HashSet<BlockNr>,
    /// How many more blocks the volume has for directories to be in.
    room: u64,
}

impl<'a> Walk<'a> {
    /// A walk that has entered the `directory` at `path`, and ends by leaving it.
    pub(crate) fn new(reader: &'a Reader<'a>, directory: Node, path: &[u8], order: Order) -> Self {
        let mut walk = Self {
            reader,
            order,
            path: path.to_vec(),
            levels: Vec::new(),
            entered: HashSet::new(),
            read: HashSet::new(),
            room: reader.geometry().blocks().len(),
        };
        walk.enter(directory);
        walk
    }

    /// The path of the last step's file.
    pub(crate) fn path(&self) -> &[u8] {
        &self.path
    }

    /// The last name in it. That of an entry holds no slash or zero, and is neither `.` nor `..`.
    pub(crate) fn name(&self) -> &[u8] {
        let mut names = self.path.rsplit(|byte| *byte == b'/');
        names.next().unwrap_or_default()
    }

    /// Whether the directory that it started in has been left.
    pub(crate) fn is_over(&self) -> bool {
        self.levels.is_empty()
    }

    /// Goes into the `directory` that the last step gave.
    pub(crate) fn enter(&mut self, directory: Node) {
        self.entered.insert(directory.number);
        let (mut entries, fault) =
            match self.room.checked_sub(self.reader.len_in_blocks(&directory)) {
                Some(room) => {
                    self.room = room;
                    self.reader
                        .volume
                        .entries(&directory, &mut |block| self.read.insert(block))
                }
                None => (Vec::new(), Some(Fault::TooManyBlocks(directory.number))),
            };
        match self.order {
            Order::Name => entries.sort(),
            Order::Inode => entries.sort_by_key(|(_, inode)| *inode),
        }
        entries.reverse();
        self.levels.push(Level {
            directory,
            path_len: self.path.len(),
            entries,
            fault,
        });
    }

    /// Reports each file that the repair in memory could not save, and that the walk would have met.
    /// One that had no name counts as the root's.
    pub(crate) fn note_gone(&self) {
        let losses = self.reader.report.losses.iter();
        for file in losses.filter(|file| file.loss == Loss::Gone) {
            let numbered = format!("<{}>", file.inode);
            let path = file.path.as_deref().unwrap_or(numbered.as_bytes());
            let slashes = (0..path.len()).rev().filter(|at| path[*at] == b'/');
            let nearest = slashes
                .filter_map(|end| self.reader.find(&path[..end], false).ok())
                .find(Node::is_directory)
                .map_or(InodeNr::ROOT, |directory| directory.number);
            if self.entered.contains(&nearest) {
                self.reader.note_problem(path, file.loss);
            }
        }
    }

    pub(crate) fn step(&mut self) -> Option<Step> {
        let level = self.levels.last_mut()?;
        self.path.truncate(level.path_len);
        let Some((name, number)) = level.entries.pop() else {
            let level = self.levels.pop()?;
            return Some(Step::Leave(level.directory, level.fault));
        };
        if !self.path.ends_with(b"/") {
            self.path.push(b'/');
        }
        self.path.extend(name);
        Some(match self.reader.node(number) {
            _ if self.entered.contains(&number) => Step::Broken(number, Fault::SecondName(number)),
            Ok(node) => Step::Entry(node),
            Err(fault) => Step::Broken(number, fault),
        })
    }
}
