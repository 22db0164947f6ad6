//! How ffsck reads a healthy volume, as QEMU's trace of the requests shows it.

use std::fs;
use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};

use super::{GUEST_PROGRAM, Options, Scenario};
use crate::image::{self, GIB, MIB};
use crate::vm::{Job, Machine};

pub(super) const SCENARIOS: &[Scenario] = &[(
    "sweep::ffsck_reads_in_one_ascending_sweep_and_no_block_twice",
    sweep,
)];

const SECTOR_SIZE: u64 = 512;
const BLOCK_SIZE: u64 = 4096;
const VOLUME_SIZE: u64 = 2 * GIB;

#[derive(Debug, PartialEq)]
struct Request<'a> {
    is_write: bool,
    /// QEMU's address for the device, which tells the disks apart.
    disk: &'a str,
    /// Every block that the request touches.
    blocks: Range<u64>,
}

fn sweep(machine: &Machine, _: &Options) -> Result<String> {
    let scratch = machine.checkout().scratch()?;
    let mut job = Job::command([GUEST_PROGRAM, "sweep"])
        .disk(image::blank(&scratch, "volume", VOLUME_SIZE)?)
        .disk(image::blank(&scratch, "mark", MIB)?);
    job.trace = Some(scratch.join("trace"));
    let metadata_blocks: u64 = machine.run(&job)?.success()?.trim().parse()?;

    let trace = fs::read_to_string(scratch.join("trace"))?;
    let reads = reads_after_mark(&trace)?;
    ensure_one_sweep(&reads)?;

    // A checker that read next to nothing would be in order too.
    let blocks: u64 = reads.iter().map(|read| read.end - read.start).sum();
    let reach = reads.last().map_or(0, |read| read.end * BLOCK_SIZE);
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

/// The reads that follow the last write, which must be the mark: a write to the other disk.
fn reads_after_mark(trace: &str) -> Result<Vec<Range<u64>>> {
    let requests: Vec<_> = trace.lines().map(parse).collect::<Result<_>>()?;
    let mark = requests
        .iter()
        .rposition(|request| request.is_write)
        .context("there is no mark")?;
    let reads = &requests[mark + 1..];
    ensure!(
        reads.iter().all(|read| read.disk != requests[mark].disk),
        "ffsck -n wrote to the volume"
    );
    Ok(reads.iter().map(|read| read.blocks.clone()).collect())
}

/// A line is `virtio_blk_handle_read vdev 0x1 req 0x2 sector 8 nsectors 16`, or the same for a write.
fn parse(line: &str) -> Result<Request<'_>> {
    let fields: Vec<_> = line.split_whitespace().collect();
    let [
        event,
        "vdev",
        disk,
        "req",
        _,
        "sector",
        first,
        "nsectors",
        count,
    ] = fields[..]
    else {
        bail!("cannot understand this line of QEMU's trace: {line}");
    };
    let start = first.parse::<u64>()? * SECTOR_SIZE;
    let end = start + count.parse::<u64>()? * SECTOR_SIZE;
    Ok(Request {
        is_write: event.ends_with("write"),
        disk,
        blocks: start / BLOCK_SIZE..end.div_ceil(BLOCK_SIZE),
    })
}

fn ensure_one_sweep(reads: &[Range<u64>]) -> Result<()> {
    for pair in reads.windows(2) {
        ensure!(
            pair[1].start >= pair[0].end,
            "blocks {:?} were read after {:?}. All the reads: {reads:?}",
            pair[1],
            pair[0]
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(event: &str, disk: u8, sector: u64, count: u64) -> String {
        format!(
            "virtio_blk_handle_{event} vdev {disk:#x} req 0x9 sector {sector} nsectors {count}\n"
        )
    }

    fn judge(after_mark: &[String]) -> Result<()> {
        let trace = line("read", 1, 800, 8) + &line("write", 2, 0, 8) + &after_mark.concat();
        ensure_one_sweep(&reads_after_mark(&trace)?)
    }

    #[test]
    fn only_ascending_reads_of_distinct_blocks_are_a_sweep() {
        let read = |sector, count| line("read", 1, sector, count);
        judge(&[read(0, 8), read(8, 16), read(80, 8)]).unwrap();
        assert!(judge(&[read(80, 8), read(0, 8)]).is_err(), "a step back");
        assert!(
            judge(&[read(2, 2), read(4, 12)]).is_err(),
            "two parts of one block"
        );
        assert!(
            judge(&[read(0, 8), line("write", 1, 0, 8), read(8, 8)]).is_err(),
            "a write"
        );
    }
}
