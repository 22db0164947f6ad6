//! Copies a directory tree into a new volume.
//!
//! The tree is walked twice. The survey writes nothing, and refuses what could never be copied.
//! The copy trusts nothing that the survey saw, because the tree may have changed since.

mod attributes;
mod contents;
mod copy;
mod survey;
mod walk;

use std::fmt;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rext3_format::Timestamp;
use rext3_store::CachedStore;

use crate::error::shown;
use crate::{Error, Layout};
use walk::Identity;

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
            Self::Attributes { first, files } => {
                write!(
                    f,
                    "left out extended attributes that are too large, of an unknown kind or unreadable: some of {}",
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

/// A directory tree that can be read, and that may fit its volume.
#[derive(Clone, Debug)]
pub struct Tree {
    root: PathBuf,
    image: Option<Identity>,
}

impl Tree {
    /// Looks through the tree at `root`, and refuses it if it cannot be read or cannot fit `layout`.
    /// `image` is the file that will hold the volume, if it exists; it is never copied.
    pub fn survey(root: &Path, layout: &Layout, image: Option<&Metadata>) -> Result<Self, Error> {
        let mut tree = Self {
            root: root.to_path_buf(),
            image: None,
        };
        if let Some(image) = image {
            tree.leave_out(image);
        }
        survey::survey(&tree, layout)?;
        Ok(tree)
    }

    /// Names the file that will hold the volume, if it was made after the survey.
    pub fn leave_out(&mut self, image: &Metadata) {
        self.image = image.is_file().then(|| Identity {
            device: image.dev(),
            inode: image.ino(),
        });
    }

    pub(crate) fn copy_into(
        &self,
        store: &CachedStore,
        now: Timestamp,
    ) -> Result<Vec<Warning>, Error> {
        copy::copy(self, store, now)
    }
}
