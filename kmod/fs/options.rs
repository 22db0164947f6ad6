//! SbInfo options.

use core::fmt;
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, Ordering::Relaxed};

use kernel::prelude::*;
use rext3_format::ErrorPolicy;

const DEFAULT_COMMIT_SECONDS: u32 = 5;
/// The longest interval that JBD2's timer can take at any tick rate.
const MAX_COMMIT_SECONDS: u32 = i32::MAX as u32 / 1000;

/// The options of one mount or remount. Those not given are left as they are.
#[derive(Default)]
pub(crate) struct Options {
    errors: Option<ErrorPolicy>,
    commit_seconds: Option<u32>,
    ordered: Option<bool>,
    barriers: Option<bool>,
    acls: Option<bool>,
    skips_recovery: bool,
}

impl Options {
    /// Takes one option. `ENOPARAM` says that the key is unknown, and `EINVAL` that the value is.
    pub(super) fn parse(&mut self, key: &[u8], value: Option<&[u8]>) -> Result {
        match (key, value) {
            (b"errors", Some(b"remount-ro")) => self.errors = Some(ErrorPolicy::REMOUNT_READ_ONLY),
            (b"errors", Some(b"continue")) => self.errors = Some(ErrorPolicy::CONTINUE),
            (b"errors", Some(b"panic")) => self.errors = Some(ErrorPolicy::PANIC),
            (b"data", Some(b"ordered")) => self.ordered = Some(true),
            (b"data", Some(b"writeback")) => self.ordered = Some(false),
            (b"barrier", None | Some(b"1")) => self.barriers = Some(true),
            (b"barrier", Some(b"0")) | (b"nobarrier", None) => self.barriers = Some(false),
            (b"acl", None) => self.acls = Some(true),
            (b"noacl", None) => self.acls = Some(false),
            (b"user_xattr", None) => {}
            (b"norecovery" | b"noload", None) => self.skips_recovery = true,
            (b"commit", Some(digits)) => {
                let seconds = core::str::from_utf8(digits)?.parse().ok();
                let seconds = seconds
                    .filter(|seconds| *seconds <= MAX_COMMIT_SECONDS)
                    .ok_or(EINVAL)?;
                self.commit_seconds = Some(if seconds == 0 {
                    DEFAULT_COMMIT_SECONDS
                } else {
                    seconds
                });
            }
            (
                b"errors" | b"data" | b"barrier" | b"nobarrier" | b"acl" | b"noacl" | b"user_xattr"
                | b"commit" | b"norecovery" | b"noload",
                _,
            ) => {
                return Err(EINVAL);
            }
            _ => return Err(ENOPARAM),
        }
        Ok(())
    }

    /// Whether the journal is to be left as it is. A remount cannot change that.
    pub(super) fn skips_recovery(&self) -> bool {
        self.skips_recovery
    }
}

/// The options in force.
pub(super) struct Settings {
    errors: AtomicU16,
    commit_seconds: AtomicU32,
    ordered: AtomicBool,
    barriers: AtomicBool,
    acls: AtomicBool,
    is_recovered: bool,
}

impl Settings {
    pub(super) fn new(errors: ErrorPolicy, is_recovered: bool) -> Self {
        Self {
            errors: AtomicU16::new(errors.0),
            commit_seconds: AtomicU32::new(DEFAULT_COMMIT_SECONDS),
            ordered: AtomicBool::new(true),
            barriers: AtomicBool::new(true),
            acls: AtomicBool::new(true),
            is_recovered,
        }
    }

    pub(super) fn apply(&self, options: &Options) {
        self.errors
            .store(options.errors.unwrap_or(self.errors()).0, Relaxed);
        self.commit_seconds.store(
            options.commit_seconds.unwrap_or(self.commit_seconds()),
            Relaxed,
        );
        self.ordered
            .store(options.ordered.unwrap_or(self.is_ordered()), Relaxed);
        self.barriers
            .store(options.barriers.unwrap_or(self.has_barriers()), Relaxed);
        self.acls
            .store(options.acls.unwrap_or(self.has_acls()), Relaxed);
    }

    pub(super) fn errors(&self) -> ErrorPolicy {
        ErrorPolicy(self.errors.load(Relaxed))
    }

    pub(super) fn commit_seconds(&self) -> u32 {
        self.commit_seconds.load(Relaxed)
    }

    /// Whether a commit waits for the contents of its new blocks.
    pub(super) fn is_ordered(&self) -> bool {
        self.ordered.load(Relaxed)
    }

    /// Whether the device's cache is flushed.
    pub(super) fn has_barriers(&self) -> bool {
        self.barriers.load(Relaxed)
    }

    pub(super) fn has_acls(&self) -> bool {
        self.acls.load(Relaxed)
    }
}

/// As `/proc/mounts` shows them, each after a comma.
impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.errors() {
            ErrorPolicy::CONTINUE => ",errors=continue",
            ErrorPolicy::PANIC => ",errors=panic",
            _ => ",errors=remount-ro",
        })?;
        f.write_str(if self.is_ordered() {
            ",data=ordered"
        } else {
            ",data=writeback"
        })?;
        if self.commit_seconds() != DEFAULT_COMMIT_SECONDS {
            write!(f, ",commit={}", self.commit_seconds())?;
        }
        f.write_str(if self.has_barriers() {
            ""
        } else {
            ",nobarrier"
        })?;
        f.write_str(if self.is_recovered { "" } else { ",norecovery" })?;
        f.write_str(if self.has_acls() { "" } else { ",noacl" })
    }
}
