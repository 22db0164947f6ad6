//! The walk that hashes all that a copy of the tree would hold, and nothing else.

use std::collections::HashMap;
use std::ffi::CString;
use std::io;
use std::path::PathBuf;

use rext3_format::FileType;

use super::Tree;
use super::source::{Body, Contents, Directory, Fetched, Identity, Visitor, stretches, unreadable};
use crate::Error;
use crate::seed::Digest;
use crate::settings::Settings;

const STEP: usize = 256 << 10;

struct Hashing<'a> {
    tree: &'a Tree,
    settings: &'a Settings,
    digest: &'a mut Digest,
    /// How many names have been seen.
    names: u64,
    /// That count at the first name of each file that has several.
    first_names: HashMap<Identity, u64>,
    buffer: Vec<u8>,
}

pub(super) fn hash(tree: &Tree, settings: &Settings, digest: &mut Digest) -> Result<(), Error> {
    let mut hashing = Hashing {
        tree,
        settings,
        digest,
        names: 0,
        first_names: HashMap::new(),
        buffer: vec![0; STEP],
    };
    tree.walk((), &mut hashing)
}

impl Hashing<'_> {
    fn file(&mut self, fetched: Fetched) -> io::Result<()> {
        let Fetched {
            status,
            attributes,
            body,
        } = fetched.canonical(self.settings);
        self.digest.numbers(&[
            status.mode.0.into(),
            status.uid.into(),
            status.gid.into(),
            status.modified.seconds.cast_unsigned(),
            status.modified.nanoseconds.into(),
            status.device.major.into(),
            status.device.minor.into(),
            attributes.values.len() as u64,
        ]);
        for (name, value) in &attributes.values {
            self.digest.bytes(name);
            self.digest.bytes(value);
        }
        match body {
            Body::Regular(contents) => {
                self.contents(&*contents)?;
                self.digest.numbers(&[status.size]);
            }
            Body::Symlink(target) => self.digest.bytes(&target),
            Body::None => {}
        }
        Ok(())
    }

    fn contents(&mut self, contents: &dyn Contents) -> io::Result<()> {
        for data in stretches(contents) {
            let data = data?;
            for offset in data.clone().step_by(STEP) {
                let piece = &mut self.buffer[..(data.end - offset).min(STEP as u64) as usize];
                let got = contents.read_up_to(offset, piece)?;
                self.digest.numbers(&[offset]);
                self.digest.bytes(&piece[..got]);
            }
        }
        Ok(())
    }
}

impl Visitor for Hashing<'_> {
    type Token = ();

    fn visit(&mut self, directory: &dyn Directory, (): ()) -> Result<Vec<(CString, ())>, Error> {
        self.file(directory.itself()?)
            .map_err(|cause| unreadable(directory.path(), cause))?;
        let mut subdirectories = Vec::new();
        for entry in directory.list()? {
            let fetched = directory.fetch(&entry)?;
            let Some(fetched) = fetched.filter(|file| !self.tree.is_image(&file.status)) else {
                continue;
            };
            self.digest.bytes(entry.name.to_bytes());
            self.names += 1;
            if fetched.status.file_type == FileType::Directory {
                subdirectories.push((entry.name, ()));
                continue;
            }
            let first_name = match fetched.status.has_other_names {
                true => *self
                    .first_names
                    .entry(fetched.status.identity)
                    .or_insert(self.names),
                false => self.names,
            };
            self.digest.numbers(&[first_name]);
            if first_name == self.names {
                self.file(fetched)
                    .map_err(|cause| unreadable(&directory.path_of(&entry.name), cause))?;
            }
        }
        // No name is empty, so this ends the directory.
        self.digest.bytes(b"");
        Ok(subdirectories)
    }

    fn vanished(&mut self, _: PathBuf, (): ()) -> Result<(), Error> {
        Ok(())
    }
}
