//! How each finding reads: its stable name, the fault, and the repair.

use rext3_format::ext4::quota::Kind;
use rext3_format::{BlockNr, FileType, InodeNr};

use super::{Feature, Finding, GroupCounts, Holder, InodeField, Origin, SuperblockField, Target};
use crate::Sharing;
use crate::volume::Table;

macro_rules! kinds {
    ($($variant:ident $name:literal,)*) => {
        /// The name of every kind of finding, as in [`crate::Record::kind`].
        pub const KINDS: &[&str] = &[$($name),*];

        impl Finding {
            pub(crate) fn kind(&self) -> &'static str {
                match self {
                    $(Self::$variant { .. } => $name,)*
                }
            }
        }
    };
}

kinds! {
    RepairInterrupted "repair-interrupted",
    SuperblockDamaged "superblock-damaged",
    SuperblockField "superblock-field",
    FeatureMissing "feature-missing",
    DescriptorDamaged "descriptor-damaged",
    TableMisplaced "table-misplaced",
    HighWaterTooLow "high-water-too-low",
    JournalIncomplete "journal-incomplete",
    JournalUnexpected "journal-unexpected",
    JournalUnreplayable "journal-unreplayable",
    JournalDamaged "journal-damaged",
    OrphanListBroken "orphan-list-broken",
    ResizeInodeDamaged "resize-inode-damaged",
    TableOnBadBlock "table-on-bad-block",
    BadBlockListWrong "bad-block-list-wrong",
    Unreadable "unreadable",
    InodeChecksum "inode-checksum",
    InodeDestroyed "inode-destroyed",
    ReservedInode "reserved-inode",
    WrongType "wrong-type",
    InodeField "inode-field",
    NamedWithoutLinks "named-without-links",
    HalfDeleted "half-deleted",
    BlockChecksum "block-checksum",
    LostInode "lost-inode",
    BadPointers "bad-pointers",
    ForeignBlocks "foreign-blocks",
    BadAttributeBlock "bad-attribute-block",
    BadSymlink "bad-symlink",
    WrongBlockCount "wrong-block-count",
    WrongSize "wrong-size",
    SharedBlocks "shared-blocks",
    BrokenEntries "broken-entries",
    BadDots "bad-dots",
    DirectoryHoles "directory-holes",
    BadIndex "bad-index",
    DanglingEntry "dangling-entry",
    BadName "bad-name",
    WrongEntryType "wrong-entry-type",
    DuplicateName "duplicate-name",
    ExtraDirectoryLink "extra-directory-link",
    DirectoryCycle "directory-cycle",
    RootMissing "root-missing",
    LostFoundMissing "lost-found-missing",
    Unattached "unattached",
    WrongParent "wrong-parent",
    WrongLinkCount "wrong-link-count",
    AttributeReferences "attribute-references",
    BitmapDamaged "bitmap-damaged",
    MarkedFree "marked-free",
    MarkedUsed "marked-used",
    WrongGroupCounts "wrong-group-counts",
    Unwritable "unwritable",
    BackupDamaged "backup-damaged",
    BadExtentTree "bad-extent-tree",
    OverlappingExtents "overlapping-extents",
    BadInlineData "bad-inline-data",
    MissingTail "missing-tail",
    ValueReferences "value-references",
    OrphanFileDamaged "orphan-file-damaged",
    MmpDamaged "mmp-damaged",
    QuotaWrong "quota-wrong",
}

fn table_name(table: Table) -> &'static str {
    match table {
        Table::BlockBitmap => "block bitmap",
        Table::InodeBitmap => "inode bitmap",
        Table::Inodes => "inode table",
    }
}

fn quota_name(kind: Kind) -> &'static str {
    match kind {
        Kind::User => "user",
        Kind::Group => "group",
        Kind::Project => "project",
    }
}

fn type_name(file_type: FileType) -> &'static str {
    match file_type {
        FileType::Regular => "regular file",
        FileType::Directory => "directory",
        FileType::CharDevice => "character device",
        FileType::BlockDevice => "block device",
        FileType::Fifo => "pipe",
        FileType::Socket => "socket",
        FileType::Symlink => "symlink",
    }
}

fn and_more(count: u64) -> String {
    if count > 1 {
        format!(" (and {} more)", count - 1)
    } else {
        String::new()
    }
}

fn bit_name(table: Table, first: u64, count: u64) -> String {
    let noun = if table == Table::BlockBitmap {
        "block"
    } else {
        "inode"
    };
    format!("{noun} {first}{}", and_more(count))
}

fn count_differences(stored: GroupCounts, counted: GroupCounts) -> String {
    let fields = [
        ("free blocks", stored.free_blocks, counted.free_blocks),
        ("free inodes", stored.free_inodes, counted.free_inodes),
        ("directories", stored.directories, counted.directories),
        (
            "free region blocks",
            stored.free_region_blocks,
            counted.free_region_blocks,
        ),
    ];
    let wrong = fields
        .into_iter()
        .filter(|(_, stored, counted)| stored != counted);
    wrong
        .map(|(name, stored, counted)| format!("{stored} {name}, but has {counted}"))
        .collect::<Vec<_>>()
        .join("; ")
}

impl Finding {
    /// The fault and the repair. The file that it is about goes unnamed; `name` names the others.
    pub(crate) fn wording(
        &self,
        sharing: Sharing,
        name: &dyn Fn(InodeNr) -> String,
    ) -> (String, String) {
        macro_rules! say {
            ($problem:literal $(, $argument:expr)* => $repair:expr) => {
                (format!($problem $(, $argument)*), $repair.to_string())
            };
        }
        const ONE_BIT: &str = "flip back the one bit that the checksum points to";
        const REMOVE: &str = "remove the entry";
        const REWRITE: &str = "rewrite the directory with every entry that can be saved";
        const KEEP_SOUND: &str = "keep the attributes that are sound";
        const REBUILD_MAP: &str = "rebuild the block map from what can be trusted";
        match self {
            Self::RepairInterrupted => {
                say!("an earlier repair was cut off" => "finish it from its log")
            }
            Self::SuperblockDamaged { defect, source } => say!("{defect}" => match source {
                Origin::Backup(block) => format!("restore the superblock from the backup at block {block}"),
                Origin::DoubtfulBackup(block) => format!("restore the superblock from the backup at block {block}, which may be another volume's"),
                Origin::OneBit => ONE_BIT.into(),
                Origin::Deduced => "no backup fits, so deduce the values from the rest of the volume".into(),
            }),
            Self::SuperblockField(field) => match field {
                SuperblockField::Revision => {
                    say!("the superblock has features, but is of revision 0" => "make it revision 1")
                }
                SuperblockField::ReservedBlocks => {
                    say!("the superblock reserves too many blocks" => "reserve 5%")
                }
                SuperblockField::ReservedDescriptors => {
                    say!("the superblock reserves descriptor blocks that cannot be used" => "reserve none")
                }
                SuperblockField::ExtraInodeSize => {
                    say!("the superblock's extra inode size is impossible" => "reset it")
                }
                SuperblockField::ResizeInode => {
                    say!("the superblock has both resize_inode and meta_bg" => "do without the resize inode")
                }
                SuperblockField::DescriptorSize => {
                    say!("the superblock's descriptor size is impossible" => "reset it")
                }
                SuperblockField::GroupsPerFlex => {
                    say!("the superblock's size of a flex group is impossible" => "reset it")
                }
                SuperblockField::Checksums => {
                    say!("the superblock's checksum features contradict each other" => "keep the one that is in use")
                }
                SuperblockField::Quota => {
                    say!("the superblock names a quota file that cannot be one" => "forget it")
                }
                SuperblockField::OrphanFile => {
                    say!("the superblock's orphan file fields contradict each other" => "do without an orphan file")
                }
                SuperblockField::Mmp => {
                    say!("the block of multiple mount protection is out of range" => "do without the protection")
                }
                SuperblockField::Encoding => {
                    say!("the superblock has casefold, but no encoding" => "clear the feature")
                }
                SuperblockField::Features => {
                    say!("the superblock has features that cannot go together" => "make them agree")
                }
                SuperblockField::DefaultHash => {
                    say!("the superblock's directory hash is unknown" => "use half MD4")
                }
                SuperblockField::Journal => {
                    say!("the superblock's journal fields contradict each other" => "make them agree")
                }
            },
            Self::FeatureMissing(Feature::LargeFile) => {
                say!("there are files of 2 GiB or more, but no large_file feature" => "set it")
            }
            Self::FeatureMissing(Feature::Attributes) => {
                say!("there are attribute blocks, but no ext_attr feature" => "set it")
            }
            Self::FeatureMissing(Feature::Extents) => {
                say!("there are extent trees, but no extent feature" => "set it")
            }
            Self::FeatureMissing(Feature::InlineData) => {
                say!("there are inline files, but no inline_data feature" => "set it")
            }
            Self::FeatureMissing(Feature::Encrypt) => {
                say!("there are encrypted files, but no encrypt feature" => "set it")
            }
            Self::FeatureMissing(Feature::ValueInodes) => {
                say!("there are attribute values in inodes of their own, but no ea_inode feature" => "set it")
            }
            Self::FeatureMissing(Feature::Verity) => {
                say!("there are verity files, but no verity feature" => "set it")
            }
            Self::BadExtentTree { .. } => {
                say!("the extent tree has a wrong header or index" => "build it again from its extents")
            }
            Self::OverlappingExtents { at, .. } => {
                say!("the extent at file block {at} is out of order, or overlaps another" => REBUILD_MAP)
            }
            Self::BadInlineData { .. } => {
                say!("is inline, but has no system.data attribute" => "move what the inode holds to a block")
            }
            Self::MissingTail { .. } => {
                say!("a directory block has no room for its checksum" => REWRITE)
            }
            Self::ValueReferences { counted: 0, .. } => {
                say!("holds the value of an attribute that no file has" => "make it an ordinary file")
            }
            Self::ValueReferences { counted, .. } => {
                say!("holds the value of {counted} attributes, but does not say so" => "correct its count and flag")
            }
            Self::OrphanFileDamaged => {
                say!("the orphan file is damaged" => "empty it, or do without one")
            }
            Self::MmpDamaged => {
                say!("the block of multiple mount protection is damaged" => "write it again")
            }
            Self::QuotaWrong {
                kind,
                is_damaged: true,
                ..
            } => {
                say!("the {} quota file is damaged", quota_name(*kind) => "write it again, with the limits that can be read")
            }
            Self::QuotaWrong { kind, wrong, .. } => {
                say!("the {} quota file has the wrong use for {wrong} ids", quota_name(*kind) => "set it to what was counted")
            }
            Self::FeatureMissing(Feature::BadBlocks) => {
                say!("there is a bad-block list, but no bad_blocks feature" => "set it")
            }
            Self::DescriptorDamaged { group } => {
                say!("the descriptor of group {group} is damaged" => "rebuild it")
            }
            Self::TableMisplaced {
                group,
                table,
                stored,
                right,
                ..
            } => {
                say!("the {} of group {group} is not at block {stored}", table_name(*table) => format!("use block {right}"))
            }
            Self::HighWaterTooLow {
                group,
                stored,
                right,
            } => {
                say!("group {group} has inodes above its high-water mark of {stored} inodes" => format!("raise it to {right}"))
            }
            Self::JournalIncomplete {
                abandoned: abandoned @ 1..,
            } => {
                say!("a transaction in the journal is damaged, and {abandoned} that were committed lie behind it" => "replay those before it, give up the rest, and check the volume")
            }
            Self::JournalIncomplete { .. } => {
                say!("part of what the journal committed is damaged" => "replay the rest, and check the volume")
            }
            Self::JournalUnexpected => {
                say!("the journal is not empty, though the volume needs no recovery" => "replay it, over whatever was written since")
            }
            Self::JournalUnreplayable { defect } => {
                say!("the journal needs replaying, but {defect}" => "give up the changes in it")
            }
            Self::JournalDamaged { defect } => {
                say!("{defect}" => "make a new journal, or do without one if there is no room")
            }
            Self::OrphanListBroken { at } => {
                say!("the orphan list is broken at inode {at}" => "drop the rest of the list")
            }
            Self::ResizeInodeDamaged => {
                say!("the resize inode does not match the reserved descriptor blocks" => "rebuild it")
            }
            Self::TableOnBadBlock { group, table } => {
                say!("the {} of group {group} lies on a listed bad block", table_name(*table) => "move it, or if there is no room unlist the block")
            }
            Self::BadBlockListWrong => {
                say!("lists as bad a block that cannot be moved, and that reads well" => "unlist it")
            }
            Self::Unwritable { block } => {
                say!("block {block} will not take a write" => "list it as bad, and move what it holds")
            }
            Self::BackupDamaged { block } => {
                say!("the backup at block {block} is damaged" => "write it again")
            }
            Self::Unreadable {
                block,
                holder: Holder::Superblock,
            } => {
                say!("block {block} (superblock) cannot be read" => "rewrite it")
            }
            Self::Unreadable {
                block,
                holder: Holder::Descriptors,
            } => {
                say!("block {block} (group descriptors) cannot be read" => "work them out again, and rewrite it")
            }
            Self::Unreadable { block, holder } => {
                let what = if let Holder::Table(table) = holder {
                    table_name(*table)
                } else {
                    "metadata"
                };
                say!("block {block} ({what}) cannot be read" => "rewrite it, with zeros for the sectors that are lost")
            }
            Self::InodeChecksum { is_one_bit, .. } => {
                say!("the inode fails its checksum" => if *is_one_bit { ONE_BIT } else { "keep it, less any set-id bits and pointers to free blocks" })
            }
            Self::InodeDestroyed { .. } => say!("the inode is destroyed" => "clear it"),
            Self::ReservedInode { .. } => {
                say!("this reserved inode has fields that it should not" => "clear them")
            }
            Self::WrongType { mode, evident, .. } => {
                say!("has mode {mode:06o}, but is evidently a {}", type_name(*evident) => "correct its type")
            }
            Self::InodeField { field, .. } => match field {
                InodeField::DeletionTime => {
                    say!("is in use, but has a deletion time (dtime)" => "clear the time")
                }
                InodeField::Flags => say!("has flags that do not fit it" => "correct them"),
                InodeField::ExtraSize => say!("has an impossible i_extra_isize" => "reset it"),
                InodeField::Unused => say!("has values in unused fields" => "clear them"),
                InodeField::Attributes => {
                    say!("the attributes in the inode are damaged" => KEEP_SOUND)
                }
            },
            Self::NamedWithoutLinks { .. } => {
                say!("has a name, but a link count of 0" => "keep the file")
            }
            Self::HalfDeleted { .. } => {
                say!("has no links and no name, but is not marked deleted" => "finish deleting it")
            }
            Self::BlockChecksum {
                block, is_one_bit, ..
            } => {
                say!("block {block} fails its checksum" => if *is_one_bit { ONE_BIT } else { "keep what holds up in it" })
            }
            Self::LostInode { file_type, .. } => {
                say!("the inode is gone, but tagged blocks of this {} remain", type_name(*file_type) => match file_type {
                    FileType::Regular => "recover the part that its indirect blocks reach, for root alone",
                    _ => "rebuild it from them, owned by root",
                })
            }
            Self::BadPointers {
                count, at, target, ..
            } => {
                say!("the pointer at file block {at}{} leads to block {target}, which is out of bounds", and_more(*count) => REBUILD_MAP)
            }
            Self::ForeignBlocks {
                target: BlockNr::NONE,
                ..
            } => say!("the root of the extent tree is destroyed" => "make it an empty one"),
            Self::ForeignBlocks {
                count, at, target, ..
            } => {
                say!("the pointer at file block {at}{} leads to block {target}, which holds something else", and_more(*count) => REBUILD_MAP)
            }
            Self::BadAttributeBlock { block, .. } => {
                say!("attribute block {block} is damaged" => KEEP_SOUND)
            }
            Self::BadSymlink { .. } => {
                say!("the symlink's size and target disagree" => "keep the target if there is one, else delete it")
            }
            Self::WrongBlockCount {
                stored, counted, ..
            } => say!("i_blocks is {stored}, but should be {counted}" => "count again"),
            Self::WrongSize {
                stored,
                contents_end,
                ..
            } => {
                say!("i_size is {stored}, but its blocks end at byte {contents_end}" => "make them agree")
            }
            Self::SharedBlocks {
                count,
                first,
                is_lossless: true,
                ..
            } => {
                say!("lies on the bad block {first}{}", and_more(*count) => "move it")
            }
            Self::SharedBlocks {
                count, first, with, ..
            } => {
                let others: Vec<String> = with.iter().map(|other| name(*other)).collect();
                say!("shares block {first}{} with {}", and_more(*count), others.join(", ") => match sharing {
                    Sharing::Clone => "leave a tagged block to its owner, and give each file a copy of any other",
                    Sharing::Delete => "delete the file, unless it is a directory or tags show the owner",
                })
            }
            Self::BrokenEntries { at, offset, .. } => {
                say!("directory block {at} has a bad rec_len or name_len at byte {offset}" => REWRITE)
            }
            Self::BadDots { .. } => say!("'.' or '..' is missing or malformed" => REWRITE),
            Self::DirectoryHoles { .. } => say!("the directory has missing blocks" => REWRITE),
            Self::BadIndex { .. } => say!("the hash index is wrong" => "rebuild it"),
            Self::DanglingEntry { target, .. } => match target {
                Target::Deleted => say!("names a deleted file" => REMOVE),
                Target::Destroyed => say!("names an inode that has been lost" => REMOVE),
                Target::OutOfRange => say!("names an inode that no file can have" => REMOVE),
                Target::Value => say!("names the inode of an attribute's value" => REMOVE),
                Target::OtherPolicy => {
                    say!("names a file that lacks the directory's encryption policy" => REMOVE)
                }
                Target::OtherFile => {
                    say!("names a file of another type, whose links are all elsewhere" => REMOVE)
                }
            },
            Self::BadName { .. } => {
                say!("the name is empty, or has a slash or a zero byte" => "rename it")
            }
            Self::WrongEntryType { stored, right, .. } => {
                say!("the entry has type {stored}" => format!("set it to {right}"))
            }
            Self::DuplicateName {
                is_same_file: true, ..
            } => say!("the entry is there more than once" => "keep one"),
            Self::DuplicateName { .. } => {
                say!("another file has the same name" => "add ~ and a number to this one's")
            }
            Self::ExtraDirectoryLink { entry } => {
                say!("is a second link to the directory {}", name(entry.inode) => REMOVE)
            }
            Self::DirectoryCycle { .. } => say!("makes a directory its own ancestor" => REMOVE),
            Self::RootMissing => say!("there is no root directory" => "make one"),
            Self::LostFoundMissing { is_taken: false } => {
                say!("there is no /lost+found" => "make it")
            }
            Self::LostFoundMissing { .. } => {
                say!("/lost+found is not a directory, or is encrypted" => "make one, and move that file into it")
            }
            Self::Unattached { inode, home } => say!("is in no directory" => match home {
                Some(home) => format!("link it as #{inode} where it was, in {}", name(*home)),
                None => format!("link it as /lost+found/#{inode}"),
            }),
            Self::WrongParent { stored, right, .. } => {
                say!("gives its parent as inode {stored}" => format!("set it to {}", name(*right)))
            }
            Self::WrongLinkCount {
                stored, counted, ..
            } => say!("has a link count of {stored}" => format!("set it to {counted}")),
            Self::AttributeReferences {
                block,
                stored,
                counted,
            } => {
                say!("attribute block {block} counts {stored} users" => format!("set it to {counted}"))
            }
            Self::BitmapDamaged { group, table } => {
                say!("the {} of group {group} has a wrong checksum or padding", table_name(*table) => "rewrite it")
            }
            Self::MarkedFree {
                group,
                table,
                count,
                first,
            } => {
                say!("group {group}: {} is in use, but marked free", bit_name(*table, *first, *count) => "mark it used")
            }
            Self::MarkedUsed {
                group,
                table,
                count,
                first,
            } => {
                say!("group {group}: {} is unused, but marked used", bit_name(*table, *first, *count) => "mark it free")
            }
            Self::WrongGroupCounts {
                group,
                stored,
                counted,
            } => {
                say!("group {group} counts {}", count_differences(*stored, *counted) => "correct the counts")
            }
        }
    }
}
