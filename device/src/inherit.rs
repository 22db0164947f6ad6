//! Takes up a file descriptor that the parent process passed by number.

use std::fs::File;
use std::io;
use std::os::fd::{FromRawFd, RawFd};

/// A duplicate of the open descriptor `number`. It may be a socket, which `/proc` cannot reopen.
#[allow(unsafe_code)]
pub fn inherited_file(number: RawFd) -> io::Result<File> {
    // SAFETY: F_DUPFD_CLOEXEC takes only integers and leaves `number` as it is. If that is not an
    // open descriptor, the call fails with EBADF.
    let duplicate = unsafe { libc::fcntl(number, libc::F_DUPFD_CLOEXEC, 3) };
    if duplicate < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the descriptor was opened just now, and nothing else owns it.
    Ok(unsafe { File::from_raw_fd(duplicate) })
}
