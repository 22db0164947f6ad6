//! The file system: what each request of the VFS does to a volume.

mod contents;
mod create;
mod delayed;
mod error;
mod fallocate;
mod fileattr;
mod inline;
mod inode;
mod ioctl;
mod metadata;
mod mount;
mod namei;
mod options;
mod ordered;
mod orphans;
mod readdir;
mod rename;
mod setattr;
mod superblock;
mod truncate;
mod unwritten;
mod xattr;

use core::ffi::CStr;
use core::fmt::Display;
use core::ops::Range;

use kernel::prelude::*;
use rext3_format::xattr::Name;
use rext3_format::{InodeFlags, Owner};

pub(crate) use superblock::SbInfo;

use crate::sys::{
    self, Creator, Details, DirContext, Disk, Driver, Fallocate, Folio, Iattr, Limits, LockedFolio,
    MapFor, Mapping, NewFile, Rename, Source, Statfs, XattrChange,
};

type Inode = sys::Inode<SbInfo>;
type InodeRef<'a> = sys::InodeRef<'a, SbInfo>;
type Locked = sys::Locked<SbInfo>;
type NewInode<'a> = sys::NewInode<'a, SbInfo>;
type SuperBlock = sys::SuperBlock<SbInfo>;

impl Driver for SbInfo {
    const NAME: &'static CStr = c"rext3";
    const INODE_CACHE: &'static CStr = c"rext3_inode_cache";

    type InodeInfo = inode::InodeInfo;
    type Options = options::Options;

    fn parse_option(options: &mut Self::Options, key: &[u8], value: Option<&[u8]>) -> Result {
        options.parse(key, value)
    }

    fn configure(sb: &SuperBlock, options: &Self::Options) {
        sb.settings.apply(options);
        sb.journal()
            .configure(sb.settings.commit_seconds(), sb.settings.has_barriers());
    }

    fn options(&self) -> &dyn Display {
        &self.settings
    }

    fn has_acls(&self) -> bool {
        self.allows_xattrs && self.settings.has_acls()
    }

    fn new_info() -> impl PinInit<Self::InodeInfo> {
        inode::InodeInfo::new()
    }

    fn read_super(disk: &mut Disk, options: &Self::Options) -> Result<(Self, Limits)> {
        mount::read_super(disk, options)
    }

    fn start(sb: &SuperBlock, read_only: bool) -> Result<InodeRef<'_>> {
        mount::start(sb, read_only)
    }

    fn set_read_only(sb: &SuperBlock, read_only: bool) -> Result {
        if read_only {
            sb.stop_writing()
        } else {
            mount::make_writable(sb)
        }
    }

    fn sync_fs(sb: &SuperBlock, wait: bool) -> Result {
        sb.sync_all(wait)
    }

    fn statfs(sb: &SuperBlock) -> Statfs {
        sb.usage()
    }

    fn freeze(sb: &SuperBlock) -> Result {
        sb.stop_writing()
    }

    fn thaw(sb: &SuperBlock) {
        // A volume that an error has stopped must thaw all the same, or it could not be unmounted.
        let _ = sb.start_writing(false);
    }

    fn shut_down(sb: &SuperBlock) {
        sb.stop_for_good();
    }

    fn is_shut_down(sb: &SuperBlock) -> bool {
        sb.check_alive().is_err()
    }

    fn check_writable(sb: &SuperBlock) -> Result {
        sb.check_takes_writes()
    }

    fn label(sb: &SuperBlock) -> Result<[u8; 16]> {
        ioctl::label(sb)
    }

    fn set_label(sb: &SuperBlock, label: [u8; 16]) -> Result {
        ioctl::set_label(sb, label)
    }

    fn trim(sb: &SuperBlock, bytes: Range<u64>, least: u64) -> Result<u64> {
        ioctl::trim(sb, bytes, least)
    }

    fn find_by_handle(sb: &SuperBlock, owner: Owner) -> Result<Option<InodeRef<'_>>> {
        inode::find_by_handle(sb, owner)
    }

    fn details(inode: &Inode) -> Result<Details> {
        fileattr::details(inode)
    }

    fn fileattr_set(inode: &Locked, flags: InodeFlags) -> Result {
        fileattr::set(inode, flags)
    }

    fn get_xattr(inode: &Inode, name: Name<'_>, buffer: &mut [u8]) -> Result<Option<usize>> {
        xattr::get(inode, name, buffer)
    }

    fn locate_xattrs(inode: &Inode) -> Result<[Option<Range<u64>>; 2]> {
        inode.inspect(|metadata, file| file.locate_xattrs(metadata))
    }

    fn list_xattrs(inode: &Inode, visit: impl FnMut(Name<'_>)) -> Result {
        xattr::list(inode, visit)
    }

    fn set_xattr(inode: &Locked, change: &XattrChange<'_>) -> Result {
        xattr::set(inode, change)
    }

    fn dirty_inode(inode: &Inode) {
        inode.mark_dirty();
    }

    fn sync_inode(inode: &Inode, data_only: bool) -> Result {
        inode.sync(data_only)
    }

    fn flush(sb: &SuperBlock) -> Result {
        sb.flush()
    }

    fn fsync_failed(inode: &Inode) {
        inode.note_failed_fsync();
    }

    fn is_loss_reported(inode: &Inode) -> bool {
        inode.is_loss_reported()
    }

    fn evict(inode: &Locked) {
        delayed::cancel(inode);
        inode.superblock().lost_files.remember(inode);
    }

    fn delete(inode: &Locked) {
        delayed::cancel(inode);
        // A file that cannot be deleted now stays on the orphan list for the next mount.
        let _ = truncate::delete(inode);
    }

    fn setattr(inode: &Locked, change: &Iattr<'_, Self>) -> Result {
        setattr::setattr(inode, change)
    }

    fn lookup<'a>(dir: &'a Inode, name: &[u8]) -> Result<Option<InodeRef<'a>>> {
        namei::lookup(dir, name)
    }

    fn readdir(dir: &Inode, context: &mut DirContext<'_>) -> Result {
        readdir::readdir(dir, context)
    }

    fn create<'a>(
        dir: &'a Locked,
        name: &[u8],
        creator: &Creator<'_>,
        file: NewFile<'_>,
    ) -> Result<NewInode<'a>> {
        create::create(dir, name, creator, file)
    }

    fn tmpfile<'a>(dir: &'a Inode, creator: &Creator<'_>) -> Result<NewInode<'a>> {
        create::tmpfile(dir, creator)
    }

    fn link(dir: &Locked, name: &[u8], inode: &Locked) -> Result {
        namei::link(dir, name, inode)
    }

    fn unlink(dir: &Locked, name: &[u8], inode: &Locked) -> Result {
        namei::unlink(dir, name, inode)
    }

    fn rename(rename: &Rename<'_, Self>) -> Result {
        rename::rename(rename)
    }

    fn read_link(inode: &Inode) -> Result<KVec<u8>> {
        namei::read_link(inode)
    }

    fn has_extents(inode: &Inode) -> bool {
        inode.has_extents()
    }

    fn max_size(inode: &Inode) -> u64 {
        inode.max_size()
    }

    fn is_inline(inode: &Inode) -> bool {
        inode.is_inline()
    }

    fn read_inline(inode: &Inode, take: impl FnMut(u64, &[u8])) -> Result<bool> {
        inline::read(inode, take)
    }

    fn map(inode: &Inode, bytes: Range<u64>, purpose: MapFor) -> Result<Mapping> {
        contents::map(inode, bytes, purpose)
    }

    fn write(inode: &Locked, source: &mut Source<'_, Self>) -> Result {
        contents::write(inode, source)
    }

    fn end_writeback(inode: &Inode, bytes: Range<u64>) -> Result {
        delayed::end_writeback(inode, bytes)
    }

    fn begin_direct_write(inode: &Locked, start: u64) -> Result {
        delayed::begin_direct_write(inode, start)
    }

    fn end_direct_write(inode: &Inode, bytes: Range<u64>) -> Result {
        delayed::end_direct_write(inode, bytes)
    }

    fn undo_direct_write(inode: &Locked, bytes: Range<u64>) {
        // Unwritten blocks that stay past the end harm nothing.
        let _ = delayed::undo_direct_write(inode, bytes);
    }

    fn i_disksize(inode: &Inode) -> u64 {
        inode.i_disksize()
    }

    fn fallocate(inode: &Locked, bytes: Range<u64>, mode: Fallocate) -> Result {
        fallocate::fallocate(inode, bytes, mode)
    }

    fn close(inode: &Inode) {
        // Nobody is told what this call returns. A failure is kept for the next `fsync`.
        if inode.take_emptied() && inode.links() > 0 {
            let _ = delayed::write_out(inode);
        }
    }

    fn page_mkwrite<'a>(
        inode: &'a Inode,
        folio: &Folio<'a>,
        start: u64,
    ) -> Result<Option<LockedFolio<'a>>> {
        contents::page_mkwrite(inode, folio, start)
    }
}
