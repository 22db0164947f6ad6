//! mke2fs's options for what rext3 does in only one way. Each is accepted if it asks for that way.

use mkfs_rext3::Size;
use rext3_format::{Geometry, Inode};

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Options of mke2fs that change nothing")]
pub(crate) struct Fixed {
    /// The block size, which must be 4096
    #[arg(short = 'b', value_name = "BYTES", value_parser = block_size, allow_negative_numbers = true)]
    pub(crate) block_size: Option<()>,

    /// The inode size, which must be 256
    #[arg(short = 'I', value_name = "BYTES", value_parser = inode_size)]
    inode_size: Option<()>,

    /// The type of file system
    #[arg(short = 't', value_name = "TYPE", value_parser = ["rext3"])]
    fs_type: Option<String>,

    /// The revision
    #[arg(short = 'r', value_parser = ["1"])]
    revision: Option<String>,

    /// The creator's operating system
    #[arg(short = 'o', value_name = "OS", value_parser = ["linux", "0"], ignore_case = true)]
    creator_os: Option<String>,

    /// The last mount point, which rext3 does not record
    #[arg(short = 'M', value_name = "DIR")]
    last_mounted: Option<std::ffi::OsString>,

    /// Make a journal, as always
    #[arg(short = 'j')]
    has_journal: bool,

    /// Use direct I/O, as always
    #[arg(short = 'D')]
    direct: bool,

    /// Print the layout, as always without -q
    #[arg(short = 'v')]
    verbose: bool,
}

/// A negative size asks for at least so much.
fn block_size(text: &str) -> Result<(), &'static str> {
    let own = Size(Geometry::REXT3_BLOCK_SIZE.into());
    let is_met = match text.strip_prefix('-') {
        Some(least) => Size::parse(least, 1).is_ok_and(|least| least <= own),
        None => Size::parse(text, 1) == Ok(own),
    };
    is_met
        .then_some(())
        .ok_or("rext3's blocks are always 4096 bytes")
}

fn inode_size(text: &str) -> Result<(), &'static str> {
    let is_met = text.parse() == Ok(Inode::REXT3_SIZE);
    is_met
        .then_some(())
        .ok_or("rext3's inodes are always 256 bytes")
}
