//! An inode that is being set up, for a file read from the disk or one just made.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::Deref;
use core::ptr::NonNull;

use kernel::error::to_result;
use kernel::prelude::*;
use rext3_format::{DeviceNr, FileType, InodeNr, Owner};

use super::folio::MAX_FOLIO_ORDER;
use super::{
    c, file_ops, inode_ops, mapping_ops, timespec, xattr_ops, Creator, Driver, InheritedXattr,
    Inode, InodeRef, Locked, Stat, SuperBlock,
};

/// What the inode cache has for a number.
pub(crate) enum Cached<'a, D: Driver> {
    /// The inode, ready for use.
    Ready(InodeRef<'a, D>),
    /// A blank inode. Others that want it wait until it is finished or dropped.
    Blank(NewInode<'a, D>),
}

/// An inode that no other task can use yet. Dropping it discards it.
///
/// # Invariants
///
/// - We hold the one usable reference to `raw`, an inode of a mount that lasts throughout `'a`.
/// - It gets its operations once, and its mode is not set after that. Only then can it be shared.
pub(crate) struct NewInode<'a, D: Driver> {
    raw: NonNull<c::inode>,
    /// Whether it is in the inode cache, marked `I_NEW`.
    is_cached: bool,
    has_operations: bool,
    _mount: PhantomData<&'a SuperBlock<D>>,
}

impl<D: Driver> SuperBlock<D> {
    /// Looks `number` up in the inode cache.
    pub(crate) fn inode(&self, number: InodeNr) -> Result<Cached<'_, D>> {
        // SAFETY: By `SuperBlock`'s invariants it is live.
        let raw = unsafe { c::rext3_iget_locked(self.raw(), number.0) };
        let raw = NonNull::new(raw).ok_or(ENOMEM)?;
        // SAFETY: We hold a reference. The flag is only seen set by the task that must clear it.
        Ok(if unsafe { c::rext3_inode_is_new(raw.as_ptr()) } {
            Cached::Blank(NewInode {
                raw,
                is_cached: true,
                has_operations: false,
                _mount: PhantomData,
            })
        } else {
            // SAFETY: The inode is of this mount, and the reference is ours to give.
            Cached::Ready(unsafe { InodeRef::from_raw(raw) })
        })
    }
}

impl<'a, D: Driver> NewInode<'a, D> {
    /// An inode for a new file in `dir`, with the mode, owner and times that it should start with;
    /// and the extended attributes that it should.
    pub(crate) fn in_directory(
        dir: &'a Inode<D>,
        creator: &Creator<'_>,
    ) -> Result<(Self, KVec<InheritedXattr>)> {
        // SAFETY: By `SuperBlock`'s invariants it is live.
        let raw = NonNull::new(unsafe { c::new_inode(dir.superblock().raw()) }).ok_or(ENOMEM)?;
        let inode = Self {
            raw,
            is_cached: false,
            has_operations: false,
            _mount: PhantomData,
        };
        // SAFETY: The inode is ours alone, and `creator` keeps the map and the name live.
        let xattrs = unsafe {
            c::inode_init_owner(creator.idmap(), raw.as_ptr(), dir.raw(), creator.mode());
            c::simple_inode_init_ts(raw.as_ptr());
            xattr_ops::inherit(raw.as_ptr(), dir.raw(), creator.name())?
        };
        Ok((inode, xattrs))
    }

    /// Gives the inode the attributes that the disk has for it.
    /// Fails once it has been identified.
    pub(crate) fn set_stat(&mut self, attributes: &Stat) -> Result {
        if self.has_operations {
            return Err(EINVAL);
        }
        let raw = self.raw();
        // SAFETY: By the invariants the inode is ours alone, and its mode may still change.
        unsafe {
            (*raw).i_mode = attributes.mode.0;
            c::rext3_i_uid_write(raw, attributes.uid);
            c::rext3_i_gid_write(raw, attributes.gid);
            c::rext3_inode_set_atime(raw, timespec(attributes.accessed));
            c::rext3_inode_set_mtime(raw, timespec(attributes.modified));
            c::rext3_inode_set_ctime(raw, timespec(attributes.changed));
            // A client may have seen this value before the inode last left the cache.
            c::rext3_inode_set_iversion_queried(raw, attributes.i_version);
        }
        self.set_links(attributes.links);
        self.set_i_size(attributes.size);
        Ok(())
    }

    /// Says which file the inode stands for, and gives it the operations of its type.
    /// Fails the second time.
    pub(crate) fn identify(&mut self, owner: Owner, device: DeviceNr) -> Result {
        if core::mem::replace(&mut self.has_operations, true) {
            return Err(EINVAL);
        }
        let raw = self.raw();
        // SAFETY: By the invariants the inode is ours alone. The tables are static. The number of
        // one that is in the cache is left as it is, since others look it up by that.
        unsafe {
            if !self.is_cached {
                c::rext3_set_i_ino(raw, owner.inode.0);
            }
            (*raw).i_generation = owner.generation;
            (*raw).i_op = inode_ops::Tables::<D>::OTHER;
            match self.mode().file_type() {
                Some(FileType::Regular) => {
                    (*raw).i_op = inode_ops::Tables::<D>::REGULAR;
                    c::rext3_set_i_fop(raw, file_ops::Tables::<D>::REGULAR);
                    (*self.mapping()).a_ops = mapping_ops::Tables::<D>::ADDRESS_SPACE;
                    // Reclaim may start a handle, which a task with a locked folio must not do.
                    c::rext3_mapping_set_gfp_mask(self.mapping(), c::REXT3_GFP_PAGE_CACHE);
                    c::rext3_mapping_set_folio_order_range(self.mapping(), 0, MAX_FOLIO_ORDER);
                }
                Some(FileType::Directory) => {
                    (*raw).i_op = inode_ops::Tables::<D>::DIRECTORY;
                    c::rext3_set_i_fop(raw, file_ops::Tables::<D>::DIRECTORY);
                }
                Some(FileType::Symlink) => (*raw).i_op = inode_ops::Tables::<D>::SYMLINK,
                _ => c::init_special_inode(
                    raw,
                    self.mode().0,
                    c::rext3_mkdev(device.major, device.minor),
                ),
            }
        }
        Ok(())
    }

    /// Lets others use an inode that came from [`SuperBlock::inode`], once it has been identified.
    pub(crate) fn finish(self) -> Result<InodeRef<'a, D>> {
        if !self.is_cached || !self.has_operations {
            return Err(EINVAL);
        }
        let this = ManuallyDrop::new(self);
        // SAFETY: A cached inode is marked `I_NEW`. It has its operations, and by the invariants
        // the reference is ours to pass on.
        unsafe {
            c::unlock_new_inode(this.raw());
            Ok(InodeRef::from_raw(this.raw))
        }
    }

    /// Puts an inode from [`Self::in_directory`] in the cache, and gives it its name.
    ///
    /// # Safety
    ///
    /// `dentry` must be a negative dentry of the same mount, that no one else can give an inode.
    pub(super) unsafe fn instantiate(self, dentry: *mut c::dentry) -> Result {
        if self.is_cached || !self.has_operations {
            return Err(EINVAL);
        }
        // SAFETY: The inode is not in the cache. It fails if another has its number, which takes a
        // damaged volume.
        to_result(unsafe { c::insert_inode_locked(self.raw()) })?;
        // SAFETY: The inode is now marked `I_NEW`, and the reference passes to the dentry.
        unsafe { c::d_instantiate_new(dentry, ManuallyDrop::new(self).raw()) };
        Ok(())
    }
}

impl<D: Driver> Deref for NewInode<'_, D> {
    type Target = Locked<D>;

    fn deref(&self) -> &Locked<D> {
        // SAFETY: By the invariants we hold a reference, and no other task can use the inode.
        unsafe { Locked::from_raw(self.raw.as_ptr()) }
    }
}

impl<D: Driver> Drop for NewInode<'_, D> {
    fn drop(&mut self) {
        // SAFETY: By the invariants we hold a reference, which either call drops.
        unsafe {
            if self.is_cached {
                c::iget_failed(self.raw.as_ptr());
            } else {
                c::iput(self.raw.as_ptr());
            }
        }
    }
}
