//! An inode's `i_version`: the count of its changes that an NFS server gives its clients.
//!
//! It lies where ext4 has it. On a volume of the GNU Hurd, the low word is a block number instead.

use crate::field::{halves, join, Field};
use crate::Inode;

const LOW_OFFSET: usize = 0x24;
const HIGH_OFFSET: usize = 0x98;

impl<B: AsRef<[u8]>> Inode<B> {
    /// The count of changes. Only a large inode has its high half.
    pub fn i_version(&self) -> u64 {
        let word = |offset| {
            if self.has_word(offset) {
                u32::get(self.0.as_ref(), offset)
            } else {
                0
            }
        };
        join(word(LOW_OFFSET), word(HIGH_OFFSET))
    }
}

impl<B: AsRef<[u8]> + AsMut<[u8]>> Inode<B> {
    /// Sets as much of [`Self::i_version`] as the inode can hold.
    pub fn set_i_version(&mut self, version: u64) {
        let (low, high) = halves(version);
        for (word, offset) in [(low, LOW_OFFSET), (high, HIGH_OFFSET)] {
            if self.has_word(offset) {
                word.put(self.0.as_mut(), offset);
            }
        }
    }
}
