//! Builds the tree that unpacking the members in turn would leave.

use std::collections::BTreeMap;
use std::ffi::CString;

use rext3_format::{DeviceNr, FileType, Mode, Timestamp};

use super::defect::Defect;
use super::member::Entry;
use super::{Kind, Node, ROOT};
use crate::tree::source::{Identity, Status};

/// Two bytes of a path can imply a directory, so there may be only this many, and four for each member.
const MOST_IMPLIED: usize = 1 << 16;

pub(super) struct Index {
    nodes: Vec<Node>,
    /// For each node, whether it is a directory that no member has described.
    is_implied: Vec<bool>,
    /// How many more directories may be implied.
    may_imply: usize,
    newest: Option<Timestamp>,
}

/// The names that lead from the root to `path`.
fn components(path: &[u8]) -> Result<Vec<CString>, Defect> {
    let names = path.split(|byte| *byte == b'/');
    if path.starts_with(b"/") || names.clone().any(|name| name == b"..") {
        return Err(Defect::Outside);
    }
    names
        .filter(|name| !matches!(*name, b"" | b"."))
        .map(|name| CString::new(name).map_err(|_| Defect::Field("name")))
        .collect()
}

fn implied_directory() -> Node {
    Node {
        status: Status {
            identity: Identity::default(),
            file_type: FileType::Directory,
            mode: Mode::new(FileType::Directory, 0o755),
            uid: 0,
            gid: 0,
            has_other_names: false,
            size: 0,
            device: DeviceNr { major: 0, minor: 0 },
            accessed: Timestamp::default(),
            modified: Timestamp::default(),
            changed: Timestamp::default(),
        },
        attributes: Default::default(),
        acls: Default::default(),
        kind: Kind::Directory(BTreeMap::new()),
    }
}

impl Index {
    pub(super) fn new() -> Self {
        Self {
            nodes: vec![implied_directory()],
            is_implied: vec![true],
            may_imply: MOST_IMPLIED,
            newest: None,
        }
    }

    pub(super) fn add(&mut self, path: &[u8], entry: Entry) -> Result<(), Defect> {
        self.may_imply += 4;
        if let Entry::New(node) = &entry {
            self.newest = self.newest.max(Some(node.status.modified));
        }
        let mut names = components(path)?;
        let Some(name) = names.pop() else {
            return self.describe_directory(ROOT, entry);
        };
        let parent = names
            .into_iter()
            .try_fold(ROOT, |parent, name| self.enter(parent, name))?;
        if let Some(&old) = self.entries(parent)?.get(&name)
            && let Kind::Directory(entries) = &self.nodes[old].kind
            && !entries.is_empty()
        {
            return self.describe_directory(old, entry);
        }
        let node = match entry {
            Entry::New(node) => self.push(*node, false),
            Entry::HardLink(target) => {
                let node = self
                    .find(&target)?
                    .filter(|node| !self.nodes[*node].is_directory());
                let node = node.ok_or(Defect::LinkTarget)?;
                self.nodes[node].status.has_other_names = true;
                node
            }
        };
        self.entries(parent)?.insert(name, node);
        Ok(())
    }

    /// The node at `path`. No symlink is followed.
    fn find(&self, path: &[u8]) -> Result<Option<usize>, Defect> {
        let names = components(path)?;
        Ok(names
            .iter()
            .try_fold(ROOT, |node, name| self.nodes[node].child(name)))
    }

    /// The nodes, of which an implied directory has the time of the newest member.
    pub(super) fn into_nodes(mut self) -> Vec<Node> {
        let newest = self.newest.unwrap_or_default();
        for (Node { status, .. }, is_implied) in self.nodes.iter_mut().zip(self.is_implied) {
            if is_implied {
                (status.accessed, status.modified, status.changed) = (newest, newest, newest);
            }
        }
        self.nodes
    }

    fn push(&mut self, node: Node, is_implied: bool) -> usize {
        self.nodes.push(node);
        self.is_implied.push(is_implied);
        self.nodes.len() - 1
    }

    fn entries(&mut self, directory: usize) -> Result<&mut BTreeMap<CString, usize>, Defect> {
        match &mut self.nodes[directory].kind {
            Kind::Directory(entries) => Ok(entries),
            _ => Err(Defect::NotUnderDirectory),
        }
    }

    /// What `name` is in `parent`, which becomes a directory if it is nothing yet.
    fn enter(&mut self, parent: usize, name: CString) -> Result<usize, Defect> {
        if let Some(node) = self.entries(parent)?.get(&name) {
            return Ok(*node);
        }
        self.may_imply = self
            .may_imply
            .checked_sub(1)
            .ok_or(Defect::TooManyImplied)?;
        let node = self.push(implied_directory(), true);
        self.entries(parent)?.insert(name, node);
        Ok(node)
    }

    /// A member for a `directory` that exists changes all but its entries.
    fn describe_directory(&mut self, directory: usize, entry: Entry) -> Result<(), Defect> {
        match entry {
            Entry::New(mut node) if node.is_directory() => {
                std::mem::swap(&mut node.kind, &mut self.nodes[directory].kind);
                self.nodes[directory] = *node;
                self.is_implied[directory] = false;
                Ok(())
            }
            _ => Err(Defect::ReplacesDirectory),
        }
    }
}
