//! The kernel's calls to read and write back a file's page cache, which iomap carries out.
//!
//! Each callback may assume what `Documentation/filesystems/locking.rst` promises it, and that the
//! objects it is given belong to a mount of `D`.

#![expect(
    clippy::missing_safety_doc,
    reason = "the callbacks share the contract above"
)]

use core::marker::PhantomData;
use core::mem::zeroed;

use kernel::error::to_result;
use kernel::ffi::{c_int, c_uint};
use kernel::prelude::*;

use super::{c, completions, folio, loff, position, status, Driver, Inode, MapFor, Storage};

pub(super) struct Tables<D>(PhantomData<D>);

impl<D: Driver> Tables<D> {
    pub(super) const ADDRESS_SPACE: &'static c::address_space_operations =
        &c::address_space_operations {
            read_folio: Some(read_folio::<D>),
            readahead: Some(readahead::<D>),
            writepages: Some(writepages::<D>),
            bmap: Some(bmap::<D>),
            swap_activate: Some(swap_activate::<D>),
            dirty_folio: Some(c::iomap_dirty_folio),
            release_folio: Some(c::iomap_release_folio),
            invalidate_folio: Some(c::iomap_invalidate_folio),
            is_partially_uptodate: Some(c::iomap_is_partially_uptodate),
            error_remove_folio: Some(c::generic_error_remove_folio),
            #[cfg(CONFIG_MIGRATION)]
            migrate_folio: Some(c::filemap_migrate_folio),
            // SAFETY: All zeros is a table with no operations.
            ..unsafe { zeroed() }
        };

    pub(super) const IOMAP: &'static c::iomap_ops = &c::iomap_ops {
        iomap_begin: Some(begin::<D>),
        // SAFETY: All zeros is a table with no operations.
        ..unsafe { zeroed() }
    };
}

unsafe extern "C" fn read_folio<D: Driver>(_file: *mut c::file, folio: *mut c::folio) -> c_int {
    // SAFETY: The folio is locked, which keeps its inode. It still is if iomap is given it.
    unsafe {
        let inode = Inode::<D>::from_raw((*c::rext3_folio_owner(folio)).host);
        match D::is_inline(inode).then(|| folio::read_inline(inode, folio)) {
            None | Some(Ok(false)) => c::rext3_iomap_read_folio(folio, Tables::<D>::IOMAP),
            Some(read) => status(read.map(drop)),
        }
    }
}

unsafe extern "C" fn readahead<D: Driver>(control: *mut c::readahead_control) {
    // SAFETY: The caller holds the inode, and drops the folios that are not read. Otherwise the
    // request is passed on as it came.
    unsafe {
        if !D::is_inline(Inode::from_raw((*(*control).mapping).host)) {
            c::rext3_iomap_readahead(control, Tables::<D>::IOMAP);
        }
    }
}

unsafe extern "C" fn writepages<D: Driver>(
    mapping: *mut c::address_space,
    control: *mut c::writeback_control,
) -> c_int {
    // SAFETY: The caller holds the inode, and the request is passed on as it came.
    unsafe {
        let end_io: c::bio_end_io_t = Some(completions::end_io::<D>);
        let end_io = end_io.filter(|_| D::has_extents(Inode::from_raw((*mapping).host)));
        c::rext3_iomap_writepages(mapping, control, Some(map_blocks::<D>), end_io)
    }
}

unsafe extern "C" fn swap_activate<D: Driver>(
    swap: *mut c::swap_info_struct,
    file: *mut c::file,
    span: *mut c::sector_t,
) -> c_int {
    // SAFETY: The request is passed on as it came.
    unsafe { c::rext3_iomap_swapfile_activate(swap, file, span, Tables::<D>::IOMAP) }
}

/// For `FIBMAP`.
unsafe extern "C" fn bmap<D: Driver>(
    mapping: *mut c::address_space,
    block: c::sector_t,
) -> c::sector_t {
    // SAFETY: The request is passed on as it came.
    unsafe { c::iomap_bmap(mapping, block, Tables::<D>::IOMAP) }
}

pub(super) unsafe extern "C" fn fiemap<D: Driver>(
    inode: *mut c::inode,
    out: *mut c::fiemap_extent_info,
    start: u64,
    len: u64,
) -> c_int {
    // SAFETY: `out` is live, and the request is passed on as it came.
    unsafe {
        match (*out).fi_flags & c::FIEMAP_FLAG_XATTR {
            0 => c::iomap_fiemap(inode, out, start, len, Tables::<D>::IOMAP),
            _ => status(fiemap_xattrs::<D>(inode, out, start, len)),
        }
    }
}

/// Attributes have no positions of their own, so those in the inode count as coming first.
unsafe fn fiemap_xattrs<D: Driver>(
    inode: *mut c::inode,
    out: *mut c::fiemap_extent_info,
    start: u64,
    mut len: u64,
) -> Result {
    // SAFETY: The caller holds the inode, and `out` is ours to fill.
    let [in_inode, block] = unsafe {
        to_result(c::fiemap_prep(
            inode,
            out,
            start,
            &mut len,
            c::FIEMAP_FLAG_XATTR,
        ))?;
        D::locate_xattrs(Inode::<D>::from_raw(inode))?
    };
    let last_if_alone = if block.is_none() {
        c::FIEMAP_EXTENT_LAST
    } else {
        0
    };
    let mut logical = 0u64;
    for (bytes, flags) in [
        (in_inode, c::FIEMAP_EXTENT_DATA_INLINE | last_if_alone),
        (block, c::FIEMAP_EXTENT_LAST),
    ] {
        let Some(bytes) = bytes else { continue };
        let size = bytes.end.saturating_sub(bytes.start);
        let end = logical.saturating_add(size);
        if start < end && logical < start.saturating_add(len) {
            // SAFETY: As above. No lock is held, so the copy to the user may fault.
            to_result(unsafe {
                c::fiemap_fill_next_extent(out, logical, bytes.start, size, flags)
            })?;
        }
        logical = end;
    }
    Ok(())
}

unsafe extern "C" fn begin<D: Driver>(
    inode: *mut c::inode,
    offset: c::loff_t,
    len: c::loff_t,
    flags: c_uint,
    out: *mut c::iomap,
    _source: *mut c::iomap,
) -> c_int {
    // SAFETY: The caller holds the inode, and `out` is ours to fill.
    let (inode, out) = unsafe { (Inode::<D>::from_raw(inode), &mut *out) };
    status(describe_for(inode, offset, position(len), flags, out))
}

/// Describes the start of `len` bytes to the user of iomap that `flags` stand for.
fn describe_for<D: Driver>(
    inode: &Inode<D>,
    offset: c::loff_t,
    len: u64,
    flags: c_uint,
    out: &mut c::iomap,
) -> Result {
    let (is_direct, is_report) = (flags & c::IOMAP_DIRECT != 0, flags & c::IOMAP_REPORT != 0);
    let purpose = match flags & c::IOMAP_WRITE {
        0 => MapFor::Read,
        _ if is_direct => MapFor::DirectWrite,
        _ => MapFor::Overwrite,
    };
    match (purpose, describe(inode, offset, len, purpose, out)?) {
        (MapFor::Read, Storage::Delayed) if is_report => out.type_ = c::IOMAP_DELALLOC as u16,
        (MapFor::Read, Storage::Inline) if is_report => {
            // Any other user would follow `inline_data`.
            let size = inode.i_size().max(position(offset).saturating_add(1));
            (out.type_, out.addr, out.length) = (c::IOMAP_INLINE as u16, 0, out.length.min(size));
        }
        (MapFor::Read, Storage::Written(_)) if is_direct && !D::has_extents(inode) => {
            // iomap flushed the range before it began, but a fault may have given it new blocks
            // since, and the disk must not show what they held before.
            let start = position(out.offset);
            inode.write_back(start..start.saturating_add(out.length))?;
        }
        (_, Storage::Inline) => return Err(EIO),
        (MapFor::Read, _) => {}
        // The map may not be committed, so a direct `O_DSYNC` write must end with an fsync.
        (_, Storage::Written(_)) | (MapFor::DirectWrite, Storage::Unwritten(_)) => {
            out.flags |= c::IOMAP_F_DIRTY as u16;
        }
        // Nothing would record where the data went.
        _ => return Err(EIO),
    }
    Ok(())
}

/// The last answer is never reused: it holds only while its folio is locked.
unsafe extern "C" fn map_blocks<D: Driver>(
    inode: *mut c::inode,
    offset: c::loff_t,
    len: c_uint,
    out: *mut c::iomap,
) -> c_int {
    // SAFETY: The caller holds the inode, and `out` is ours to fill.
    let (inode, out) = unsafe { (Inode::<D>::from_raw(inode), &mut *out) };
    status(describe(inode, offset, len.into(), MapFor::Writeback, out).map(drop))
}

/// Describes whatever has no address as a hole.
fn describe<D: Driver>(
    inode: &Inode<D>,
    offset: c::loff_t,
    len: u64,
    purpose: MapFor,
    out: &mut c::iomap,
) -> Result<Storage> {
    let start = position(offset);
    let mapping = D::map(inode, start..start.saturating_add(len), purpose)?;
    // iomap marks whole blocks as read, whatever part of them the answer covers.
    let block_size = inode.superblock().device().block_size();
    let is_aligned = |byte: u64| byte.trailing_zeros() >= block_size.trailing_zeros();
    let edges = [
        mapping.bytes.start,
        mapping.bytes.end,
        mapping.storage.address().unwrap_or(0),
    ];
    if !mapping.bytes.contains(&start) || !edges.into_iter().all(is_aligned) {
        return Err(EIO);
    }
    out.offset = loff(mapping.bytes.start);
    out.length = mapping.bytes.end.saturating_sub(mapping.bytes.start);
    out.addr = mapping.storage.address().unwrap_or(u64::MAX);
    out.type_ = match mapping.storage {
        Storage::Written(_) => c::IOMAP_MAPPED,
        Storage::Unwritten(_) => c::IOMAP_UNWRITTEN,
        Storage::Hole | Storage::Delayed | Storage::Inline => c::IOMAP_HOLE,
    } as u16;
    out.flags = if D::has_extents(inode) {
        0
    } else {
        c::IOMAP_F_MERGED as u16
    };
    out.bdev = inode.superblock().device().raw();
    Ok(mapping.storage)
}
