//! `rext3 tune`: changes the settings in the superblock, and in its backups.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::builder::{OsStringValueParser, TypedValueParser};
use rext3_device::{Access, Caching, Percent, UuidChoice, crc32c};
use rext3_format::{Compat, ErrorPolicy, Inode, OptionalFeature, Superblock};
use serde::Serialize;

use crate::Error;
use crate::idle::{Idle, OwnedSuperblock};

const DAY: u32 = 86_400;

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    settings: Settings,
    /// The block device or image file, which must not be mounted
    device: PathBuf,
}

#[derive(Debug, clap::Args)]
#[group(required = true, multiple = true)]
struct Settings {
    /// Up to 16 bytes; empty for none
    #[arg(short = 'L', long, value_parser = OsStringValueParser::new().try_map(label))]
    label: Option<[u8; 16]>,
    /// A UUID, or one of: random, time, clear
    #[arg(short = 'U', long)]
    uuid: Option<UuidChoice>,
    /// The share of the blocks that is kept for root, up to 50
    #[arg(short = 'm', long, value_name = "PERCENT", value_parser = reserved)]
    reserved: Option<Percent>,
    /// What the driver does when it meets damage
    #[arg(short, long, value_name = "RESPONSE")]
    errors: Option<OnError>,
    /// A check is due after this many mounts; 0 for never
    #[arg(short = 'c', long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(..0x8000))]
    max_mounts: Option<u16>,
    /// A check is due after this many days, or with w, m or s weeks, months or seconds; 0 for never
    #[arg(short, long, value_name = "TIME", value_parser = interval)]
    interval: Option<u32>,
    /// Turn features on, for good: extent, inline_data, dir_nlink. Old files stay as they are
    #[arg(short = 'O', long, value_name = "FEATURE,...", value_delimiter = ',', value_parser = feature)]
    features: Vec<OptionalFeature>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum OnError {
    /// Report it and go on
    Continue,
    /// Stop writing
    RemountRo,
    /// Stop the machine
    Panic,
}

impl OnError {
    pub(crate) fn policy(self) -> ErrorPolicy {
        match self {
            Self::Continue => ErrorPolicy::CONTINUE,
            Self::RemountRo => ErrorPolicy::REMOUNT_READ_ONLY,
            Self::Panic => ErrorPolicy::PANIC,
        }
    }
}

fn label(text: OsString) -> Result<[u8; 16], String> {
    let mut label = [0; 16];
    let room = label.get_mut(..text.len());
    room.ok_or(format!(
        "it is {} bytes long, and the most is 16",
        text.len()
    ))?
    .copy_from_slice(text.as_bytes());
    Ok(label)
}

fn feature(text: &str) -> Result<OptionalFeature, &'static str> {
    match text.strip_prefix('^') {
        Some(_) => Err("a feature cannot be turned off; copy the files to a new volume"),
        None => OptionalFeature::named(text).ok_or("expected extent, inline_data or dir_nlink"),
    }
}

fn reserved(text: &str) -> Result<Percent, &'static str> {
    let share = text
        .parse()
        .ok()
        .filter(|share| *share <= Percent::whole(50));
    share.ok_or("expected a percentage from 0 to 50, such as 5 or 0.5")
}

fn interval(text: &str) -> Result<u32, &'static str> {
    let units = [('s', 1), ('d', DAY), ('w', 7 * DAY), ('m', 30 * DAY)];
    let (count, unit) = units
        .into_iter()
        .find_map(|(letter, unit)| {
            Some((
                text.strip_suffix([letter, letter.to_ascii_uppercase()])?,
                unit,
            ))
        })
        .unwrap_or((text, DAY));
    let seconds = count
        .parse::<u32>()
        .ok()
        .and_then(|count| count.checked_mul(unit));
    seconds.ok_or("expected a time such as 30d, 2w or 6m, of at most 136 years")
}

impl Settings {
    fn applied_to(&self, mut superblock: OwnedSuperblock) -> OwnedSuperblock {
        if let Some(label) = self.label {
            superblock.set_label(label);
        }
        if let Some(choice) = self.uuid {
            superblock.set_uuid(choice.uuid().into_bytes());
        }
        if let Some(share) = self.reserved {
            superblock.set_reserved_blocks(share.of(superblock.block_count()));
        }
        if let Some(response) = self.errors {
            superblock.set_error_policy(response.policy());
        }
        if let Some(count) = self.max_mounts {
            superblock.set_max_mount_count(if count == 0 { u16::MAX } else { count });
        }
        if let Some(seconds) = self.interval {
            superblock.set_check_interval(seconds);
        }
        self.features
            .iter()
            .for_each(|feature| superblock.enable(*feature));
        superblock
    }

    /// The backups go first, so that a torn primary can be restored from a whole one. One that is
    /// damaged is left: sealing it would hide that.
    fn write(&self, volume: &Idle) -> io::Result<()> {
        for block in volume.geometry.backup_superblocks() {
            let (mut backup, offset) = (
                Superblock([0; Superblock::SIZE]),
                volume.geometry.byte_offset(block),
            );
            let is_sound = volume.device.read_at(offset, &mut backup.0).is_ok()
                && backup.magic() == Superblock::MAGIC
                && is_backup_of(&backup, &volume.superblock)
                && backup.csum_verify(crc32c);
            if is_sound {
                volume.write_backup(block, self.applied_to(backup))?;
            }
        }
        volume.device.flush()?;
        volume.write_primary(self.applied_to(volume.superblock))
    }
}

/// A change of UUID that was cut off has reached only backups. Their hash seed still tells them.
fn is_backup_of(backup: &OwnedSuperblock, primary: &OwnedSuperblock) -> bool {
    backup.uuid() == primary.uuid()
        || (backup.hash_seed() == primary.hash_seed() && primary.hash_seed() != [0; 16])
}

pub(crate) fn run(
    Arguments {
        settings,
        device: path,
    }: &Arguments,
) -> Result<(), Error> {
    let device = crate::device::open(path, Access::ReadWrite, Caching::Direct)?;
    let volume = Idle::open(&device).map_err(|refusal| Error::about(path, refusal))?;
    if settings.uuid.is_some() && volume.superblock.journal_uuid() != [0; 16] {
        return Err(Error::about(
            path,
            "its external journal knows it by its UUID; use tune2fs, which changes both",
        ));
    }
    if !settings.features.is_empty() && volume.superblock.revision() == 0 {
        return Err(Error::about(
            path,
            "is of revision 0, which has no features",
        ));
    }
    let has_inode_xattrs = volume.geometry.inode_size() > Inode::BASE_SIZE
        && volume.superblock.compat().contains(Compat::EXT_ATTR);
    if settings.features.contains(&OptionalFeature::InlineData) && !has_inode_xattrs {
        return Err(Error::about(
            path,
            "inline_data needs ext_attr, and inodes of at least 256 bytes",
        ));
    }
    settings.write(&volume).map_err(|cause| {
        Error::about(
            path,
            format_args!("cannot be written: {cause}; run ffsck on it, and try again"),
        )
    })
}
