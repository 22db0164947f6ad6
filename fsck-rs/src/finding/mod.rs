//! Every fault that the checker knows, as plain data. Rules report these; they neither print nor
//! repair. [`policy`] says when each is dealt with and at what risk, and [`wording`] how it reads.

mod policy;
mod unfixed;
mod wording;

pub(crate) use policy::{Preen, Stage};
pub(crate) use unfixed::Unfixed;
pub use wording::KINDS;

use rext3_format::ext4::quota::Kind;
use rext3_format::{BlockNr, FileBlock, FileType, GroupNr, InodeNr};

use crate::volume::{Role, Table};

/// Where a replacement for the primary superblock comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Origin {
    Backup(BlockNr),
    /// A backup that nothing proves to be this volume's.
    DoubtfulBackup(BlockNr),
    /// The primary, with the bit that its checksum points to put right.
    OneBit,
    /// The primary, with values that agree with each other and lead to a root directory.
    Deduced,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum SuperblockField {
    Revision,
    ReservedBlocks,
    ReservedDescriptors,
    ExtraInodeSize,
    DefaultHash,
    Journal,
    /// `resize_inode` beside `meta_bg`, which leaves it nothing to hold.
    ResizeInode,
    DescriptorSize,
    GroupsPerFlex,
    /// `metadata_csum` beside `uninit_bg`, or its seed without it.
    Checksums,
    Quota,
    OrphanFile,
    Mmp,
    Encoding,
    /// `inline_data` with inodes that have no room for it, or `64bit` without extents.
    Features,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Feature {
    LargeFile,
    Attributes,
    BadBlocks,
    Extents,
    InlineData,
    Encrypt,
    ValueInodes,
    Verity,
}

/// What a block of metadata belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Holder {
    Superblock,
    Descriptors,
    Table(Table),
    File(InodeNr),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum InodeField {
    DeletionTime,
    Flags,
    ExtraSize,
    Unused,
    Attributes,
}

/// What an entry that must go names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Target {
    Deleted,
    Destroyed,
    OutOfRange,
    /// An inode that holds the value of an xattr.
    Value,
    /// A file of another type, whose links are all accounted for.
    OtherFile,
    /// A file that lacks the directory's encryption policy.
    OtherPolicy,
}

/// A directory entry.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct DirentRef {
    pub(crate) directory: InodeNr,
    pub(crate) name: Vec<u8>,
    pub(crate) inode: InodeNr,
}

/// A group's free blocks, free inodes, directories, and free blocks in the region.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct GroupCounts {
    pub(crate) free_blocks: u16,
    pub(crate) free_inodes: u16,
    pub(crate) directories: u16,
    pub(crate) free_region_blocks: u16,
}

/// One inconsistency.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Finding {
    RepairInterrupted,
    SuperblockDamaged {
        defect: String,
        source: Origin,
    },
    SuperblockField(SuperblockField),
    FeatureMissing(Feature),
    DescriptorDamaged {
        group: GroupNr,
    },
    TableMisplaced {
        group: GroupNr,
        table: Table,
        stored: BlockNr,
        right: BlockNr,
        /// Whether a backup of the descriptors and the table's own contents both say so.
        is_proven: bool,
    },
    HighWaterTooLow {
        group: GroupNr,
        stored: u32,
        right: u32,
    },
    JournalIncomplete {
        /// Committed transactions behind the damage that will not be replayed.
        abandoned: u32,
    },
    /// The journal has transactions, but the superblock does not ask for a replay.
    JournalUnexpected,
    JournalUnreplayable {
        defect: String,
    },
    JournalDamaged {
        defect: String,
    },
    OrphanListBroken {
        at: InodeNr,
    },
    ResizeInodeDamaged,
    TableOnBadBlock {
        group: GroupNr,
        table: Table,
    },
    BadBlockListWrong,
    Unreadable {
        block: BlockNr,
        holder: Holder,
    },
    /// A write to it has failed in this run.
    Unwritable {
        block: BlockNr,
    },
    /// `block` is where the copy of the superblock, and of any descriptors, starts.
    BackupDamaged {
        block: BlockNr,
    },

    InodeChecksum {
        inode: InodeNr,
        is_one_bit: bool,
    },
    InodeDestroyed {
        inode: InodeNr,
        was_in_use: bool,
    },
    ReservedInode {
        inode: InodeNr,
    },
    WrongType {
        inode: InodeNr,
        mode: u16,
        evident: FileType,
    },
    InodeField {
        inode: InodeNr,
        field: InodeField,
    },
    NamedWithoutLinks {
        inode: InodeNr,
    },
    HalfDeleted {
        inode: InodeNr,
    },
    BlockChecksum {
        inode: InodeNr,
        block: BlockNr,
        role: Role,
        is_one_bit: bool,
    },

    LostInode {
        inode: InodeNr,
        generation: u32,
        file_type: FileType,
    },
    /// `count` pointers are out of range or lead into the volume's own tables; this is the first.
    BadPointers {
        inode: InodeNr,
        count: u64,
        at: FileBlock,
        target: BlockNr,
    },
    /// `count` pointers lead to blocks that are not what they should be; this is the first.
    ForeignBlocks {
        inode: InodeNr,
        count: u64,
        at: FileBlock,
        target: BlockNr,
    },
    BadAttributeBlock {
        inode: InodeNr,
        block: BlockNr,
    },
    BadSymlink {
        inode: InodeNr,
    },
    BadExtentTree {
        inode: InodeNr,
    },
    OverlappingExtents {
        inode: InodeNr,
        at: FileBlock,
    },
    BadInlineData {
        inode: InodeNr,
    },
    MissingTail {
        inode: InodeNr,
    },
    /// `counted` xattrs have its contents as their value, and it does not say just that.
    ValueReferences {
        inode: InodeNr,
        counted: u64,
    },
    OrphanFileDamaged,
    MmpDamaged,
    /// `wrong` ids have a use that the file does not give.
    QuotaWrong {
        kind: Kind,
        is_damaged: bool,
        wrong: u64,
    },
    WrongBlockCount {
        inode: InodeNr,
        stored: u64,
        counted: u64,
    },
    WrongSize {
        inode: InodeNr,
        stored: u64,
        contents_end: u64,
    },
    /// `with` has a few of the other claimants; [`InodeNr::NONE`] is the volume itself.
    SharedBlocks {
        inode: InodeNr,
        count: u64,
        first: BlockNr,
        with: Vec<InodeNr>,
        /// Whether the only other claimant is the bad-block list, and the blocks can still be read.
        is_lossless: bool,
    },

    BrokenEntries {
        inode: InodeNr,
        at: FileBlock,
        offset: usize,
    },
    BadDots {
        inode: InodeNr,
    },
    DirectoryHoles {
        inode: InodeNr,
    },
    BadIndex {
        inode: InodeNr,
    },
    DanglingEntry {
        entry: DirentRef,
        target: Target,
    },
    BadName {
        entry: DirentRef,
    },
    WrongEntryType {
        entry: DirentRef,
        stored: u8,
        right: u8,
    },
    DuplicateName {
        entry: DirentRef,
        is_same_file: bool,
    },

    ExtraDirectoryLink {
        entry: DirentRef,
    },
    DirectoryCycle {
        entry: DirentRef,
    },
    RootMissing,
    /// `is_taken` if something other than a directory has the name.
    LostFoundMissing {
        is_taken: bool,
    },
    /// Without a `home`, it goes to lost+found.
    Unattached {
        inode: InodeNr,
        home: Option<InodeNr>,
    },
    WrongParent {
        inode: InodeNr,
        stored: InodeNr,
        right: InodeNr,
    },

    WrongLinkCount {
        inode: InodeNr,
        stored: u16,
        counted: u64,
    },
    AttributeReferences {
        block: BlockNr,
        stored: u32,
        counted: u32,
    },
    BitmapDamaged {
        group: GroupNr,
        table: Table,
    },
    MarkedFree {
        group: GroupNr,
        table: Table,
        count: u64,
        first: u64,
    },
    MarkedUsed {
        group: GroupNr,
        table: Table,
        count: u64,
        first: u64,
    },
    WrongGroupCounts {
        group: GroupNr,
        stored: GroupCounts,
        counted: GroupCounts,
    },
}

impl Finding {
    /// The entry that it is about.
    pub(crate) fn entry(&self) -> Option<&DirentRef> {
        match self {
            Self::DanglingEntry { entry, .. }
            | Self::BadName { entry }
            | Self::WrongEntryType { entry, .. }
            | Self::DuplicateName { entry, .. }
            | Self::ExtraDirectoryLink { entry }
            | Self::DirectoryCycle { entry } => Some(entry),
            _ => None,
        }
    }

    /// The inode that its repair changes: for an entry, the directory.
    pub(crate) fn subject(&self) -> Option<InodeNr> {
        match self {
            Self::InodeChecksum { inode, .. }
            | Self::InodeDestroyed { inode, .. }
            | Self::ReservedInode { inode }
            | Self::WrongType { inode, .. }
            | Self::InodeField { inode, .. }
            | Self::NamedWithoutLinks { inode }
            | Self::HalfDeleted { inode }
            | Self::BlockChecksum { inode, .. }
            | Self::LostInode { inode, .. }
            | Self::BadPointers { inode, .. }
            | Self::ForeignBlocks { inode, .. }
            | Self::BadAttributeBlock { inode, .. }
            | Self::BadSymlink { inode }
            | Self::BadExtentTree { inode }
            | Self::OverlappingExtents { inode, .. }
            | Self::BadInlineData { inode }
            | Self::MissingTail { inode }
            | Self::ValueReferences { inode, .. }
            | Self::WrongBlockCount { inode, .. }
            | Self::WrongSize { inode, .. }
            | Self::SharedBlocks { inode, .. }
            | Self::BrokenEntries { inode, .. }
            | Self::BadDots { inode }
            | Self::DirectoryHoles { inode }
            | Self::BadIndex { inode }
            | Self::Unattached { inode, .. }
            | Self::WrongParent { inode, .. }
            | Self::WrongLinkCount { inode, .. } => Some(*inode),
            Self::Unreadable {
                holder: Holder::File(inode),
                ..
            } => Some(*inode),
            Self::BadBlockListWrong => Some(InodeNr::BAD_BLOCKS),
            _ => self.entry().map(|entry| entry.directory),
        }
    }

    /// The other files that its wording names.
    pub(crate) fn others(&self) -> &[InodeNr] {
        match self {
            Self::SharedBlocks { with, .. } => with,
            Self::Unattached { home, .. } => home.as_slice(),
            Self::WrongParent { right, .. } => std::slice::from_ref(right),
            Self::ExtraDirectoryLink { entry } => std::slice::from_ref(&entry.inode),
            _ => &[],
        }
    }
}
