//! Journal replay, with e2fsck's replay of the same logs as the judge.

use ffsck::{Mode, Options, Verdict};
use ffsck_lab::disk::{Disk, Request};
use ffsck_lab::patient::Patient;
use ffsck_lab::programs::{debugfs, run_on};
use ffsck_lab::sample::Format;
use ffsck_lab::{check, repair};
use rext3_device::crc32c;
use rext3_format::journal::*;
use rext3_format::{BlockNr, Incompat, InodeNr, State, Superblock};

use crate::{assert_clean, kinds};

/// Writes transactions as JBD2 does.
pub(crate) struct Log<'a> {
    patient: &'a Patient,
    blocks: Vec<BlockNr>,
    superblock: JournalSuperblock<Vec<u8>>,
    next: usize,
    sequence: u32,
    crc32: u32,
}

impl<'a> Log<'a> {
    /// Starts a log `from_end` blocks before the journal's end, and marks the volume as needing it.
    pub(crate) fn start(patient: &'a Patient, compat: u32, incompat: u32, from_end: usize) -> Self {
        let reader = patient.before();
        let map = reader
            .blocks(&reader.inode(InodeNr::JOURNAL).unwrap())
            .unwrap();
        let blocks: Vec<BlockNr> = map
            .into_iter()
            .filter(|(subtree, _)| subtree.level == 0)
            .map(|(_, block)| block)
            .collect();
        let mut superblock = JournalSuperblock(reader.block(blocks[0]).unwrap());
        let next = superblock.block_count().0 as usize - from_end;
        superblock.set_compat(Be32(compat));
        superblock.set_incompat(Be32(INCOMPAT_REVOKE | incompat));
        superblock.set_checksum_type(CHECKSUM_CRC32C);
        superblock.set_sequence(Be32(u32::MAX));
        superblock.set_start(Be32(next as u32));
        patient.edit_superblock(|superblock| {
            superblock.set_incompat(superblock.incompat().with(Incompat::RECOVER))
        });
        let mut log = Self {
            patient,
            blocks,
            superblock,
            next,
            sequence: u32::MAX,
            crc32: !0,
        };
        log.edit_superblock(|_| {});
        log
    }

    pub(crate) fn edit_superblock(&mut self, edit: impl FnOnce(&mut JournalSuperblock<Vec<u8>>)) {
        edit(&mut self.superblock);
        self.superblock
            .set_checksum(self.superblock.computed_checksum(crc32c));
        self.patient.disk.poke(
            self.patient.geometry.byte_offset(self.blocks[0]),
            &self.superblock.0,
        );
    }

    fn has(&self, features: u32) -> bool {
        self.superblock.incompat().0 & features != 0
    }

    fn checksum(&self, pieces: &[&[u8]]) -> u32 {
        !pieces
            .iter()
            .fold(crc32c(0, &self.superblock.uuid()), |crc, piece| {
                crc32c(crc, piece)
            })
    }

    fn append(&mut self, bytes: &[u8]) -> BlockNr {
        let block = self.blocks[self.next];
        self.patient
            .disk
            .poke(self.patient.geometry.byte_offset(block), bytes);
        self.next = self.next % (self.superblock.block_count().0 as usize - 1) + 1;
        block
    }

    /// A log block whose checksum, if it has one, lies `field` bytes in or else at its end.
    fn block(&self, block_type: u32, body: &[u8], field: Option<usize>) -> Vec<u8> {
        let mut bytes = [
            &[MAGIC, block_type, self.sequence]
                .map(u32::to_be_bytes)
                .concat(),
            body,
        ]
        .concat();
        bytes.resize(self.superblock.0.len(), 0);
        if self.has(INCOMPAT_CHECKSUM_V2 | INCOMPAT_CHECKSUM_V3) {
            let (field, checksum) = (field.unwrap_or(bytes.len() - 4), self.checksum(&[&bytes]));
            bytes[field..][..4].copy_from_slice(&checksum.to_be_bytes());
        }
        bytes
    }

    /// Logs `copies` under one descriptor, and returns where each went.
    pub(crate) fn write(&mut self, copies: &[(BlockNr, &[u8])]) -> Vec<BlockNr> {
        let (mut tags, mut logged) = (Vec::new(), Vec::new());
        for (index, (target, bytes)) in copies.iter().enumerate() {
            let is_escaped = bytes.starts_with(&MAGIC.to_be_bytes());
            let data = if is_escaped {
                [&[0; 4], &bytes[4..]].concat()
            } else {
                bytes.to_vec()
            };
            let flags = u32::from(is_escaped)
                | u32::from(index > 0) << 1
                | u32::from(index + 1 == copies.len()) << 3;
            let checksum = self.checksum(&[&self.sequence.to_be_bytes(), &data]);
            if self.has(INCOMPAT_CHECKSUM_V3) {
                tags.extend(
                    [target.0, flags, 0, checksum]
                        .map(u32::to_be_bytes)
                        .concat(),
                );
            } else {
                tags.extend(
                    [target.0, checksum << 16 | flags]
                        .map(u32::to_be_bytes)
                        .concat(),
                );
                tags.resize(
                    tags.len()
                        + 4 * usize::from(self.has(INCOMPAT_64BIT))
                        + 2 * usize::from(self.has(INCOMPAT_CHECKSUM_V2)),
                    0,
                );
            }
            tags.resize(tags.len() + if index == 0 { 16 } else { 0 }, 0);
            logged.push(data);
        }
        logged.insert(0, self.block(DESCRIPTOR_BLOCK, &tags, None));
        for byte in logged.iter().flatten() {
            self.crc32 = (0..8).fold(self.crc32 ^ u32::from(*byte) << 24, |crc, _| {
                (crc << 1) ^ (0x04c1_1db7 * (crc >> 31))
            });
        }
        logged
            .iter()
            .map(|bytes| self.append(bytes))
            .skip(1)
            .collect()
    }

    fn revoke(&mut self, target: BlockNr) {
        let record =
            &u64::from(target.0).to_be_bytes()[if self.has(INCOMPAT_64BIT) { 0 } else { 4 }..];
        self.append(&self.block(
            REVOKE_BLOCK,
            &[&(16 + record.len() as u32).to_be_bytes(), record].concat(),
            None,
        ));
    }

    pub(crate) fn commit(&mut self) -> BlockNr {
        let has_v1 = self.superblock.compat().0 != 0;
        let body = if has_v1 {
            [[1, 4, 0, 0], self.crc32.to_be_bytes()].concat()
        } else {
            Vec::new()
        };
        let block = self.append(&self.block(COMMIT_BLOCK, &body, Some(0x10)));
        (self.sequence, self.crc32) = (self.sequence.wrapping_add(1), !0);
        block
    }
}

const FEATURES: [(u32, u32); 7] = [
    (0, 0),
    (0, INCOMPAT_64BIT),
    (COMPAT_CHECKSUM_V1, 0),
    (0, INCOMPAT_CHECKSUM_V2),
    (0, INCOMPAT_CHECKSUM_V2 | INCOMPAT_64BIT),
    (0, INCOMPAT_CHECKSUM_V3),
    (0, INCOMPAT_CHECKSUM_V3 | INCOMPAT_64BIT),
];

fn song(patient: &Patient) -> [BlockNr; 6] {
    std::array::from_fn(|slot| patient.pointer("/media/song", slot))
}

fn filled(patient: &Patient, byte: u8) -> Vec<u8> {
    vec![byte; patient.geometry.block_size() as usize]
}

fn read_song(patient: &Patient, disk: &Disk) -> Vec<Vec<u8>> {
    song(patient)
        .iter()
        .map(|block| {
            disk.peek(
                patient.geometry.byte_offset(*block),
                patient.geometry.block_size() as usize,
            )
        })
        .collect()
}

/// Logs a bit of everything around the journal's end. Returns what replay should leave.
fn crash(patient: &Patient, compat: u32, incompat: u32) -> Vec<Vec<u8>> {
    let ([twice, escaped, revoked, rewritten, cancelled, uncommitted], old) =
        (song(patient), read_song(patient, &patient.sound));
    let [one, two, three] = [1, 2, 3].map(|byte| filled(patient, byte));
    let magical = [&MAGIC.to_be_bytes(), &one[4..]].concat();
    let mut log = Log::start(patient, compat, incompat, 3);
    log.write(&[
        (twice, &one),
        (escaped, &magical),
        (revoked, &one),
        (rewritten, &one),
    ]);
    log.commit();
    log.revoke(revoked);
    log.revoke(rewritten);
    log.revoke(cancelled);
    log.write(&[(twice, &two), (cancelled, &two)]);
    log.commit();
    log.write(&[(rewritten, &three)]);
    log.commit();
    log.write(&[(uncommitted, &three), (twice, &three)]);
    vec![
        two,
        magical,
        old[2].clone(),
        three,
        old[4].clone(),
        old[5].clone(),
    ]
}

fn superblock(disk: &Disk) -> Superblock<Vec<u8>> {
    Superblock(disk.peek(1024, 1024))
}

#[test]
fn every_journal_format_replays_as_it_does_for_e2fsck() {
    for (format, (compat, incompat)) in [Format::Ext3, Format::Rext3]
        .into_iter()
        .flat_map(|format| FEATURES.map(|features| (format, features)))
    {
        let patient = format.patient();
        let expected = crash(&patient, compat, incompat);
        if format == Format::Ext3 {
            let (finished, theirs) = run_on("e2fsck", &["-y", "-E", "journal_only"], &patient.disk);
            assert!(
                read_song(&patient, &theirs) == expected,
                "the test's log is wrong: {compat} {incompat} {finished:?}"
            );
        }
        let dry = check(&patient.disk).unwrap();
        assert_eq!(
            (
                dry.exit_code(),
                dry.statistics.transactions_replayed,
                patient.disk.was_written()
            ),
            (0, 3, false)
        );

        assert_eq!(repair(&patient.disk).unwrap().exit_code(), 0);
        assert!(
            read_song(&patient, &patient.disk) == expected,
            "{format:?} {compat} {incompat}"
        );
        assert!(
            !superblock(&patient.disk)
                .incompat()
                .contains(Incompat::RECOVER)
        );
        assert_eq!(
            check(&patient.disk)
                .unwrap()
                .statistics
                .transactions_replayed,
            0
        );
    }
}

#[test]
fn a_log_written_by_debugfs_replays() {
    let patient = Format::Ext3.patient();
    let (data, [first, second, ..]) = (tempfile::NamedTempFile::new().unwrap(), song(&patient));
    std::fs::write(&data, [filled(&patient, 8), filled(&patient, 9)].concat()).unwrap();
    let disk = debugfs(
        &patient.disk,
        &format!(
            "jo\njw -b {first},{second} {}\njw -r {second}\njc\n",
            data.path().display()
        ),
    );
    assert_eq!(repair(&disk).unwrap().exit_code(), 0);
    assert_eq!(
        read_song(&patient, &disk)[..2],
        [
            filled(&patient, 8),
            read_song(&patient, &patient.sound).swap_remove(1)
        ]
    );
}

#[test]
fn a_dry_run_checks_the_volume_as_replay_would_leave_it() {
    let patient = Format::Rext3.patient();
    let block = patient.pointer("/docs", 0);
    patient.wipe(block);
    let mut log = Log::start(&patient, 0, INCOMPAT_CHECKSUM_V3, 100);
    log.write(&[(block, &patient.before().block(block).unwrap())]);
    log.commit();
    assert_clean(&patient.disk);

    // Even if the superblock does not say that there is anything to replay.
    patient.disk.poke(1024, &patient.sound.peek(1024, 1024));
    assert_clean(&patient.disk);
    assert!(!patient.disk.was_written());
}

#[test]
fn the_log_is_given_up_only_once_its_blocks_are_flushed() {
    let patient = Format::Rext3.patient();
    crash(&patient, 0, INCOMPAT_CHECKSUM_V3);
    repair(&patient.disk).unwrap();
    let journal = patient
        .geometry
        .byte_offset(patient.before().inode(InodeNr::JOURNAL).unwrap().pointers()[0]);
    let steps = patient
        .disk
        .state()
        .requests
        .iter()
        .filter_map(|request| match request {
            Request::Read(_) => None,
            Request::Flush => Some('|'),
            Request::Write(1024, _) => Some('s'),
            Request::Write(offset, _) => Some(if *offset == journal { 'j' } else { 'b' }),
        })
        .collect::<String>();
    assert_eq!(steps, "bb|j|s|");
}

#[test]
fn a_transaction_whose_commit_block_is_damaged_is_not_replayed() {
    for (compat, incompat) in [(COMPAT_CHECKSUM_V1, 0), (0, INCOMPAT_CHECKSUM_V3)] {
        let patient = Format::Ext3.patient();
        let mut log = Log::start(&patient, compat, incompat, 100);
        log.write(&[(song(&patient)[0], &filled(&patient, 1))]);
        log.commit();
        log.write(&[(song(&patient)[0], &filled(&patient, 2))]);
        patient.edit_block(log.commit(), |bytes| bytes[0x11] ^= 1);
        assert_eq!(
            kinds(&repair(&patient.disk).unwrap()),
            ["journal-incomplete"]
        );
        assert_eq!(read_song(&patient, &patient.disk)[0], filled(&patient, 1));
    }
}

#[test]
fn a_damaged_or_unreadable_copy_or_a_wild_target_costs_only_itself() {
    let patient = Format::Rext3.patient();
    let ([first, second, third, ..], new) = (song(&patient), filled(&patient, 1));
    let mut log = Log::start(&patient, 0, INCOMPAT_CHECKSUM_V3, 100);
    let copies = log.write(&[
        (first, &new),
        (second, &new),
        (BlockNr(u32::MAX), &new),
        (third, &new),
    ]);
    log.commit();
    patient.edit_block(copies[0], |bytes| bytes[77] ^= 1);
    patient
        .disk
        .state()
        .bad_sectors
        .insert(patient.geometry.byte_offset(copies[1]));
    assert_eq!(
        kinds(&repair(&patient.disk).unwrap()),
        ["journal-incomplete"]
    );
    let old = read_song(&patient, &patient.sound);
    assert!(read_song(&patient, &patient.disk)[..3] == [old[0].clone(), old[1].clone(), new]);
}

#[test]
fn the_journal_is_replayed_even_if_its_inode_or_the_superblock_is_destroyed() {
    for format in [Format::Rext3, Format::Ext3] {
        for destroys_inode in [true, false] {
            let patient = format.patient();
            let expected = crash(&patient, 0, INCOMPAT_CHECKSUM_V3);
            if destroys_inode {
                patient.edit_slot(InodeNr::JOURNAL, |inode| inode.0.fill(0))
            } else {
                patient.disk.poke(1024, &[0; 1024])
            }
            crate::cure(&patient);
            assert!(read_song(&patient, &patient.disk) == expected);
        }
    }
}

#[test]
fn preening_replays_and_skips_unless_the_journal_records_an_error() {
    for (errno, verdict) in [(0, Verdict::Skipped), (-5i32, Verdict::Clean)] {
        let (patient, mut options) = (Format::Rext3.patient(), Options::default());
        let mut log = Log::start(&patient, 0, INCOMPAT_CHECKSUM_V3, 100);
        log.write(&[(song(&patient)[0], &filled(&patient, 1))]);
        log.commit();
        log.edit_superblock(|superblock| superblock.set_errno(Be32(errno as u32)));
        options.mode = Mode::Preen;
        let verdicts = [(); 2].map(|()| {
            ffsck::run(&patient.disk, &options, &mut ())
                .unwrap()
                .verdict
        });
        assert_eq!(verdicts, [verdict, Verdict::Skipped]);
        assert_eq!(
            (
                superblock(&patient.disk).state(),
                &read_song(&patient, &patient.disk)[0]
            ),
            (State::VALID, &filled(&patient, 1))
        );
    }
}

#[test]
fn neighbours_in_the_log_are_replayed_in_one_request() {
    let patient = Format::Rext3.patient();
    let (first, bytes) = (song(&patient)[0], filled(&patient, 9));
    let copies: Vec<(BlockNr, &[u8])> = (0..6)
        .rev()
        .map(|step| (first.plus(step), &bytes[..]))
        .collect();
    let mut log = Log::start(&patient, 0, INCOMPAT_CHECKSUM_V3, 50);
    log.write(&copies);
    log.commit();
    repair(&patient.disk).unwrap();
    let whole = Request::Write(patient.geometry.byte_offset(first), bytes.repeat(6));
    assert!(patient.disk.state().requests.contains(&whole));
}
