//! What the rules read through. It has no way to write, so no rule can change a volume.

use rext3_device::Request;

/// The bytes of a volume. A read never fails: a bad sector, and all past the end, reads as zeros.
pub(crate) trait Source: Sync {
    fn read(&self, offset: u64, buffer: &mut [u8]);

    /// Fills each of `requests`, which may be in flight together.
    fn read_all(&self, requests: &mut [Request]);

    /// Says that the bytes at `offsets` will soon be read, a few at a time.
    fn prefetch(&self, offsets: &mut dyn Iterator<Item = u64>);

    /// Whether part of the block at `offset` could not be read, and has not been written since.
    fn is_unreadable(&self, offset: u64, len: u64) -> bool;

    fn read_vec(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.read(offset, &mut bytes);
        bytes
    }
}
