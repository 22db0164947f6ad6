//! Making sure that this is the guest, and that a disk is one of the guest's.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

pub(crate) use rext3_bench::guest::is_guest;

/// The device of `$DISK<index>`, once its serial number shows that xtask attached it.
pub(crate) fn disk(index: usize) -> String {
    let device = std::env::var(format!("DISK{index}"))
        .unwrap_or_else(|_| panic!("this test needs a disk as $DISK{index}"));
    let name = Path::new(&device).file_name().unwrap();
    let serial = fs::read_to_string(Path::new("/sys/block").join(name).join("serial")).unwrap();
    assert_eq!(
        serial,
        format!("rext3-disk-{index}"),
        "{device} is not a test disk"
    );
    device
}

/// Empties the page, dentry and inode caches of whatever is clean.
pub(crate) fn drop_caches() {
    fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
}

/// How many lines of the kernel's log have held `words` since the present case began.
pub(crate) fn lines_logged(words: &str) -> usize {
    let log = super::programs::run(&["dmesg"]);
    let (_, own) = log.rsplit_once("] case ").unwrap();
    own.lines().filter(|line| line.contains(words)).count()
}

static SCALE: AtomicU64 = AtomicU64::new(1);

/// Has the cases that repeat something do `scale` times as much of it.
pub(crate) fn set_scale(scale: u64) {
    SCALE.store(scale, Ordering::Relaxed);
}

/// How often to do what the quick run does `count` times.
pub(crate) fn scaled(count: u64) -> u64 {
    count * SCALE.load(Ordering::Relaxed)
}

/// What a case unwinds with when the kernel lacks this option.
pub(crate) struct Lacks(pub(crate) &'static str);

/// Skips the rest of the case unless the kernel has `option`.
pub(crate) fn require(option: &'static str) {
    let config = fs::read_to_string("/opt/rext3/config").unwrap();
    if !config.contains(&format!("\n{option}=")) {
        std::panic::resume_unwind(Box::new(Lacks(option)));
    }
}
