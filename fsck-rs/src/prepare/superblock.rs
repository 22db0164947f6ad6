//! Chooses the superblock to go by: the primary, a backup, or one deduced from what is left.

use rext3_device::signature::identify;
use rext3_device::{BlockIo, crc32c};
use rext3_format::{
    Flavour, Geometry, GeometryDefect, Incompat, RoCompat, Superblock, SuperblockTime, ZoneNr,
};

use super::backups::{self, Bond, Found};
use super::deduce;
use super::evidence::{self, Fit};
use crate::disk::{Overlay, Source};
use crate::edit::Editor;
use crate::finding::{Finding, Origin};
use crate::rules::backups::{agree, is_ahead, is_same_volume};
use crate::volume::OwnedSuperblock;
use crate::volume::csum::{self};
use crate::{Error, Options};

/// A superblock whose geometry holds and fits the device.
#[derive(Clone)]
pub(crate) struct Choice {
    pub(crate) superblock: OwnedSuperblock,
    pub(crate) geometry: Geometry,
    /// Why it is not the primary as it stands.
    pub(crate) finding: Option<Finding>,
}

impl Choice {
    fn deduced((superblock, geometry): (OwnedSuperblock, Geometry), defect: &str) -> Self {
        let finding = Finding::SuperblockDamaged {
            defect: defect.into(),
            source: Origin::Deduced,
        };
        Self {
            superblock,
            geometry,
            finding: Some(finding),
        }
    }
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
    let unknown = superblock.features().unknown_to_checker();
    if !unknown.is_empty() {
        return Err(Unusable::Refused(Error::Unsupported(
            unknown.names().to_string(),
        )));
    }
    let geometry = Geometry::with_ext4(superblock).map_err(|defect| match defect {
        GeometryDefect::FormatVersion(version @ 1..) => Unusable::Refused(Error::Unsupported(
            format!("rext3 format version {version}"),
        )),
        defect => damaged(&defect),
    })?;
    let last = geometry.zone(ZoneNr(geometry.zone_count() - 1));
    if !geometry.has(Incompat::FLEX_BG)
        && last.tables.len() < u64::from(last.group_count * (geometry.inode_table_blocks() + 2))
    {
        return Err(damaged(&GeometryDefect::TablesDoNotFit(last.number)));
    }
    if geometry.size_in_bytes() > device {
        return Err(Unusable::Refused(
            match u32::try_from(geometry.blocks().end.0) {
                Ok(blocks) => Error::DeviceTooSmall {
                    blocks,
                    block_size: geometry.block_size(),
                    device,
                },
                Err(_) => Error::VolumeTooLarge {
                    volume: geometry.size_in_bytes(),
                    device,
                },
            },
        ));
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
        let choice =
            backup.replacing(&primary, "the superblock was set aside on request", false)?;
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
    // First, since the wrong bit may be the one that turns the checksum off.
    if let Some(superblock) = csum::corrected_superblock(&primary)
        && let Ok(geometry) = assess(&superblock, disk.size())
    {
        let finding = Finding::SuperblockDamaged {
            defect: "the superblock fails its checksum".into(),
            source: Origin::OneBit,
        };
        return Ok(Choice {
            superblock,
            geometry,
            finding: Some(finding),
        });
    }
    let unusable = match assess(&primary, disk.size()) {
        Ok(geometry) => {
            // Without a checksum, the zeros that stand for a lost sector pass for its contents.
            if disk.is_unreadable(Superblock::OFFSET as u64, Superblock::SIZE as u64) {
                let mut backups =
                    backups::search(disk, &primary, options.block_size, false).into_iter();
                if let Some(own) = backups.find(|backup| is_own(backup, &primary)) {
                    return own.replacing(&primary, "part of the superblock is lost", false);
                }
            }
            return Ok(Choice {
                superblock: primary,
                geometry,
                finding: None,
            });
        }
        Err(unusable) => unusable,
    };
    match unusable {
        Unusable::Refused(refusal) => overrule(disk, options, &primary, refusal),
        Unusable::Damaged(defect) => replace(disk, options, &primary, defect),
    }
}

/// Whether `backup` is usable, and is of the volume of `primary` at its present size.
fn is_own(backup: &Found, primary: &OwnedSuperblock) -> bool {
    backup.geometry.is_ok()
        && is_same_volume(&backup.superblock, primary)
        && backup.superblock.inode_count() == primary.inode_count()
}

/// A refusal stands unless a backup shows that it rests on a damaged field.
fn overrule(
    disk: &Overlay,
    options: &Options,
    primary: &OwnedSuperblock,
    refusal: Error,
) -> Result<Choice, Error> {
    // A newer driver can turn a feature on in the primary alone. So it takes several flags without
    // a name, and no checksum that vouches for them.
    let defect: String = match &refusal {
        Error::Unsupported(names)
            if primary.flavour() == Flavour::Plain
                && !primary.ro_compat().contains(RoCompat::METADATA_CSUM)
                && names.matches("_0x").count() > 1 =>
        {
            "the superblock's features are nonsense".into()
        }
        Error::DeviceTooSmall { blocks, .. } => {
            GeometryDefect::Field("block count", *blocks).to_string()
        }
        Error::VolumeTooLarge { .. } => "the superblock's block count is too large".into(),
        _ => return Err(refusal),
    };
    match backups::search(disk, primary, options.block_size, false)
        .into_iter()
        .find(|backup| is_own(backup, primary))
    {
        Some(backup) => backup.replacing(primary, &defect, false),
        None => Err(refusal),
    }
}

/// Finds what best stands in for an unusable `primary`.
fn replace(
    disk: &Overlay,
    options: &Options,
    primary: &OwnedSuperblock,
    defect: String,
) -> Result<Choice, Error> {
    // Another format may have been made over this one, and have left its backups standing.
    let contents = identify(disk).map_err(Error::Read)?;
    if let Some(other) = contents
        .signatures
        .first()
        .filter(|signature| !signature.kind.is_ext_family())
    {
        return Err(Error::OtherFormat(other.kind));
    }
    let search = |is_desperate| -> Vec<(Bond, Found)> {
        let found = backups::search(disk, primary, options.block_size, is_desperate).into_iter();
        found
            .map(|backup| (backup.bond(disk, primary), backup))
            .collect()
    };
    let has_own = |found: &[(Bond, Found)]| found.iter().any(|(bond, _)| *bond == Bond::Own);
    let mut found = Some(search(false))
        .filter(|found| has_own(found))
        .unwrap_or_else(|| search(true));
    disk.media.health()?;
    // What is left of the primary is this volume's for certain, and other backups may not be.
    if !has_own(&found)
        && let Some(deduced) = deduce::repair(disk, primary)
    {
        return Ok(Choice::deduced(deduced, &defect));
    }
    let is_alone = found.len() == 1;
    let bond = found.iter().map(|(bond, _)| *bond).max();
    let made = |backup: &Found| backup.superblock.time(SuperblockTime::Created);
    // Of a volume that cannot be read, nothing but its age can be weighed.
    let newest = (0..found.len()).max_by_key(|index| made(&found[*index].1));
    if let Some(index) =
        newest.filter(|index| bond != Some(Bond::Own) && found[*index].1.geometry.is_err())
    {
        return found.swap_remove(index).1.replacing(primary, &defect, true);
    }
    found.retain(|(theirs, backup)| {
        Some(*theirs) == bond && (*theirs == Bond::Own || backup.geometry.is_ok())
    });
    match bond {
        Some(Bond::Disowned) => {
            return Err(Error::NoSuperblock(format!(
                "{defect}, and the backups on the device are another volume's"
            )));
        }
        None if contents.is_blank && disk.media.bad_sectors() == 0 => return Err(Error::Blank),
        _ => {}
    }
    let (needs_weighing, mut best) = (found.len() > 1, None);
    for (bond, backup) in found {
        // A rext3 volume only ever grows, so the larger is the later.
        let size = backup.superblock.block_count()
            * u32::from(backup.superblock.flavour() == Flavour::Rext3);
        let is_certain = bond == Bond::Own || (is_alone && backup.has_seed_of_root(disk));
        let (age, choice) = (
            made(&backup),
            backup.replacing(primary, &defect, !is_certain)?,
        );
        let fit = if needs_weighing {
            evidence::fit(disk, &choice, options)?
        } else {
            Fit::default()
        };
        if best
            .as_ref()
            .is_none_or(|(rank, _)| (fit, age, size) > *rank)
        {
            best = Some(((fit, age, size), choice));
        }
    }
    best.map(|(_, choice)| choice)
        .ok_or_else(|| Error::NoSuperblock(format!("{defect}, and there is no backup")))
}

/// A superblock can hold together and still be wrong, and then every repair would be too. Returns
/// one that the volume bears out better than it does that of `volume`, if there is one.
pub(crate) fn find_better(volume: &Editor, options: &Options) -> Result<Option<Choice>, Error> {
    const DEFECT: &str = "the superblock does not match the volume";
    let (disk, current) = (volume.overlay, &volume.superblock);
    let (mut rivals, mut has_own) = (Vec::new(), false);
    for backup in backups::search(disk, current, None, false) {
        let is_own = is_own(&backup, current);
        if is_own && agree(&backup.superblock, current) {
            return Ok(None);
        }
        has_own |= is_own;
        // A primary that leads to a root never gives way to another volume. One that does not may
        // itself be a stray copy of another's.
        let is_rival = is_own
            || (!volume.has_root()
                && backup.bond(disk, current) >= Bond::Descriptors
                && !is_same_volume(&backup.superblock, current));
        if is_rival && backup.geometry.is_ok() && !is_ahead(&backup.superblock, current) {
            rivals.push((is_own, backup.replacing(current, DEFECT, !is_own)?));
        }
    }
    // rext3 always has a backup, and no tool that can write a wrong field under a right checksum.
    let may_guess = !has_own && volume.geometry.has_ext2_history();
    if rivals.is_empty() && !may_guess {
        return Ok(None);
    }
    let as_it_is = Choice {
        superblock: current.clone(),
        geometry: volume.geometry,
        finding: None,
    };
    let (mut best, mut better) = (evidence::fit(disk, &as_it_is, options)?, None);
    if may_guess {
        let variants = deduce::variants(disk, current, best.has_wild_pointers.0).into_iter();
        rivals.extend(variants.map(|variant| (false, Choice::deduced(variant, DEFECT))));
    }
    let files = best.files;
    for (is_own, rival) in rivals {
        let fit = evidence::fit(disk, &rival, options)?;
        // A guess must bring files to light. Having fewer faults may only mean seeing less.
        if fit > best && (is_own || (fit.files > files && fit.files.connected >= files.adrift)) {
            (best, better) = (fit, Some(rival));
        }
    }
    Ok(better)
}
