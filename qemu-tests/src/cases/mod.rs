//! The self-contained tests, and their runner.
//!
//! A case is a function that is given a new, mounted volume. Afterwards the volume must unmount
//! and check clean. Its full name is `MODULE::FORMAT::FUNCTION`.

/// Lists a module's cases.
macro_rules! cases {
    ($($function:ident),* $(,)?) => {
        pub(super) const CASES: &[super::Case] = &[$((stringify!($function), $function)),*];
    };
}

mod aborts;
mod attributes;
mod bad_blocks;
mod concurrency;
mod control;
mod crowded;
mod data;
mod directories;
mod exercisers;
mod extents;
mod faults;
mod foreign;
mod interop;
mod labels;
mod leaks;
mod mkfs;
mod model;
mod mounting;
mod namespace;
mod naming;
mod pressure;
mod regions;
mod rename;
mod space;
mod upkeep;
mod waiting;
mod xattrs;

use std::panic::{self, AssertUnwindSafe};
use std::time::Instant;

use crate::support::MIB;
use crate::support::guest::Lacks;
use crate::support::volume::{Format, Volume};

type Case = (&'static str, Body);
type Body = fn(&mut Volume);

/// The size of the rext3 volume that a case starts with: two groups.
const VOLUME_SIZE: u64 = 256 * MIB;

const EVERY_FORMAT: &[Format] = &[
    Format::Rext3,
    Format::Ext3With1K,
    Format::Ext3With2K,
    Format::Ext3With4K,
];
const BOTH_FLAVOURS: &[Format] = &[Format::Rext3, Format::Ext3With1K];
const EXT3_ONLY: &[Format] = &[Format::Ext3With1K, Format::Ext3With4K];
const REXT3_ONLY: &[Format] = &[Format::Rext3];

const MODULES: &[(&str, &[Case], &[Format])] = &[
    ("exercisers", exercisers::CASES, BOTH_FLAVOURS),
    ("pressure", pressure::CASES, REXT3_ONLY),
    ("model", model::CASES, EVERY_FORMAT),
    ("concurrency", concurrency::CASES, BOTH_FLAVOURS),
    ("leaks", leaks::CASES, REXT3_ONLY),
    ("data", data::CASES, EVERY_FORMAT),
    ("directories", directories::CASES, EVERY_FORMAT),
    ("namespace", namespace::CASES, EVERY_FORMAT),
    ("rename", rename::CASES, EVERY_FORMAT),
    ("space", space::CASES, BOTH_FLAVOURS),
    ("attributes", attributes::CASES, BOTH_FLAVOURS),
    ("mounting", mounting::CASES, BOTH_FLAVOURS),
    ("xattrs", xattrs::CASES, BOTH_FLAVOURS),
    ("extents", extents::CASES, BOTH_FLAVOURS),
    ("naming", naming::CASES, BOTH_FLAVOURS),
    ("control", control::CASES, BOTH_FLAVOURS),
    ("faults", faults::CASES, BOTH_FLAVOURS),
    ("aborts", aborts::CASES, BOTH_FLAVOURS),
    ("waiting", waiting::CASES, REXT3_ONLY),
    ("regions", regions::CASES, REXT3_ONLY),
    ("crowded", crowded::CASES, REXT3_ONLY),
    ("labels", labels::CASES, REXT3_ONLY),
    ("interop", interop::CASES, EXT3_ONLY),
    ("bad_blocks", bad_blocks::CASES, EXT3_ONLY),
    ("mkfs", mkfs::CASES, REXT3_ONLY),
    ("upkeep", upkeep::CASES, REXT3_ONLY),
    ("foreign", foreign::CASES, REXT3_ONLY),
];

fn all() -> impl Iterator<Item = (String, Format, Body)> {
    MODULES.iter().flat_map(|&(module, cases, formats)| {
        formats.iter().flat_map(move |&format| {
            cases
                .iter()
                .map(move |&(name, body)| (format!("{module}::{format}::{name}"), format, body))
        })
    })
}

pub(crate) fn names() -> impl Iterator<Item = String> {
    all().map(|(name, ..)| name)
}

/// Runs the named cases until one panics. xtask counts the lines that this prints.
pub(crate) fn run(names: &[String], seed: u64) {
    for name in names {
        let (_, format, body) = all()
            .find(|(known, ..)| known == name)
            .expect("no such case");
        // This shows which case a report in the kernel's log belongs to.
        std::fs::write("/dev/kmsg", format!("case {name}\n")).unwrap();
        // A case's random choices do not depend on which cases ran before it.
        fastrand::seed(
            name.bytes()
                .fold(seed, |sum, byte| sum.wrapping_mul(31) ^ u64::from(byte)),
        );

        let started = Instant::now();
        let mut volume = Volume::on_disk(0, format);
        match format {
            Format::Rext3 => volume.reformat(VOLUME_SIZE, &[]),
            // mke2fs writes, and e2fsck reads, whole inode tables: seconds under emulation.
            _ => volume.reformat(VOLUME_SIZE / 4, &["-N", "2048", "-J", "size=4"]),
        }
        if let Err(cause) = panic::catch_unwind(AssertUnwindSafe(|| body(&mut volume))) {
            match cause.downcast_ref() {
                Some(Lacks(option)) => println!("skipped for lack of {option}"),
                None => panic::resume_unwind(cause),
            }
        }
        volume.check();
        println!("ended in ms: {}", started.elapsed().as_millis());
    }
}
