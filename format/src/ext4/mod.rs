//! The structures that only ext4 has, as the kernel's `Documentation/filesystems/ext4/` gives them.

mod csum;
pub mod extent;
pub mod fast_commit;
pub mod mmp;
pub mod orphan_file;
pub mod quota;

pub use csum::{has_dirent_tail, write_dirent_tail, Csums, Sum, DIRENT_TAIL_LEN, DX_TAIL_LEN};
