//! Why an operation fails, and what that does to the mount.

use kernel::prelude::*;
use rext3_format::ErrorPolicy;
use rext3_volume::{self as volume, Corruption};

use super::SuperBlock;
use crate::sys::{errno, task, Device};

/// Why an operation fails.
pub(super) enum Failure {
    /// It was turned down before it changed anything.
    Refused(Error),
    /// The volume failed it.
    Volume(volume::Error),
}

impl Failure {
    /// Whether the step that failed so changed nothing, or nothing that matters.
    pub(super) fn leaves_volume_sound(&self) -> bool {
        matches!(
            self,
            Self::Refused(_) | Self::Volume(volume::Error::NoSpace | volume::Error::TooBig)
        )
    }
}

/// The result of the part of an operation that works on the volume.
pub(super) type Outcome<T = ()> = core::result::Result<T, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<volume::Error> for Failure {
    fn from(error: volume::Error) -> Self {
        Self::Volume(error)
    }
}

impl From<Corruption> for Failure {
    fn from(corruption: Corruption) -> Self {
        Self::Volume(corruption.into())
    }
}

/// Logs what is worth logging of `error`, and gives the error number that a user sees for it.
pub(super) fn report(device: &Device, error: volume::Error) -> Error {
    match error {
        volume::Error::NoSpace => ENOSPC,
        volume::Error::TooBig => EFBIG,
        volume::Error::Store(errno) => {
            let error = Error::from_errno(errno.saturating_neg());
            // `EROFS` only follows from an earlier error, which stopped the journal.
            if error != EROFS && task::may_log() {
                pr_err!(
                    "{}: cannot read or write metadata ({error:?})\n",
                    device.name()
                );
            }
            error
        }
        volume::Error::Corrupt(corruption) => {
            if task::may_log() {
                pr_err!(
                    "{}: {}; unmount it and run ffsck\n",
                    device.name(),
                    format_args!("{corruption}")
                );
            }
            errno::corrupt()
        }
    }
}

impl SuperBlock {
    /// Does what a failure calls for, and gives the error number for it. Damage and unreadable
    /// metadata are recorded, so that the next `ffsck -p` checks the volume.
    pub(super) fn settle(&self, failure: Failure, is_half_done: bool) -> Error {
        let device = self.device();
        let is_sound = failure.leaves_volume_sound();
        let cause = match failure {
            Failure::Refused(error) => return error,
            Failure::Volume(cause) => cause,
        };
        let error = report(device, cause);
        if is_sound || self.journal().is_aborted() {
            return error;
        }
        let is_damage = matches!(cause, volume::Error::Corrupt(_));
        let policy = if is_damage {
            self.settings.errors()
        } else {
            ErrorPolicy::CONTINUE
        };
        if is_half_done
            || device.has_failed_write()
            || (policy != ErrorPolicy::CONTINUE && self.is_writable())
        {
            self.journal().abort(error);
        } else if !device.is_read_only() {
            self.journal().record_error(error);
        }
        if policy == ErrorPolicy::PANIC {
            device.panic();
        }
        error
    }
}
