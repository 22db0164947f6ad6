//! CRC-32C.

use super::c;

/// Extends a standard CRC-32C, with the processor's instruction where there is one.
pub(crate) fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    #[cfg(CONFIG_X86_64)]
    if let Some(crc) = of_short(!crc, bytes) {
        return !crc;
    }
    let len = u32::try_from(bytes.len()).unwrap_or(u32::MAX);
    // SAFETY: `bytes` is readable for `len` bytes. The kernel's function leaves out the inversions.
    !unsafe { c::rext3_crc32c(!crc, bytes.as_ptr().cast(), len) }
}

/// The kernel's function may go through the crypto API, which for an inode or a descriptor costs
/// more than the CRC itself.
#[cfg(CONFIG_X86_64)]
fn of_short(crc: u32, bytes: &[u8]) -> Option<u32> {
    use core::arch::asm;

    /// From here on the kernel's function runs three streams at once, and is quicker.
    const LONG: usize = 512;
    // SAFETY: It only reads the processor's features.
    if bytes.len() >= LONG || !unsafe { c::rext3_has_crc32_instruction() } {
        return None;
    }
    let add_word = |mut crc: u64, word: &[u8; 8]| {
        // SAFETY: The processor has the instruction, which uses general registers only.
        unsafe {
            asm!("crc32 {}, {}", inout(reg) crc, in(reg) u64::from_le_bytes(*word), options(pure, nomem, nostack));
        }
        crc
    };
    // The compiler does not unroll a loop that holds assembly, unless its length is fixed.
    let (mut crc, mut rest) = (u64::from(crc), bytes);
    while let Some((four, after)) = rest.split_first_chunk::<32>() {
        let words = four.chunks_exact(8).filter_map(<[u8]>::first_chunk);
        (crc, rest) = (words.fold(crc, add_word), after);
    }
    while let Some((word, after)) = rest.split_first_chunk() {
        (crc, rest) = (add_word(crc, word), after);
    }
    let mut crc = crc as u32;
    if let Some((half, after)) = rest.split_first_chunk() {
        rest = after;
        // SAFETY: As above.
        unsafe {
            asm!("crc32 {:e}, {:e}", inout(reg) crc, in(reg) u32::from_le_bytes(*half), options(pure, nomem, nostack));
        }
    }
    Some(rest.iter().fold(crc, |mut crc, byte| {
        // SAFETY: As above.
        unsafe {
            asm!("crc32 {:e}, {}", inout(reg) crc, in(reg_byte) *byte, options(pure, nomem, nostack));
        }
        crc
    }))
}
