//! Carrying a change in a CRC-32C across the bytes that follow it, without reading them.
//!
//! A CRC is linear: changing a part of a message changes its CRC by as much as the part's own,
//! times `x` to the number of bits after it.

/// The Castagnoli polynomial. As in the CRC itself, the lowest power is the highest bit.
const POLYNOMIAL: u32 = 0x82f6_3b78;
const ONE: u32 = 1 << 31;

/// `x` to the number of bits in as many 64-bit words as the index, for a block of 4 KiB.
const POWERS: [u32; 512] = {
    let mut powers = [ONE; 512];
    let (mut rest, mut power): (&mut [u32], _) = (&mut powers, ONE);
    while let [first, others @ ..] = rest {
        *first = power;
        let mut bits = 64u8;
        while let Some(fewer) = bits.checked_sub(1) {
            (power, bits) = (times_x(power), fewer);
        }
        rest = others;
    }
    powers
};

const fn times_x(value: u32) -> u32 {
    (value >> 1) ^ (POLYNOMIAL & (value & 1).wrapping_neg())
}

/// What `change` has become `words` 64-bit words later. `None` for more than a block has.
pub(crate) fn shift(mut change: u32, words: usize) -> Option<u32> {
    let (power, mut product) = (*POWERS.get(words)?, 0);
    for bit in (0..32).rev() {
        product ^= change & ((power >> bit) & 1).wrapping_neg();
        change = times_x(change);
    }
    Some(product)
}
