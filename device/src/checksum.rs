//! CRC-32C, with the processor's instruction where there is one.

/// Extends the standard CRC-32C `crc` over `bytes`. This is a [`rext3_format::Crc32c`].
#[inline]
#[allow(unsafe_code)]
pub fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("sse4.2") {
        // SAFETY: the processor has the one feature that the function needs.
        return unsafe { x86::crc32c(crc, bytes) };
    }
    ::crc32c::crc32c_append(crc, bytes)
}

/// The `crc32c` crate makes a call for every eight bytes unless the whole program is built for
/// SSE 4.2, and that was a quarter of a check's time.
#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::{_mm_crc32_u8, _mm_crc32_u32, _mm_crc32_u64};

    /// The instruction takes three cycles, but one can start in each. So long inputs are cut into
    /// three lanes of this many bytes, which take in nearly all of a 4 KiB block at once.
    const LANE: usize = 1360;
    /// CRC-32C's polynomial, with the lowest term first.
    const POLYNOMIAL: u32 = 0x82f6_3b78;

    /// What each byte of a state has become after a lane of zeros.
    static AFTER_LANE: [[u32; 256]; 4] = {
        let mut table = [[0; 256]; 4];
        let mut bit = 0;
        while bit < 32 {
            let (mut state, mut step) = (1u32 << bit, 0);
            while step < LANE * 8 {
                state = (state >> 1) ^ (POLYNOMIAL * (state & 1));
                step += 1;
            }
            let (row, highest) = (&mut table[bit / 8], 1 << (bit % 8));
            let mut lower = 0;
            while lower < highest {
                row[highest + lower] = row[lower] ^ state;
                lower += 1;
            }
            bit += 1;
        }
        table
    };

    fn after_lane(state: u64) -> u64 {
        let bytes = AFTER_LANE.iter().zip(state.to_le_bytes());
        u64::from(bytes.fold(0, |sum, (row, byte)| sum ^ row[usize::from(byte)]))
    }

    fn words(bytes: &[u8]) -> impl Iterator<Item = u64> {
        bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes)
    }

    #[target_feature(enable = "sse4.2")]
    pub(super) fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
        let (stretches, rest) = bytes.as_chunks::<{ 3 * LANE }>();
        let mut state = u64::from(!crc);
        for stretch in stretches {
            let lane = |index: usize| words(&stretch[index * LANE..][..LANE]);
            let (mut second, mut third) = (0, 0);
            for ((a, b), c) in lane(0).zip(lane(1)).zip(lane(2)) {
                state = _mm_crc32_u64(state, a);
                second = _mm_crc32_u64(second, b);
                third = _mm_crc32_u64(third, c);
            }
            state = after_lane(after_lane(state) ^ second) ^ third;
        }
        for word in words(rest) {
            state = _mm_crc32_u64(state, word);
        }
        let (mut state, mut rest) = (state as u32, rest.as_chunks::<8>().1);
        if let Some((half, after)) = rest.split_first_chunk() {
            (state, rest) = (_mm_crc32_u32(state, u32::from_le_bytes(*half)), after);
        }
        for byte in rest {
            state = _mm_crc32_u8(state, *byte);
        }
        !state
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_length_and_alignment_gives_the_standard_crc() {
        assert_eq!(super::crc32c(0, b"123456789"), 0xe306_9283);
        let bytes: Vec<u8> = (0..9000u32)
            .map(|index| (index.wrapping_mul(0x9e37_79b9) >> 24) as u8)
            .collect();
        for len in 0..8300 {
            let (piece, start) = (&bytes[len % 11..][..len], len as u32 * 7919);
            assert_eq!(
                super::crc32c(start, piece),
                crc32c::crc32c_append(start, piece),
                "{len}"
            );
        }
    }
}
