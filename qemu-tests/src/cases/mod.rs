//! The self-contained tests, and their runner.
//!
//! A case is a function that is given a new, mounted volume. Afterwards the volume must unmount
//! and check clean. Its full name is `MODULE::FORMAT::FUNCTION`.

/// Lists a module's cases, or with a name first, some that run on other formats than the rest.
macro_rules! cases {
    ($list:ident: $($function:ident),* $(,)?) => {
        pub(super) const $list: &[super::Case] = &[$((stringify!($function), $function)),*];
    };
    ($($function:ident),* $(,)?) => {
        cases![CASES: $($function),*];
    };
}

mod aborts;
mod attributes;
mod bad_blocks;
mod concurrency;
mod control;
mod crowded;
mod data;
mod delayed;
mod directories;
mod exercisers;
mod extents;
mod faults;
mod foreign;
mod inline;
mod interop;
mod labels;
mod leaks;
mod mkfs;
mod model;
mod mounting;
mod namespace;
mod naming;
mod preallocation;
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

const BLOCK_MAPS: &[Format] = &[
    Format::Rext3,
    Format::Ext3With1K,
    Format::Ext3With2K,
    Format::Ext3With4K,
];
const BOTH_FLAVOURS: &[Format] = &[Format::Rext3, Format::Ext3With1K];
const EXT3_ONLY: &[Format] = &[Format::Ext3With1K, Format::Ext3With4K];
const REXT3_ONLY: &[Format] = &[Format::Rext3];
const EXTENTS: &[Format] = &[Format::Rext3Extent, Format::Ext3Extent];
const REXT3_EXTENT: &[Format] = &[Format::Rext3Extent];
const EXT3_EXTENT: &[Format] = &[Format::Ext3Extent];

/// A module's name, a list of its cases, and the formats that they run on.
type List = (&'static str, &'static [Case], &'static [&'static [Format]]);

const MODULES: &[List] = &[
    (
        "exercisers",
        exercisers::CASES,
        &[BOTH_FLAVOURS, REXT3_EXTENT],
    ),
    ("pressure", pressure::CASES, &[REXT3_ONLY, REXT3_EXTENT]),
    ("model", model::CASES, &[BLOCK_MAPS, EXTENTS]),
    ("concurrency", concurrency::CASES, &[BOTH_FLAVOURS, EXTENTS]),
    ("leaks", leaks::CASES, &[REXT3_ONLY, REXT3_EXTENT]),
    ("data", data::CASES, &[BLOCK_MAPS, EXTENTS]),
    ("data", data::BLOCK_MAP_CASES, &[BLOCK_MAPS]),
    ("delayed", delayed::CASES, &[EXTENTS]),
    ("delayed", delayed::LOG_CASES, &[REXT3_EXTENT]),
    ("preallocation", preallocation::CASES, &[EXTENTS]),
    ("inline", inline::CASES, &[EXTENTS]),
    (
        "directories",
        directories::CASES,
        &[BLOCK_MAPS, EXT3_EXTENT],
    ),
    ("namespace", namespace::CASES, &[BLOCK_MAPS, EXTENTS]),
    ("namespace", namespace::DIR_NLINK_CASES, &[EXT3_EXTENT]),
    ("rename", rename::CASES, &[BLOCK_MAPS, EXTENTS]),
    ("space", space::CASES, &[BOTH_FLAVOURS, EXTENTS]),
    (
        "attributes",
        attributes::CASES,
        &[BOTH_FLAVOURS, REXT3_EXTENT],
    ),
    ("mounting", mounting::CASES, &[BOTH_FLAVOURS, REXT3_EXTENT]),
    ("xattrs", xattrs::CASES, &[BOTH_FLAVOURS, EXTENTS]),
    ("extents", extents::CASES, &[BOTH_FLAVOURS, EXTENTS]),
    ("extents", extents::BLOCK_MAP_CASES, &[BOTH_FLAVOURS]),
    ("naming", naming::CASES, &[BOTH_FLAVOURS, REXT3_EXTENT]),
    ("control", control::CASES, &[BOTH_FLAVOURS, REXT3_EXTENT]),
    ("faults", faults::CASES, &[BOTH_FLAVOURS, EXTENTS]),
    ("aborts", aborts::CASES, &[BOTH_FLAVOURS, REXT3_EXTENT]),
    ("aborts", aborts::BLOCK_MAP_CASES, &[BOTH_FLAVOURS]),
    ("waiting", waiting::CASES, &[REXT3_ONLY]),
    ("regions", regions::CASES, &[REXT3_ONLY]),
    ("crowded", crowded::CASES, &[REXT3_ONLY]),
    ("labels", labels::CASES, &[REXT3_ONLY]),
    ("interop", interop::CASES, &[EXT3_ONLY, EXT3_EXTENT]),
    ("interop", interop::BLOCK_MAP_CASES, &[EXT3_ONLY]),
    ("bad_blocks", bad_blocks::CASES, &[EXT3_ONLY]),
    ("mkfs", mkfs::CASES, &[REXT3_ONLY]),
    ("upkeep", upkeep::CASES, &[REXT3_ONLY]),
    ("foreign", foreign::CASES, &[REXT3_ONLY]),
];

fn all() -> impl Iterator<Item = (String, Format, Body)> {
    MODULES.iter().flat_map(|&(module, cases, formats)| {
        formats.concat().into_iter().flat_map(move |format| {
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
            Format::Rext3 | Format::Rext3Extent => volume.reformat(VOLUME_SIZE, &[]),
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
