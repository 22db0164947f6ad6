//! Finding the kernel's reports of its own faults in the console's log.

/// Any line with one of these fails the run. An error message of a file system, such as a report
/// of a corrupt volume, is not a fault of the kernel's and is not listed.
const FAULT_MARKS: &[&str] = &[
    // WARN_ON, lockdep and suspicious RCU use.
    "WARNING:",
    "------------[ cut here ]",
    // Sleeping in atomic context, bad pages and bad pointers; then the slab checks.
    "BUG:",
    "] BUG ",
    "kernel BUG at",
    "Oops:",
    "Kernel panic",
    "rust_kernel: panicked",
    // Hung tasks, RCU stalls, and lockdep giving up.
    "INFO: task ",
    "rcu: INFO:",
    "turning off the locking correctness validator",
    "new suspected memory leaks",
    "VFS: Busy inodes",
    // JBD2's complaints about the file system that calls it.
    "JBD2: Spotted dirty metadata buffer",
    "JBD2: assertion failure",
    "wants too many credits",
    // Whatever else is grave enough for a stack dump.
    "Call Trace:",
];

/// Lines shown before the first report: they often say what led to it.
const CONTEXT_LINES: usize = 15;
const REPORT_LINES: usize = 400;

pub(super) fn reports_fault(line: &str) -> bool {
    FAULT_MARKS.iter().any(|mark| line.contains(mark))
}

/// The part of `log` worth showing: from just before the first report if there is one, else its end.
pub(super) fn excerpt(log: &str) -> String {
    if log.trim().is_empty() {
        return "(the kernel's log is empty)".into();
    }
    match log.lines().position(reports_fault) {
        Some(first) => {
            let lines = log.lines().skip(first.saturating_sub(CONTEXT_LINES));
            lines.take(REPORT_LINES).collect::<Vec<_>>().join("\n")
        }
        None => crate::process::last_lines(log, 40),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_kernel_report_is_a_fault() {
        for line in [
            "[    4.1] WARNING: possible circular locking dependency detected",
            "[    4.1] BUG: sleeping function called from invalid context at mm/slub.c:1",
            "[    4.1] BUG kmalloc-64 (Tainted: G           O      ): Poison overwritten",
            "[    4.1] INFO: task jbd2:71 blocked for more than 120 seconds.",
            "[    4.1] kmemleak: 2 new suspected memory leaks (see /sys/kernel/debug/kmemleak)",
        ] {
            assert!(reports_fault(line), "{line}");
        }
    }

    #[test]
    fn ordinary_messages_are_not_faults() {
        for line in [
            "[    2.0] rext3: loading out-of-tree module taints kernel.",
            "[    2.0] EXT4-fs (loop0): Couldn't mount because of unsupported optional features",
            "[    2.0] reboot: Power down",
        ] {
            assert!(!reports_fault(line), "{line}");
        }
    }

    #[test]
    fn the_excerpt_keeps_the_first_report_of_a_long_log() {
        let log = format!(
            "{}BUG: the cause\n{}",
            "before\n".repeat(999),
            "after\n".repeat(999)
        );
        assert!(excerpt(&log).contains("before\nBUG: the cause\nafter"));
    }
}
