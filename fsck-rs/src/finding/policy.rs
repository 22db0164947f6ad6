//! When each finding is dealt with, whether its repair is safe unattended, and what it costs.

use rext3_format::{Flavour, InodeNr};

use super::{Finding, InodeField, Source, Table, Target};
use crate::report::Loss;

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
    Counts,
}

impl Stage {
    pub(crate) const AFTER_SWEEP: [Self; 13] = [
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
        Self::Counts,
    ];
}

impl Finding {
    pub(crate) fn stage(&self, flavour: Flavour) -> Stage {
        use Finding::*;
        match self {
            RepairInterrupted
            | SuperblockDamaged { .. }
            | SuperblockField(_)
            | DescriptorDamaged { .. }
            | TableMisplaced { .. }
            | JournalIncomplete
            | JournalUnexpected
            | JournalUnreplayable { .. }
            | OrphanListBroken { .. } => Stage::Preparation,
            Unreadable { .. } | HighWaterTooLow { .. } => Stage::Reach,
            FeatureMissing(_)
            | InodeChecksum { .. }
            | InodeDestroyed { .. }
            | ReservedInode { .. }
            | WrongType { .. }
            | InodeField { .. }
            | NamedWithoutLinks { .. }
            | HalfDeleted { .. }
            | BlockChecksum { .. } => Stage::Inodes,
            SharedBlocks { .. } => Stage::Sharing,
            LostInode { .. }
            | BadPointers { .. }
            | ForeignBlocks { .. }
            | BadAttributeBlock { .. }
            | BadSymlink { .. }
            | WrongBlockCount { .. }
            | WrongSize { .. } => match flavour {
                Flavour::Rext3 => Stage::TaggedMaps,
                Flavour::Plain => Stage::PlainMaps,
            },
            JournalDamaged { .. }
            | ResizeInodeDamaged
            | TableOnBadBlock { .. }
            | BadBlockListWrong => Stage::SystemFiles,
            BrokenEntries { .. } | BadDots { .. } | DirectoryHoles { .. } | BadIndex { .. } => {
                Stage::Structure
            }
            DanglingEntry { .. }
            | BadName { .. }
            | WrongEntryType { .. }
            | DuplicateName { .. } => Stage::Entries,
            ExtraDirectoryLink { .. } | DirectoryCycle { .. } => Stage::DirectoryLinks,
            RootMissing => Stage::Root,
            LostFoundMissing { .. } => Stage::LostFound,
            Unattached { .. } | WrongParent { .. } => Stage::Attachment,
            WrongLinkCount { .. }
            | AttributeReferences { .. }
            | BitmapDamaged { .. }
            | MarkedFree { .. }
            | MarkedUsed { .. }
            | WrongGroupCounts { .. } => Stage::Counts,
        }
    }

    /// Whether its repair discards or renames something, or rests on a guess. Preening makes all
    /// the others.
    pub(crate) fn needs_consent(&self) -> bool {
        use Finding::*;
        match self {
            _ if self.subject() == Some(InodeNr::JOURNAL) => false,
            SuperblockDamaged { source, .. } => {
                matches!(source, Source::Deduced | Source::DoubtfulBackup(_))
            }
            TableMisplaced { table, .. } => *table == Table::Inodes,
            Unreadable { table, .. } => {
                !matches!(table, Some(Table::BlockBitmap | Table::InodeBitmap))
            }
            InodeDestroyed { was_in_use, .. } => *was_in_use,
            InodeField { field, .. } => matches!(
                field,
                self::InodeField::Attributes | self::InodeField::ExtraSize
            ),
            InodeChecksum { is_one_bit, .. } | BlockChecksum { is_one_bit, .. } => !is_one_bit,
            DanglingEntry { target, .. } => *target != Target::Deleted,
            DuplicateName { is_same_file, .. } => !is_same_file,
            LostFoundMissing { is_taken } => *is_taken,
            JournalUnexpected
            | JournalUnreplayable { .. }
            | ReservedInode { .. }
            | WrongType { .. }
            | LostInode { .. }
            | BadPointers { .. }
            | ForeignBlocks { .. }
            | BadAttributeBlock { .. }
            | BadSymlink { .. }
            | SharedBlocks { .. }
            | BrokenEntries { .. }
            | DirectoryHoles { .. }
            | BadName { .. }
            | ExtraDirectoryLink { .. }
            | DirectoryCycle { .. }
            | RootMissing => true,
            _ => false,
        }
    }

    /// Whether, while it stands, some file's blocks or names may be missing from the check's picture.
    pub(crate) fn hides_things(&self) -> bool {
        use Finding::*;
        matches!(
            self,
            Unreadable { .. }
                | HighWaterTooLow { .. }
                | InodeChecksum {
                    is_one_bit: false,
                    ..
                }
                | InodeDestroyed { .. }
                | ReservedInode { .. }
                | WrongType { .. }
                | NamedWithoutLinks { .. }
                | BlockChecksum { .. }
                | LostInode { .. }
                | BadPointers { .. }
                | ForeignBlocks { .. }
                | BadAttributeBlock { .. }
                | BadSymlink { .. }
                | BrokenEntries { .. }
                | BadDots { .. }
                | DirectoryHoles { .. }
                | WrongEntryType { .. }
                | OrphanListBroken { .. }
                | JournalDamaged { .. }
                | ResizeInodeDamaged
                | RootMissing
        )
    }

    /// Whether it is inferred from something being absent, or its repair allocates, so that the
    /// repair could do harm while another finding [`Self::hides_things`].
    pub(crate) fn needs_whole_picture(&self) -> bool {
        use Finding::*;
        matches!(
            self,
            HalfDeleted { .. }
                | JournalDamaged { .. }
                | ResizeInodeDamaged
                | TableOnBadBlock { .. }
                | DanglingEntry { .. }
                | ExtraDirectoryLink { .. }
                | RootMissing
                | LostFoundMissing { .. }
                | Unattached { .. }
                | WrongParent { .. }
                | WrongLinkCount { .. }
                | AttributeReferences { .. }
                // Once it is sealed again, no one looks for lost blocks among its free ones.
                | BitmapDamaged { table: Table::BlockBitmap, .. }
                | MarkedUsed { .. }
                | WrongGroupCounts { .. }
        )
    }

    /// The inode that must be left alone while this stands.
    pub(crate) fn taints(&self) -> Option<InodeNr> {
        self.subject().filter(|_| self.entry().is_none())
    }

    /// What the file may have lost, whether through the fault or its repair.
    pub(crate) fn loss(&self) -> Option<Loss> {
        use Finding::*;
        Some(match self {
            DanglingEntry { target, .. } if *target != Target::Deleted => Loss::Gone,
            LostInode {
                file_type: rext3_format::FileType::Regular,
                ..
            } => Loss::Partial,
            LostInode { .. }
            | InodeChecksum {
                is_one_bit: false, ..
            } => Loss::Metadata,
            InodeField {
                field: self::InodeField::Attributes | self::InodeField::ExtraSize,
                ..
            }
            | BadAttributeBlock { .. } => Loss::Attributes,
            BrokenEntries { .. } | DirectoryHoles { .. } => Loss::Entries,
            WrongBlockCount {
                stored, counted, ..
            } if counted < stored => Loss::Contents,
            Unreadable { .. }
            | BlockChecksum {
                is_one_bit: false, ..
            }
            | BadPointers { .. }
            | ForeignBlocks { .. }
            | BadSymlink { .. }
            | WrongSize { .. }
            | SharedBlocks { .. } => Loss::Contents,
            Unattached { .. } => Loss::Name,
            _ => return None,
        })
    }
}
