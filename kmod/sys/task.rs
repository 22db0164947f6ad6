//! The current task, the clock and other small services.

use super::c;

/// Lets other tasks run. No spinlock may be held.
pub(crate) fn cond_resched() {
    // SAFETY: It has no requirements beyond a context that may sleep, and the only code of the
    // driver that runs in another is the closures given to `Buffer`.
    unsafe { c::rext3_cond_resched() };
}

/// Whether the task is being killed.
pub(crate) fn fatal_signal_pending() -> bool {
    // SAFETY: It only reads the current task.
    unsafe { c::rext3_fatal_signal_pending() }
}

/// Whether the task acts as the user `uid`, is in the group `gid`, or may exceed resource limits.
/// As on ext3, group 0 stands for no group.
pub(crate) fn is_privileged(uid: u32, gid: u32) -> bool {
    // SAFETY: These only read the current task's credentials.
    unsafe {
        c::rext3_is_fsuid(uid)
            || (gid != 0 && c::rext3_in_group_p(gid))
            || c::capable(c::CAP_SYS_RESOURCE as i32)
    }
}

/// Seconds since 1970.
pub(crate) fn now() -> u64 {
    // SAFETY: It has no requirements.
    unsafe { c::ktime_get_real_seconds() }
        .try_into()
        .unwrap_or(0)
}

/// A random number.
pub(crate) fn random() -> u32 {
    // SAFETY: It has no requirements.
    unsafe { c::get_random_u32() }
}

/// Whether the log has room for a message that could otherwise flood it.
pub(crate) fn may_log() -> bool {
    // SAFETY: It has no requirements.
    unsafe { c::rext3_printk_ratelimit() }
}

/// Fails if the task has a handle open, on this journal or another.
pub(super) fn check_no_handle() -> kernel::error::Result {
    // SAFETY: It only reads the current task.
    if unsafe { c::rext3_journal_current_handle() }.is_null() {
        Ok(())
    } else {
        Err(super::errno::deadlock())
    }
}
