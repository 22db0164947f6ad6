//! `--memory-limit`: how much of it the heap gets, and where the rest goes.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use rext3_device::{Device, Escaped, Size, SpillingHeap};
use std::os::unix::ffi::OsStrExt;

#[global_allocator]
static HEAP: SpillingHeap = SpillingHeap::new();

/// What cannot spill: the buffers of reads in flight, the stacks and the program itself.
pub(crate) const LEAST: Size = Size(16 << 20);
/// The numbers by which `statfs` knows tmpfs and ramfs. An initramfs is one or the other.
const IN_MEMORY: [u32; 2] = [0x0102_1994, 0x8584_58f6];

/// Sets the limit. Without a `directory`, the first of the usual ones that will do is taken; if none
/// will, the check must still go ahead, since it may be what stands between a machine and its root.
pub(crate) fn limit(most: Size, directory: Option<&Path>, device: &Device) -> Result<(), String> {
    let file = match directory {
        Some(directory) => Some(scratch_file(directory, device).map_err(|cause| {
            let name = Escaped(directory.as_os_str().as_bytes());
            format!("cannot keep a scratch file in {name}: {cause}; name another --scratch-dir")
        })?),
        None => std::env::var_os("TMPDIR")
            .into_iter()
            .chain(["/var/tmp".into(), "/tmp".into()])
            .find_map(|directory| scratch_file(&PathBuf::from(directory), device).ok()),
    };
    // A quarter is left for the gaps between the heap's blocks.
    HEAP.limit(most.0.saturating_sub(LEAST.0) / 4 * 3, file)
        .map_err(|cause| {
            format!("cannot map the scratch file: {cause}; name another --scratch-dir")
        })
}

/// Whether the run took more than its limit, for want of room for a scratch file.
pub(crate) fn was_exceeded() -> bool {
    HEAP.was_exceeded()
}

pub(crate) fn spilled_bytes() -> u64 {
    HEAP.spilled_bytes()
}

/// A file with no name, which goes when the process does.
fn scratch_file(directory: &Path, device: &Device) -> io::Result<File> {
    if device.holds(&fs::metadata(directory)?)? {
        return Err(io::Error::other(
            "it is on the volume that is being checked",
        ));
    }
    if IN_MEMORY.contains(&(rustix::fs::statfs(directory)?.f_type as u32)) {
        return Err(io::Error::other("its file system is itself in memory"));
    }
    tempfile::tempfile_in(directory)
}

/// The most memory that the process has held, in bytes, the scratch file's cached pages included.
pub(crate) fn peak() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}
