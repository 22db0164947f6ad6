//! The command line. It spells what it shares with mke2fs as mke2fs does.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::Parser;
use mkfs_rext3::command::Settings;
use mkfs_rext3::{Inodes, Options, Percent, Size, SyntaxError};
use rext3_device::{Place, UuidChoice};
use rext3_format::{ErrorPolicy, Geometry, Timestamp};

use crate::extended::{self, Extended};
use crate::features::Changes;
use crate::fixed::Fixed;

#[derive(Clone, Copy, Debug)]
pub(crate) enum SizeChoice {
    Given(Size),
    /// A count with no unit.
    Blocks(Size),
    Smallest,
}

impl SizeChoice {
    pub(crate) fn given(self) -> Option<Size> {
        match self {
            Self::Given(size) | Self::Blocks(size) => Some(size),
            Self::Smallest => None,
        }
    }
}

/// Makes a rext3 file system on a block device or in an image file.
#[derive(Debug, Parser)]
#[command(name = "mkfs-rext3", version, args_override_self = true)]
#[command(
    after_help = "With SOURCE_DATE_EPOCH set and a UUID given, the same tree gives the same bytes."
)]
pub(crate) struct Arguments {
    /// The block device or image file. With a SIZE, a missing image is made, sparse. It may end in ?offset=BYTES
    pub(crate) device: PathBuf,

    /// 16M to 16T, as 2G, 2g, 2GiB or a count of 4 KiB blocks; or min, the smallest that holds the tree [default: the whole device]
    #[arg(value_parser = size_choice)]
    pub(crate) size: Option<SizeChoice>,

    /// Copy this directory's tree, or this tar archive, into the new volume. - is standard input
    #[arg(short = 'd', long, value_name = "TREE")]
    pub(crate) root_directory: Option<PathBuf>,

    /// The volume's label, up to 16 bytes
    #[arg(short = 'L', long)]
    label: Option<OsString>,

    /// The volume's UUID, or one of: random, time, clear [default: random]
    #[arg(short = 'U', long)]
    uuid: Option<UuidChoice>,

    /// Make an inode for each so many bytes [default: 4K to 32K, by size]
    #[arg(short = 'i', long, value_name = "BYTES", value_parser = bytes)]
    bytes_per_inode: Option<Size>,

    /// Choose -i by use: small, news, floppy, default, big, huge, largefile or largefile4
    #[arg(short = 'T', long, value_name = "USE", value_parser = usage_type, value_delimiter = ',')]
    usage_type: Vec<Size>,

    /// Make at least this many inodes. Overrides -i, unless it is 0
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

    /// Features to have or, after ^, to lack: extent, inline_data, dir_nlink. "none" drops them all
    #[arg(short = 'O', value_name = "FEATURE,...", value_parser = Changes::parse)]
    features: Vec<Changes>,

    /// What the driver does when it meets damage: continue, remount-ro or panic [default: remount-ro]
    #[arg(short = 'e', long, value_name = "RESPONSE", value_parser = error_policy)]
    errors: Option<ErrorPolicy>,

    /// Any of: offset=BYTES, discard, nodiscard, root_owner[=UID:GID], root_perms=OCTAL,
    /// no_copy_xattrs, lazy_itable_init=0, lazy_journal_init=0, assume_storage_prezeroed,
    /// resize=SIZE. These have no effect: stride, stripe_width, packed_meta_blocks, num_backup_sb,
    /// hash_seed, test_fs
    #[arg(short = 'E', long, value_name = "OPTION,...", value_parser = extended::parse, value_delimiter = ',')]
    extended: Vec<Extended>,

    /// The same as -E nodiscard
    #[arg(short = 'K')]
    keeps_blocks: bool,

    /// Overwrite a file system or partition table without asking. A device in use is still refused
    #[arg(short = 'F', long)]
    pub(crate) force: bool,

    /// Show what would be made, and write nothing
    #[arg(short = 'n', long)]
    pub(crate) dry_run: bool,

    /// Print only warnings and errors
    #[arg(short = 'q', long)]
    pub(crate) quiet: bool,

    #[command(flatten)]
    fixed: Fixed,
}

impl Arguments {
    /// Where the volume goes.
    pub(crate) fn place(&self) -> Result<Place, String> {
        let name = self.device.display();
        let mut place = Place::parse(&self.device).map_err(|error| format!("{name}: {error}"))?;
        let named = place.offset;
        for option in &self.extended {
            if let Extended::Offset(offset) = option {
                place.offset = Some(*offset);
            }
        }
        if named.is_some() && named != place.offset {
            return Err(format!("{name} and -E give different offsets; give one"));
        }
        // Four times what a script for mke2fs meant would reach whatever follows the volume.
        let is_bare = matches!(self.size, Some(SizeChoice::Blocks(_)));
        if place.offset.is_some() && is_bare && self.fixed.block_size.is_none() {
            return Err(
                "at an offset, give SIZE a unit, or give -b 4096: mke2fs would count it in KiB"
                    .into(),
            );
        }
        Ok(place)
    }

    /// The size that the volume must be able to grow to.
    pub(crate) fn growth(&self) -> Option<Size> {
        self.extended.iter().rev().find_map(|option| match option {
            Extended::Resize(size) => Some(*size),
            _ => None,
        })
    }

    pub(crate) fn settings(&self) -> Result<Settings, &'static str> {
        let source_date = source_date()?;
        let mut settings = Settings {
            source_date,
            is_reproducible: source_date.is_some()
                && matches!(self.uuid, Some(UuidChoice::Given(_))),
            errors: self.errors,
            discards: !self.keeps_blocks,
            ..Settings::default()
        };
        for option in &self.extended {
            match *option {
                Extended::Discard(discards) => settings.discards = discards,
                Extended::LazyItableInit(is_lazy) => settings.zeroes_inode_tables = !is_lazy,
                Extended::LazyJournalInit(is_lazy) => settings.zeroes_journal = !is_lazy,
                Extended::AssumeStoragePrezeroed(is_so) => settings.is_blank = is_so,
                Extended::NoCopyXattrs => settings.skips_attributes = true,
                Extended::RootOwner(owner) => settings.root_owner = Some(owner),
                Extended::RootPerms(permissions) => settings.root_permissions = Some(permissions),
                Extended::Offset(_) | Extended::Resize(_) | Extended::NoEffect => {}
            }
        }
        settings.zeroes_inode_tables &= !settings.is_blank;
        settings.zeroes_journal &= !settings.is_blank;
        Ok(settings)
    }

    pub(crate) fn options(&self) -> Options {
        let bytes_per_inode = self.bytes_per_inode.or(self.usage_type.last().copied());
        let inodes = self
            .inodes
            .filter(|count| *count > 0)
            .map(Inodes::AtLeast)
            .or(bytes_per_inode.map(Inodes::OnePer));
        let mut features = Options::default().features;
        self.features
            .iter()
            .for_each(|changes| changes.apply(&mut features));
        Options {
            features,
            label: self
                .label
                .as_deref()
                .unwrap_or_default()
                .as_bytes()
                .to_vec(),
            uuid: self.uuid.map(UuidChoice::uuid),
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

fn source_date() -> Result<Option<Timestamp>, &'static str> {
    let Some(text) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|text| !text.is_empty()) else {
        return Ok(None);
    };
    let seconds = (text.to_str().and_then(|text| text.parse().ok()))
        .filter(|seconds| (0..=Timestamp::MAX_SECONDS).contains(seconds))
        .ok_or(
            "SOURCE_DATE_EPOCH must be a whole number of seconds since 1970, up to the year 2446",
        )?;
    Ok(Some(Timestamp {
        seconds,
        nanoseconds: 0,
    }))
}

fn size_choice(text: &str) -> Result<SizeChoice, String> {
    match text {
        "min" => Ok(SizeChoice::Smallest),
        _ => volume_size(text)
            .map(match text.parse::<u64>() {
                Ok(_) => SizeChoice::Blocks,
                Err(_) => SizeChoice::Given,
            })
            .map_err(|error| format!("{error}, or min")),
    }
}

pub(crate) fn volume_size(text: &str) -> Result<Size, SyntaxError> {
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

/// The bytes for each inode that a stock mke2fs.conf gives this use.
fn usage_type(text: &str) -> Result<Size, &'static str> {
    Ok(Size(match text {
        "small" | "news" => 4 << 10,
        "floppy" => 8 << 10,
        "default" => 16 << 10,
        "big" => 32 << 10,
        "huge" => 64 << 10,
        "largefile" => 1 << 20,
        "largefile4" => 4 << 20,
        _ => return Err("no such use is known; --help lists them"),
    }))
}

fn error_policy(text: &str) -> Result<ErrorPolicy, &'static str> {
    match text {
        "continue" => Ok(ErrorPolicy::CONTINUE),
        "remount-ro" => Ok(ErrorPolicy::REMOUNT_READ_ONLY),
        "panic" => Ok(ErrorPolicy::PANIC),
        _ => Err("expected continue, remount-ro or panic"),
    }
}

#[test]
fn the_manual_describes_every_argument() {
    rext3_manual::render::<Arguments>();
}
