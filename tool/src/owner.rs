//! `rext3 owner`: what a block holds, and whose it is. It reads the volume as it is, unrepaired.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, BufWriter, Write};

use ffsck::Check;
use rext3_device::Escaped;
use rext3_format::{BlockNr, BlockRange, Flavour, GroupNr, InodeNr, TagKind};
use serde::Serialize;

use crate::reader::blocks::Claim;
use crate::reader::{Order, Reader, Source, Step, Walk};
use crate::{Error, output};

const SECTOR_SHIFT: u32 = 9;
/// In use by the bitmap, or hidden by damage, and no file's as far as can be seen.
const UNKNOWN: &str = "unknown";

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// The numbers are of 512-byte sectors, counted from the start of DEVICE
    #[arg(long)]
    sectors: bool,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    source: Source,
    /// Blocks of the volume
    #[arg(required = true, value_name = "BLOCK")]
    numbers: Vec<u64>,
}

/// The field names are the keys of the JSON.
#[derive(Clone, Debug, Serialize)]
struct Answer {
    block: u64,
    sector: Option<u64>,
    holds: &'static str,
    files: Vec<Holder>,
}

#[derive(Clone, Debug, Serialize)]
struct Holder {
    inode: u32,
    /// The first byte of the file that the block is or covers.
    offset: Option<u64>,
    paths: Vec<String>,
}

impl Holder {
    fn new(inode: InodeNr, offset: Option<u64>) -> Self {
        Self {
            inode: inode.0,
            offset,
            paths: Vec::new(),
        }
    }
}

/// What each block holds, and for whom.
type Uses = BTreeMap<BlockNr, (&'static str, Vec<Holder>)>;

pub(crate) fn run(arguments: &Arguments) -> Result<(), Error> {
    arguments.source.read(Check::Never, |reader| {
        let geometry = reader.geometry();
        let shift = if arguments.sectors {
            geometry.block_shift() - SECTOR_SHIFT
        } else {
            0
        };
        let inside = |number: u64| {
            let block = Some(BlockNr(number >> shift));
            block.filter(|block| *block < geometry.blocks().end)
        };
        let blocks = arguments
            .numbers
            .iter()
            .filter_map(|number| inside(*number));
        let mut uses: Uses = blocks
            .map(|block| (block, by_place(reader, block)))
            .collect();
        let fault = reader.claims(&mut |claim| note_claim(reader, &mut uses, claim));
        name_files(reader, &mut uses);

        let answers = arguments.numbers.iter().map(|number| {
            let (holds, files) =
                inside(*number).map_or(("outside", Vec::new()), |block| uses[&block].clone());
            Answer {
                block: number >> shift,
                sector: arguments.sectors.then_some(*number),
                holds,
                files,
            }
        });
        let (answers, out): (Vec<Answer>, _) =
            (answers.collect(), &mut BufWriter::new(io::stdout().lock()));
        if arguments.json {
            output::json(out, &answers)?;
        } else {
            answers.iter().try_for_each(|answer| answer.write(out))?;
        }
        out.flush()?;
        match fault {
            Some(fault) if answers.iter().any(|answer| answer.holds == UNKNOWN) => {
                Err(reader.unsound(fault))
            }
            _ => Ok(()),
        }
    })
}

/// What can be said of `block` without looking at any file.
fn by_place(reader: &Reader, block: BlockNr) -> (&'static str, Vec<Holder>) {
    let geometry = reader.geometry();
    let own = geometry.group_of(block);
    // With `flex_bg`, a group's tables may lie anywhere.
    for group in geometry.groups() {
        let tables = reader.volume.tables(group);
        if block == tables.block_bitmap {
            return ("block-bitmap", Vec::new());
        } else if block == tables.inode_bitmap {
            return ("inode-bitmap", Vec::new());
        } else if BlockRange::at(tables.inode_table, u64::from(geometry.inode_table_blocks()))
            .contains(block)
        {
            return (
                "inodes",
                inodes_in(
                    reader,
                    group,
                    rext3_format::to_u32(block.since(tables.inode_table)),
                ),
            );
        }
    }
    let is_fixed = geometry
        .fixed_blocks(own)
        .any(|fixed| fixed.contains(block));
    let is_backup = || geometry.backup_superblocks().any(|backup| backup == block);
    let holds = if block <= geometry.superblock_place().0 || (is_fixed && is_backup()) {
        "superblock"
    } else if geometry.descriptor_blocks().contains(block)
        || (is_fixed && geometry.flavour() == Flavour::Plain)
    {
        "descriptors"
    } else if is_fixed {
        "reserved"
    } else if reader.volume.bad_blocks().any(|bad| bad.contains(block)) {
        "bad"
    } else if let Ok(0) = reader.used_in(own, BlockRange::at(block, 1)) {
        "free"
    } else {
        UNKNOWN
    };
    (holds, Vec::new())
}

/// The files whose inodes lie in this block of a group's table.
fn inodes_in(reader: &Reader, group: GroupNr, table_block: u32) -> Vec<Holder> {
    let is_there = |inode: &InodeNr| {
        let place = reader.geometry().inode_place(*inode);
        place.is_some_and(|place| place.table_block == table_block)
    };
    let files = reader
        .volume
        .files_in(group)
        .unwrap_or_default()
        .into_iter();
    files
        .filter(is_there)
        .map(|inode| Holder::new(inode, None))
        .collect()
}

fn note_claim(reader: &Reader, uses: &mut Uses, claim: Claim) {
    for (block, (holds, files)) in uses.range_mut(claim.blocks.start..claim.blocks.end) {
        if matches!(*holds, "free" | UNKNOWN) {
            *holds = match claim.kind {
                None if Some(claim.inode) == reader.volume.journal() => "journal",
                None => "data",
                Some(TagKind::Indirect | TagKind::Extent) => "indirect",
                Some(TagKind::Directory) => "directory",
                Some(TagKind::Xattr) => "attribute",
                Some(TagKind::Symlink) => "symlink",
            };
        }
        let position = claim
            .first
            .map(|first| first.plus(block.since(claim.blocks.start)));
        let offset = position.map(|position| position.0 << reader.geometry().block_shift());
        // A damaged map can name one block over and over.
        if files.last().is_none_or(|last| last.inode != claim.inode.0) {
            files.push(Holder::new(claim.inode, offset));
        }
    }
}

/// Gives each holder the paths that can be found.
fn name_files(reader: &Reader, uses: &mut Uses) {
    let holders = uses.values().flat_map(|(_, files)| files);
    let mut paths: HashMap<u32, Vec<String>> =
        holders.map(|file| (file.inode, Vec::new())).collect();
    let root = reader
        .node(InodeNr::ROOT)
        .ok()
        .filter(|root| root.is_directory() && !paths.is_empty());
    let mut note = |inode: InodeNr, path: &[u8]| {
        paths
            .entry(inode.0)
            .and_modify(|paths| paths.push(Escaped(path).to_string()));
    };
    note(InodeNr::ROOT, b"/");
    if let Some(root) = root {
        let mut walk = Walk::new(reader, root, b"/", Order::Inode);
        while let Some(step) = walk.step() {
            match step {
                Step::Entry(node) => {
                    note(node.number, walk.path());
                    if node.is_directory() {
                        walk.enter(node);
                    }
                }
                Step::Broken(inode, _) => note(inode, walk.path()),
                Step::Leave(..) => {}
            }
        }
    }
    for file in uses.values_mut().flat_map(|(_, files)| files) {
        file.paths.clone_from(&paths[&file.inode]);
        file.paths.sort();
    }
}

impl Answer {
    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        if let Some(sector) = self.sector {
            write!(out, "sector {sector}, ")?;
        }
        writeln!(out, "block {}: {}", self.block, self.holds)?;
        for Holder {
            inode,
            offset,
            paths,
        } in &self.files
        {
            let place = offset
                .map(|offset| format!(", from byte {offset}"))
                .unwrap_or_default();
            if paths.is_empty() {
                writeln!(out, "    inode {inode}{place}")?;
            }
            for path in paths {
                writeln!(out, "    inode {inode}{place}: {path}")?;
            }
        }
        Ok(())
    }
}
