//! Several direct reads in flight at once, through io_uring.

#![allow(unsafe_code)]

use std::fmt;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::{Mutex, OnceLock, PoisonError};

use io_uring::{IoUring, opcode, types};

use crate::Request;

/// The most reads in flight.
const DEPTH: usize = 64;

/// It is set up on first use, and given up for good when anything fails: the kernel may forbid
/// io_uring, and a failing disk is better asked for one thing at a time.
#[derive(Default)]
pub(crate) struct Ring(OnceLock<Mutex<Option<IoUring>>>);

impl Ring {
    /// Whether every one of `requests` was filled. If not, they must all be made again another way.
    pub(crate) fn read(&self, file: &File, requests: &mut [Request]) -> bool {
        let slot = self
            .0
            .get_or_init(|| Mutex::new(IoUring::new(DEPTH as u32).ok()));
        let mut slot = slot.lock().unwrap_or_else(PoisonError::into_inner);
        *slot = slot.take().and_then(|ring| {
            requests
                .chunks_mut(DEPTH)
                .try_fold(ring, |ring, requests| read(ring, file, requests))
        });
        slot.is_some()
    }
}

/// Gives the empty `ring` back if every request was filled.
fn read(mut ring: IoUring, file: &File, requests: &mut [Request]) -> Option<IoUring> {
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
        // One at a time, since the block layer may reorder those that it is given together.
        if ring.submit().is_err() {
            break;
        }
    }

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

impl fmt::Debug for Ring {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Ring")
    }
}
