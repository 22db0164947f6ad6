//! File contents that depend on a key and on their position, so that a misplaced byte shows.

/// `len` bytes of the stream of `key`, from `offset` on. The stream begins with its key.
pub(crate) fn bytes(key: u64, offset: u64, len: u64) -> Vec<u8> {
    let skip = (offset % 8) as usize;
    let mut bytes = Vec::with_capacity(len as usize + 16);
    for word in offset / 8..(offset + len).div_ceil(8) {
        let mixed = word
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .wrapping_mul(key << 1 | 1);
        bytes.extend((key ^ mixed).to_le_bytes());
    }
    bytes.drain(..skip);
    bytes.truncate(len as usize);
    bytes
}

/// Like `assert_eq!`, but it names the first difference instead of printing megabytes.
#[track_caller]
pub(crate) fn assert_same(actual: &[u8], expected: &[u8], what: impl std::fmt::Display) {
    assert_eq!(actual.len(), expected.len(), "{what}: wrong length");
    if actual != expected {
        let at = actual
            .iter()
            .zip(expected)
            .position(|(a, b)| a != b)
            .unwrap();
        let end = actual.len().min(at + 16);
        panic!(
            "{what}: byte {at} on is {:02x?}, not {:02x?}",
            &actual[at..end],
            &expected[at..end]
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_piece_of_a_stream_is_the_same_however_it_is_cut() {
        let whole = bytes(7, 0, 100);
        assert_eq!(whole[..8], 7u64.to_le_bytes());
        assert_eq!(bytes(7, 13, 50), whole[13..63]);
        assert_ne!(bytes(8, 13, 50), whole[13..63]);
    }
}
