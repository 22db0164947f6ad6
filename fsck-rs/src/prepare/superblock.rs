//! Chooses the superblock to go by: the primary, a backup, or one deduced from what is left.

use rext3_device::signature::identify;
use rext3_device::{BlockIo, crc32c};
use rext3_format::{
    Flavour, Geometry, GeometryDefect, GroupNr, Incompat, InodeNr, Superblock, ZoneNr, bitmap,
};

use super::backups::{self, Backup};
use crate::disk::{Overlay, Source};
use crate::finding::{Finding, Origin};
use crate::volume::csum::{self, Csum};
use crate::volume::{OwnedSuperblock, Volume};
use crate::{Error, Options};

/// A superblock whose geometry holds and fits the device.
#[derive(Clone)]
pub(crate) struct Choice {
    pub(crate) superblock: OwnedSuperblock,
    pub(crate) geometry: Geometry,
    /// Why it is not the primary as it stands.
    pub(crate) finding: Option<Finding>,
}

pub(super) enum Unusable {
    Damaged(String),
    /// It is sound, and says that the volume is not for this checker or this device.
    Refused(Error),
}

pub(super) fn read(disk: &Overlay, offset: u64) -> OwnedSuperblock {
    Superblock(disk.read_vec(offset, Superblock::SIZE))
}

pub(super) fn assess(superblock: &OwnedSuperblock, device: u64) -> Result<Geometry, Unusable> {
    let damaged = |defect: &dyn ToString| Unusable::Damaged(defect.to_string());
    if superblock.magic() != Superblock::MAGIC {
        return Err(damaged(&GeometryDefect::Magic));
    }
    if !superblock.csum_verify(crc32c) {
        return Err(damaged(&"the superblock fails its checksum"));
    }
    let unknown = superblock.features().unknown();
    if !unknown.is_empty() {
        return Err(Unusable::Refused(Error::Unsupported(
            unknown.names().to_string(),
        )));
    }
    let geometry = Geometry::of(superblock).map_err(|defect| match defect {
        GeometryDefect::FormatVersion(version) => Unusable::Refused(Error::Unsupported(format!(
            "rext3 format version {version}"
        ))),
        defect => damaged(&defect),
    })?;
    let last = geometry.zone(ZoneNr(geometry.zone_count() - 1));
    if last.tables.len() < u64::from(last.group_count * (geometry.inode_table_blocks() + 2)) {
        return Err(damaged(&GeometryDefect::TablesDoNotFit(last.number)));
    }
    if geometry.size_in_bytes() > device {
        return Err(Unusable::Refused(Error::DeviceTooSmall {
            blocks: superblock.block_count(),
            block_size: geometry.block_size(),
            device,
        }));
    }
    Ok(geometry)
}

pub(crate) fn primary_is_unsupported(disk: &Overlay) -> bool {
    matches!(
        assess(&read(disk, Superblock::OFFSET as u64), u64::MAX),
        Err(Unusable::Refused(Error::Unsupported(_)))
    )
}

pub(crate) fn choose(disk: &Overlay, options: &Options) -> Result<Choice, Error> {
    let primary = read(disk, Superblock::OFFSET as u64);
    if let Some(block) = options.superblock {
        let backup = backups::named(disk, block, options.block_size)?;
        let is_primary = backup.superblock == primary;
        let choice = backup.replacing(&primary, "the superblock was set aside on request".into());
        return Ok(if is_primary {
            Choice {
                superblock: primary,
                finding: None,
                ..choice
            }
        } else {
            choice
        });
    }
    let unusable = match assess(&primary, disk.size()) {
        Ok(geometry) => {
            return Ok(Choice {
                superblock: primary,
                geometry,
                finding: None,
            });
        }
        Err(unusable) => unusable,
    };
    let mut corrected = primary.clone();
    if csum::check_superblock(&mut corrected.0) == Csum::Corrected
        && corrected.flavour() == Flavour::Rext3
        && let Ok(geometry) = assess(&corrected, disk.size())
    {
        let finding = Finding::SuperblockDamaged {
            defect: "the superblock fails its checksum".into(),
            source: Origin::OneBit,
        };
        return Ok(Choice {
            superblock: corrected,
            geometry,
            finding: Some(finding),
        });
    }
    match unusable {
        Unusable::Refused(refusal) => overrule(disk, options, &primary, refusal),
        Unusable::Damaged(defect) => replace(disk, options, &primary, defect),
    }
}

/// A refusal stands unless a backup shows that it rests on a damaged field.
fn overrule(
    disk: &Overlay,
    options: &Options,
    primary: &OwnedSuperblock,
    refusal: Error,
) -> Result<Choice, Error> {
    // ext4's features can be turned on in the primary alone, so only flags without a name count.
    let defect = match &refusal {
        Error::Unsupported(names)
            if primary.flavour() == Flavour::Plain && names.contains("_0x") =>
        {
            "the superblock's features are nonsense".into()
        }
        Error::DeviceTooSmall { blocks, .. } => {
            GeometryDefect::Field("block count", *blocks).to_string()
        }
        _ => return Err(refusal),
    };
    let is_same_volume = |backup: &Backup| {
        backup.superblock.uuid() == primary.uuid()
            && backup.superblock.inode_count() == primary.inode_count()
    };
    match backups::search(disk, primary, options.block_size, false) {
        Ok(Some(backup)) if is_same_volume(&backup) => Ok(backup.replacing(primary, defect)),
        _ => Err(refusal),
    }
}

fn replace(
    disk: &Overlay,
    options: &Options,
    primary: &OwnedSuperblock,
    defect: String,
) -> Result<Choice, Error> {
    // Another format may have been made over this one, and have left its backups unfixed.
    let contents = identify(disk).map_err(Error::Read)?;
    if let Some(other) = contents
        .signatures
        .first()
        .filter(|signature| !signature.kind.is_ext_family())
    {
        return Err(Error::OtherFormat(other.kind));
    }
    if let Some(backup) = backups::search(disk, primary, options.block_size, true)? {
        return Ok(backup.replacing(primary, defect));
    }
    disk.media.health()?;
    match deduce(disk, primary) {
        Some((superblock, geometry)) => Ok(Choice {
            superblock,
            geometry,
            finding: Some(Finding::SuperblockDamaged {
                defect,
                source: Origin::Deduced,
            }),
        }),
        None if contents.is_blank && disk.media.bad_sectors() == 0 => Err(Error::Blank),
        None => Err(Error::NoSuperblock(defect)),
    }
}

/// The superblocks that could be the right one although `current` is usable.
pub(crate) fn rivals(disk: &Overlay, current: &OwnedSuperblock) -> Vec<Choice> {
    let mut rivals = Vec::new();
    let defect = || "the superblock does not match the volume".to_string();
    if let Ok(Some(backup)) = backups::search(disk, current, None, false) {
        let differs = !backups::agree(&backup.superblock, current)
            && !backups::is_ahead(&backup.superblock, current);
        rivals.extend(differs.then(|| backup.replacing(current, defect())));
    } else if current.revision() > 0 {
        let edits: [fn(&mut OwnedSuperblock); 3] = [
            |superblock| superblock.set_first_inode(InodeNr::FIRST_ORDINARY),
            |superblock| superblock.set_inode_size(128),
            |superblock| superblock.set_inode_size(256),
        ];
        for edit in edits {
            let mut superblock = current.clone();
            edit(&mut superblock);
            if let Some(geometry) = assess(&superblock, disk.size())
                .ok()
                .filter(|_| superblock != *current)
            {
                rivals.push(Choice {
                    superblock,
                    geometry,
                    finding: Some(Finding::SuperblockDamaged {
                        defect: defect(),
                        source: Origin::Deduced,
                    }),
                });
            }
        }
    }
    rivals
}

/// Tries the few values that each dimension could have, for one that leads to a root directory.
fn deduce(disk: &Overlay, primary: &OwnedSuperblock) -> Option<(OwnedSuperblock, Geometry)> {
    type Guess<'a> = &'a dyn Fn(&mut OwnedSuperblock);
    let groups = |sb: &OwnedSuperblock| {
        sb.block_count()
            .saturating_sub(sb.first_data_block())
            .div_ceil(sb.blocks_per_group().max(1))
            .max(1)
    };
    let keep: Guess = &|_| {};
    let dimensions: [&[Guess]; 6] = [
        &[&|sb| sb.set_log_cluster_size(sb.log_block_size()), &|sb| {
            sb.set_log_block_size(sb.log_cluster_size())
        }],
        &[
            &|sb| sb.set_clusters_per_group(sb.blocks_per_group()),
            &|sb| sb.set_blocks_per_group(sb.clusters_per_group()),
        ],
        &[keep, &|sb| {
            sb.set_block_count(
                u32::try_from(disk.size() >> 10 >> sb.log_block_size().min(6)).unwrap_or(u32::MAX),
            )
        }],
        &[
            keep,
            &|sb| sb.set_inodes_per_group(sb.inode_count() / groups(sb)),
            &|sb| sb.set_inode_count(sb.inodes_per_group().saturating_mul(groups(sb))),
        ],
        &[keep, &|sb| sb.set_inode_size(128), &|sb| {
            sb.set_inode_size(256)
        }],
        &[
            keep,
            &|sb| sb.set_first_inode(InodeNr::FIRST_ORDINARY),
            &|sb| sb.set_reserved_gdt_blocks(0),
        ],
    ];
    let mut candidates = vec![primary.clone()];
    for guesses in dimensions {
        let vary = |base: &OwnedSuperblock| {
            let base = base.clone();
            guesses.iter().map(move |guess| {
                let mut superblock = base.clone();
                guess(&mut superblock);
                superblock.set_first_data_block((superblock.log_block_size() == 0).into());
                superblock
            })
        };
        candidates = candidates.iter().flat_map(vary).collect();
    }
    let sound = candidates.into_iter().filter_map(|mut superblock| {
        superblock.set_magic(Superblock::MAGIC);
        superblock.set_revision(superblock.revision().min(1));
        superblock.set_incompat(superblock.incompat().without(
            if superblock.groups_per_zone() == 0 {
                Incompat::REXT3
            } else {
                Incompat(0)
            },
        ));
        superblock.csum_set(crc32c);
        let geometry = assess(&superblock, disk.size()).ok()?;
        let volume = Volume::new(disk, superblock, geometry);

        // Any number of inodes finds the root. The right one is the least that has every free one.
        let inodes = volume.read_block(volume.tables(GroupNr(0)).inode_bitmap);
        let free = bitmap::count_free(&inodes, 0..geometry.inodes_per_group());
        let rank = (
            free != u32::from(volume.descriptor(GroupNr(0)).free_inodes()),
            geometry.inodes_per_group(),
        );
        volume
            .leads_to_directory(InodeNr::ROOT, &volume.inode(InodeNr::ROOT))
            .then_some((rank, volume.superblock, geometry))
    });
    sound
        .min_by_key(|(rank, ..)| *rank)
        .map(|(_, superblock, geometry)| (superblock, geometry))
}
