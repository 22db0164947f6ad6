//! The bodies of the fuzz targets. An input is a list of edits to a sample, since no fuzzer would
//! find its way past the checksums to a whole volume.

use std::sync::OnceLock;

use ffsck::{Outcome, Verdict};
use rext3_device::{crc32c, journal::Journal};
use rext3_format::journal::{self as log, Be32, JournalSuperblock};
use rext3_format::{BlockNr, BlockRange, InodeNr};

use crate::damage;
use crate::disk::{Disk, Request};
use crate::ext4::Kind;
use crate::sample::Format;

/// The whole check and repair. Byte 0 chooses the sample, and each further 8 bytes are an edit.
pub fn check(input: &[u8]) {
    let Some((choice, edits)) = input.split_first() else {
        return;
    };
    let format = Format::ALL[usize::from(*choice) % Format::ALL.len()];
    let mut patient = format.patient();
    for edit in edits.chunks_exact(8).take(64) {
        let [class, index, word, flags, value @ ..] = <[u8; 8]>::try_from(edit).unwrap();
        patient.reseals = flags & 0x80 == 0;
        damage::edit_object(format, &patient, class.into(), index.into(), |bytes| {
            edit_words(bytes, word, flags, value)
        });
    }
    repair_and_check(&patient.disk);
}

/// The same on ext4. Byte 0 chooses the sample, and each further 8 bytes edit a block of its metadata.
pub fn ext4(input: &[u8]) {
    let Some((choice, edits)) = input.split_first() else {
        return;
    };
    let sample = Kind::ALL[usize::from(*choice) % Kind::ALL.len()].sample();
    // A wrong checksum stops no rule, but makes some repairs take another way.
    let disk = if choice & 0x80 == 0 {
        sample.disk.clone()
    } else {
        sample.without_checksums().clone()
    };
    for edit in edits.chunks_exact(8).take(64) {
        let [low, high, word, flags, value @ ..] = <[u8; 8]>::try_from(edit).unwrap();
        let block =
            sample.metadata[usize::from(u16::from_le_bytes([low, high])) % sample.metadata.len()];
        let mut bytes = disk.peek(block * sample.block_size, sample.block_size as usize);
        edit_words(&mut bytes, word, flags, value);
        disk.poke(block * sample.block_size, &bytes);
    }
    repair_and_check(&disk);
}

/// Writes `value` over one word of `bytes`, or over a run of them. The low bits of `flags` extend `word`.
fn edit_words(bytes: &mut [u8], word: u8, flags: u8, value: [u8; 4]) {
    let first = (usize::from(word) | usize::from(flags & 0x3) << 8) % (bytes.len() / 4);
    // A fill makes the self-referring blocks that a single word cannot.
    let count = if flags & 0x40 == 0 {
        1
    } else {
        1 << (flags >> 2 & 0xf)
    };
    let words = bytes.chunks_mut(4).skip(first).take(count);
    words.for_each(|word| word.copy_from_slice(&value));
}

/// No repair may fail, and a volume that is called repaired must be clean.
fn repair_and_check(disk: &Disk) {
    let Ok(report) = crate::repair(disk) else {
        return;
    };
    let transcript = || crate::transcript(&report);
    assert!(
        report
            .findings
            .iter()
            .all(|record| record.outcome != Outcome::Failed),
        "{}",
        transcript()
    );
    if report.verdict != Verdict::Damaged {
        let second =
            crate::check(disk).unwrap_or_else(|error| panic!("{error}, after\n{}", transcript()));
        assert!(
            second.findings.is_empty(),
            "{}after\n{}",
            crate::transcript(&second),
            transcript()
        );
    }
}

/// Journal replay. Byte 0 gives the features and byte 1 the start; the rest are log blocks, each a
/// type, a length and that many bytes of body. Headers and checksums are made right.
pub fn replay(input: &[u8]) {
    const SIZE: usize = 1024;
    static SETTING: OnceLock<(Disk, Vec<BlockRange>, BlockRange)> = OnceLock::new();
    let (sound, extents, volume) = SETTING.get_or_init(|| {
        let patient = Format::Ext3.patient();
        let blocks = patient
            .before()
            .blocks(&patient.before().inode(InodeNr::JOURNAL).unwrap())
            .unwrap();
        let extents = blocks
            .into_iter()
            .filter(|(subtree, _)| subtree.level == 0)
            .map(|(_, block)| BlockRange::at(block, 1))
            .collect();
        (patient.sound.clone(), extents, patient.geometry.blocks())
    });
    let [features, start, rest @ ..] = input else {
        return;
    };
    let (disk, len) = (sound.clone(), extents.len() as u32);
    let offset = |index: u32| extents[index as usize].start.0 * SIZE as u64;
    let mut superblock = JournalSuperblock(vec![0; SIZE]);
    superblock.format(SIZE as u32, len, [7; 16], u32::MAX - 1, crc32c);
    superblock.set_incompat(Be32((features & 0x1f).into()));
    superblock.set_compat(Be32((features >> 5 & 1).into()));
    superblock.set_start(Be32(len - 1 - u32::from(*start)));
    superblock.set_checksum(superblock.computed_checksum(crc32c));
    disk.poke(offset(0), &superblock.0);

    let (mut rest, mut index, mut sequence) = (rest, superblock.start().0, superblock.sequence().0);
    while let [kind, body_len, after @ ..] = rest {
        let body;
        (body, rest) = after.split_at(after.len().min((*body_len).into()));
        let block_type = u32::from(kind & 7);
        let header = [log::MAGIC, block_type, sequence]
            .map(u32::to_be_bytes)
            .concat();
        let mut block = if block_type == 0 {
            body.to_vec()
        } else {
            [&header[..], body].concat()
        };
        block.resize(SIZE, 0);
        if block_type != 0 && kind & 8 == 0 && features & 0x18 != 0 {
            let field = if block_type == log::COMMIT_BLOCK {
                0x10
            } else {
                SIZE - 4
            };
            block[field..][..4].fill(0);
            let checksum = !crc32c(crc32c(0, &superblock.uuid()), &block);
            block[field..][..4].copy_from_slice(&checksum.to_be_bytes());
        }
        disk.poke(offset(index), &block);
        sequence = sequence.wrapping_add((block_type == log::COMMIT_BLOCK).into());
        index = index % (len - 1) + 1;
    }

    let Ok(journal) = Journal::open(&disk, SIZE as u32, extents) else {
        return;
    };
    let replay = journal.scan(&disk, *volume, 0, true).unwrap();
    journal.write_back(&disk, &disk, &replay).unwrap();
    for request in &disk.state().requests {
        if let Request::Write(offset, _) = request {
            let block = BlockNr(offset / SIZE as u64);
            assert!(
                volume.contains(block) && !extents.iter().any(|own| own.contains(block)),
                "block {block} was replayed"
            );
        }
    }
    journal.mark_empty(&disk, &replay).unwrap();
    assert!(
        Journal::open(&disk, SIZE as u32, extents)
            .unwrap()
            .is_empty()
    );
}
