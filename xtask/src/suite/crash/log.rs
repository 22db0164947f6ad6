//! The log that dm-log-writes keeps, as `drivers/md/dm-log-writes.c` lays it out.
//!
//! An ordinary write is logged just before the flush that makes it durable, and one that bypasses
//! the cache (FUA) as it completes.

use anyhow::{Context, Result, ensure};

const MAGIC: u64 = 0x006a_7366_7773_6872;
const SECTOR: usize = 512;

const FLUSH: u64 = 1 << 0;
const FUA: u64 = 1 << 1;
const DISCARD: u64 = 1 << 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Write<'a> {
    /// In bytes.
    pub(super) offset: usize,
    pub(super) bytes: &'a [u8],
    /// Whether it was durable when it completed.
    pub(super) is_durable: bool,
}

/// The writes from one flush to the next.
pub(super) type Epoch<'a> = Vec<Write<'a>>;

pub(super) fn parse(log: &[u8]) -> Result<Vec<Epoch<'_>>> {
    let part =
        |start: usize, len: usize| log.get(start..start + len).context("the log is cut short");
    let word = |at: usize| anyhow::Ok(u64::from_le_bytes(part(at, 8)?.try_into()?));
    ensure!(
        word(0)? == MAGIC && word(24)? as u32 as usize == SECTOR,
        "this is no log of 512-byte sectors"
    );

    let (mut epochs, mut epoch) = (Vec::new(), Vec::new());
    let mut at = SECTOR;
    for _ in 0..word(16)? {
        let (offset, len) = (word(at)? as usize * SECTOR, word(at + 8)? as usize * SECTOR);
        let flags = word(at + 16)?;
        ensure!(flags & DISCARD == 0, "the load discarded blocks");
        if flags & FLUSH != 0 {
            epochs.push(std::mem::take(&mut epoch));
        }
        if len > 0 {
            epoch.push(Write {
                offset,
                bytes: part(at + SECTOR, len)?,
                is_durable: flags & FUA != 0,
            });
        }
        at += SECTOR + len;
    }
    epochs.push(epoch);
    Ok(epochs)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sector(words: &[u64]) -> Vec<u8> {
        let mut bytes: Vec<_> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        bytes.resize(SECTOR, 0);
        bytes
    }

    #[test]
    fn a_flush_ends_an_epoch_and_fua_does_not() {
        let (first, second) = ([1; 2 * SECTOR], [2; SECTOR]);
        let log = [
            sector(&[MAGIC, 1, 3, 512]),
            sector(&[8, 2, 0]),
            first.to_vec(),
            sector(&[0, 0, FLUSH]),
            sector(&[1, 1, FUA]),
            second.to_vec(),
        ]
        .concat();
        let write = |offset, bytes, is_durable| {
            vec![Write {
                offset,
                bytes,
                is_durable,
            }]
        };
        assert_eq!(
            parse(&log).unwrap(),
            [write(4096, &first, false), write(512, &second, true)]
        );
        assert!(parse(&log[..log.len() - 1]).is_err());
    }
}
