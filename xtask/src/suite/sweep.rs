//! How ffsck reads a healthy volume, as QEMU's trace of the requests shows it.

use std::fs;
use std::ops::Range;

use anyhow::{Result, ensure};
use rext3_bench::disk::Request;
use rext3_bench::{BLOCK, trace};

use super::{GUEST_PROGRAM, Options, Scenario};
use crate::image::{self, GIB};
use crate::vm::{Job, Machine};

pub(super) const SCENARIOS: &[Scenario] = &[(
    "sweep::ffsck_reads_in_one_ascending_sweep_and_no_block_twice",
    sweep,
)];

const VOLUME_SIZE: u64 = 2 * GIB;

fn sweep(machine: &Machine, _: &Options) -> Result<String> {
    let scratch = machine.checkout().scratch()?;
    let mut job = Job::command([GUEST_PROGRAM, "sweep"])
        .disk(image::blank(&scratch, "volume", VOLUME_SIZE)?)
        .disk(image::blank(&scratch, "marks", trace::MARK_DISK_SIZE)?);
    job.trace = Some(scratch.join("trace"));
    let metadata_blocks: u64 = machine.run(&job)?.success()?.trim().parse()?;

    let requests = trace::stretches(&fs::read_to_string(scratch.join("trace"))?)?.concat();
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
