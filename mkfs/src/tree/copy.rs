//! The walk that writes: it gives each file of the tree an inode, its contents and its names.

use std::collections::HashMap;
use std::ffi::{CStr, CString};
use std::path::{Path, PathBuf};

use rext3_format::{FileType, Inode, InodeNr, InodeTime, Timestamp, to_index};
use rext3_store::CachedStore;
use rext3_volume::{File, Store, inodes};

use super::attributes::Attributes;
use super::contents::{Pipeline, place};
use super::source::{
    Body, Contents, Directory, Fetched, Identity, Listed, Status, Visitor, stretches, unreadable,
};
use super::{Tree, Warning};
use crate::Error;
use crate::build::{Builder, LOST_AND_FOUND};
use crate::settings::Settings;

/// How many files are opened before the first of them is copied, so that a cold source has many
/// reads to work on at once.
const FETCHED_TOGETHER: usize = 24;

/// A directory of the volume that awaits its entries.
struct Pending {
    inode: InodeNr,
    parent: InodeNr,
}

struct Copier<'a> {
    tree: &'a Tree,
    store: &'a CachedStore<'a>,
    settings: &'a Settings,
    /// `None` in a rehearsal, which gives files their blocks and writes nothing to them.
    pipeline: Option<Pipeline>,
    random: &'a mut fastrand::Rng,
    now: Timestamp,
    /// The copy of each file that has several names.
    copies: HashMap<(Identity, FileType), InodeNr>,
    warnings: Vec<Warning>,
    /// The first file with attributes that were left out, and how many there are.
    with_attributes: Option<(PathBuf, u64)>,
    /// The first file with a time that an inode cannot hold.
    with_far_time: Option<PathBuf>,
}

pub(super) fn copy(tree: &Tree, builder: &mut Builder) -> Result<Vec<Warning>, Error> {
    let (store, device) = (builder.store, builder.store.device());
    std::thread::scope(|scope| {
        let mut copier = Copier {
            tree,
            store,
            settings: builder.settings,
            pipeline: match builder.is_rehearsal {
                true => None,
                false => Some(Pipeline::start(scope, device)?),
            },
            random: &mut builder.random,
            now: builder.now,
            copies: HashMap::new(),
            warnings: Vec::new(),
            with_attributes: None,
            with_far_time: None,
        };
        let root = Pending {
            inode: InodeNr::ROOT,
            parent: InodeNr::ROOT,
        };
        tree.walk(root, &mut copier)?;
        copier.pipeline.map(Pipeline::finish).transpose()?;
        let attributes = copier
            .with_attributes
            .map(|(first, files)| Warning::Attributes { first, files });
        copier.warnings.extend(attributes);
        copier
            .warnings
            .extend(copier.with_far_time.map(Warning::Time));
        Ok(copier.warnings)
    })
}

/// Says which file it was that the volume could not take.
fn at(path: &Path, error: Error) -> Error {
    match error {
        Error::Volume(rext3_volume::Error::NoSpace) => Error::Full(path.to_path_buf()),
        Error::Volume(rext3_volume::Error::TooBig) => Error::TooLong(path.to_path_buf()),
        other => other,
    }
}

impl Copier<'_> {
    /// Copies the entry `name` of `from` into `into`. Returns the directory that it names, if any.
    fn entry(
        &mut self,
        from: &dyn Directory,
        into: &mut File,
        name: &CStr,
        fetched: Option<Fetched>,
        path: &Path,
    ) -> Result<Option<InodeNr>, Error> {
        let parent = into.number();
        let Some(fetched) = fetched.map(|file| file.canonical(self.settings)) else {
            self.warnings.push(Warning::Vanished(path.to_path_buf()));
            return Ok(None);
        };
        let status = fetched.status;
        if self.tree.is_image(&status) {
            self.warnings.push(Warning::IsImage(path.to_path_buf()));
            return Ok(None);
        }
        let times = [status.accessed, status.modified, status.changed];
        let range = Timestamp::MIN_SECONDS..=Timestamp::MAX_SECONDS;
        if !times.iter().all(|time| range.contains(&time.seconds)) {
            self.with_far_time.get_or_insert_with(|| path.to_path_buf());
        }
        let is_directory = status.file_type == FileType::Directory;
        if parent == InodeNr::ROOT && name.to_bytes() == LOST_AND_FOUND {
            if !is_directory {
                return Err(Error::LostAndFound(path.to_path_buf()));
            }
            return Ok(into.find_dirent(self.store, LOST_AND_FOUND)?);
        }

        let earlier = self.copies.get(&(status.identity, status.file_type));
        let inode = match earlier.filter(|_| status.has_other_names) {
            Some(inode) => *inode,
            None if is_directory => self.create(parent, &status)?.number(),
            None => self.file(fetched, parent, path)?,
        };
        into.add_dirent(self.store, name.to_bytes(), inode, status.file_type)?;
        self.add_link(inode, path)?;
        if is_directory {
            self.add_subdirectory(parent, from.path())?;
        }
        Ok(is_directory.then_some(inode))
    }

    /// Copies anything but a directory.
    fn file(&mut self, fetched: Fetched, parent: InodeNr, path: &Path) -> Result<InodeNr, Error> {
        let status = &fetched.status;
        let mut file = self.create(parent, status)?;
        let is_tiny = (1..=File::most_inline(self.store.geometry()) as u64).contains(&status.size);
        match fetched.body {
            Body::Regular(source) if is_tiny => {
                // Attributes come first: in a block they would cost a check more than contents do.
                self.copy_attributes(&fetched.attributes, &mut file, path)?;
                if !self.inline_contents(&*source, status.size, &mut file, path)? {
                    self.contents(&*source, status.size, &mut file, path)?;
                }
                return Ok(file.number());
            }
            Body::Regular(source) => self.contents(&*source, status.size, &mut file, path)?,
            Body::Symlink(target) => file.write_target(self.store, &target)?,
            Body::None
                if matches!(
                    status.file_type,
                    FileType::CharDevice | FileType::BlockDevice
                ) =>
            {
                inodes::update(self.store, file.number(), |inode| {
                    inode.set_device(status.device)
                })?;
            }
            Body::None => {}
        }
        self.copy_attributes(&fetched.attributes, &mut file, path)?;
        Ok(file.number())
    }

    /// Puts the contents in the inode, if they fit. Returns whether they did.
    fn inline_contents(
        &mut self,
        source: &dyn Contents,
        size: u64,
        file: &mut File,
        path: &Path,
    ) -> Result<bool, Error> {
        let (failed, mut bytes) = (|cause| unreadable(path, cause), vec![0; to_index(size)]);
        let len = source.read_up_to(0, &mut bytes).map_err(failed)?;
        if len < bytes.len() || !file.store_inline(self.store, &bytes)? {
            return Ok(false);
        }
        inodes::update(self.store, file.number(), |inode| inode.set_i_size(size))?;
        if source.has_changed().map_err(failed)? {
            self.warnings.push(Warning::Changed(path.to_path_buf()));
        }
        Ok(true)
    }

    fn contents(
        &mut self,
        source: &dyn Contents,
        size: u64,
        file: &mut File,
        path: &Path,
    ) -> Result<(), Error> {
        let failed = |cause| unreadable(path, cause);
        let Some(pipeline) = &mut self.pipeline else {
            return stretches(source)
                .try_for_each(|data| place(self.store, file, data.map_err(failed)?, drop));
        };
        let copied = pipeline.copy(self.store, file, source, size, path)?;
        inodes::update(self.store, file.number(), |inode| inode.set_i_size(copied))?;
        if copied != size || source.has_changed().map_err(failed)? {
            self.warnings.push(Warning::Changed(path.to_path_buf()));
        }
        Ok(())
    }

    /// Makes an empty file with no links that is otherwise like `status`.
    fn create(&mut self, parent: InodeNr, status: &Status) -> Result<File, Error> {
        let file = File::create(self.store, parent, status.mode, self.random.u32(..))?;
        self.describe(file.number(), status)?;
        if status.has_other_names && status.file_type != FileType::Directory {
            self.copies
                .insert((status.identity, status.file_type), file.number());
        }
        Ok(file)
    }

    fn describe(&self, number: InodeNr, status: &Status) -> Result<(), Error> {
        Ok(inodes::update(self.store, number, |inode| {
            inode.set_mode(status.mode);
            inode.set_uid(status.uid);
            inode.set_gid(status.gid);
            inode.set_time(InodeTime::Accessed, status.accessed);
            inode.set_time(InodeTime::Modified, status.modified);
            inode.set_time(InodeTime::Changed, status.changed);
            inode.set_time(InodeTime::Created, self.now);
        })?)
    }

    fn add_link(&self, number: InodeNr, path: &Path) -> Result<(), Error> {
        let links = inodes::update(self.store, number, |inode| {
            inode.set_links_count(inode.links_count() + 1);
            inode.links_count()
        })?;
        if links > Inode::MAX_LINKS {
            return Err(Error::TooManyLinks(path.to_path_buf()));
        }
        Ok(())
    }

    /// Counts a new subdirectory of `number`.
    fn add_subdirectory(&self, number: InodeNr, path: &Path) -> Result<(), Error> {
        let counted = inodes::update(self.store, number, |inode| {
            let links = self
                .store
                .geometry()
                .links_with_subdirectory(inode.links_count());
            links.map(|links| inode.set_links_count(links))
        })?;
        counted.ok_or_else(|| Error::TooManyLinks(path.to_path_buf()))
    }

    /// Opens a directory of the volume. A new one gets its first block only now, so that the rest
    /// of its blocks follow it.
    fn begin(&self, pending: &Pending, path: &Path) -> Result<File, Error> {
        let mut file = File::open(self.store, pending.inode)?;
        if file.i_size() == 0 {
            file.make_directory(self.store, pending.parent)
                .map_err(|error| at(path, error.into()))?;
            self.add_link(pending.inode, path)?;
        }
        Ok(file)
    }

    fn copy_attributes(
        &mut self,
        attributes: &Attributes,
        file: &mut File,
        path: &Path,
    ) -> Result<(), Error> {
        if !attributes
            .write(self.store, file)
            .map_err(|error| at(path, error))?
        {
            let (_, files) = self
                .with_attributes
                .get_or_insert_with(|| (path.to_path_buf(), 0));
            *files += 1;
        }
        Ok(())
    }
}

impl Visitor for Copier<'_> {
    type Token = Pending;

    fn visit(
        &mut self,
        from: &dyn Directory,
        pending: Pending,
    ) -> Result<Vec<(CString, Pending)>, Error> {
        let mut into = self.begin(&pending, from.path())?;
        let itself = from.itself()?.canonical(self.settings);
        self.describe(pending.inode, &itself.status)?;
        self.copy_attributes(&itself.attributes, &mut into, from.path())?;

        let mut subdirectories = Vec::new();
        for entries in from.list()?.chunks(FETCHED_TOGETHER) {
            let files: Result<Vec<_>, _> = entries.iter().map(|entry| from.fetch(entry)).collect();
            for (Listed { name, .. }, fetched) in entries.iter().zip(files?) {
                let path = from.path_of(name);
                let copied = self.entry(from, &mut into, name, fetched, &path);
                if let Some(inode) = copied.map_err(|error| at(&path, error))? {
                    let parent = pending.inode;
                    subdirectories.push((name.clone(), Pending { inode, parent }));
                }
            }
        }
        Ok(subdirectories)
    }

    /// The directory has its name already, and stays empty.
    fn vanished(&mut self, path: PathBuf, pending: Pending) -> Result<(), Error> {
        self.begin(&pending, &path)?;
        self.warnings.push(Warning::Vanished(path));
        Ok(())
    }
}
