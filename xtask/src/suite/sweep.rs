//! The order in which ffsck reads and a commit writes, as QEMU's trace of the requests shows it.

use std::fs;
use std::ops::Range;

use anyhow::{Result, ensure};
use rext3_bench::disk::{Cost, Disk, Request};
use rext3_bench::{BLOCK, trace};

use super::{GUEST_PROGRAM, Options, Scenario};
use crate::image::{self, GIB};
use crate::vm::{Job, Machine};

pub(super) const SCENARIOS: &[Scenario] = &[
    (
        "sweep::ffsck_reads_in_one_ascending_sweep_and_no_block_twice",
        sweep,
    ),
    ("sweep::a_commit_writes_small_files_forwards", commit),
];

const VOLUME_SIZE: u64 = 2 * GIB;

/// Runs a `step` in the guest. Returns the number that it prints, and the requests between its marks.
fn watch(machine: &Machine, step: &str) -> Result<(u64, Vec<Request>)> {
    let scratch = machine.checkout().scratch()?;
    let mut job = Job::command([GUEST_PROGRAM, step])
        .disk(image::blank(&scratch, "volume", VOLUME_SIZE)?)
        .disk(image::blank(&scratch, "marks", trace::MARK_DISK_SIZE)?);
    job.trace = Some(scratch.join("trace"));
    let number = machine.run(&job)?.success()?.trim().parse()?;
    let stretches = trace::stretches(&fs::read_to_string(scratch.join("trace"))?)?;
    Ok((number, stretches.concat()))
}

fn commit(machine: &Machine, _: &Options) -> Result<String> {
    let (contents, requests) = watch(machine, "small-files")?;
    let Cost { bytes, seeks, .. } = Disk::price(&requests);
    ensure!(bytes > contents, "only {bytes} bytes were moved");
    // Backwards, each of the 200 files would be one.
    ensure!(seeks < 20, "the commit took {seeks} seeks: {requests:?}");
    Ok(format!("{} requests, {seeks} seeks", requests.len()))
}

fn sweep(machine: &Machine, _: &Options) -> Result<String> {
    let (metadata_blocks, requests) = watch(machine, "sweep")?;
    let reads = one_sweep(&requests)?;

    // A checker that read next to nothing would be in order too.
    let blocks: u64 = reads.iter().map(|read| read.end - read.start).sum();
    let reach = reads.last().map_or(0, |read| read.end * BLOCK);
    ensure!(
        blocks > metadata_blocks,
        "{blocks} blocks were read, of {metadata_blocks} in use"
    );
    ensure!(
        reach > VOLUME_SIZE / 2,
        "the reads end at byte {reach}, so they miss the later zones"
    );
    Ok(format!(
        "{} requests, {blocks} blocks; {metadata_blocks} blocks are in use in regions",
        reads.len()
    ))
}

/// The blocks that each of `requests` touches, if they are reads that make one sweep.
fn one_sweep(requests: &[Request]) -> Result<Vec<Range<u64>>> {
    ensure!(
        !requests.iter().any(|request| request.is_write),
        "ffsck -n wrote to the volume"
    );
    let reads: Vec<_> = requests
        .iter()
        .map(|read| read.bytes.start / BLOCK..read.bytes.end.div_ceil(BLOCK))
        .collect();
    for pair in reads.windows(2) {
        ensure!(
            pair[1].start >= pair[0].end,
            "blocks {:?} were read after {:?}. All the reads: {reads:?}",
            pair[1],
            pair[0]
        );
    }
    Ok(reads)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ascending_reads_of_distinct_blocks_are_a_sweep() {
        let read = |sector: u64, count: u64| Request {
            bytes: sector * 512..(sector + count) * 512,
            is_write: false,
        };
        let write = Request {
            is_write: true,
            ..read(8, 8)
        };
        let sweep = one_sweep(&[read(0, 8), read(8, 16), read(80, 8)]);
        assert_eq!(sweep.unwrap(), [0..1, 1..3, 10..11]);
        assert!(
            one_sweep(&[read(80, 8), read(0, 8)]).is_err(),
            "a step back"
        );
        assert!(
            one_sweep(&[read(2, 2), read(4, 12)]).is_err(),
            "two parts of one block"
        );
        assert!(one_sweep(&[read(0, 8), write]).is_err(), "a write");
    }
}
