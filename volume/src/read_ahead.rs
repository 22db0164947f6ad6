//! Which metadata blocks are worth reading along with one that is needed.

use rext3_format::{BlockNr, BlockRange};

use crate::{groups, Kind, Store};

/// A disk reads this much in a fraction of the time of a seek.
const WINDOW_BYTES: u32 = 128 << 10;

/// The blocks around `block` that hold metadata of the same `kind`: its neighbours in the indirect
/// region, or in the written part of its inode table. It is empty for a block that lies elsewhere.
///
/// Files that were made together have their metadata side by side, so one seek serves them all.
pub fn read_ahead(store: &impl Store, block: BlockNr, kind: Kind) -> BlockRange {
    let geometry = store.geometry();
    let zone = geometry.zone_of(geometry.group_of(block));
    let area = match kind {
        Kind::Tagged => Some(zone.region),
        Kind::Records => zone
            .groups()
            .filter_map(|group| groups::state(store, group).ok())
            .map(|state| state.written_table())
            .find(|table| table.contains(block)),
        Kind::BlockBitmap(_) | Kind::InodeBitmap(_) => None,
    };
    let Some(area) = area.filter(|area| area.contains(block)) else {
        return BlockRange::default();
    };
    let len = u64::from(WINDOW_BYTES >> geometry.block_shift());
    let skipped = block.since(area.start) & !len.saturating_sub(1);
    BlockRange::at(area.start.plus(skipped), len).intersect(area)
}
