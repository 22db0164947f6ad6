//! A set of numbers that takes memory only where they are scattered.
//!
//! It is cut into chunks the size of a usual group. A chunk that holds nothing, or one run, has no
//! bitmap of its own, so a volume that is mostly empty or mostly full costs little.

use std::ops::Range;

use rext3_format::{BlockNr, BlockRange, bitmap, to_u32};

const CHUNK_BITS: u32 = 1 << 15;
const CHUNK_WORDS: usize = CHUNK_BITS as usize / 64;

#[derive(Clone, Debug)]
enum Chunk {
    /// An empty chunk has the run `0..0`.
    Run(Range<u32>),
    Mixed(Box<Words>),
}

#[derive(Clone, Debug)]
struct Words {
    words: [u64; CHUNK_WORDS],
    count: u32,
}

const EMPTY: Chunk = Chunk::Run(0..0);

/// Those of `bits` that lie in word `index`.
#[inline]
fn mask(bits: &Range<u32>, index: u32) -> u64 {
    let from = |bit: u32| {
        u64::MAX
            .checked_shl(bit.saturating_sub(index * 64))
            .unwrap_or(0)
    };
    from(bits.start) & !from(bits.end)
}

#[inline]
fn common(a: &Range<u32>, b: &Range<u32>) -> Range<u32> {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}

impl Chunk {
    #[inline]
    fn word(&self, index: u32) -> u64 {
        match self {
            Self::Run(run) => mask(run, index),
            Self::Mixed(mixed) => mixed.words[index as usize],
        }
    }

    fn is_empty(&self) -> bool {
        matches!(self, Self::Run(run) if run.is_empty())
    }

    #[inline]
    fn words_mut(&mut self) -> &mut Words {
        if let Self::Run(run) = self {
            let mut words = [0; CHUNK_WORDS];
            for index in run.start / 64..run.end.div_ceil(64) {
                words[index as usize] = mask(run, index);
            }
            let count = run.end - run.start;
            *self = Self::Mixed(Box::new(Words { words, count }));
        }
        match self {
            Self::Mixed(mixed) => mixed,
            Self::Run(_) => unreachable!("it has just been given words"),
        }
    }

    /// Gives up the words of a chunk that has become empty or full.
    #[inline]
    fn shrink(&mut self) {
        if let Self::Mixed(mixed) = self
            && mixed.count.is_multiple_of(CHUNK_BITS)
        {
            *self = Self::Run(0..mixed.count);
        }
    }

    /// Sets `bits`, which are not none, to `value`, and returns how many of them that changed.
    #[inline]
    fn fill(&mut self, bits: Range<u32>, value: bool) -> u32 {
        if let Self::Run(run) = self {
            let shared = common(run, &bits);
            let shared = shared.end - shared.start;
            let after = match value {
                true if run.start == run.end => Some(bits.clone()),
                true if bits.start <= run.end && run.start <= bits.end => {
                    Some(run.start.min(bits.start)..run.end.max(bits.end))
                }
                false if shared == 0 => Some(run.clone()),
                false if shared == run.end - run.start => Some(0..0),
                _ => None,
            };
            if let Some(after) = after {
                *run = after;
                return if value {
                    bits.end - bits.start - shared
                } else {
                    shared
                };
            }
        }
        let (mixed, mut changed) = (self.words_mut(), 0);
        for index in bits.start / 64..bits.end.div_ceil(64) {
            let word = &mut mixed.words[index as usize];
            let flips = mask(&bits, index) & if value { !*word } else { *word };
            *word ^= flips;
            changed += flips.count_ones();
        }
        mixed.count = if value {
            mixed.count + changed
        } else {
            mixed.count - changed
        };
        self.shrink();
        changed
    }

    fn insert_all(&mut self, other: &Self) {
        match other {
            Self::Run(run) if run.is_empty() => {}
            Self::Run(run) => _ = self.fill(run.clone(), true),
            Self::Mixed(more) => {
                let mixed = self.words_mut();
                for (word, more) in mixed.words.iter_mut().zip(&more.words) {
                    mixed.count += (more & !*word).count_ones();
                    *word |= more;
                }
                self.shrink();
            }
        }
    }

    /// The lowest of `bits` that is in this chunk and in `other`, or else not in `other`; or unless
    /// `wanted`, the lowest of which that is not so.
    fn find(&self, other: &Self, inside: bool, bits: Range<u32>, wanted: bool) -> Option<u32> {
        let (invert, flip) = (
            if inside { 0 } else { u64::MAX },
            if wanted { 0 } else { u64::MAX },
        );
        let is_found = |index: u32| (self.word(index) & (other.word(index) ^ invert)) ^ flip;
        match (self, other) {
            (Self::Run(ours), _) if ours.is_empty() => (!wanted).then_some(bits.start),
            // The answer can change only where a run starts or ends.
            (Self::Run(ours), Self::Run(theirs)) => {
                [bits.start, ours.start, ours.end, theirs.start, theirs.end]
                    .into_iter()
                    .filter(|bit| bits.contains(bit) && is_found(bit / 64) >> (bit % 64) & 1 == 1)
                    .min()
            }
            _ => bitmap::first_set_in(is_found, bits),
        }
    }
}

/// The pieces of `bits` in each chunk that it touches: the chunk's number, and the bits within it.
#[inline]
fn split(bits: Range<u64>) -> impl Iterator<Item = (usize, Range<u32>)> {
    let size = u64::from(CHUNK_BITS);
    let chunks = if bits.is_empty() {
        0..0
    } else {
        bits.start / size..bits.end.div_ceil(size)
    };
    chunks.map(move |index| {
        let within = |bit: u64| to_u32(bit.saturating_sub(index * size).min(size));
        let index = usize::try_from(index).unwrap_or(usize::MAX);
        (index, within(bits.start)..within(bits.end))
    })
}

#[derive(Clone, Debug, Default)]
pub(crate) struct BitSet {
    chunks: Vec<Chunk>,
}

static NOTHING: BitSet = BitSet { chunks: Vec::new() };
pub(crate) const EVERYWHERE: Range<u64> = 0..u64::MAX;

impl BitSet {
    #[inline]
    fn chunk(&self, index: usize) -> &Chunk {
        self.chunks.get(index).unwrap_or(&EMPTY)
    }

    /// Those of `bits` that lie in a chunk that is stored.
    fn stored(&self, bits: Range<u64>) -> Range<u64> {
        bits.start
            ..bits
                .end
                .min(self.chunks.len() as u64 * u64::from(CHUNK_BITS))
    }

    #[inline]
    pub(crate) fn contains(&self, bit: u64) -> bool {
        let index = usize::try_from(bit / u64::from(CHUNK_BITS)).unwrap_or(usize::MAX);
        let bit = to_u32(bit % u64::from(CHUNK_BITS));
        match self.chunk(index) {
            Chunk::Run(run) => run.contains(&bit),
            Chunk::Mixed(mixed) => mixed.words[bit as usize / 64] >> (bit % 64) & 1 == 1,
        }
    }

    /// Sets `bits` to `value`, and returns how many of them that changed. The set takes memory for
    /// all below its highest number, so one from the disk must have been checked against its bound.
    #[inline]
    pub(crate) fn fill(&mut self, bits: Range<u64>, value: bool) -> u64 {
        let (bits, mut changed) = (if value { bits } else { self.stored(bits) }, 0);
        for (index, within) in split(bits) {
            if self.chunks.len() <= index {
                self.chunks.resize(index + 1, EMPTY);
            }
            changed += u64::from(self.chunks[index].fill(within, value));
        }
        changed
    }

    #[inline]
    pub(crate) fn insert(&mut self, bits: Range<u64>) {
        if !self.insert_quickly(bits.clone()) {
            self.fill(bits, true);
        }
    }

    /// The common cases: adds `bits` if they continue a chunk's run, or are all new and lie in one
    /// word of a chunk that stays mixed. Otherwise it changes nothing, and returns false.
    #[inline]
    pub(crate) fn insert_quickly(&mut self, bits: Range<u64>) -> bool {
        let index = usize::try_from(bits.start / u64::from(CHUNK_BITS)).unwrap_or(usize::MAX);
        let start = to_u32(bits.start % u64::from(CHUNK_BITS));
        let len = to_u32(bits.end.saturating_sub(bits.start));
        match self.chunks.get_mut(index) {
            Some(Chunk::Run(run)) if run.end == start && len <= CHUNK_BITS - start => {
                run.end += len;
                true
            }
            Some(Chunk::Mixed(mixed))
                if (1..=64 - start % 64).contains(&len) && mixed.count + len < CHUNK_BITS =>
            {
                let word = &mut mixed.words[start as usize / 64];
                let mask = (u64::MAX >> (64 - len)) << (start % 64);
                let is_new = *word & mask == 0;
                if is_new {
                    *word |= mask;
                    mixed.count += len;
                }
                is_new
            }
            _ => false,
        }
    }

    pub(crate) fn insert_all(&mut self, other: &Self) {
        if self.chunks.len() < other.chunks.len() {
            self.chunks.resize(other.chunks.len(), EMPTY);
        }
        for (chunk, more) in self.chunks.iter_mut().zip(&other.chunks) {
            chunk.insert_all(more);
        }
    }

    /// As [`Chunk::find`].
    fn find(&self, other: &Self, inside: bool, bits: Range<u64>, wanted: bool) -> Option<u64> {
        let bits = if wanted { self.stored(bits) } else { bits };
        split(bits).find_map(|(index, within)| {
            let found = self
                .chunk(index)
                .find(other.chunk(index), inside, within, wanted)?;
            Some(index as u64 * u64::from(CHUNK_BITS) + u64::from(found))
        })
    }

    fn runs_against<'a>(
        &'a self,
        other: &'a Self,
        inside: bool,
        mut rest: Range<u64>,
    ) -> impl Iterator<Item = Range<u64>> + 'a {
        std::iter::from_fn(move || {
            let start = self.find(other, inside, rest.clone(), true)?;
            rest.start = self
                .find(other, inside, start..rest.end, false)
                .unwrap_or(rest.end);
            Some(start..rest.start)
        })
    }

    /// The runs within `bits` that are in this set and not in `other`.
    pub(crate) fn runs_without<'a>(
        &'a self,
        other: &'a Self,
        bits: Range<u64>,
    ) -> impl Iterator<Item = Range<u64>> + 'a {
        self.runs_against(other, false, bits)
    }

    /// The runs that are in both sets.
    pub(crate) fn runs_shared_with<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = Range<u64>> + 'a {
        self.runs_against(other, true, other.stored(EVERYWHERE))
    }

    pub(crate) fn runs(&self, bits: Range<u64>) -> impl Iterator<Item = Range<u64>> + '_ {
        self.runs_without(&NOTHING, bits)
    }

    /// The runs within `bits` that are not in this set.
    pub(crate) fn gaps(&self, mut bits: Range<u64>) -> impl Iterator<Item = Range<u64>> + '_ {
        std::iter::from_fn(move || {
            let start = self.first_absent(bits.clone())?;
            bits.start = self.first_present(start..bits.end).unwrap_or(bits.end);
            Some(start..bits.start)
        })
    }

    pub(crate) fn first_present(&self, bits: Range<u64>) -> Option<u64> {
        self.find(&NOTHING, false, bits, true)
    }

    pub(crate) fn first_absent(&self, bits: Range<u64>) -> Option<u64> {
        self.find(&NOTHING, false, bits, false)
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.runs_shared_with(other).next().is_some()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.chunks.iter().all(Chunk::is_empty)
    }

    pub(crate) fn count(&self, bits: Range<u64>) -> u64 {
        let count = |(index, within): (usize, Range<u32>)| match self.chunk(index) {
            Chunk::Run(run) => common(run, &within).len() as u64,
            Chunk::Mixed(mixed) if within == (0..CHUNK_BITS) => mixed.count.into(),
            Chunk::Mixed(mixed) => (within.start / 64..within.end.div_ceil(64))
                .map(|index| (mixed.words[index as usize] & mask(&within, index)).count_ones())
                .map(u64::from)
                .sum(),
        };
        split(self.stored(bits)).map(count).sum()
    }

    /// Adds what an on-disk `bitmap` of `bits` shows in use. Each of its own stands for `1 << shift`.
    pub(crate) fn load(&mut self, bits: Range<u64>, shift: u32, bitmap: &[u8]) {
        let (len, mut next) = (to_u32((bits.end - bits.start).div_ceil(1 << shift)), 0);
        let place = |bit: u32| (bits.start + (u64::from(bit) << shift)).min(bits.end);
        while let Some(start) = bitmap::first_used(bitmap, next..len) {
            next = bitmap::first_free(bitmap, start..len).unwrap_or(len);
            self.insert(place(start)..place(next));
        }
    }

    /// Marks this set's share of `bits` as in use in their on-disk `bitmap`.
    pub(crate) fn store(&self, bits: Range<u64>, shift: u32, bitmap: &mut [u8]) {
        for run in self.runs(bits.clone()) {
            bitmap::fill(
                bitmap,
                to_u32((run.start - bits.start) >> shift)
                    ..to_u32((run.end - bits.start).div_ceil(1 << shift)),
                true,
            );
        }
    }
}

/// The numbers of `blocks`.
#[inline]
pub(crate) fn bits(blocks: BlockRange) -> Range<u64> {
    blocks.start.0..blocks.end.0
}

/// The inverse of [`bits`].
#[inline]
pub(crate) fn blocks(bits: Range<u64>) -> BlockRange {
    BlockRange {
        start: BlockNr(bits.start),
        end: BlockNr(bits.end),
    }
}

/// `block` as a range.
#[inline]
pub(crate) fn one(block: BlockNr) -> BlockRange {
    BlockRange::at(block, 1)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const SIZE: u32 = 3 * CHUNK_BITS + 70;

    fn build(edits: &[(u32, u32, bool)]) -> (BitSet, Vec<bool>) {
        let (mut set, mut model) = (BitSet::default(), vec![false; SIZE as usize]);
        for &(a, b, value) in edits {
            let run = &mut model[a.min(b) as usize..a.max(b) as usize];
            let changed = run.iter().filter(|bit| **bit != value).count();
            run.fill(value);
            assert_eq!(
                set.fill(a.min(b).into()..a.max(b).into(), value),
                changed as u64
            );
        }
        (set, model)
    }

    #[test]
    fn short_runs_fill_chunks_exactly_and_overlaps_are_never_taken_quickly() {
        let mut set = BitSet::default();
        for start in (0..u64::from(SIZE)).step_by(7) {
            set.insert(start + 3..start + 7);
            set.insert(start..start + 3);
            assert!(!set.insert_quickly(start + 6..start + 8));
            assert_eq!(set.first_absent(EVERYWHERE), Some(start + 7));
        }
        let is_full = |chunk: &Chunk| matches!(chunk, Chunk::Run(run) if *run == (0..CHUNK_BITS));
        assert_eq!(set.chunks.iter().filter(|chunk| is_full(chunk)).count(), 3);
    }

    #[test]
    fn numbers_past_32_bits_are_kept_apart_from_their_low_halves() {
        let mut set = BitSet::default();
        set.insert((1 << 32) + 5..(1 << 32) + 9);
        assert!(!set.contains(6) && set.contains((1 << 32) + 6));
        assert_eq!(set.first_present(EVERYWHERE), Some((1 << 32) + 5));
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(96))]
        #[test]
        fn behaves_like_a_list_of_flags(
            ours in prop::collection::vec((0..SIZE, 0..SIZE, any::<bool>()), 0..8),
            theirs in prop::collection::vec((0..SIZE, 0..SIZE, any::<bool>()), 0..8),
        ) {
            let ((mut set, model), (other, other_model)) = (build(&ours), build(&theirs));
            let expected = |from: u32, keep: &dyn Fn(usize) -> bool| {
                (from..SIZE).filter(|bit| keep(*bit as usize)).map(u64::from).collect::<Vec<_>>()
            };
            let most = 5..u64::from(SIZE);
            let difference: Vec<u64> = set.runs_without(&other, most.clone()).flatten().collect();
            prop_assert_eq!(difference, expected(5, &|bit| model[bit] && !other_model[bit]));
            let shared: Vec<u64> = set.runs_shared_with(&other).flatten().collect();
            prop_assert_eq!(shared, expected(0, &|bit| model[bit] && other_model[bit]));
            prop_assert_eq!(set.gaps(most.clone()).flatten().collect::<Vec<_>>(), expected(5, &|bit| !model[bit]));
            prop_assert_eq!(set.count(most), expected(5, &|bit| model[bit]).len() as u64);
            set.insert_all(&other);
            let union: Vec<u64> = set.runs(EVERYWHERE).flatten().collect();
            prop_assert_eq!(set.count(EVERYWHERE), union.len() as u64);
            prop_assert_eq!(union, expected(0, &|bit| model[bit] || other_model[bit]));
        }
    }
}
