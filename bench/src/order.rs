//! What the host asks of the guest's program, and what it hears back. Both travel as JSON.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// The file in `/share` that has the [`TreeEntry`]s for [`Workload::Tree`].
pub const LISTING: &str = "listing.json";

/// Work on the volume in `$DISK0`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    /// Measure this program, with these arguments and then the volume.
    Check(Vec<String>),
    /// Mount the volume and run a workload on it.
    Run {
        /// The type to mount it as, which chooses the driver.
        file_system: String,
        /// What to run.
        workload: Workload,
    },
}

/// Each is seeded, so every file system gets the same calls. Files hold zeros.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the variants describe their fields")]
pub enum Workload {
    /// Take a volume of `size` bytes that is aged to `from`, or else empty, on to the age `to`.
    Age {
        size: u64,
        from: Option<u32>,
        to: u32,
    },
    /// Read every file in some of the directories that aging has left.
    ReadAged { directories: Vec<usize> },
    /// Write files of 16 to 256 MiB, `bytes` in all.
    LargeFiles { bytes: u64 },
    /// Unpack a `folder` of the Linux source from its [`LISTING`], and then perhaps delete it.
    Tree { folder: PathBuf, delete: bool },
    /// For each of `sizes`, write about `bytes` of such files, and read them back.
    Sequential { sizes: Vec<u64>, bytes: u64 },
    /// Read single blocks from a file of `size` bytes.
    Scattered { size: u64 },
    /// PostMark's three phases.
    PostMark(PostMark),
    /// Wait for the disk `count` times in each of three ways.
    Fsync { count: u32 },
}

/// PostMark's settings. Its biases are even.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PostMark {
    /// How many files it starts with.
    pub files: u32,
    /// How many directories they lie in.
    pub directories: u32,
    /// The least and the most bytes in a file.
    pub sizes: (u64, u64),
    /// Each is a read or an append, and then a creation or a deletion.
    pub transactions: u32,
}

/// Something in a tree. A directory comes before what it holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum TreeEntry {
    /// A directory.
    Directory(PathBuf),
    /// A file, and its size.
    File(PathBuf, u64),
    /// A symlink, and its target.
    Symlink(PathBuf, PathBuf),
}

/// One stretch of the [trace](crate::trace). The guest prints a line for each.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Measurement {
    /// What was done.
    pub name: String,
    /// How long the guest's processor was not idle, in any task or interrupt.
    pub cpu_seconds: f64,
}
