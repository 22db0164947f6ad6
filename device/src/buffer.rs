//! Memory that direct I/O can read into and write from.

use std::io;
use std::ops::{Deref, DerefMut, Range};

use memmap2::{Advice, MmapMut};

/// The size of a huge page, where ordinary pages are 4 KiB.
const HUGE_PAGE: usize = 2 << 20;

/// Bytes that start on a page boundary, and start out as zeros.
#[derive(Debug)]
pub struct AlignedBuffer {
    memory: MmapMut,
    used: Range<usize>,
}

impl AlignedBuffer {
    /// A buffer of `len` bytes. Its pages take no memory until they are touched.
    ///
    /// One of 2 MiB or more asks for huge pages. A request then reaches the device as one piece of
    /// memory and not as hundreds, which can make a virtual or fast disk several times faster.
    pub fn new(len: usize) -> io::Result<Self> {
        if len < HUGE_PAGE {
            let memory = MmapMut::map_anon(len)?;
            return Ok(Self {
                memory,
                used: 0..len,
            });
        }
        let memory = MmapMut::map_anon(len.saturating_add(HUGE_PAGE))?;
        // Only advice: a kernel without huge pages refuses it.
        let _ = memory.advise(Advice::HugePage);
        let used = aligned_part(&memory, HUGE_PAGE, len);
        Ok(Self { memory, used })
    }
}

/// The first `len` bytes of `memory` that start at a multiple of `alignment`.
pub(crate) fn aligned_part(memory: &[u8], alignment: usize, len: usize) -> Range<usize> {
    let address = memory.as_ptr().addr();
    let start = address.next_multiple_of(alignment) - address;
    start..start + len
}

impl Deref for AlignedBuffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.memory[self.used.clone()]
    }
}

impl DerefMut for AlignedBuffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.used.clone()]
    }
}
