//! What the kernel asks of a file system, in safe types.

use core::ffi::CStr;
use core::fmt::Display;
use core::ops::Range;

use kernel::prelude::*;
use rext3_format::xattr::Name;
use rext3_format::{DeviceNr, InodeFlags, Owner, Timestamp};

use super::{
    Creator, DirContext, Disk, Folio, Iattr, Inode, InodeRef, Locked, LockedFolio, NewInode,
    Source, SuperBlock, XattrChange,
};

/// What a mounted volume can hold.
pub(crate) struct Limits {
    pub(crate) magic: u16,
    pub(crate) uuid: [u8; 16],
    pub(crate) max_file_size: u64,
    /// The most links to a file of any type, unless the driver counts them itself.
    pub(crate) max_links: Option<u16>,
    /// The first and last second that a time can be.
    pub(crate) seconds: (i64, i64),
    /// The step of times, in nanoseconds.
    pub(crate) time_step: u32,
}

/// The answer to `statfs(2)`.
pub(crate) struct Statfs {
    pub(crate) blocks: u32,
    pub(crate) free_blocks: u32,
    pub(crate) available_blocks: u32,
    pub(crate) inodes: u32,
    pub(crate) free_inodes: u32,
    pub(crate) max_name: u8,
}

/// What an inode has on disk that the VFS does not keep.
pub(crate) struct Details {
    pub(crate) flags: InodeFlags,
    pub(crate) created: Option<Timestamp>,
}

/// What a [`Mapping`] is wanted for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum MapFor {
    /// Reading, or telling a user where the bytes lie.
    Read,
    /// Overwriting, or finding out whether a write would be that.
    Overwrite,
    /// Writing past the cache. In a file with extents, a hole is given unwritten blocks.
    DirectWrite,
    /// Writing a dirty folio, which is locked. Delayed blocks become unwritten ones. If there is no
    /// answer, the folio is marked clean all the same.
    Writeback,
}

/// What holds some of a file's bytes. An address is that of the first, on the device.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Storage {
    /// Nothing: they are zeros.
    Hole,
    /// The cache alone, with a promise of blocks.
    Delayed,
    /// Blocks that read as zeros.
    Unwritten(u64),
    /// Blocks that have been written.
    Written(u64),
    /// The inode.
    Inline,
}

impl Storage {
    pub(crate) fn address(self) -> Option<u64> {
        match self {
            Self::Unwritten(address) | Self::Written(address) => Some(address),
            Self::Hole | Self::Delayed | Self::Inline => None,
        }
    }

    pub(crate) fn is_written(self) -> bool {
        matches!(self, Self::Written(_))
    }
}

/// Where some of a file's bytes lie.
pub(crate) struct Mapping {
    /// Which bytes: whole blocks.
    pub(crate) bytes: Range<u64>,
    pub(crate) storage: Storage,
}

/// What `fallocate(2)` is to do to some bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fallocate {
    /// Give them storage.
    Allocate { keeps_size: bool },
    /// Give them storage, and make them zeros.
    ZeroRange { keeps_size: bool },
    /// Make them a hole.
    PunchHole,
}

/// What a new file starts with, beyond its mode.
#[derive(Clone, Copy)]
pub(crate) enum NewFile<'a> {
    /// A regular file.
    Regular,
    /// A directory.
    Directory,
    /// A symlink with this target.
    Symlink(&'a [u8]),
    /// A device, pipe or socket.
    Special(DeviceNr),
}

/// A request to move a directory entry. The two directories may be one.
pub(crate) struct Rename<'a, D: Driver> {
    pub(crate) inode: &'a Inode<D>,
    pub(crate) old_dir: &'a Locked<D>,
    pub(crate) old_name: &'a [u8],
    pub(crate) new_dir: &'a Locked<D>,
    pub(crate) new_name: &'a [u8],
    /// The file that has the new name now, and will lose it.
    pub(crate) replaced: Option<&'a Locked<D>>,
    pub(crate) kind: RenameKind<'a, D>,
}

/// The flag of a [`Rename`], which says what becomes of the old name.
pub(crate) enum RenameKind<'a, D: Driver> {
    /// It goes.
    Plain,
    /// It passes to the file that had the new name.
    Exchange(&'a Inode<D>),
    /// It passes to a new whiteout, for overlayfs.
    Whiteout(Creator<'a>),
}

/// A file system. A value of the type is its own state for one mount, beside what the
/// [`SuperBlock`] owns.
pub(crate) trait Driver: Sized + Send + Sync + 'static {
    /// The name that `mount -t` takes.
    const NAME: &'static CStr;
    /// The name of the slab cache of inodes.
    const INODE_CACHE: &'static CStr;

    /// What the file system keeps beside each VFS inode.
    type InodeInfo: Send + Sync + 'static;

    /// The options of a mount or a remount.
    type Options: Default + Send;

    /// Takes one option. `ENOPARAM` says that the key is unknown, and `EINVAL` that the value is.
    fn parse_option(options: &mut Self::Options, key: &[u8], value: Option<&[u8]>) -> Result;
    /// Puts `options` in force.
    fn configure(sb: &SuperBlock<Self>, options: &Self::Options);
    /// The options in force, each after a comma.
    fn options(&self) -> &dyn Display;
    /// Whether POSIX ACLs are in force.
    fn has_acls(&self) -> bool;

    /// The state of an inode that stands for no file yet.
    fn new_info() -> impl PinInit<Self::InodeInfo>;

    /// Reads the volume on `disk`, and opens its journal.
    fn read_super(disk: &mut Disk, options: &Self::Options) -> Result<(Self, Limits)>;
    /// Finishes mounting, now that inodes can be had, and returns the root.
    fn start(sb: &SuperBlock<Self>, read_only: bool) -> Result<InodeRef<'_, Self>>;
    /// Remounts. It is also called to make the volume read-only before it is unmounted.
    fn set_read_only(sb: &SuperBlock<Self>, read_only: bool) -> Result;
    /// Starts making all metadata durable, and with `wait` finishes.
    fn sync_fs(sb: &SuperBlock<Self>, wait: bool) -> Result;
    /// How full the volume is.
    fn statfs(sb: &SuperBlock<Self>) -> Statfs;
    /// Makes the device hold a clean volume. The VFS has stopped all changes.
    fn freeze(sb: &SuperBlock<Self>) -> Result;
    /// Undoes [`Self::freeze`].
    fn thaw(sb: &SuperBlock<Self>);
    /// Stops all I/O for good, as a power cut would.
    fn shut_down(sb: &SuperBlock<Self>);
    /// Whether that has been done.
    fn is_shut_down(sb: &SuperBlock<Self>) -> bool;
    /// Fails if the volume takes no writes.
    fn check_writable(sb: &SuperBlock<Self>) -> Result;
    /// The volume's label.
    fn label(sb: &SuperBlock<Self>) -> Result<[u8; 16]>;
    /// Sets it.
    fn set_label(sb: &SuperBlock<Self>, label: [u8; 16]) -> Result;
    /// Discards the free runs of at least `least` bytes that lie in `bytes`. Returns how many
    /// bytes.
    fn trim(sb: &SuperBlock<Self>, bytes: Range<u64>, least: u64) -> Result<u64>;
    /// The file that a handle names, if it still exists. A user can make up any handle.
    fn find_by_handle(sb: &SuperBlock<Self>, owner: Owner) -> Result<Option<InodeRef<'_, Self>>>;

    /// The VFS has changed the attributes of `inode`.
    fn dirty_inode(inode: &Inode<Self>);
    /// Makes the metadata of `inode`, and all writes that have completed, durable.
    /// With `data_only`, changes that reading the data does not need may be left.
    fn sync_inode(inode: &Inode<Self>, data_only: bool) -> Result;
    /// Makes all writes that have completed durable, and no metadata.
    fn flush(sb: &SuperBlock<Self>) -> Result;
    /// An `fsync` of `inode` has failed.
    fn fsync_failed(inode: &Inode<Self>);
    /// Whether `inode` will never be synced, and an `fsync` has said so since its last change.
    fn is_loss_reported(inode: &Inode<Self>) -> bool;
    /// An inode that has links is leaving the cache.
    fn evict(inode: &Locked<Self>);
    /// The last user of an inode with no links has gone. Its page cache is empty.
    fn delete(inode: &Locked<Self>);
    /// `chmod(2)`, `chown(2)`, `utimensat(2)` and `truncate(2)`, once permitted.
    fn setattr(inode: &Locked<Self>, change: &Iattr<'_, Self>) -> Result;

    /// What the VFS does not keep of `inode`.
    fn details(inode: &Inode<Self>) -> Result<Details>;
    /// `chattr(1)`, once permitted.
    fn fileattr_set(inode: &Locked<Self>, flags: InodeFlags) -> Result;
    /// The length of an extended attribute, if there is one. As much as fits goes to `buffer`.
    fn get_xattr(inode: &Inode<Self>, name: Name<'_>, buffer: &mut [u8]) -> Result<Option<usize>>;
    /// Shows `visit`, which does not sleep, the name of each extended attribute.
    fn list_xattrs(inode: &Inode<Self>, visit: impl FnMut(Name<'_>)) -> Result;
    /// The bytes of the device that hold extended attributes: those in the inode, and a block.
    fn locate_xattrs(inode: &Inode<Self>) -> Result<[Option<Range<u64>>; 2]>;
    /// Sets or removes an extended attribute, once permitted.
    fn set_xattr(inode: &Locked<Self>, change: &XattrChange<'_>) -> Result;

    /// The file called `name` in `dir`.
    fn lookup<'a>(dir: &'a Inode<Self>, name: &[u8]) -> Result<Option<InodeRef<'a, Self>>>;
    /// Reads entries of `dir` into `context`.
    fn readdir(dir: &Inode<Self>, context: &mut DirContext<'_>) -> Result;
    /// Makes a file called `name` in `dir`.
    fn create<'a>(
        dir: &'a Locked<Self>,
        name: &[u8],
        creator: &Creator<'_>,
        file: NewFile<'_>,
    ) -> Result<NewInode<'a, Self>>;
    /// Makes a regular file with no name.
    fn tmpfile<'a>(dir: &'a Inode<Self>, creator: &Creator<'_>) -> Result<NewInode<'a, Self>>;
    /// Gives `inode` another name.
    fn link(dir: &Locked<Self>, name: &[u8], inode: &Locked<Self>) -> Result;
    /// Removes a name of `inode`, which may be a directory.
    fn unlink(dir: &Locked<Self>, name: &[u8], inode: &Locked<Self>) -> Result;
    /// Moves an entry.
    fn rename(rename: &Rename<'_, Self>) -> Result;
    /// The target of a symlink.
    fn read_link(inode: &Inode<Self>) -> Result<KVec<u8>>;

    /// Whether a regular file has extents, or will when it leaves its inode. This never changes.
    fn has_extents(inode: &Inode<Self>) -> bool;
    /// The largest size that a regular file may be given.
    fn max_size(inode: &Inode<Self>) -> u64;
    /// Whether a regular file lies in its inode. Only a task that has it locked makes it so.
    fn is_inline(inode: &Inode<Self>) -> bool;
    /// Shows `take` each piece of the file and its position, and returns `true`, if it is inline.
    fn read_inline(inode: &Inode<Self>, take: impl FnMut(u64, &[u8])) -> Result<bool>;
    /// Where the start of `bytes` lies. Folios may be locked, but for a direct write.
    fn map(inode: &Inode<Self>, bytes: Range<u64>, purpose: MapFor) -> Result<Mapping>;
    /// Takes some of `source`, or fails. It is called again while any is left.
    fn write(inode: &Locked<Self>, source: &mut Source<'_, Self>) -> Result;
    /// Writeback has put `bytes` of a file with extents on the disk. Their folios wait for this.
    fn end_writeback(inode: &Inode<Self>, bytes: Range<u64>) -> Result;
    /// Gets a file with extents ready for a direct write at `start`, which may make it grow.
    fn begin_direct_write(inode: &Locked<Self>, start: u64) -> Result;
    /// A direct write has put `bytes` of a file with extents on the disk. If they reach past
    /// `i_size`, the caller then raises that to [`Self::i_disksize`], even after a failure.
    fn end_direct_write(inode: &Inode<Self>, bytes: Range<u64>) -> Result;
    /// A direct write of `bytes`, which was to make the file grow, has found the volume full.
    fn undo_direct_write(inode: &Locked<Self>, bytes: Range<u64>);
    /// The size that a regular file has on the disk.
    fn i_disksize(inode: &Inode<Self>) -> u64;
    /// `fallocate(2)`, once permitted. A file with no extents is only asked to punch holes.
    fn fallocate(inode: &Locked<Self>, bytes: Range<u64>, mode: Fallocate) -> Result;
    /// A regular file that was open for writing has been closed.
    fn close(inode: &Inode<Self>);
    /// The page at byte `start` is about to be written through a mapping. Gives storage to all of
    /// its `folio` that is in the file, and returns that locked; or `None`, if the page is no longer
    /// part of the file. The kernel may make the whole folio writable at this one fault.
    fn page_mkwrite<'a>(
        inode: &'a Inode<Self>,
        folio: &Folio<'a>,
        start: u64,
    ) -> Result<Option<LockedFolio<'a>>>;
}
