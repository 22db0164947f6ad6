//! The `mkfs-rext3` library.

use std::fmt::{Debug, Display};
use std::fs::Metadata;
use std::io;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use mkfs_rext3::{
    BlockIo, Error, Inodes, Layout, LayoutError, Options, Percent, Report, Size, SyntaxError, Tree,
    Warning,
};
use uuid::Uuid;

use crate::{Auto, Data, Shared};

/// The functions and structs.
const _: fn() = || {
    type Format = fn(&dyn BlockIo, &Layout, Option<&Tree>) -> Result<Report, Error>;
    let _: Format = mkfs_rext3::format;

    implements!(Layout, Tree => Auto + Clone + Debug + 'static);
    let _: fn(u64, &Options) -> Result<Layout, LayoutError> = Layout::new;
    let _: fn(&Layout) -> Uuid = Layout::uuid;
    let _: [fn(&Layout) -> u32; 2] = [Layout::journal_blocks, Layout::reserved_blocks];
    let _: [fn(&Layout) -> u64; 2] = [Layout::free_blocks, Layout::free_inodes];
    let _: fn(&Path, &Layout, Option<&Metadata>) -> Result<Tree, Error> = Tree::survey;
    let _: fn(&mut Tree, &Metadata) = Tree::leave_out;

    implements!(Report => Auto + Debug + 'static);
    has_fields!(Report { free_blocks: u32, free_inodes: u32, warnings: Vec<Warning> });

    implements!(Size, Percent => Data + Copy + Ord + Display);
    let _: fn(u64) -> Size = Size;
    let _: fn(&str, u64) -> Result<Size, SyntaxError> = Size::parse;
    let _: fn(u8) -> Percent = Percent::whole;
    let _: fn(Percent, u32) -> u32 = Percent::of;
    implements!(Percent => FromStr<Err = SyntaxError>);
    implements!(SyntaxError => Data + Copy + Eq + std::error::Error);

    implements!(Inodes => Data + Copy + Eq + Default);
    let _: fn(Size) -> Inodes = Inodes::OnePer;
    let _: fn(u64) -> Inodes = Inodes::AtLeast;
};

/// The errors and warnings.
const _: fn() = || {
    implements!(Error => std::error::Error + From<io::Error> + Shared + 'static);
    let _ = |needed: Size, has: Size| Error::DeviceTooSmall { needed, has };
    let _: fn(io::Error) -> Error = Error::Device;
    let _ = |path: PathBuf, cause: io::Error| Error::Source { path, cause };
    let _ = |needed: u64, free: u64| Error::TooManyFiles { needed, free };
    let _ = |needed: Size, free: Size| Error::TreeTooBig { needed, free };
    let _ = |path: PathBuf, most: Size| Error::FileTooBig { path, most };
    let _: [fn(PathBuf) -> Error; 4] = [
        Error::Full,
        Error::TooLong,
        Error::TooManyLinks,
        Error::LostAndFound,
    ];

    implements!(LayoutError => Data + Eq + std::error::Error);
    let _: [fn(Size) -> LayoutError; 2] = [LayoutError::Size, LayoutError::BytesPerInode];
    let _: fn(usize) -> LayoutError = LayoutError::Label;
    let _: fn(Percent) -> LayoutError = LayoutError::Reserved;
    let _: [fn(u32) -> LayoutError; 2] = [LayoutError::BlocksPerGroup, LayoutError::GroupsPerZone];
    let _ = |asked: Size, most: Size| LayoutError::Journal { asked, most };
    let _: fn(u64) -> LayoutError = LayoutError::TooManyInodes;
    let _: LayoutError = LayoutError::ZoneTooSmall;

    implements!(Warning => Data + Eq + Display);
    let _: [fn(PathBuf) -> Warning; 3] = [Warning::IsImage, Warning::Vanished, Warning::Changed];
    let _ = |first: PathBuf, files: u64| Warning::Attributes { first, files };
};

#[test]
fn options_can_be_written_as_a_literal_and_keep_their_defaults() {
    const RESERVED: Percent = Percent::whole(5);
    implements!(Options => Data + Eq);
    let options = Options {
        label: Vec::<u8>::new(),
        uuid: None::<Uuid>,
        inodes: Inodes::Automatic,
        reserved: RESERVED,
        journal: None::<Size>,
        blocks_per_group: None::<u32>,
        groups_per_zone: 16u32,
        region: Percent::whole(4),
        ..Options::default()
    };
    assert_eq!(options, Options::default());
}

#[test]
fn the_limits_keep_their_values() {
    const LIMITS: [Size; 2] = [Layout::MIN_SIZE, Layout::MAX_SIZE];
    assert_eq!(LIMITS.map(|Size(bytes)| bytes), [16 << 20, 16 << 40]);
}
