//! CRC-32C, with the processor's instruction where there is one.

/// Extends the standard CRC-32C `crc` over `bytes`. This is a [`rext3_format::Crc32c`].
#[inline]
pub fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    ::crc32c::crc32c_append(crc, bytes)
}
