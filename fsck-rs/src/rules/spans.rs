//! Bitmap snapshots: which part of the inode tables claimed blocks in which part of the volume.

use std::ops::Range;

use rext3_format::{BlockRange, GroupNr};

use crate::bitset::{BitSet, EVERYWHERE, bits};
use crate::volume::{Table, Volume};

/// A set of the 64 spans of a [`Division`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Spans(u64);

/// The written blocks of the inode tables, divided evenly into spans. So one span is a 64th of the
/// work, however few of the volume's groups are in use.
pub(crate) struct Division {
    /// For each group, how many such blocks the earlier groups have.
    before: Vec<u64>,
    blocks_per_span: u64,
}

impl Division {
    pub(crate) fn of(volume: &Volume) -> Self {
        let (mut before, mut total) = (Vec::new(), 0);
        for group in volume.geometry.groups() {
            before.push(total);
            total += volume.written(group, Table::Inodes).len();
        }
        Self {
            before,
            blocks_per_span: total / u64::from(u64::BITS) + 1,
        }
    }

    /// The span of block number `index` of the table of `group`.
    pub(crate) fn span(&self, group: GroupNr, index: u32) -> Spans {
        Spans(1 << ((self.before[group.0 as usize] + u64::from(index)) / self.blocks_per_span))
    }

    /// The pieces of `table`, the written inode table of `group`, that lie in `spans`.
    pub(crate) fn pieces(
        &self,
        group: GroupNr,
        table: BlockRange,
        spans: Spans,
    ) -> Vec<BlockRange> {
        let (mut pieces, mut rest) = (Vec::new(), table);
        while !rest.is_empty() {
            let index = table.index_of(rest.start);
            let into_span =
                (self.before[group.0 as usize] + u64::from(index)) % self.blocks_per_span;
            let piece;
            (piece, rest) = rest.split_at(self.blocks_per_span - into_span);
            pieces.extend((self.span(group, index).0 & spans.0 != 0).then_some(piece));
        }
        pieces
    }
}

/// Stretches whose spans are allocated together.
const PAGE: usize = 512;

/// The snapshots, as differences: for each stretch of the shadow bitmap, the spans whose inodes
/// changed it. They take one bit for every 64 blocks, in those parts of the volume that have files.
#[derive(Debug, Default)]
pub(crate) struct Snapshots(Vec<Option<Box<[Spans; PAGE]>>>);

impl Snapshots {
    const STRETCH_SHIFT: u32 = 12;

    fn stretches(blocks: Range<u64>) -> Range<usize> {
        (blocks.start >> Self::STRETCH_SHIFT) as usize
            ..((blocks.end - 1) >> Self::STRETCH_SHIFT) as usize + 1
    }

    #[inline]
    fn page_mut(&mut self, index: usize) -> &mut [Spans; PAGE] {
        if self.0.len() <= index {
            self.0.resize(index + 1, None);
        }
        self.0[index].get_or_insert_with(|| Box::new([Spans::default(); PAGE]))
    }

    #[inline]
    pub(super) fn note(&mut self, blocks: BlockRange, span: Spans) {
        for stretch in Self::stretches(bits(blocks)) {
            self.page_mut(stretch / PAGE)[stretch % PAGE].0 |= span.0;
        }
    }

    /// Adds all that `other` has noted.
    pub(crate) fn absorb(&mut self, other: &Self) {
        for (index, page) in other.0.iter().enumerate() {
            let Some(page) = page else { continue };
            for (spans, more) in self.page_mut(index).iter_mut().zip(&**page) {
                spans.0 |= more.0;
            }
        }
    }

    /// The spans that may have claimed any of `blocks`.
    pub(crate) fn claimants(&self, blocks: &BitSet) -> Spans {
        let stretches = blocks.runs(EVERYWHERE).flat_map(Self::stretches);
        Spans(
            stretches
                .filter_map(|stretch| Some(self.0.get(stretch / PAGE)?.as_ref()?[stretch % PAGE]))
                .fold(0, |all, spans| all | spans.0),
        )
    }
}
