//! A heap that goes on in a scratch file once it has used up its share of memory.
//!
//! The kernel can write a mapped file's pages out and drop them, which it cannot do with ordinary
//! memory unless there is swap. So a program that needs more than there is gets slower, not killed.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use dlmalloc::Dlmalloc;
use memmap2::{MmapOptions, MmapRaw};

/// The scratch file grows by this much at a time. It is a multiple of every page size.
const STEP: usize = 1 << 20;
/// The addresses kept for the file: 256 GiB, or 1 GiB with 32-bit addresses.
const MOST_SCRATCH: usize = 1 << if usize::BITS < 64 { 30 } else { 38 };
/// About what the system's allocator adds to each request.
const OVERHEAD: usize = 16;

/// A global allocator that is the system's own until [`Self::limit`] is called.
#[derive(Default)]
pub struct SpillingHeap(OnceLock<Limit>);

struct Limit {
    /// The bytes of ordinary memory that may still be taken.
    room: AtomicIsize,
    was_exceeded: AtomicBool,
    scratch: Option<Scratch>,
}

struct Scratch {
    file: File,
    map: MmapRaw,
    heap: Mutex<Dlmalloc<Segments>>,
}

impl SpillingHeap {
    /// A heap with no limit.
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }

    /// Keeps what is allocated from now on to `bytes` of memory, with the rest in `scratch`: an
    /// empty file without a name, so that nothing else can change it. It works only once.
    ///
    /// If there is no such file, or it cannot grow, memory is used anyway.
    pub fn limit(&self, bytes: u64, scratch: Option<File>) -> io::Result<()> {
        let limit = Limit {
            room: AtomicIsize::new(
                isize::try_from(bytes)
                    .unwrap_or(isize::MAX)
                    .min(isize::MAX / 2),
            ),
            was_exceeded: false.into(),
            scratch: scratch.map(Scratch::new).transpose()?,
        };
        self.0
            .set(limit)
            .map_err(|_| io::Error::other("the heap has a limit already"))
    }

    /// The size that the scratch file has reached.
    pub fn spilled_bytes(&self) -> u64 {
        let scratch = self.0.get().and_then(|limit| limit.scratch.as_ref());
        scratch
            .and_then(|scratch| scratch.file.metadata().ok())
            .map_or(0, |file| file.len())
    }

    /// Whether the limit was passed for want of room in a scratch file.
    pub fn was_exceeded(&self) -> bool {
        self.0
            .get()
            .is_some_and(|limit| limit.was_exceeded.load(Relaxed))
    }
}

fn cost(layout: Layout) -> isize {
    layout
        .size()
        .saturating_add(OVERHEAD)
        .min(isize::MAX as usize / 4) as isize
}

impl Limit {
    fn allocate(&self, layout: Layout) -> *mut u8 {
        if self.room.load(Relaxed) < cost(layout) {
            let spilled = self.scratch.as_ref().map_or(null_mut(), |scratch| {
                // SAFETY: the size and the alignment are those of a layout.
                unsafe { scratch.heap().malloc(layout.size(), layout.align()) }
            });
            if !spilled.is_null() {
                return spilled;
            }
            self.was_exceeded.store(true, Relaxed);
        }
        // SAFETY: `GlobalAlloc`'s callers never ask for no bytes.
        let memory = unsafe { System.alloc(layout) };
        if !memory.is_null() {
            self.room.fetch_sub(cost(layout), Relaxed);
        }
        memory
    }
}

// SAFETY: every block comes from the system's allocator or from the scratch heap, and goes back to
// the same one, as its address shows. Nothing here unwinds or allocates.
unsafe impl GlobalAlloc for SpillingHeap {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match self.0.get() {
            // SAFETY: the caller's promises are passed on.
            None => unsafe { System.alloc(layout) },
            Some(limit) => limit.allocate(layout),
        }
    }

    #[inline]
    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        if let Some(limit) = self.0.get() {
            if let Some(scratch) = limit
                .scratch
                .as_ref()
                .filter(|scratch| scratch.holds(memory))
            {
                // SAFETY: it lies in the file, so this heap gave it out, with this layout.
                return unsafe { scratch.heap().free(memory, layout.size(), layout.align()) };
            }
            limit.room.fetch_add(cost(layout), Relaxed);
        }
        // SAFETY: it lies outside the file, so the system gave it out, with this layout.
        unsafe { System.dealloc(memory, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, old: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let Some(limit) = self.0.get() else {
            // SAFETY: without a limit every block is the system's. The caller promises the rest.
            return unsafe { System.realloc(old, layout, size) };
        };
        let new = Layout::from_size_align(size, layout.align())
            .map_or(null_mut(), |layout| limit.allocate(layout));
        if !new.is_null() {
            // SAFETY: the blocks are distinct, each has this many bytes, and the caller gives up
            // the old one.
            unsafe {
                new.copy_from_nonoverlapping(old, layout.size().min(size));
                self.dealloc(old, layout);
            }
        }
        new
    }
}

impl Scratch {
    fn new(file: File) -> io::Result<Self> {
        // Addresses cost nothing, unless `ulimit -v` rations them.
        let mut capacity = MOST_SCRATCH;
        let map = loop {
            match MmapOptions::new().len(capacity).map_raw(&file) {
                Err(cause) if cause.kind() == io::ErrorKind::OutOfMemory && capacity > STEP => {
                    capacity /= 4
                }
                result => break result?,
            }
        };
        let segments = Segments {
            file: file.try_clone()?,
            start: map.as_mut_ptr().expose_provenance(),
            capacity,
            len: Cell::new(0),
            is_full: Cell::new(false),
        };
        Ok(Self {
            file,
            map,
            heap: Mutex::new(Dlmalloc::new_with_allocator(segments)),
        })
    }

    fn heap(&self) -> MutexGuard<'_, Dlmalloc<Segments>> {
        self.heap.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn holds(&self, memory: *mut u8) -> bool {
        memory.addr().wrapping_sub(self.map.as_ptr().addr()) < self.map.len()
    }
}

/// Hands out the mapped file piece by piece, and never takes one back.
struct Segments {
    file: File,
    /// Where the file is mapped, and for how many bytes.
    start: usize,
    capacity: usize,
    /// How many have been handed out.
    len: Cell<usize>,
    is_full: Cell<bool>,
}

impl Segments {
    /// Writes the new part out in full: a full disk must show here, and not as SIGBUS at a later
    /// store. File systems without extents have no cheaper way.
    fn extend(&self, size: usize) -> Option<(usize, usize)> {
        static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
        let (old, size) = (self.len.get(), size.checked_next_multiple_of(STEP)?);
        let new = old
            .checked_add(size)
            .filter(|new| *new <= self.capacity && !self.is_full.get())?;
        let mut offsets = (old as u64..new as u64).step_by(ZEROS.len());
        if offsets.any(|offset| self.file.write_all_at(&ZEROS, offset).is_err()) {
            self.is_full.set(true);
            return None;
        }
        self.len.set(new);
        Some((self.start + old, size))
    }
}

// SAFETY: each segment is a part of the file that exists, holds zeros, is mapped for as long as the
// heap lives, and is handed out once.
unsafe impl dlmalloc::Allocator for Segments {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        self.extend(size)
            .map_or((null_mut(), 0, 0), |(address, size)| {
                (std::ptr::with_exposed_provenance_mut(address), size, 0)
            })
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        null_mut()
    }

    fn free_part(&self, _: *mut u8, _: usize, _: usize) -> bool {
        false
    }

    fn free(&self, _: *mut u8, _: usize) -> bool {
        false
    }

    fn can_release_part(&self, _: u32) -> bool {
        false
    }

    fn allocates_zeros(&self) -> bool {
        true
    }

    fn page_size(&self) -> usize {
        STEP
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: Layout = Layout::new::<[u64; 1000]>();

    /// Allocates 500 blocks, doubles each, checks that each kept its bytes, and frees them.
    fn churn(heap: &SpillingHeap) {
        let doubled = Layout::new::<[u64; 2000]>();
        // SAFETY: each block is used within its size, and is given back with its own layout.
        unsafe {
            let blocks: Vec<*mut u8> = (0..500).map(|_| heap.alloc(BLOCK)).collect();
            for (index, block) in blocks.iter().enumerate() {
                block.write_bytes(index as u8, BLOCK.size());
            }
            let grow = |block| heap.realloc(block, BLOCK, doubled.size());
            let blocks: Vec<*mut u8> = blocks.into_iter().map(grow).collect();
            for (index, block) in blocks.into_iter().enumerate() {
                assert_eq!(*block.cast::<[u8; 8000]>(), [index as u8; 8000]);
                heap.dealloc(block, doubled);
            }
        }
    }

    #[test]
    fn what_exceeds_the_limit_goes_to_the_file_whose_room_is_used_again() {
        let heap = SpillingHeap::new();
        heap.limit(1 << 20, tempfile::tempfile().ok()).unwrap();
        for _ in 0..5 {
            churn(&heap);
            assert!((6 << 20..12 << 20).contains(&heap.spilled_bytes()));
        }
        assert!(!heap.was_exceeded());
    }

    #[test]
    fn without_a_file_the_limit_is_passed_and_that_is_noted() {
        for (limit, is_passed) in [(1 << 20, true), (9 << 20, false)] {
            let heap = SpillingHeap::new();
            heap.limit(limit, None).unwrap();
            churn(&heap);
            assert_eq!(heap.was_exceeded(), is_passed);
        }
    }
}
