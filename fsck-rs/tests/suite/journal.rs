//! Journal replay, with e2fsck's replay of the same logs as the judge.

use ffsck::{Mode, Options, Verdict};
use rext3_format::journal::*;
use rext3_format::{BlockNr, Incompat, InodeNr, State, Superblock};
use rext3_lab::disk::{Disk, Request};
use rext3_lab::journal::Log;
use rext3_lab::patient::Patient;
use rext3_lab::programs::{debugfs, run_on};
use rext3_lab::sample::Format;
use rext3_lab::{check, repair};

use crate::{assert_clean, kinds};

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

    // If the superblock does not say that there is anything to replay, that is the only fault.
    patient.disk.poke(1024, &patient.sound.peek(1024, 1024));
    assert_eq!(
        kinds(&check(&patient.disk).unwrap()),
        ["journal-unexpected"]
    );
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
        (BlockNr(u64::from(u32::MAX)), &new),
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

/// Logs a change to a file's contents on a volume that says that it needs no recovery.
pub(crate) fn log_without_the_flag(patient: &Patient) {
    let mut log = Log::start(patient, 0, INCOMPAT_CHECKSUM_V3, 9);
    log.write(&[(song(patient)[0], &filled(patient, 1))]);
    log.commit();
    patient.edit_superblock(|superblock| {
        superblock.set_incompat(superblock.incompat().without(Incompat::RECOVER))
    });
}

#[test]
fn preening_does_not_replay_a_log_that_may_be_stale() {
    for format in [Format::Rext3, Format::Ext3] {
        let patient = format.patient();
        log_without_the_flag(&patient);
        let mut options = Options::default();
        options.mode = Mode::Preen;
        let report = ffsck::run(&patient.disk, &options, &mut ()).unwrap();
        assert_eq!(
            (report.exit_code(), crate::kinds(&report)),
            (4, vec!["journal-unexpected"])
        );
        assert!(!patient.disk.was_written());
    }
}

#[test]
fn a_damaged_transaction_with_a_committed_one_behind_it_is_damage_in_every_mode() {
    let modes = FEATURES.into_iter().chain([
        (COMPAT_CHECKSUM_V1, INCOMPAT_ASYNC_COMMIT),
        (0, INCOMPAT_CHECKSUM_V3 | INCOMPAT_ASYNC_COMMIT),
    ]);
    let modes = modes
        .map(|mode| (Format::Ext3, mode))
        .chain([(Format::Rext3, (0, INCOMPAT_CHECKSUM_V3))]);
    for ((format, (compat, incompat)), victim) in modes.flat_map(|mode| [(mode, 0), (mode, 1)]) {
        let patient = format.patient();
        let (blocks, old) = (song(&patient), read_song(&patient, &patient.sound));
        let mut log = Log::start(&patient, compat, incompat, 100);
        let written = [0, 1, 2].map(|index| {
            let copy = log.write(&[(blocks[index], &filled(&patient, 1))])[0];
            [BlockNr(copy.0 - 1), log.commit()]
        });
        patient.wipe(written[1][victim]);
        // A plain volume's journal may hold contents, in which no check would see a gap.
        let goes_on = format == Format::Rext3;
        let mode = format!("{compat} {incompat} {victim}");
        assert_eq!(
            crate::preen(&patient.clone()).exit_code(),
            if goes_on { 1 } else { 4 },
            "{mode}"
        );
        assert_eq!(
            kinds(&repair(&patient.disk).unwrap()),
            ["journal-incomplete"],
            "{mode}"
        );
        let last = if goes_on {
            filled(&patient, 1)
        } else {
            old[2].clone()
        };
        assert!(
            read_song(&patient, &patient.disk)[..3] == [filled(&patient, 1), old[1].clone(), last],
            "{mode}"
        );
    }
}

#[test]
fn an_asynchronous_commit_that_overtook_its_transaction_is_no_damage() {
    let patient = Format::Ext3.patient();
    let mut log = Log::start(&patient, COMPAT_CHECKSUM_V1, INCOMPAT_ASYNC_COMMIT, 100);
    let copies = log.write(&[(song(&patient)[0], &filled(&patient, 1))]);
    log.commit();
    patient.wipe(copies[0]);
    assert_eq!(repair(&patient.disk).unwrap().exit_code(), 0);
    assert_eq!(patient.now().inventory(), *patient.files);
}

#[test]
fn a_growth_that_only_the_journal_knows_of_is_replayed_whole() {
    let small = rext3_lab::programs::mke2fs(
        16,
        &[
            "-t", "ext3", "-b", "4096", "-g", "4096", "-N", "16", "-J", "size=4",
        ],
    );
    let mut bytes = small.bytes();
    bytes.resize(32 << 20, 0);
    let patient = Patient::new(Disk::new(bytes));
    let grown = run_on("resize2fs", &["-f"], &patient.disk).1;
    rext3_lab::sample::Builder::edit(&grown, 0, |builder| {
        (0..15).for_each(|file| builder.write(&format!("/{file}"), [0]))
    });
    let (old, new) = (patient.disk.bytes(), grown.bytes());
    let blocks = (0..)
        .map(BlockNr)
        .zip(new.chunks(4096))
        .zip(old.chunks(4096));
    let changes: Vec<(BlockNr, &[u8])> = blocks
        .filter(|((_, new), old)| new != old)
        .map(|(change, _)| change)
        .collect();
    assert!(changes.last().unwrap().0 >= patient.geometry.blocks().end);
    let mut log = Log::start(&patient, 0, 0, 900);
    changes
        .chunks(100)
        .for_each(|copies| drop(log.write(copies)));
    log.commit();
    assert_eq!(crate::preen(&patient).exit_code(), 0);
    assert_eq!(
        rext3_lab::reader::inventory(&patient.disk),
        rext3_lab::reader::inventory(&grown)
    );
}
