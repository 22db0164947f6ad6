//! A tree in a tar archive.
//!
//! Nothing is unpacked on this machine, so no privilege is needed. The headers are read into a tree
//! in memory, which says where in the archive each file's contents lie.

mod acl;
mod defect;
mod index;
mod input;
mod member;
mod pax;
mod stored;

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, OsStr};
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::attributes::Attributes;
use super::source::{Body, Contents, Directory, Fetched, Identity, Listed, Status, Visitor};
use crate::Error;
use acl::{AclTexts, Ids};
use defect::Defect;
use index::Index;
use input::Input;
use member::{Member, Members};
use stored::{Reader, Stored};

const ROOT: usize = 0;
/// How much of `/etc/passwd` or `/etc/group` is read.
const MOST_IDS: u64 = 4 << 20;

/// A file of the tree.
#[derive(Debug)]
struct Node {
    status: Status,
    attributes: Attributes,
    /// They join the attributes once the whole archive has been read.
    acls: AclTexts,
    kind: Kind,
}

#[derive(Debug)]
enum Kind {
    /// Each name, with the index of its node.
    Directory(BTreeMap<CString, usize>),
    Regular(Stored),
    Symlink(Vec<u8>),
    Special,
}

impl Node {
    fn is_directory(&self) -> bool {
        matches!(self.kind, Kind::Directory(_))
    }

    fn entries(&self) -> Option<&BTreeMap<CString, usize>> {
        match &self.kind {
            Kind::Directory(entries) => Some(entries),
            _ => None,
        }
    }

    fn child(&self, name: &CStr) -> Option<usize> {
        self.entries()?.get(name).copied()
    }
}

#[derive(Debug)]
pub(super) struct Archive {
    file: File,
    nodes: Vec<Node>,
}

impl Archive {
    /// Reads and checks every header of `source`, from where it stands.
    pub(super) fn read(source: File) -> io::Result<Self> {
        let mut archive = Self::index(source).map_err(io::Error::other)?;
        let (users, groups) = (archive.ids(c"passwd")?, archive.ids(c"group")?);
        for (node, inode) in archive.nodes.iter_mut().zip(0..) {
            node.status.identity = Identity { device: 0, inode };
            acl::settle(node, &users, &groups);
        }
        Ok(archive)
    }

    fn index(source: File) -> Result<Self, Defect> {
        let (mut members, mut index) = (Members::new(Input::new(source)?)?, Index::new());
        let mut last = None;
        while let Some(Member { path, entry }) =
            members
                .next()
                .map_err(|defect| match (last.take(), defect) {
                    (None, defect) | (_, defect @ Defect::In(..)) => defect,
                    (Some(path), defect) => Defect::After(path, defect.into()),
                })?
        {
            match index.add(&path, entry) {
                Ok(()) => last = Some(path),
                Err(defect) => return Err(Defect::In(path, defect.into())),
            }
        }
        Ok(Self {
            file: members.input.into_file(),
            nodes: index.into_nodes(),
        })
    }

    /// What the file `name` in the archive's `/etc` lists, if there is one.
    fn ids(&self, name: &CStr) -> io::Result<Ids> {
        let node = [c"etc", name]
            .iter()
            .try_fold(ROOT, |node, name| self.nodes[node].child(name));
        let mut text = Vec::new();
        if let Some(Kind::Regular(stored)) = node.map(|node| &self.nodes[node].kind) {
            text.resize(stored.size.min(MOST_IDS) as usize, 0);
            Reader {
                archive: &self.file,
                stored,
            }
            .read_up_to(0, &mut text)?;
        }
        Ok(Ids::parse(&text))
    }

    fn fetch(&self, node: usize) -> Fetched<'_> {
        let node = &self.nodes[node];
        Fetched {
            status: node.status,
            attributes: node.attributes.clone(),
            body: match &node.kind {
                Kind::Regular(stored) => Body::Regular(Box::new(Reader {
                    archive: &self.file,
                    stored,
                })),
                Kind::Symlink(target) => Body::Symlink(target.clone()),
                Kind::Directory(_) | Kind::Special => Body::None,
            },
        }
    }

    /// Visits the directories in the order in which those of an unpacked copy would be visited.
    pub(super) fn walk<V: Visitor>(
        &self,
        name: &Path,
        token: V::Token,
        visitor: &mut V,
    ) -> Result<(), Error> {
        let mut visit = |node, path: &Path, token| {
            let directory = Listing {
                archive: self,
                node,
                path,
            };
            Ok::<_, Error>((node, visitor.visit(&directory, token)?.into_iter()))
        };
        let mut path = name.to_path_buf();
        let mut levels = vec![visit(ROOT, &path, token)?];
        while let Some((parent, pending)) = levels.last_mut() {
            let Some((name, token)) = pending.next() else {
                levels.pop();
                path.pop();
                continue;
            };
            let node = self.nodes[*parent]
                .child(&name)
                .expect("the name was listed");
            path.push(OsStr::from_bytes(name.to_bytes()));
            levels.push(visit(node, &path, token)?);
        }
        Ok(())
    }
}

struct Listing<'a> {
    archive: &'a Archive,
    node: usize,
    path: &'a Path,
}

impl Listing<'_> {
    fn child(&self, name: &CStr) -> Option<usize> {
        self.archive.nodes[self.node].child(name)
    }
}

impl Directory for Listing<'_> {
    fn path(&self) -> &Path {
        self.path
    }

    fn itself(&self) -> Result<Fetched<'_>, Error> {
        Ok(self.archive.fetch(self.node))
    }

    fn list(&self) -> Result<Vec<Listed>, Error> {
        let entries = self.archive.nodes[self.node]
            .entries()
            .into_iter()
            .flatten();
        let listed = |(name, node): (&CString, &usize)| Listed {
            name: name.clone(),
            was_regular: matches!(self.archive.nodes[*node].kind, Kind::Regular(_)),
        };
        Ok(entries.map(listed).collect())
    }

    fn status(&self, name: &CStr) -> Result<Option<Status>, Error> {
        Ok(self.child(name).map(|node| self.archive.nodes[node].status))
    }

    fn check_readable(&self, _: &CStr) -> Result<(), Error> {
        Ok(())
    }

    fn fetch(&self, entry: &Listed) -> Result<Option<Fetched<'_>>, Error> {
        Ok(self.child(&entry.name).map(|node| self.archive.fetch(node)))
    }
}
