//! What a disk holds after a crash.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::Result;

use super::log::Write;

/// A write that is not yet durable can be torn at any multiple of this.
const PIECE: usize = 4096;

/// A volume, and the promises that the load had made about it by then.
#[derive(Clone)]
pub(super) struct State {
    volume: Vec<u8>,
    pub(super) ledger: String,
}

impl State {
    pub(super) fn new(volume: Vec<u8>) -> Self {
        Self {
            volume,
            ledger: String::new(),
        }
    }

    /// Applies the durable ones of `writes`, and those pieces of the others that `survives` picks.
    ///
    /// The load writes each line of its ledger to a sector past the end of the volume, so the log
    /// shows which writes came before it.
    pub(super) fn apply(&mut self, writes: &[Write<'_>], mut survives: impl FnMut() -> bool) {
        for write in writes {
            if write.offset >= self.volume.len() {
                self.ledger += String::from_utf8_lossy(write.bytes).trim_end_matches('\0');
                continue;
            }
            let target = &mut self.volume[write.offset..][..write.bytes.len()];
            for (to, from) in target.chunks_mut(PIECE).zip(write.bytes.chunks(PIECE)) {
                if write.is_durable || survives() {
                    to.copy_from_slice(from);
                }
            }
        }
    }

    /// Whether `disk` begins with the volume.
    pub(super) fn is_start_of(&self, disk: &[u8]) -> bool {
        disk.starts_with(&self.volume)
    }

    /// Makes `image` hold the volume. Only what differs is written.
    pub(super) fn save(&self, image: &Path) -> Result<()> {
        const CHUNK: usize = 64 << 10;
        let file = File::options().read(true).write(true).open(image)?;
        let mut found = [0; CHUNK];
        for (wanted, offset) in self.volume.chunks(CHUNK).zip((0..).step_by(CHUNK)) {
            file.read_exact_at(&mut found[..wanted.len()], offset)?;
            if !found.starts_with(wanted) {
                file.write_all_at(wanted, offset)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_cached_writes_can_be_lost_or_torn() {
        let write = |offset, bytes, is_durable| Write {
            offset,
            bytes,
            is_durable,
        };
        let writes = [
            write(0, &[1; 2 * PIECE][..], false),
            write(2 * PIECE, &[2; PIECE], true),
            write(3 * PIECE, b"must\n\0\0", true),
        ];
        let mut state = State::new(vec![0; 3 * PIECE]);
        let mut choices = [false, true].into_iter();
        state.apply(&writes, || choices.next().unwrap());
        assert_eq!(state.volume, [[0; PIECE], [1; PIECE], [2; PIECE]].concat());
        assert_eq!(state.ledger, "must\n");
    }
}
