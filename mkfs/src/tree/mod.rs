//! Copies a directory tree, or a tar archive, into a new volume.
//!
//! The tree is walked at least twice. The survey writes nothing, and refuses what could never be
//! copied. The copy trusts nothing that the survey saw, because the tree may have changed since.

mod archive;
mod attributes;
mod canonical;
mod contents;
mod copy;
mod digest;
mod host;
mod source;
mod survey;

use std::fmt;
use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::build::Builder;
use crate::error::shown;
use crate::seed::Digest;
use crate::settings::Settings;
use crate::{Error, Layout};
use archive::Archive;
use source::{Identity, Status, Visitor, unreadable};

/// A way in which the copy differs from the tree.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Warning {
    /// This file is the image that is being made, and was left out.
    IsImage(PathBuf),
    /// This file was removed, or became another kind of file, before it was read.
    Vanished(PathBuf),
    /// This file changed while it was read.
    Changed(PathBuf),
    /// Some extended attributes are too large, of an unknown kind or unreadable, and were left out.
    Attributes {
        /// The first file that has any.
        first: PathBuf,
        /// How many files have any.
        files: u64,
    },
    /// This file is the first that has a time before 1901 or after 2446. It got the nearest one.
    Time(PathBuf),
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::IsImage(path) => {
                write!(f, "{} is the image itself, and was left out", shown(path))
            }
            Self::Vanished(path) => write!(f, "{} vanished before it was read", shown(path)),
            Self::Changed(path) => write!(
                f,
                "{} changed while it was read; its copy may be torn",
                shown(path)
            ),
            Self::Time(path) => write!(
                f,
                "times must lie between 1901 and 2446, so that of {} and any like it were moved",
                shown(path)
            ),
            Self::Attributes { first, files } => {
                write!(
                    f,
                    "left out extended attributes that are too large, of an unknown kind or unreadable, or ACLs with unknown names: some of {}",
                    shown(first)
                )?;
                match files - 1 {
                    0 => Ok(()),
                    others => write!(f, " and {others} more"),
                }
            }
        }
    }
}

/// What a tree takes of a volume, beyond what an empty one uses.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Needs {
    pub(crate) blocks: u64,
    pub(crate) inodes: u64,
}

/// What a survey can say of a tree that it does not refuse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    /// It fits, however its attributes and directories pack.
    Sure,
    /// Only a copy, or a rehearsal of one, can tell.
    Unsure,
}

/// A directory tree that can be read, and that may fit its volume.
#[derive(Clone, Debug)]
pub struct Tree {
    /// The directory, or the name of the archive.
    root: PathBuf,
    archive: Option<Arc<Archive>>,
    image: Option<Identity>,
}

impl Tree {
    /// Looks through the tree at `root`, and refuses it if it cannot be read or cannot fit `layout`.
    /// `image` is the file that will hold the volume, if it exists; it is never copied.
    pub fn survey(root: &Path, layout: &Layout, image: Option<&Metadata>) -> Result<Self, Error> {
        let tree = Self::in_directory(root, image);
        tree.check(layout, &Settings::default())?;
        Ok(tree)
    }

    /// The same tree, still unchecked. For the command; it may change in any release.
    #[doc(hidden)]
    pub fn in_directory(root: &Path, image: Option<&Metadata>) -> Self {
        let mut tree = Self {
            root: root.to_path_buf(),
            archive: None,
            image: None,
        };
        if let Some(image) = image {
            tree.leave_out(image);
        }
        tree
    }

    /// The tree in a tar `archive`, which may be a pipe. For the command, likewise.
    #[doc(hidden)]
    pub fn in_archive(name: &Path, archive: File) -> Result<Self, Error> {
        let archive = Archive::read(archive).map_err(|cause| unreadable(name, cause))?;
        Ok(Self {
            root: name.to_path_buf(),
            archive: Some(Arc::new(archive)),
            image: None,
        })
    }

    /// Refuses a tree that cannot be read or cannot fit. For the command, likewise.
    #[doc(hidden)]
    pub fn check(&self, layout: &Layout, settings: &Settings) -> Result<Fit, Error> {
        survey::survey(self, layout, settings)
    }

    /// Names the file that will hold the volume, if it was made after the survey.
    pub fn leave_out(&mut self, image: &Metadata) {
        self.image = image.is_file().then(|| Identity {
            device: image.dev(),
            inode: image.ino(),
        });
    }

    pub(crate) fn least_needs(&self, layout: &Layout, settings: &Settings) -> Result<Needs, Error> {
        survey::least_needs(self, layout.geometry(), settings)
    }

    pub(crate) fn hash(&self, settings: &Settings, digest: &mut Digest) -> Result<(), Error> {
        digest::hash(self, settings, digest)
    }

    pub(crate) fn copy_into(&self, builder: &mut Builder) -> Result<Vec<Warning>, Error> {
        copy::copy(self, builder)
    }

    fn is_image(&self, status: &Status) -> bool {
        self.archive.is_none() && Some(status.identity) == self.image
    }

    fn walk<V: Visitor>(&self, token: V::Token, visitor: &mut V) -> Result<(), Error> {
        match &self.archive {
            Some(archive) => archive.walk(&self.root, token, visitor),
            None => host::walk(&self.root, token, visitor),
        }
    }
}
