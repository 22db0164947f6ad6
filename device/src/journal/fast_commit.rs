//! Finds the fast commits of the transaction that was running at a crash.

use std::io;

use rext3_format::ext4::fast_commit::{self, HEADER, Record};

use super::{Journal, Replay};
use crate::{BlockIo, crc32c};

impl Journal {
    /// The records of the whole fast commits that follow `replay`, one after another. They must be
    /// applied to the volume that `replay` leaves, before the journal is marked empty.
    pub fn fast_commits(&self, device: &dyn BlockIo, replay: &Replay) -> io::Result<Vec<u8>> {
        let (mut records, mut committed, mut crc) = (Vec::new(), 0, !0);
        let mut block = vec![0; self.block_size()];
        let area = self.superblock.log_end().saturating_add(1)..self.superblock.block_count().0;
        'log: for index in area.filter(|_| !self.is_empty()) {
            device.read_at(self.offset(self.from(index).start), &mut block)?;
            let mut rest = &block[..];
            while rest.len() >= HEADER {
                let Some((record, bytes)) = fast_commit::record(rest) else {
                    break 'log;
                };
                match record {
                    Record::Head {
                        features: 0,
                        sequence,
                    } if sequence == replay.running => {}
                    Record::Head { .. } => break 'log,
                    _ if records.is_empty() => break 'log,
                    Record::Tail { sequence, checksum } => {
                        if sequence != replay.running
                            || checksum != !crc32c(crc, &bytes[..HEADER + 4])
                        {
                            break 'log;
                        }
                        (committed, crc, rest) = (records.len(), !0, &rest[bytes.len()..]);
                        continue;
                    }
                    _ => {}
                }
                records.extend(bytes);
                (crc, rest) = (crc32c(crc, bytes), &rest[bytes.len()..]);
            }
        }
        records.truncate(committed);
        Ok(records)
    }
}
