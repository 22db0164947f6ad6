//! Allocation bitmaps: bit `n` is bit `n % 8` of byte `n / 8`, and is set when in use.
//!
//! Bits past the end of the buffer read as in use, and ignore writes.

use core::ops::Range;

use crate::to_usize;

/// Whether `bit` is in use.
#[inline]
pub fn is_set(bitmap: &[u8], bit: u32) -> bool {
    bitmap
        .get(to_usize(bit / 8))
        .is_none_or(|byte| byte & (1 << (bit % 8)) != 0)
}

/// Marks `bits` as in use, or as free.
pub fn fill(bitmap: &mut [u8], bits: Range<u32>, in_use: bool) {
    for index in bits.start / 8..bits.end.div_ceil(8) {
        let Some(byte) = bitmap.get_mut(to_usize(index)) else {
            return;
        };
        let base = index.saturating_mul(8);
        let from = |bit: u32| u8::MAX.checked_shl(bit.saturating_sub(base)).unwrap_or(0);
        let mask = from(bits.start) & !from(bits.end);
        *byte = if in_use { *byte | mask } else { *byte & !mask };
    }
}

/// Marks everything from `used_bits` on as in use, as the format requires of a bitmap's padding.
pub fn pad(bitmap: &mut [u8], used_bits: u32) {
    fill(bitmap, used_bits..u32::MAX, true);
}

/// Bits `64 * index` to `64 * index + 63`, lowest first.
#[inline]
pub fn word(bitmap: &[u8], index: u32) -> u64 {
    let rest = bitmap
        .get(to_usize(index).saturating_mul(8)..)
        .unwrap_or_default();
    match rest.first_chunk() {
        Some(bytes) => u64::from_le_bytes(*bytes),
        None => rest
            .iter()
            .rev()
            .fold(u64::MAX, |word, byte| (word << 8) | u64::from(*byte)),
    }
}

/// The lowest of `bits` that is set in the bitmap whose words `word` gives.
#[inline]
pub fn first_set_in(word: impl Fn(u32) -> u64, bits: Range<u32>) -> Option<u32> {
    word_masks(bits).find_map(|(index, mask)| {
        let found = word(index) & mask;
        (found != 0).then(|| (index << 6) | found.trailing_zeros())
    })
}

/// The highest of `bits` that is set in the bitmap whose words `word` gives.
pub fn last_set_in(word: impl Fn(u32) -> u64, bits: Range<u32>) -> Option<u32> {
    word_masks(bits).rev().find_map(|(index, mask)| {
        let highest = (word(index) & mask).checked_ilog2()?;
        Some((index << 6) | highest)
    })
}

/// The lowest of `bits` that is in use.
pub fn first_used(bitmap: &[u8], bits: Range<u32>) -> Option<u32> {
    first_set_in(|index| word(bitmap, index), bits)
}

/// The lowest of `bits` that is free.
pub fn first_free(bitmap: &[u8], bits: Range<u32>) -> Option<u32> {
    // Allocation is lowest first, so a search mostly starts with a long stretch that is in use.
    let first = bits.start / 256;
    let ahead = bitmap
        .chunks_exact(32)
        .take(to_usize(bits.end / 256))
        .skip(to_usize(first));
    let is_full = |chunk: &&[u8]| {
        let words = chunk.chunks_exact(8).filter_map(<[u8]>::first_chunk);
        words.fold(u64::MAX, |all, word| all & u64::from_ne_bytes(*word)) == u64::MAX
    };
    let full = ahead.take_while(is_full).count();
    let open = first.saturating_add(u32::try_from(full).unwrap_or(u32::MAX));
    let start = bits.start.max(open.saturating_mul(256));
    first_set_in(|index| !word(bitmap, index), start..bits.end)
}

/// How many of `bits` are free.
pub fn count_free(bitmap: &[u8], bits: Range<u32>) -> u32 {
    word_masks(bits)
        .map(|(index, mask)| (!word(bitmap, index) & mask).count_ones())
        .sum()
}

/// Each word that `bits` touch, with the mask of those that lie in it.
#[inline]
fn word_masks(bits: Range<u32>) -> impl DoubleEndedIterator<Item = (u32, u64)> {
    (bits.start / 64..bits.end.div_ceil(64)).map(move |index| {
        let from = |bit: u32| {
            u64::MAX
                .checked_shl(bit.saturating_sub(index << 6))
                .unwrap_or(0)
        };
        (index, from(bits.start) & !from(bits.end))
    })
}
