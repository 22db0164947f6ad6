//! An inode's times: 32 signed bits of seconds, and in a large inode two more and nanoseconds.

use crate::field::{halves, Field};
use crate::Inode;

/// A moment, counted from the start of 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    /// Whole seconds.
    pub seconds: i64,
    /// Nanoseconds, below a billion.
    pub nanoseconds: u32,
}

impl Timestamp {
    /// The earliest second that an inode can hold, in 1901.
    pub const MIN_SECONDS: i64 = i32::MIN as i64;
    /// The latest second that a 128-byte inode can hold, in 2038.
    pub const MAX_SHORT_SECONDS: i64 = i32::MAX as i64;
    /// The latest second that a large inode can hold, in 2446.
    pub const MAX_SECONDS: i64 = Self::MAX_SHORT_SECONDS + (3 << 32);
    const MAX_NANOSECONDS: u32 = 999_999_999;
}

/// The events whose time an inode keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InodeTime {
    /// The contents were read.
    Accessed,
    /// The inode was changed.
    Changed,
    /// The contents were changed.
    Modified,
    /// The file was made. Only a large inode has it.
    Created,
}

impl InodeTime {
    /// All four.
    pub const ALL: [Self; 4] = [Self::Accessed, Self::Changed, Self::Modified, Self::Created];

    /// Where the seconds and the extra word are.
    fn offsets(self) -> (usize, usize) {
        match self {
            Self::Accessed => (0x08, 0x8c),
            Self::Changed => (0x0c, 0x84),
            Self::Modified => (0x10, 0x88),
            Self::Created => (0x90, 0x94),
        }
    }
}

impl<B: AsRef<[u8]>> Inode<B> {
    /// When `event` happened; zero if the inode is too small to say.
    pub fn time(&self, event: InodeTime) -> Timestamp {
        let word = |offset| {
            if self.has_word(offset) {
                u32::get(self.0.as_ref(), offset)
            } else {
                0
            }
        };
        let (low, extra) = event.offsets();
        let (low, extra) = (i32::from_le_bytes(word(low).to_le_bytes()), word(extra));
        Timestamp {
            seconds: i64::from(low).saturating_add(i64::from(extra & 3) << 32),
            nanoseconds: (extra >> 2).min(Timestamp::MAX_NANOSECONDS),
        }
    }

    /// Whether the word at `offset` is a field, and not part of the attributes that follow them.
    pub(crate) fn has_word(&self, offset: usize) -> bool {
        offset.saturating_add(4) <= self.fields_len()
    }
}

impl<B: AsRef<[u8]> + AsMut<[u8]>> Inode<B> {
    /// Sets [`Self::time`] to the nearest moment that the inode can hold.
    pub fn set_time(&mut self, event: InodeTime, time: Timestamp) {
        let (low_offset, extra_offset) = event.offsets();
        let has_extra = self.has_word(extra_offset);
        let latest = if has_extra {
            Timestamp::MAX_SECONDS
        } else {
            Timestamp::MAX_SHORT_SECONDS
        };
        let seconds = time.seconds.clamp(Timestamp::MIN_SECONDS, latest);
        // The low word is signed, so each epoch starts 2^31 seconds before a multiple of 2^32.
        let (biased_low, epoch) = halves(seconds.abs_diff(Timestamp::MIN_SECONDS));
        if self.has_word(low_offset) {
            (biased_low ^ (1 << 31)).put(self.0.as_mut(), low_offset);
        }
        if has_extra {
            let nanoseconds = time.nanoseconds.min(Timestamp::MAX_NANOSECONDS);
            ((nanoseconds << 2) | epoch).put(self.0.as_mut(), extra_offset);
        }
    }
}
