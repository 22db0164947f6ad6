//! A set of block or inode numbers that takes memory only where it is neither empty nor full.

use std::ops::Range;

use rext3_format::{BlockNr, BlockRange, bitmap};

const CHUNK_BITS: u32 = 8192;
const CHUNK_WORDS: u32 = CHUNK_BITS / 64;

#[derive(Clone, Debug, Default)]
enum Chunk {
    #[default]
    Empty,
    Full,
    Mixed(Box<Words>),
}

#[derive(Clone, Debug)]
struct Words {
    words: [u64; CHUNK_WORDS as usize],
    count: u32,
}

impl Chunk {
    #[inline]
    fn word(&self, index: u32) -> u64 {
        match self {
            Self::Empty => 0,
            Self::Full => u64::MAX,
            Self::Mixed(mixed) => mixed.words[(index % CHUNK_WORDS) as usize],
        }
    }

    /// Sets `bits` to `value`, and returns how many of them that changed.
    #[inline]
    fn fill(&mut self, bits: Range<u32>, value: bool) -> u32 {
        let uniform = |value| if value { Self::Full } else { Self::Empty };
        match (&*self, value) {
            (Self::Full, true) | (Self::Empty, false) => return 0,
            (Self::Mixed(_), _) => {}
            _ if bits.len() == CHUNK_BITS as usize => {
                *self = uniform(value);
                return CHUNK_BITS;
            }
            _ => {
                let word = self.word(0);
                let count = word.count_ones() * CHUNK_WORDS;
                *self = Self::Mixed(Box::new(Words {
                    words: [word; CHUNK_WORDS as usize],
                    count,
                }));
            }
        }
        let Self::Mixed(mixed) = self else { return 0 };
        let mut changed = 0;
        for (index, within) in split(bits, 64) {
            let mask = (u64::MAX >> (64 - within.len())) << within.start;
            let word = &mut mixed.words[index as usize];
            let flips = mask & if value { !*word } else { *word };
            *word ^= flips;
            changed += flips.count_ones();
        }
        mixed.count = if value {
            mixed.count + changed
        } else {
            mixed.count - changed
        };
        if mixed.count.is_multiple_of(CHUNK_BITS) {
            *self = uniform(value);
        }
        changed
    }
}

/// The pieces of `bits` in each unit that it touches: the unit's number, and the bits within it.
#[inline]
fn split(bits: Range<u32>, unit: u32) -> impl Iterator<Item = (u32, Range<u32>)> {
    let units = if bits.is_empty() {
        0..0
    } else {
        bits.start / unit..bits.end.div_ceil(unit)
    };
    units.map(move |index| {
        let base = index * unit;
        (
            index,
            bits.start.saturating_sub(base)..(bits.end - base).min(unit),
        )
    })
}

/// A set of numbers below `u32::MAX`.
#[derive(Clone, Debug, Default)]
pub(crate) struct BitSet {
    chunks: Vec<Chunk>,
}

static NOTHING: BitSet = BitSet { chunks: Vec::new() };
pub(crate) const EVERYWHERE: Range<u32> = 0..u32::MAX;

impl BitSet {
    #[inline]
    fn chunk(&self, index: u32) -> &Chunk {
        self.chunks.get(index as usize).unwrap_or(&Chunk::Empty)
    }

    #[inline]
    pub(crate) fn contains(&self, bit: u32) -> bool {
        self.chunk(bit / CHUNK_BITS).word(bit / 64) >> (bit % 64) & 1 == 1
    }

    /// Sets `bits` to `value`, and returns how many of them that changed.
    #[inline]
    pub(crate) fn fill(&mut self, bits: Range<u32>, value: bool) -> u32 {
        let needed = bits.end.div_ceil(CHUNK_BITS) as usize;
        if self.chunks.len() < needed {
            self.chunks.resize_with(needed, Chunk::default);
        }
        split(bits, CHUNK_BITS)
            .map(|(index, within)| self.chunks[index as usize].fill(within, value))
            .sum()
    }

    #[inline]
    pub(crate) fn insert(&mut self, bits: Range<u32>) {
        if !self.insert_quickly(bits.clone()) {
            self.fill(bits, true);
        }
    }

    /// The common case: adds `bits` if all are new and lie in one word of a chunk that stays mixed.
    /// Otherwise it changes nothing, and returns false.
    #[inline]
    pub(crate) fn insert_quickly(&mut self, bits: Range<u32>) -> bool {
        let (len, shift) = (bits.end.saturating_sub(bits.start), bits.start % 64);
        let Some(Chunk::Mixed(mixed)) = self.chunks.get_mut((bits.start / CHUNK_BITS) as usize)
        else {
            return false;
        };
        if len == 0 || len > 64 - shift || mixed.count + len >= CHUNK_BITS {
            return false;
        }
        let word = &mut mixed.words[(bits.start / 64 % CHUNK_WORDS) as usize];
        let mask = (u64::MAX >> (64 - len)) << shift;
        let is_new = *word & mask == 0;
        if is_new {
            *word |= mask;
            mixed.count += len;
        }
        is_new
    }

    pub(crate) fn insert_all(&mut self, other: &Self) {
        other.runs(EVERYWHERE).for_each(|run| self.insert(run));
    }

    /// The lowest of `bits` whose being in this set and not in `other` is `wanted`.
    fn find(&self, other: &Self, bits: Range<u32>, wanted: bool) -> Option<u32> {
        split(bits, CHUNK_BITS).find_map(|(index, within)| {
            let found = match (self.chunk(index), other.chunk(index)) {
                (Chunk::Empty, _) | (_, Chunk::Full) => (!wanted).then_some(within.start),
                (Chunk::Full, Chunk::Empty) => wanted.then_some(within.start),
                (ours, theirs) => {
                    let flip = if wanted { 0 } else { u64::MAX };
                    bitmap::first_set_in(
                        |word| (ours.word(word) & !theirs.word(word)) ^ flip,
                        within,
                    )
                }
            };
            found.map(|bit| index * CHUNK_BITS + bit)
        })
    }

    /// The runs within `bits` that are in this set and not in `other`.
    pub(crate) fn runs_without<'a>(
        &'a self,
        other: &'a Self,
        bits: Range<u32>,
    ) -> impl Iterator<Item = Range<u32>> + 'a {
        let stored = u32::try_from(self.chunks.len() * CHUNK_BITS as usize).unwrap_or(u32::MAX);
        let mut rest = bits.start..bits.end.min(stored);
        std::iter::from_fn(move || {
            let start = self.find(other, rest.clone(), true)?;
            rest.start = self.find(other, start..rest.end, false).unwrap_or(rest.end);
            Some(start..rest.start)
        })
    }

    pub(crate) fn runs(&self, bits: Range<u32>) -> impl Iterator<Item = Range<u32>> + '_ {
        self.runs_without(&NOTHING, bits)
    }

    /// The runs within `bits` that are not in this set.
    pub(crate) fn gaps(&self, mut bits: Range<u32>) -> impl Iterator<Item = Range<u32>> + '_ {
        std::iter::from_fn(move || {
            let start = self.first_absent(bits.clone())?;
            bits.start = self.first_present(start..bits.end).unwrap_or(bits.end);
            Some(start..bits.start)
        })
    }

    pub(crate) fn first_present(&self, bits: Range<u32>) -> Option<u32> {
        self.find(&NOTHING, bits, true)
    }

    pub(crate) fn first_absent(&self, bits: Range<u32>) -> Option<u32> {
        self.find(&NOTHING, bits, false)
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.runs(EVERYWHERE)
            .any(|run| other.first_present(run).is_some())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.chunks
            .iter()
            .all(|chunk| matches!(chunk, Chunk::Empty))
    }

    pub(crate) fn count(&self, bits: Range<u32>) -> u32 {
        self.runs(bits).map(|run| run.end - run.start).sum()
    }

    /// Adds what an on-disk `bitmap` of `bits` shows in use.
    pub(crate) fn load(&mut self, bits: Range<u32>, bitmap: &[u8]) {
        let (len, mut next) = (bits.end - bits.start, 0);
        while let Some(start) = bitmap::first_used(bitmap, next..len) {
            next = bitmap::first_free(bitmap, start..len).unwrap_or(len);
            self.insert(bits.start + start..bits.start + next);
        }
    }

    /// Marks this set's share of `bits` as in use in their on-disk `bitmap`.
    pub(crate) fn store(&self, bits: Range<u32>, bitmap: &mut [u8]) {
        for run in self.runs(bits.clone()) {
            bitmap::fill(bitmap, run.start - bits.start..run.end - bits.start, true);
        }
    }
}

/// The numbers of `blocks`.
#[inline]
pub(crate) fn bits(blocks: BlockRange) -> Range<u32> {
    blocks.start.0..blocks.end.0
}

/// The inverse of [`bits`].
#[inline]
pub(crate) fn blocks(bits: Range<u32>) -> BlockRange {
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
            assert_eq!(set.fill(a.min(b)..a.max(b), value) as usize, changed);
        }
        (set, model)
    }

    #[test]
    fn short_runs_fill_chunks_exactly_and_overlaps_are_never_taken_quickly() {
        let mut set = BitSet::default();
        for start in (0..SIZE).step_by(7) {
            set.insert(start..start + 7);
            assert!(!set.insert_quickly(start + 6..start + 8));
            assert_eq!(set.first_absent(EVERYWHERE), Some(start + 7));
        }
        assert!(matches!(
            set.chunks[..],
            [Chunk::Full, Chunk::Full, Chunk::Full, Chunk::Mixed(_)]
        ));
    }

    proptest! {
        #[test]
        fn behaves_like_a_list_of_flags(
            ours in prop::collection::vec((0..SIZE, 0..SIZE, any::<bool>()), 0..8),
            theirs in prop::collection::vec((0..SIZE, 0..SIZE, any::<bool>()), 0..8),
        ) {
            let ((set, model), (other, other_model)) = (build(&ours), build(&theirs));
            let expected = |keep: &dyn Fn(usize) -> bool| (5..SIZE).filter(|bit| keep(*bit as usize)).collect::<Vec<_>>();
            let difference: Vec<u32> = set.runs_without(&other, 5..SIZE).flatten().collect();
            prop_assert_eq!(difference, expected(&|bit| model[bit] && !other_model[bit]));
            prop_assert_eq!(set.gaps(5..SIZE).flatten().collect::<Vec<_>>(), expected(&|bit| !model[bit]));
        }
    }
}
