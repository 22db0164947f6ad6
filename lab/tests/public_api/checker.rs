//! The `ffsck` library.

use std::fmt::{Debug, Display};
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::ValueEnum;
use ffsck::{
    Answer, BlockIo, Check, Error, Estimate, Identity, KINDS, Kind, Loss, LostFile, Mode, Observer,
    Options, Outcome, Progress, Record, Report, Scan, Sharing, Statistics, Verdict, View, exit,
};
use serde::Serialize;

use crate::{Auto, Data, Shared};

/// A user's observer that overrides nothing.
struct Deaf;

impl Observer for Deaf {}

/// One that overrides everything.
struct Attentive;

impl Observer for Attentive {
    fn progress(&mut self, _: Progress) {}

    fn note(&mut self, _: &str) {}

    fn record(&mut self, _: &Record) {}

    fn ask(&mut self, _: &Record) -> Answer {
        Answer::Yes
    }
}

/// The functions.
const _: fn() = || {
    type Run = fn(&dyn BlockIo, &Options, &mut dyn Observer) -> Result<Report, Error>;
    let _: Run = ffsck::run;
    let _: fn(&dyn BlockIo, &Options) -> Result<Estimate, Error> = ffsck::estimate;
    implements!((), Deaf, Attentive => Observer);
    // An observer need not be `Send`.
    struct Local(std::marker::PhantomData<*const ()>);
    impl Observer for Local {}
    let _: &mut dyn Observer = &mut Local(std::marker::PhantomData);

    fn view<T>(
        device: &dyn BlockIo,
        superblock: Option<u64>,
        look: impl FnOnce(&View<'_>, &Report) -> T,
    ) -> Result<T, Error> {
        ffsck::view::<T>(device, Check::Auto, superblock, look)
    }
    let _ = |device| view(device, None, |_, _| ());
    implements!(View<'_> => BlockIo + Shared);
    let _: fn(&View<'static>, u64, &mut [u8]) -> Result<u64, Error> = View::salvage;

    let _: fn(Mode) -> Options = Options::forced;
    let _: fn(&Report) -> u8 = Report::exit_code;
    let _: fn(&Error) -> u8 = Error::exit_code;
    let _: [fn(Kind) -> bool; 2] = [Kind::is_ext_family, Kind::is_partition_table];
};

/// The structs.
const _: fn() = || {
    implements!(Options => Auto + Clone + Debug + Default + 'static);
    has_fields!(Options {
        mode: Mode,
        force: bool,
        scan: Scan,
        sharing: Sharing,
        superblock: Option<u64>,
        block_size: Option<u32>,
        cancel: Arc<AtomicBool>,
    });
    implements!(Progress => Data + Copy + Eq);
    has_fields!(Progress {
        pass: u32,
        done: u64,
        total: u64
    });
    implements!(Estimate => Data + Copy + Serialize);
    has_fields!(Estimate {
        bytes: u64,
        seeks: u64,
        seconds: f64
    });
    implements!(Report, Statistics => Data + Default + Serialize);
    has_fields!(Report {
        verdict: Verdict,
        volume: Option<Identity>,
        notes: Vec<String>,
        findings: Vec<Record>,
        losses: Vec<LostFile>,
        statistics: Statistics,
    });
    has_fields!(Statistics {
        inodes: u32,
        used_inodes: u32,
        blocks: u32,
        used_blocks: u32,
        transactions_replayed: u32,
        orphans_released: u32,
        passes: u32,
        sweeps: u32,
        read_requests: u64,
        bytes_read: u64,
        bytes_written: u64,
        unreadable_sectors: u64,
        seconds: f64,
    });
    implements!(Record, LostFile, Identity => Data + Eq + Serialize);
    implements!(Record => Display);
    has_fields!(Record {
        kind: &'static str,
        inode: Option<u32>,
        path: Option<Vec<u8>>,
        problem: String,
        repair: String,
        needs_consent: bool,
        outcome: Outcome,
    });
    has_fields!(LostFile { inode: u32, path: Option<Vec<u8>>, loss: Loss });
    has_fields!(Identity { format: &'static str, label: String, uuid: String, block_size: u32 });
};

/// The errors.
const _: fn() = || {
    implements!(Error => std::error::Error + Shared + 'static);
    let _: [Error; 3] = [Error::Blank, Error::ExternalJournal, Error::Cancelled];
    let _: fn(Kind) -> Error = Error::OtherFormat;
    let _: [fn(String) -> Error; 2] = [Error::NoSuperblock, Error::Unsupported];
    let _: fn(u64) -> Error = Error::NoSuchBackup;
    let _: fn(u32) -> Error = Error::Extents;
    let _: [fn(io::Error) -> Error; 3] = [Error::Read, Error::Write, Error::Resources];
    let _ = |offset: u64| Error::Unreliable { offset };
    let _ = |blocks: u32, block_size: u32, device: u64| Error::DeviceTooSmall {
        blocks,
        block_size,
        device,
    };
};

#[test]
fn the_enums_keep_their_variants() {
    implements!(Mode, Scan, Sharing, Answer, Check, Verdict, Outcome, Loss, Kind => Data + Copy + Eq);
    implements!(Verdict, Outcome, Loss => Serialize);
    implements!(Loss, Kind => Display);
    implements!(Loss => Ord);
    numbered!(Mode: DryRun, Preen, Yes, Ask);
    numbered!(Scan: Sweep, Tree);
    numbered!(Sharing: Clone, Delete);
    numbered!(Answer: Yes, No, All);
    numbered!(Check: Auto, Always, Never);
    numbered!(Verdict: Skipped, Clean, Repaired, Damaged);
    numbered!(Outcome: Planned, Repaired, Declined, Held, NoRoom, Failed);
    numbered!(Loss: Gone, Partial, Contents, Entries, Metadata, Attributes, Name);
    numbered!(Kind: Rext3, Ext2, Ext3, Ext4, Xfs, Btrfs, F2fs, Squashfs, Erofs, Vfat, Exfat, Ntfs,
        Iso9660, Swap, Luks, Lvm, Raid, Gpt, Mbr, Qcow, Gzip, Xz, Zstd);
}

#[test]
fn the_choices_keep_their_words_on_a_command_line() {
    fn assert_words<T: ValueEnum + Data>(words: &str, choices: &[T]) {
        let parsed = words.split(' ').map(|word| T::from_str(word, false));
        assert_eq!(parsed.collect::<Result<Vec<_>, _>>().unwrap(), choices);
    }
    assert_words("sweep tree", &[Scan::Sweep, Scan::Tree]);
    assert_words("clone delete", &[Sharing::Clone, Sharing::Delete]);
    assert_words(
        "auto always never",
        &[Check::Auto, Check::Always, Check::Never],
    );
}

#[test]
fn the_default_run_writes_nothing() {
    let options = Options::default();
    assert_eq!(
        (options.mode, options.scan, options.sharing),
        (Mode::DryRun, Scan::Sweep, Sharing::Clone)
    );
    assert_eq!(
        (options.force, options.superblock, options.block_size),
        (false, None, None)
    );
    assert_eq!(
        (Mode::default(), Scan::default(), Sharing::default()),
        (options.mode, options.scan, options.sharing)
    );
    assert_eq!(Verdict::default(), Verdict::Skipped);
}

#[test]
fn the_exit_codes_keep_their_values() {
    let codes: [u8; 7] = [
        exit::CLEAN,
        exit::REPAIRED,
        exit::REBOOT,
        exit::DAMAGED,
        exit::OPERATIONAL_ERROR,
        exit::USAGE,
        exit::CANCELLED,
    ];
    assert_eq!(codes, [0, 1, 2, 4, 8, 16, 32]);

    let mut report = Report::default();
    for verdict in [
        Verdict::Skipped,
        Verdict::Clean,
        Verdict::Repaired,
        Verdict::Damaged,
    ] {
        report.verdict = verdict;
        // `Verdict` is exhaustive, so a new variant would break this match.
        let expected = match verdict {
            Verdict::Skipped | Verdict::Clean => 0,
            Verdict::Repaired => 1,
            Verdict::Damaged => 4,
        };
        assert_eq!(report.exit_code(), expected);
    }
}

#[test]
fn no_kind_of_finding_is_renamed_or_dropped() {
    const NOW: &[&str] = KINDS;
    let released = "\
        repair-interrupted superblock-damaged superblock-field feature-missing \
        descriptor-damaged table-misplaced high-water-too-low journal-incomplete \
        journal-unexpected journal-unreplayable journal-damaged orphan-list-broken \
        resize-inode-damaged table-on-bad-block bad-block-list-wrong unreadable \
        inode-checksum inode-destroyed reserved-inode wrong-type inode-field \
        named-without-links half-deleted block-checksum lost-inode bad-pointers \
        foreign-blocks bad-attribute-block bad-symlink wrong-block-count wrong-size \
        shared-blocks broken-entries bad-dots directory-holes bad-index dangling-entry \
        bad-name wrong-entry-type duplicate-name extra-directory-link directory-cycle \
        root-missing lost-found-missing unattached wrong-parent wrong-link-count \
        attribute-references bitmap-damaged marked-free marked-used wrong-group-counts";
    for kind in released.split(' ') {
        assert!(NOW.contains(&kind), "{kind} is gone");
    }
}
