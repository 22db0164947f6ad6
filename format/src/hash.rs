//! The hashes of names by which a directory's index is ordered.

use crate::field::Field;
use crate::{Superblock, SuperblockFlags};

/// A hash function. The value is its code in the superblock and in an index's root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum HashKind {
    /// The first one, which takes no seed.
    Legacy = 0,
    /// Three short rounds of MD4.
    HalfMd4 = 1,
    /// The Tiny Encryption Algorithm, at half its rounds.
    Tea = 2,
}

impl HashKind {
    /// The function that `code` stands for.
    pub fn from_code(code: u8) -> Option<Self> {
        [Self::Legacy, Self::HalfMd4, Self::Tea]
            .into_iter()
            .find(|kind| *kind as u8 == code)
    }
}

/// Where a name sorts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NameHash {
    /// What the index holds. It is even.
    pub major: u32,
    /// Orders names whose major hashes are equal. It is not stored.
    pub minor: u32,
}

/// Hashes names as one volume does.
#[derive(Clone, Copy, Debug)]
pub struct NameHasher {
    seed: [u32; 4],
    signed: bool,
}

/// MD4's initial state, which stands in for a seed of zeros.
const DEFAULT_SEED: [u32; 4] = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];
/// The highest even hash is kept to mean the end of the directory.
const HIGHEST_MAJOR: u32 = 0xffff_fffc;

impl NameHasher {
    /// The hasher of the volume that `superblock` describes.
    pub fn of(superblock: &Superblock<impl AsRef<[u8]>>) -> Self {
        let bytes = superblock.hash_seed();
        let seed = [0, 4, 8, 12].map(|offset| u32::get(&bytes, offset));
        Self {
            seed: if seed == [0; 4] { DEFAULT_SEED } else { seed },
            signed: !superblock.flags().contains(SuperblockFlags::UNSIGNED_HASH),
        }
    }

    /// The hash of `name`.
    pub fn hash(&self, kind: HashKind, name: &[u8]) -> NameHash {
        let tails = |step| {
            (0..name.len())
                .step_by(step)
                .filter_map(|start| name.get(start..))
        };
        let (major, minor) = match kind {
            HashKind::Legacy => (self.legacy(name), 0),
            HashKind::HalfMd4 => {
                let [_, major, minor, _] =
                    tails(32).fold(self.seed, |state, tail| half_md4(state, self.words(tail)));
                (major, minor)
            }
            HashKind::Tea => {
                let [a, b, ..] = self.seed;
                tails(16).fold((a, b), |state, tail| tea(state, self.words(tail)))
            }
        };
        NameHash {
            major: (major & !1).min(HIGHEST_MAJOR),
            minor,
        }
    }

    #[inline]
    fn widen(&self, byte: u8) -> u32 {
        let extension = if self.signed && byte >= 0x80 {
            !0xff
        } else {
            0
        };
        extension | u32::from(byte)
    }

    /// The first `N` words of `tail`, big-endian, each shifted into padding made of its length.
    #[inline]
    fn words<const N: usize>(&self, tail: &[u8]) -> [u32; N] {
        let len = u8::try_from(tail.len()).unwrap_or(u8::MAX);
        let mut words = [u32::from_le_bytes([len; 4]); N];
        for (word, bytes) in words.iter_mut().zip(tail.chunks(4)) {
            *word = bytes.iter().fold(*word, |word, byte| {
                (word << 8).wrapping_add(self.widen(*byte))
            });
        }
        words
    }

    fn legacy(&self, name: &[u8]) -> u32 {
        let (latest, _) = name.iter().fold(
            (0x12a3_fe2d_u32, 0x37ab_e8f9_u32),
            |(latest, before), byte| {
                let sum = before.wrapping_add(latest ^ self.widen(*byte).wrapping_mul(7_152_373));
                let excess = if sum >> 31 == 1 { 0x7fff_ffff } else { 0 };
                (sum.wrapping_sub(excess), latest)
            },
        );
        latest << 1
    }
}

#[inline]
fn half_md4(state: [u32; 4], input: [u32; 8]) -> [u32; 4] {
    #[inline(always)]
    fn round(
        mut state: [u32; 4],
        mix: impl Fn(u32, u32, u32) -> u32,
        constant: u32,
        turns: [u32; 4],
        words: [u32; 8],
    ) -> [u32; 4] {
        for half in words.chunks(4) {
            for (word, turn) in half.iter().zip(turns) {
                let [a, b, c, d] = state;
                let sum = a
                    .wrapping_add(mix(b, c, d))
                    .wrapping_add(*word)
                    .wrapping_add(constant);
                state = [d, sum.rotate_left(turn), b, c];
            }
        }
        state
    }
    let choose = |x: u32, y: u32, z: u32| (x & y) | (!x & z);
    let majority = |x: u32, y: u32, z: u32| (x & y) | (x & z) | (y & z);
    let parity = |x: u32, y: u32, z: u32| x ^ y ^ z;
    let [w0, w1, w2, w3, w4, w5, w6, w7] = input;
    let first = round(state, choose, 0, [3, 7, 11, 19], input);
    let second = round(
        first,
        majority,
        0x5a82_7999,
        [3, 5, 9, 13],
        [w1, w3, w5, w7, w0, w2, w4, w6],
    );
    let mut sum = round(
        second,
        parity,
        0x6ed9_eba1,
        [3, 9, 11, 15],
        [w3, w7, w2, w6, w1, w5, w0, w4],
    );
    for (word, before) in sum.iter_mut().zip(state) {
        *word = word.wrapping_add(before);
    }
    sum
}

fn tea(state: (u32, u32), [k0, k1, k2, k3]: [u32; 4]) -> (u32, u32) {
    let feistel = |half: u32, sum: u32, low: u32, high: u32| {
        (half << 4).wrapping_add(low) ^ half.wrapping_add(sum) ^ (half >> 5).wrapping_add(high)
    };
    let (left, right) = (1..=16u32).fold(state, |(left, right), cycle| {
        let sum = cycle.wrapping_mul(0x9e37_79b9);
        let left = left.wrapping_add(feistel(right, sum, k0, k1));
        (left, right.wrapping_add(feistel(left, sum, k2, k3)))
    });
    (state.0.wrapping_add(left), state.1.wrapping_add(right))
}
