//! The driver's state for an inode, and how an inode gets to and from the disk.

use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use kernel::prelude::*;
use kernel::static_lock_class;
use rext3_format::{FileType, InodeNr, InodeTime, Owner};
use rext3_volume::{self as volume, credits, inodes, Corruption, File, Style};

use super::metadata::{Metadata, Txn};
use super::unwritten::Unwritten;
use super::{Inode, InodeRef, Locked, NewInode, SuperBlock};
use crate::sys::{Cached, RwSem, Stat, Tid};

/// What the driver keeps beside a VFS inode.
#[pin_data]
pub(crate) struct InodeInfo {
    /// The block map, under the map lock. `None` until the inode stands for a file.
    #[pin]
    file: RwSem<Option<File>>,
    /// Whether it is a regular file that has extents, or will when it leaves its inode.
    has_extents: AtomicBool,
    /// Whether it is a regular file that lies in its inode. It changes under the map lock.
    is_inline: AtomicBool,
    /// A regular file's size on the disk. With extents, it follows `i_size` as writes end.
    i_disksize: AtomicU64,
    /// Whether the file has been truncated to nothing since a writer last closed it.
    was_emptied: AtomicBool,
    /// The last transaction that changed the inode.
    changed_in: AtomicU32,
    /// The last that changed its size or its blocks.
    data_changed_in: AtomicU32,
    /// Whether an `fsync` has failed since the last change.
    has_failed_fsync: AtomicBool,
    pub(super) unwritten: Unwritten,
}

impl InodeInfo {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            file <- RwSem::new(None, c"rext3 map", static_lock_class!()),
            has_extents: AtomicBool::new(false),
            is_inline: AtomicBool::new(false),
            i_disksize: AtomicU64::new(0),
            was_emptied: AtomicBool::new(false),
            changed_in: AtomicU32::new(0),
            data_changed_in: AtomicU32::new(0),
            has_failed_fsync: AtomicBool::new(false),
            unwritten: Unwritten::new(),
        })
    }
}

/// The inode `number`, from the cache or the disk.
pub(super) fn iget(sb: &SuperBlock, number: InodeNr) -> Result<InodeRef<'_>> {
    match sb.inode(number)? {
        Cached::Ready(inode) => Ok(inode),
        Cached::Blank(inode) => fill(inode),
    }
}

fn fill(mut inode: NewInode<'_>) -> Result<InodeRef<'_>> {
    let (sb, number) = (inode.superblock(), inode.number());
    let (file, (attributes, flags, device)) = sb.read(|metadata| {
        Ok(File::open_with(metadata, number, |stored| {
            let attributes = Stat {
                mode: stored.mode(),
                uid: stored.uid(),
                gid: stored.gid(),
                links: stored.links_count(),
                size: stored.i_size(),
                accessed: stored.time(InodeTime::Accessed),
                modified: stored.time(InodeTime::Modified),
                changed: stored.time(InodeTime::Changed),
                i_version: if sb.keeps_i_version {
                    stored.i_version()
                } else {
                    0
                },
            };
            (attributes, stored.flags(), stored.device())
        })?)
    })?;
    // It may have left the cache with changes that are still not committed.
    let changed_in = sb.journal().newest();
    inode.set_stat(&attributes)?;
    inode.set_flags(flags);
    inode.identify(file.owner(), device)?;
    inode.attach(file, changed_in);
    inode.superblock().lost_files.recall(&inode);
    inode.finish()
}

/// The file `owner`, if it still exists. Its slot may hold anything, and that is no damage.
pub(super) fn find_by_handle(sb: &SuperBlock, owner: Owner) -> Result<Option<InodeRef<'_>>> {
    if !sb.geometry().is_nameable(owner.inode) {
        return Ok(None);
    }
    let is_stored = |metadata: &Metadata<'_>| {
        let found = inodes::read(metadata, owner.inode, |stored| {
            stored.generation() == owner.generation && stored.links_count() > 0
        });
        match found {
            Err(volume::Error::Corrupt(_)) => Ok(false),
            found => Ok(found?),
        }
    };
    // The blank inode keeps the file from being deleted between the look and the load.
    let inode = match sb.inode(owner.inode)? {
        Cached::Ready(inode) => inode,
        Cached::Blank(inode) if sb.read(is_stored)? => fill(inode)?,
        Cached::Blank(_) => return Ok(None),
    };
    // One that is unlinked lives as long as it is open.
    let is_live = inode.links() > 0 || sb.orphans.contains(owner.inode);
    Ok((is_live && inode.with_file(|file| Ok(file.owner())) == Ok(owner)).then_some(inode))
}

impl Inode {
    pub(super) fn file_type(&self) -> Option<FileType> {
        self.mode().file_type()
    }

    pub(super) fn is_directory(&self) -> bool {
        self.file_type() == Some(FileType::Directory)
    }

    pub(super) fn has_extents(&self) -> bool {
        self.info().has_extents.load(Relaxed)
    }

    pub(super) fn is_inline(&self) -> bool {
        self.info().is_inline.load(Relaxed)
    }

    /// The largest size that a regular file may be given.
    pub(super) fn max_size(&self) -> u64 {
        let geometry = self.superblock().geometry();
        if self.has_extents() {
            geometry.max_file_size()
        } else {
            geometry.max_indirect_file_size()
        }
    }

    pub(super) fn i_disksize(&self) -> u64 {
        self.info().i_disksize.load(Relaxed)
    }

    /// The caller has the map lock if writeback may end meanwhile, and saves the size in `txn`.
    pub(super) fn set_i_disksize(&self, txn: &Txn<'_>, size: u64) {
        txn.note_change();
        self.info().i_disksize.store(size, Relaxed);
    }

    pub(super) fn note_emptied(&self) {
        self.info().was_emptied.store(true, Relaxed);
    }

    /// Whether the file has been truncated to nothing since this was last asked.
    pub(super) fn take_emptied(&self) -> bool {
        self.info().was_emptied.swap(false, Relaxed)
    }

    /// Runs `look` under the map lock, which others may hold for reading too.
    pub(super) fn with_file<T>(
        &self,
        look: impl FnOnce(&File) -> volume::Result<T>,
    ) -> volume::Result<T> {
        self.info().file.read(|file| {
            look(
                file.as_ref()
                    .ok_or(Corruption::InodeNumber(self.number()))?,
            )
        })
    }

    /// Does [`Self::with_file`] outside any transaction.
    pub(super) fn inspect<T>(
        &self,
        look: impl FnOnce(&Metadata<'_>, &File) -> volume::Result<T>,
    ) -> Result<T> {
        self.superblock()
            .read(|metadata| Ok(self.with_file(|file| look(metadata, file))?))
    }

    /// Runs `change` under the map lock, alone.
    pub(super) fn change_file<T>(
        &self,
        txn: &Txn<'_>,
        change: impl FnOnce(&mut File) -> volume::Result<T>,
    ) -> volume::Result<T> {
        self.note_data_change(txn.handle.tid());
        self.change_in_memory(change)
    }

    /// Does [`Self::change_file`], for a change that the disk does not see.
    pub(super) fn change_in_memory<T>(
        &self,
        change: impl FnOnce(&mut File) -> volume::Result<T>,
    ) -> volume::Result<T> {
        self.info().file.write(|file| {
            let file = file
                .as_mut()
                .ok_or(Corruption::InodeNumber(self.number()))?;
            let result = change(file);
            self.follow(file);
            result
        })
    }

    /// Updates what is kept of `file` outside the map lock.
    fn follow(&self, file: &File) {
        let is_inline = file.file_type() == FileType::Regular && file.style() == Style::Inline;
        self.info().is_inline.store(is_inline, Relaxed);
        // tar takes a file that `stat(2)` shows with no blocks for one hole.
        let per_block = u64::from(self.superblock().geometry().sectors_per_block());
        let delayed = per_block.saturating_mul(file.delayed_blocks().into());
        self.set_i_blocks(
            file.i_blocks()
                .saturating_add(delayed)
                .saturating_add(is_inline.into()),
        );
    }

    /// Writes the attributes that the VFS keeps to the inode on disk.
    pub(super) fn save(&self, txn: &Txn<'_>) -> volume::Result {
        self.save_with(txn, |_| ())
    }

    /// Does [`Self::save`], and lets `change` alter other fields at the same time.
    pub(super) fn save_with(
        &self,
        txn: &Txn<'_>,
        change: impl FnOnce(&mut rext3_format::Inode<&mut [u8]>),
    ) -> volume::Result {
        txn.note_change();
        self.store(txn, change)
    }

    fn store(
        &self,
        txn: &Txn<'_>,
        change: impl FnOnce(&mut rext3_format::Inode<&mut [u8]>),
    ) -> volume::Result {
        self.note_change(txn.handle.tid());
        inodes::update(txn, self.number(), |stored| {
            // Read under the buffer's lock, so that of two tasks the later writes the newer values.
            let attributes = self.stat();
            stored.set_mode(attributes.mode);
            stored.set_uid(attributes.uid);
            stored.set_gid(attributes.gid);
            stored.set_links_count(attributes.links);
            stored.set_time(InodeTime::Accessed, attributes.accessed);
            stored.set_time(InodeTime::Modified, attributes.modified);
            stored.set_time(InodeTime::Changed, attributes.changed);
            if self.superblock().keeps_i_version {
                stored.set_i_version(attributes.i_version);
            }
            if attributes.mode.file_type() == Some(FileType::Regular) {
                stored.set_i_size(self.i_disksize());
            }
            change(stored);
        })
    }

    /// Does [`Self::save`] in a transaction of its own, for a caller that cannot take an error.
    pub(super) fn mark_dirty(&self) {
        // Only times are lost if it fails, which is no reason to stop the volume.
        let _ = self
            .superblock()
            .change(credits::UPDATE_INODE, |txn| Ok(self.store(txn, |_| ())?));
    }

    pub(super) fn sync(&self, data_only: bool) -> Result {
        let info = self.info();
        let changed_in = if data_only {
            &info.data_changed_in
        } else {
            &info.changed_in
        };
        self.superblock()
            .make_durable(Tid(changed_in.load(Relaxed)))
    }

    pub(super) fn note_failed_fsync(&self) {
        self.info().has_failed_fsync.store(true, Relaxed);
    }

    /// After an abort the inode cannot change, so what was reported is all that there is to report.
    pub(super) fn is_loss_reported(&self) -> bool {
        self.superblock().journal().is_aborted() && self.info().has_failed_fsync.load(Relaxed)
    }

    fn note_change(&self, Tid(tid): Tid) {
        self.info().changed_in.store(tid, Relaxed);
        self.info().has_failed_fsync.store(false, Relaxed);
    }

    fn note_data_change(&self, tid: Tid) {
        self.note_change(tid);
        self.info().data_changed_in.store(tid.0, Relaxed);
    }
}

impl Locked {
    /// Makes the inode stand for `file`, which was last changed no later than in `tid`.
    pub(super) fn attach(&self, file: File, tid: Tid) {
        self.follow(&file);
        if file.file_type() == FileType::Regular {
            let has_extents = self.superblock().has_extents() && file.style() != Style::Indirect;
            self.info().has_extents.store(has_extents, Relaxed);
            self.info().i_disksize.store(self.i_size(), Relaxed);
        } else {
            self.set_i_size(file.i_size());
        }
        self.note_data_change(tid);
        self.info().file.write(|slot| *slot = Some(file));
    }

    /// Sets the size of a regular file, in memory and on disk.
    pub(super) fn save_i_size(&self, txn: &Txn<'_>, size: u64) -> volume::Result {
        self.info().file.write(|_| {
            self.set_i_size(size);
            self.set_i_disksize(txn, size);
        });
        self.note_data_change(txn.handle.tid());
        self.save(txn)
    }

    /// Changes a directory's entries, and then its size and times. The caller saves it.
    pub(super) fn change_dirents(
        &self,
        txn: &Txn<'_>,
        change: impl FnOnce(&mut File) -> volume::Result,
    ) -> volume::Result {
        self.change_file(txn, |file| {
            let result = change(file);
            self.set_i_size(file.i_size());
            result
        })?;
        self.update_mtime();
        Ok(())
    }

    /// Commits a change to this inode now, if the mount or the inode asks for that.
    pub(super) fn sync_if_asked(&self) -> Result {
        if self.is_synchronous() {
            self.sync(false)?;
        }
        Ok(())
    }

    /// Commits a change to this directory now, if the mount or the directory asks for that.
    pub(super) fn dirsync_if_asked(&self) -> Result {
        if self.is_synchronous_directory() {
            self.sync(false)?;
        }
        Ok(())
    }

    /// Counts one more link. The limit has been checked, or `dir_nlink` lifts it.
    pub(super) fn add_link(&self) {
        let (geometry, links) = (self.superblock().geometry(), self.links());
        let counted = geometry
            .links_with_subdirectory(links)
            .filter(|_| self.is_directory());
        self.set_links(counted.unwrap_or(links.saturating_add(1)));
    }
}
