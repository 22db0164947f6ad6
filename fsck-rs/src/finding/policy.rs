//! The table of findings: when each is dealt with, whether preen may repair it, and what it costs.
//!
//! No match here has a default arm, so a new finding does not compile until it has its row.

#![deny(clippy::wildcard_enum_match_arm)]

use rext3_format::{FileType, Geometry, InodeNr};

use super::{Finding, Holder, InodeField, Origin, Target};
use crate::report::Loss;
use crate::volume::Table;

/// The order of repair. One stage's faults make later stages' findings unreliable, so only the
/// first stage with any is repaired, and then the volume is checked again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    /// What must be settled before a sweep can start.
    Preparation,
    Reach,
    Inodes,
    /// Block maps on rext3. Tags show which blocks a file may write to, and stray tagged blocks
    /// must be recovered before anything is allocated over them.
    TaggedMaps,
    Sharing,
    /// Block maps on a plain volume, where an indirect block may be another file's data until
    /// sharing has been resolved.
    PlainMaps,
    SystemFiles,
    Structure,
    Entries,
    DirectoryLinks,
    Root,
    LostFound,
    Attachment,
    Quota,
    Counts,
    /// Last, since a backup may be overwritten only from a volume that has been found sound.
    Backups,
}

impl Stage {
    pub(crate) const AFTER_SWEEP: [Self; 15] = [
        Self::Reach,
        Self::Inodes,
        Self::TaggedMaps,
        Self::Sharing,
        Self::PlainMaps,
        Self::SystemFiles,
        Self::Structure,
        Self::Entries,
        Self::DirectoryLinks,
        Self::Root,
        Self::LostFound,
        Self::Attachment,
        Self::Quota,
        Self::Counts,
        Self::Backups,
    ];

    /// The stage at which a volume of this `geometry` has the findings that the table gives this one.
    pub(crate) fn on(self, geometry: &Geometry) -> Self {
        if self == Self::TaggedMaps && !geometry.has_tags() {
            Self::PlainMaps
        } else {
            self
        }
    }
}

/// Whether a repair may be made with nobody watching.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Preen {
    Yes,
    /// Only if a rehearsal shows that the file then reads as it does now.
    IfHarmless,
    /// It discards or renames something, or rests on a guess.
    No,
}

impl Preen {
    fn only_if(is_safe: bool) -> Self {
        if is_safe { Self::Yes } else { Self::No }
    }
}

/// How a finding bears on the repair of others, while it is left unfixed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Bearing {
    /// It concerns its own object alone.
    Alone,
    /// Some file's blocks or names may be missing from what the check saw.
    Hides,
    /// It is inferred from something being absent, or its repair allocates. So the repair could do
    /// harm while another finding hides things, and waits for that one.
    Waits,
    /// Both of those.
    HidesAndWaits,
}

impl Bearing {
    pub(super) fn hides(self) -> bool {
        matches!(self, Self::Hides | Self::HidesAndWaits)
    }

    pub(super) fn waits(self) -> bool {
        matches!(self, Self::Waits | Self::HidesAndWaits)
    }
}

/// A row of the table.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Policy {
    /// For a block map this is [`Stage::TaggedMaps`], until [`Stage::on`] has placed it.
    pub(crate) stage: Stage,
    pub(crate) preen: Preen,
    pub(crate) bearing: Bearing,
    /// What the file may have lost, whether through the fault or its repair.
    pub(crate) loss: Option<Loss>,
}

impl Finding {
    #[rustfmt::skip]
    pub(crate) fn policy(&self) -> Policy {
        use Bearing::*;
        use Preen::{IfHarmless, No, Yes};
        use Stage::{Attachment, Backups, Counts, DirectoryLinks, Entries, Inodes, LostFound, Preparation, Quota, Reach, Root, Sharing, Structure, SystemFiles, TaggedMaps as Maps};
        use Finding::{self as F};
        use InodeField as Field;

        let (stage, preen, bearing, loss) = match self {
            F::RepairInterrupted => (Preparation, Yes, Alone, None),
            F::SuperblockDamaged { source: Origin::Backup(_) | Origin::OneBit, .. } => (Preparation, Yes, Alone, None),
            F::SuperblockDamaged { source: Origin::DoubtfulBackup(_) | Origin::Deduced, .. } => (Preparation, No, Alone, None),
            F::SuperblockField(_) => (Preparation, Yes, Alone, None),
            F::DescriptorDamaged { .. } => (Preparation, Yes, Alone, None),
            F::TableMisplaced { table, is_proven, .. } => (Preparation, Preen::only_if(*is_proven || *table != Table::Inodes), Alone, None),
            F::JournalIncomplete { abandoned } => (Preparation, Preen::only_if(*abandoned == 0), Alone, None),
            F::JournalUnexpected => (Preparation, No, Alone, None),
            F::JournalUnreplayable { .. } => (Preparation, No, Alone, None),
            F::OrphanListBroken { .. } => (Preparation, Yes, Hides, None),
            F::Unreadable { holder: Holder::Superblock | Holder::Descriptors, .. } => (Preparation, Yes, Alone, None),

            F::Unreadable { holder: Holder::Table(Table::BlockBitmap | Table::InodeBitmap), .. } => (Reach, Yes, Hides, None),
            F::Unreadable { holder: Holder::Table(Table::Inodes) | Holder::File(_), .. } => (Reach, No, Hides, Some(Loss::Contents)),
            F::HighWaterTooLow { .. } => (Reach, Yes, Hides, None),

            F::FeatureMissing(_) => (Inodes, Yes, Alone, None),
            F::InodeChecksum { is_one_bit: true, .. } => (Inodes, Yes, Alone, None),
            F::InodeChecksum { is_one_bit: false, .. } => (Inodes, No, Hides, Some(Loss::Metadata)),
            F::BlockChecksum { is_one_bit: true, .. } => (Inodes, Yes, Hides, None),
            F::BlockChecksum { is_one_bit: false, .. } => (Inodes, No, Hides, Some(Loss::Contents)),
            F::InodeDestroyed { was_in_use, .. } => (Inodes, Preen::only_if(!was_in_use), Hides, None),
            F::ReservedInode { .. } => (Inodes, No, Hides, None),
            F::WrongType { .. } => (Inodes, No, Hides, None),
            F::InodeField { field: Field::DeletionTime, .. } => (Inodes, Yes, Alone, None),
            F::InodeField { field: Field::Flags | Field::Unused, .. } => (Inodes, IfHarmless, Alone, None),
            F::InodeField { field: Field::ExtraSize | Field::Attributes, .. } => (Inodes, No, Alone, Some(Loss::Attributes)),
            F::NamedWithoutLinks { .. } => (Inodes, Yes, Hides, None),
            F::HalfDeleted { .. } => (Inodes, Yes, Waits, None),

            F::LostInode { file_type, .. } => (Maps, No, Hides, Some(if *file_type == FileType::Regular { Loss::Partial } else { Loss::Metadata })),
            F::BadPointers { .. } => (Maps, No, Hides, Some(Loss::Contents)),
            F::ForeignBlocks { .. } => (Maps, No, Hides, Some(Loss::Contents)),
            F::BadAttributeBlock { .. } => (Maps, No, Hides, Some(Loss::Attributes)),
            F::BadSymlink { .. } => (Maps, No, Hides, Some(Loss::Contents)),
            F::BadExtentTree { .. } => (Maps, IfHarmless, Hides, None),
            F::OverlappingExtents { .. } => (Maps, No, Hides, Some(Loss::Contents)),
            F::BadInlineData { .. } => (Maps, No, Hides, Some(Loss::Contents)),
            F::WrongBlockCount { stored, counted, .. } if counted < stored => (Maps, IfHarmless, Hides, Some(Loss::Contents)),
            F::WrongBlockCount { .. } => (Maps, IfHarmless, Alone, None),
            F::WrongSize { .. } => (Maps, IfHarmless, Alone, Some(Loss::Contents)),

            F::SharedBlocks { is_lossless: true, .. } => (Sharing, Yes, Waits, None),
            F::SharedBlocks { is_lossless: false, .. } => (Sharing, No, Alone, Some(Loss::Contents)),

            F::JournalDamaged { .. } => (SystemFiles, Yes, HidesAndWaits, None),
            F::ResizeInodeDamaged => (SystemFiles, Yes, HidesAndWaits, None),
            F::OrphanFileDamaged => (SystemFiles, Yes, Waits, None),
            F::MmpDamaged => (SystemFiles, Yes, Waits, None),
            F::ValueReferences { .. } => (SystemFiles, Yes, Waits, None),
            F::Unwritable { .. } => (SystemFiles, Yes, Waits, None),
            F::TableOnBadBlock { .. } => (SystemFiles, IfHarmless, Waits, None),
            F::BadBlockListWrong => (SystemFiles, No, Alone, None),

            F::BrokenEntries { .. } => (Structure, No, Hides, Some(Loss::Entries)),
            F::DirectoryHoles { .. } => (Structure, No, Hides, Some(Loss::Entries)),
            F::BadDots { .. } => (Structure, IfHarmless, Hides, None),
            F::MissingTail { .. } => (Structure, IfHarmless, Alone, None),
            F::BadIndex { .. } => (Structure, IfHarmless, Alone, None),

            F::DanglingEntry { target: Target::Deleted, .. } => (Entries, IfHarmless, Waits, None),
            F::DanglingEntry { target: Target::Destroyed | Target::OutOfRange | Target::OtherFile, .. } => (Entries, No, Waits, Some(Loss::Gone)),
            F::DanglingEntry { target: Target::Value | Target::OtherPolicy, .. } => (Entries, No, Waits, None),
            F::BadName { .. } => (Entries, No, Alone, None),
            F::WrongEntryType { .. } => (Entries, IfHarmless, Hides, None),
            F::DuplicateName { is_same_file: true, .. } => (Entries, IfHarmless, Alone, None),
            F::DuplicateName { is_same_file: false, .. } => (Entries, No, Alone, None),

            F::ExtraDirectoryLink { .. } => (DirectoryLinks, No, Waits, None),
            F::DirectoryCycle { .. } => (DirectoryLinks, No, Alone, None),
            F::RootMissing => (Root, No, HidesAndWaits, None),
            F::LostFoundMissing { is_taken } => (LostFound, Preen::only_if(!is_taken), Waits, None),
            F::Unattached { .. } => (Attachment, Yes, Waits, Some(Loss::Name)),
            F::WrongParent { .. } => (Attachment, Yes, Waits, None),

            // A damaged file may have held limits that cannot be read any more.
            F::QuotaWrong { is_damaged, .. } => (Quota, Preen::only_if(!is_damaged), Waits, None),

            F::WrongLinkCount { .. } => (Counts, Yes, Waits, None),
            F::AttributeReferences { .. } => (Counts, Yes, Waits, None),
            // Once its checksum is right again, nobody looks for lost blocks among its free ones.
            F::BitmapDamaged { table: Table::BlockBitmap, .. } => (Counts, Yes, Waits, None),
            F::BitmapDamaged { table: Table::InodeBitmap | Table::Inodes, .. } => (Counts, Yes, Alone, None),
            F::MarkedFree { .. } => (Counts, Yes, Alone, None),
            F::MarkedUsed { .. } => (Counts, Yes, Waits, None),
            F::WrongGroupCounts { .. } => (Counts, Yes, Waits, None),

            F::BackupDamaged { .. } => (Backups, Yes, Waits, None),
        };
        // By now the journal has been replayed, so it holds nothing that a repair could lose.
        let preen = if self.subject() == Some(InodeNr::JOURNAL) { Yes } else { preen };
        Policy { stage, preen, bearing, loss }
    }

    /// The inode that must be left alone while this is unfixed.
    pub(crate) fn taints(&self) -> Option<InodeNr> {
        self.subject().filter(|_| self.entry().is_none())
    }
}
