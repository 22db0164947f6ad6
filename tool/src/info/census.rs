//! Counts the blocks in use, by what they hold and whether they lie in a region.

use rext3_format::TagKind;
use serde::Serialize;

use crate::reader::{Fault, Reader};

/// A count of blocks, by whether they lie in an indirect region.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct Split {
    pub(super) inside: u64,
    pub(super) outside: u64,
}

/// Where each kind of block lies.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct Placement {
    pub(super) indirect: Split,
    pub(super) directory: Split,
    pub(super) attribute: Split,
    pub(super) symlink: Split,
    /// The four above together.
    pub(super) metadata: Split,
    /// The contents of regular files and of the journal.
    pub(super) data: Split,
}

/// How full the regions are, by the bitmaps.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct Regions {
    pub(super) blocks: u64,
    pub(super) used: u64,
    /// How many regions have no free block.
    pub(super) full: u32,
}

/// What is free, by the descriptors. The superblock's totals lag while a volume is mounted.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Free {
    pub(super) blocks: u64,
    pub(super) inodes: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Census {
    pub(super) free: Free,
    pub(super) regions: Regions,
    pub(super) placement: Placement,
    pub(super) journal_blocks: u64,
}

pub(super) fn take(reader: &Reader) -> Result<Census, Fault> {
    let geometry = reader.geometry();
    let mut regions = Regions::default();
    for zone in geometry.zones() {
        let used = zone
            .groups()
            .map(|group| reader.used_in(group, zone.region));
        let used = used.sum::<Result<u64, Fault>>()?;
        regions.blocks += zone.region.len();
        regions.used += used;
        regions.full += u32::from(used > 0 && used == zone.region.len());
    }
    let mut placement = Placement::default();
    let fault = reader.distinct_claims(&mut |claim| {
        let zone = geometry.zone_of(geometry.group_of(claim.blocks.start));
        let inside = claim.blocks.intersect(zone.region).len();
        let add = |split: &mut Split| {
            split.inside += inside;
            split.outside += claim.blocks.len() - inside;
        };
        add(match claim.kind {
            Some(TagKind::Indirect | TagKind::Extent) => &mut placement.indirect,
            Some(TagKind::Directory) => &mut placement.directory,
            Some(TagKind::Xattr) => &mut placement.attribute,
            Some(TagKind::Symlink) => &mut placement.symlink,
            None => &mut placement.data,
        });
        if claim.kind.is_some() {
            add(&mut placement.metadata);
        }
    });
    fault.map_or(Ok(()), Err)?;
    let journal_size = match reader.volume.journal() {
        None => 0,
        Some(journal) => reader.node(journal)?.inode.i_size(),
    };
    let (blocks, inodes) = reader.volume.free();
    Ok(Census {
        free: Free { blocks, inodes },
        regions,
        placement,
        journal_blocks: journal_size >> geometry.block_shift(),
    })
}
