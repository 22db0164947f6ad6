//! Several direct reads in flight at once, through io_uring.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use io_uring::{IoUring, opcode, types};
use rustix::ioctl::{Getter, Opcode, ioctl, opcode::none as opcode_of};

use crate::Request;

/// The most reads in flight.
const DEPTH: usize = 128;

thread_local! {
    /// Each thread has its own, which it sets up on first use.
    static RING: Cell<Option<IoUring>> = const { Cell::new(None) };
}

/// A device gives io_uring up for good when anything fails: the kernel may forbid it, and a failing
/// disk is better asked for one thing at a time.
#[derive(Debug, Default)]
pub(crate) struct Ring {
    has_failed: AtomicBool,
    is_rotational: OnceLock<bool>,
}

impl Ring {
    /// Whether every one of `requests` was filled. If not, they must all be made again another way.
    pub(crate) fn read(&self, file: &File, requests: &mut [Request]) -> bool {
        if self.has_failed.load(Relaxed) {
            return false;
        }
        let keeps_order = *self.is_rotational.get_or_init(|| is_rotational(file));
        let ring = RING.take().or_else(set_up).and_then(|ring| {
            requests.chunks_mut(DEPTH).try_fold(ring, |ring, requests| {
                read(ring, file, requests, keeps_order)
            })
        });
        let is_filled = ring.is_some();
        RING.set(ring);
        self.has_failed.fetch_or(!is_filled, Relaxed);
        is_filled
    }
}

/// From Linux 6.1, a ring that one thread owns can wake it once, and not for each read that ends.
fn set_up() -> Option<IoUring> {
    let mut builder = IoUring::builder();
    let quiet = builder.setup_single_issuer().setup_defer_taskrun();
    quiet
        .build(DEPTH as u32)
        .or_else(|_| IoUring::new(DEPTH as u32))
        .ok()
}

/// Whether `file` is a block device that may have to seek.
fn is_rotational(file: &File) -> bool {
    /// `include/uapi/linux/fs.h` has this as `_IO(0x12, 126)`.
    const BLKROTATIONAL: Opcode = opcode_of(0x12, 126);
    let is_block_device = file
        .metadata()
        .is_ok_and(|facts| facts.file_type().is_block_device());
    // SAFETY: on a block device, BLKROTATIONAL writes one `unsigned short`, and nothing else.
    is_block_device && unsafe { ioctl(file, Getter::<BLKROTATIONAL, u16>::new()) } != Ok(0)
}

/// Gives the empty `ring` back if every request was filled. Submitting them together is cheaper, but
/// lets the block layer reorder them.
fn read(
    mut ring: IoUring,
    file: &File,
    requests: &mut [Request],
    keeps_order: bool,
) -> Option<IoUring> {
    let mut queued = 0;
    for Request { offset, buffer } in requests.iter_mut() {
        let Ok(len) = u32::try_from(buffer.len()) else {
            break;
        };
        let entry = opcode::Read::new(types::Fd(file.as_raw_fd()), buffer.as_mut_ptr(), len)
            .offset(*offset)
            .build()
            .user_data(len.into());
        // SAFETY: `file` and `buffer` are borrowed until this function returns. It does so only
        // when each read that the kernel took has ended, and one that it did not take is dropped
        // with the ring. Nothing in between can panic.
        if unsafe { ring.submission().push(&entry) }.is_err() {
            break;
        }
        queued += 1;
        if keeps_order && ring.submit().is_err() {
            break;
        }
    }
    // Any that the kernel does not take here are never waited for.
    let _ = ring.submit();

    let (mut ended, mut filled) = (0, 0);
    while ended + ring.submission().len() < queued {
        let in_flight = queued - ended - ring.submission().len();
        // After a signal, wait again.
        let _ = ring.submit_and_wait(in_flight);
        for end in ring.completion() {
            ended += 1;
            filled += usize::from(u64::try_from(end.result()) == Ok(end.user_data()));
        }
    }
    (filled == requests.len()).then_some(ring)
}
