//! The command line. It spells what it shares with mke2fs as mke2fs does.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::Parser;
use mkfs_rext3::{Inodes, Options, Percent, Size, SyntaxError};
use rext3_format::Geometry;
use uuid::Uuid;

/// Makes a rext3 file system on a block device or in an image file.
#[derive(Debug, Parser)]
#[command(name = "mkfs-rext3", version, args_override_self = true)]
pub(crate) struct Arguments {
    /// The block device or image file. With a SIZE, a missing image is made, sparse
    pub(crate) device: PathBuf,

    /// 16M to 16T, as 2G, 2g, 2GiB or a count of 4 KiB blocks [default: the whole device]
    #[arg(value_parser = volume_size)]
    pub(crate) size: Option<Size>,

    /// Copy this directory's tree into the new volume
    #[arg(short = 'd', long, value_name = "DIR")]
    pub(crate) root_directory: Option<PathBuf>,

    /// The volume's label, up to 16 bytes
    #[arg(short = 'L', long)]
    label: Option<OsString>,

    /// The volume's UUID, or one of: random, time, clear [default: random]
    #[arg(short = 'U', long, value_parser = uuid)]
    uuid: Option<Uuid>,

    /// Make an inode for each so many bytes [default: 4K to 32K, by size]
    #[arg(short = 'i', long, value_name = "BYTES", value_parser = bytes)]
    bytes_per_inode: Option<Size>,

    /// Make at least this many inodes. Overrides -i
    #[arg(short = 'N', long, value_name = "COUNT")]
    inodes: Option<u64>,

    /// The share of the blocks kept for root
    #[arg(short = 'm', long, value_name = "PERCENT", default_value_t = Options::default().reserved)]
    reserved: Percent,

    /// The journal's size, in MiB unless it has a unit [default: 4M to 1G, by size]
    #[arg(short = 'J', long, value_name = "size=SIZE", value_parser = journal)]
    journal: Option<Size>,

    /// Blocks in a group [default: 32768]
    #[arg(short = 'g', long, value_name = "COUNT")]
    blocks_per_group: Option<u32>,

    /// Groups in a zone
    #[arg(short = 'G', long, value_name = "COUNT", default_value_t = Options::default().groups_per_zone)]
    groups_per_zone: u32,

    /// The share of each zone set aside for indirect and directory blocks
    #[arg(long, value_name = "PERCENT", default_value_t = Options::default().region)]
    region: Percent,

    /// Overwrite a file system or partition table without asking. A device in use is still refused
    #[arg(short = 'F', long)]
    pub(crate) force: bool,

    /// Show what would be made, and write nothing
    #[arg(short = 'n', long)]
    pub(crate) dry_run: bool,

    /// Print only warnings and errors
    #[arg(short = 'q', long)]
    pub(crate) quiet: bool,
}

impl Arguments {
    pub(crate) fn options(&self) -> Options {
        let inodes = self
            .inodes
            .map(Inodes::AtLeast)
            .or(self.bytes_per_inode.map(Inodes::OnePer));
        Options {
            label: self
                .label
                .as_deref()
                .unwrap_or_default()
                .as_bytes()
                .to_vec(),
            uuid: self.uuid,
            inodes: inodes.unwrap_or_default(),
            reserved: self.reserved,
            journal: self.journal,
            blocks_per_group: self.blocks_per_group,
            groups_per_zone: self.groups_per_zone,
            region: self.region,
            ..Options::default()
        }
    }
}

fn volume_size(text: &str) -> Result<Size, SyntaxError> {
    Size::parse(text, Geometry::REXT3_BLOCK_SIZE.into())
}

fn bytes(text: &str) -> Result<Size, SyntaxError> {
    Size::parse(text, 1)
}

fn journal(text: &str) -> Result<Size, String> {
    let size = text
        .strip_prefix("size=")
        .ok_or("expected size=SIZE, the only journal option")?;
    Size::parse(size, 1 << 20).map_err(|error| error.to_string())
}

fn uuid(text: &str) -> Result<Uuid, &'static str> {
    match text {
        "random" => Ok(Uuid::new_v4()),
        "time" => Ok(Uuid::now_v7()),
        "clear" => Ok(Uuid::nil()),
        _ => text.parse().map_err(|_| {
            "expected a UUID such as c1b9d5a2-f162-11cf-9ece-0020afc76f16, or random, time or clear"
        }),
    }
}

#[test]
fn the_manual_describes_every_argument() {
    rext3_manual::render::<Arguments>();
}
