//! The command line, which follows fsck(8) and e2fsck.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{ArgAction, Parser};
use ffsck::{Mode, Options, Scan, Sharing};
use rext3_device::Size;

use super::extended::Extended;
use super::memory;

const AFTER_HELP: &str = "\
Without -n, -p or -y, ffsck asks about each repair. Repairs are written together at the end.

Exit status, a sum of: 0 no errors, 1 errors repaired, 2 reboot needed, 4 errors left,
8 could not check or write, 16 wrong usage, 32 cancelled.";

/// Check and repair a rext3, ext2, ext3 or ext4 volume
#[derive(Debug, Parser)]
#[command(name = "ffsck", version, after_help = AFTER_HELP, args_override_self = true)]
pub(crate) struct Args {
    /// A block device, an image file, LABEL=name or UUID=uuid
    pub(crate) device: OsString,

    /// Change nothing; show the repairs that -y would make
    #[arg(short = 'n', long, group = "mode")]
    dry_run: bool,

    /// Make the repairs that lose nothing, and leave the rest (also -a)
    #[arg(short = 'p', long, short_alias = 'a', group = "mode")]
    preen: bool,

    /// Make every repair
    #[arg(short = 'y', long, group = "mode")]
    yes: bool,

    /// Accepted as fsck(8) may pass it, and ignored
    #[arg(short = 'r', hide = true)]
    interactive: bool,

    /// Accepted as e2fsck takes them, and ignored
    #[arg(short = 'd', short_alias = 'F', hide = true)]
    debug_or_flush: bool,

    /// Pack and index every directory
    #[arg(short = 'D', long, conflicts_with = "dry_run")]
    optimize_directories: bool,

    /// e2fsck's extended options, with commas between them
    #[arg(short = 'E', long, value_name = "OPTIONS", value_delimiter = ',', value_parser = Extended::parse, action = ArgAction::Append)]
    extended: Vec<Extended>,

    /// The device or file of the external journal [default: the device with its UUID]
    #[arg(short = 'j', long, value_name = "DEVICE")]
    pub(crate) journal: Option<OsString>,

    /// Read every block, and make those that fail the bad-block list. Twice: write each back, and compare
    #[arg(short = 'c', long, action = ArgAction::Count, conflicts_with_all = ["dry_run", "add_bad_blocks", "set_bad_blocks"])]
    pub(crate) find_bad_blocks: u8,

    /// With -c, keep the blocks that are on the list
    #[arg(short = 'k', long)]
    pub(crate) keep_bad_blocks: bool,

    /// Add the blocks in this file to the bad-block list
    #[arg(short = 'l', long, value_name = "FILE", conflicts_with_all = ["dry_run", "set_bad_blocks"])]
    pub(crate) add_bad_blocks: Option<PathBuf>,

    /// Make the blocks in this file the bad-block list
    #[arg(short = 'L', long, value_name = "FILE", conflicts_with = "dry_run")]
    pub(crate) set_bad_blocks: Option<PathBuf>,

    /// Check the volume even if it is marked clean
    #[arg(short = 'f', long)]
    force: bool,

    /// Show every finding of a flood, and what the volume is
    #[arg(short = 'v', long)]
    pub(crate) verbose: bool,

    /// Show the time, the memory and the I/O that the run took
    #[arg(short = 't', long, action = ArgAction::Count)]
    pub(crate) timing: u8,

    /// Use the backup superblock at this block
    #[arg(short = 'b', long, value_name = "BLOCK")]
    superblock: Option<u64>,

    /// Look for backup superblocks only with this block size
    #[arg(short = 'B', long, value_name = "BYTES", value_parser = block_size)]
    block_size: Option<u32>,

    /// Write progress to this descriptor; 0 draws a bar. If negative, wait for SIGUSR1
    #[arg(short = 'C', long, value_name = "FD", allow_negative_numbers = true)]
    pub(crate) progress: Option<i32>,

    /// Save what is overwritten in this new file, for `rext3 undo`
    #[arg(short = 'z', long, value_name = "FILE", conflicts_with = "dry_run")]
    undo: Option<OsString>,

    /// What to do with files that share a block
    #[arg(long, value_enum, default_value_t, value_name = "HOW")]
    shared: Sharing,

    /// The order of reading
    #[arg(long, value_enum, default_value_t, value_name = "ORDER")]
    scan: Scan,

    /// Keep to about this much memory, such as 64M, with the rest in a scratch file
    #[arg(long, value_name = "SIZE", value_parser = memory_limit)]
    pub(crate) memory_limit: Option<Size>,

    /// Where the scratch file goes [default: $TMPDIR, /var/tmp or /tmp]
    #[arg(long, value_name = "DIR", requires = "memory_limit")]
    pub(crate) scratch_dir: Option<PathBuf>,

    /// Print one JSON object, and no text
    #[arg(long)]
    pub(crate) json: bool,

    /// Predict how long a check would take, from its first few seconds
    #[arg(long, conflicts_with_all = ["preen", "yes", "undo", "optimize_directories", "find_bad_blocks", "add_bad_blocks", "set_bad_blocks"])]
    pub(crate) estimate: bool,
}

fn block_size(text: &str) -> Result<u32, &'static str> {
    let is_possible = |size: &u32| size.is_power_of_two() && (1024..=65_536).contains(size);
    text.parse()
        .ok()
        .filter(is_possible)
        .ok_or("a block size is a power of two from 1024 to 65536")
}

fn memory_limit(text: &str) -> Result<Size, String> {
    match Size::parse(text, 1) {
        Ok(size) if size < memory::LEAST => Err(format!("the least is {}", memory::LEAST)),
        parsed => parsed.map_err(|error| error.to_string()),
    }
}

impl Args {
    pub(crate) fn has(&self, option: Extended) -> bool {
        self.extended.contains(&option)
    }

    /// The later of `discard` and `nodiscard` counts.
    pub(crate) fn discards(&self) -> bool {
        self.extended
            .iter()
            .rfind(|option| matches!(option, Extended::Discard | Extended::NoDiscard))
            == Some(&Extended::Discard)
    }

    /// What clap cannot see, because it lies inside `-E`.
    pub(crate) fn conflict(&self) -> Option<&'static str> {
        let chores = self.options().chores;
        if self.has(Extended::FixesOnly)
            && (chores.optimize_directories || chores.convert_to_extents)
        {
            return Some("-E fixes_only cannot be used with -D or -E bmap2extent");
        }
        let changes_list = self.find_bad_blocks > 0
            || self.add_bad_blocks.is_some()
            || self.set_bad_blocks.is_some();
        (chores.journal_only && (chores.change_volume() || changes_list))
            .then_some("-E journal_only cannot be used with options that need a check")
    }

    /// As with e2fsck, an empty name stands for one in `$E2FSPROGS_UNDO_DIR`.
    pub(crate) fn undo_file(&self, device: &Path) -> Option<PathBuf> {
        let name = self.undo.as_ref()?;
        if !name.is_empty() {
            return Some(name.into());
        }
        let folder = std::env::var_os("E2FSPROGS_UNDO_DIR").unwrap_or("/var/lib/e2fsprogs".into());
        Some(Path::new(&folder).join(format!(
            "ffsck-{}.undo",
            device.file_name().unwrap_or_default().display()
        )))
    }

    pub(crate) fn options(&self) -> Options {
        let mut options = Options::default();
        options.mode = match (self.dry_run || self.estimate, self.preen, self.yes) {
            (true, ..) => Mode::DryRun,
            (_, true, _) => Mode::Preen,
            (.., true) => Mode::Yes,
            _ => Mode::Ask,
        };
        options.force = self.force;
        options.scan = self.scan;
        options.sharing = self.shared;
        options.superblock = self.superblock;
        options.block_size = self.block_size;
        options.force |= self.has(Extended::FragCheck);
        options.chores.journal_only = self.has(Extended::JournalOnly);
        options.chores.check_encoding = self.has(Extended::CheckEncoding);
        options.chores.optimize_directories = self.optimize_directories;
        options.chores.convert_to_extents = self.has(Extended::BmapToExtent);
        options.chores.unshare_blocks = self.has(Extended::UnshareBlocks);
        options
    }
}

#[test]
fn the_manual_describes_every_argument() {
    rext3_manual::render::<Args>();
}
