//! Where `-l`, `-L` and `-c` get their blocks from.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use rext3_device::{BlockIo, Escaped};

/// Far more than a list of the bad blocks of any disk that is worth keeping.
const LONGEST_LIST: u64 = 64 << 20;
const MOST_FOUND: usize = 1 << 20;
const PIECE: u64 = 1 << 20;

/// Reads a list as badblocks(8) writes it.
pub(crate) fn read_list(path: &Path) -> Result<Vec<u64>, String> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(LONGEST_LIST + 1).read_to_end(&mut bytes));
    let blocks = match read {
        Err(cause) => Err(cause.to_string()),
        Ok(len) if len as u64 > LONGEST_LIST => {
            Err("it is too long to be a list of bad blocks".into())
        }
        Ok(_) => parse(&bytes),
    };
    blocks.map_err(|problem| {
        format!(
            "{}: {problem}; nothing was changed",
            Escaped(path.as_os_str().as_encoded_bytes())
        )
    })
}

fn parse(bytes: &[u8]) -> Result<Vec<u64>, String> {
    if bytes.starts_with(b"\xff\xfe") || bytes.starts_with(b"\xfe\xff") {
        return Err("it is in UTF-16; save it as UTF-8".into());
    }
    let (mut blocks, text) = (
        Vec::new(),
        bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes),
    );
    for (line, number) in text.split(|byte| *byte == b'\n').zip(1..) {
        for word in line
            .split(u8::is_ascii_whitespace)
            .filter(|word| !word.is_empty())
        {
            let block = str::from_utf8(word)
                .ok()
                .and_then(|word| word.parse::<u64>().ok());
            blocks.push(block.ok_or_else(|| {
                format!(
                    "line {number}: \"{}\" is not a block number",
                    Escaped(&word[..word.len().min(40)])
                )
            })?);
        }
    }
    Ok(blocks)
}

/// What a block must pass.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Test {
    Read,
    /// It is also written with what it holds, and read again. No pattern is ever written, so that
    /// a power cut costs nothing.
    Rewrite,
}

impl Test {
    fn passes(self, device: &dyn BlockIo, offset: u64, len: usize) -> bool {
        let read = || {
            let mut bytes = vec![0; len];
            device.read_at(offset, &mut bytes).ok().map(|()| bytes)
        };
        let Some(bytes) = read() else {
            return false;
        };
        let rewrite = || {
            device
                .write_at(offset, &bytes)
                .and_then(|()| device.flush())
        };
        // Bytes that two reads do not agree on are never written.
        self == Self::Read
            || (read().as_ref() == Some(&bytes) && rewrite().is_ok() && read() == Some(bytes))
    }
}

/// Tests the first `blocks` blocks of `device`, and returns those that fail.
pub(crate) fn scan(
    device: &dyn BlockIo,
    test: Test,
    block_size: u64,
    blocks: u64,
    cancel: &AtomicBool,
) -> Result<Vec<u64>, String> {
    let (mut bad, step) = (Vec::new(), PIECE / block_size);
    let passes = |first: u64, count: u64| {
        test.passes(device, first * block_size, (count * block_size) as usize)
    };
    for first in (0..blocks)
        .step_by(step as usize)
        .take_while(|_| !cancel.load(Ordering::Relaxed))
    {
        let count = step.min(blocks - first);
        if !passes(first, count) {
            bad.extend((first..first + count).filter(|block| !passes(*block, 1)));
        }
        if bad.len() > MOST_FOUND {
            return Err(
                "too many blocks fail; copy the device with ddrescue, and check the copy".into(),
            );
        }
    }
    Ok(bad)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_from_any_editor_reads_as_a_clean_one() {
        for text in [
            "7\n300\n",
            "\u{feff}7\r\n\r\n 300 \r\n",
            "7\r300",
            "\n7\t300",
        ] {
            assert_eq!(parse(text.as_bytes()), Ok(vec![7, 300]), "{text:?}");
        }
        assert_eq!(
            parse(b"7\n3\x1b0\n"),
            Err(r#"line 2: "3\x1b0" is not a block number"#.into())
        );
    }

    #[test]
    fn a_scan_finds_just_the_blocks_that_fail() {
        let disk = rext3_lab::disk::Disk::new(vec![0; 3 << 20]);
        disk.state()
            .bad_sectors
            .extend([4096 + 512, (3 << 20) - 512]);
        assert_eq!(
            scan(&disk, Test::Read, 4096, 768, &AtomicBool::new(false)),
            Ok(vec![1, 767])
        );
        assert!(!disk.was_written());
    }

    #[test]
    fn only_rewriting_finds_a_block_that_takes_no_writes() {
        let bytes: Vec<u8> = (0..2 << 20).map(|index: u32| (index >> 9) as u8).collect();
        let disk = rext3_lab::disk::Disk::new(bytes.clone());
        disk.state().unwritable_sectors.insert(300 * 4096 + 512);
        let scan = |test| scan(&disk, test, 4096, 512, &AtomicBool::new(false));
        assert_eq!(
            (scan(Test::Read), scan(Test::Rewrite)),
            (Ok(vec![]), Ok(vec![300]))
        );
        assert!(disk.bytes() == bytes);
    }
}
