//! QEMU's trace of the guest's disk requests, cut into the stretches that were measured.
//!
//! The guest makes a mark by reading its second disk past [`MARKS`], where no volume reaches. So
//! marks stand in order among the requests, and need no clock.

use anyhow::{Result, bail, ensure};

use crate::disk::Request;

/// The byte at which marks begin.
pub const MARKS: u64 = 1 << 40;
/// The size of the disk for marks, a sparse file.
pub const MARK_DISK_SIZE: u64 = MARKS + (1 << 30);

const SECTOR: u64 = 512;

/// The requests between the first mark and the second, the third and the fourth, and so on.
pub fn stretches(trace: &str) -> Result<Vec<Vec<Request>>> {
    let requests: Vec<_> = trace.lines().map(parse).collect::<Result<_>>()?;
    let pieces: Vec<_> = requests
        .split(|request| request.bytes.start >= MARKS)
        .collect();
    ensure!(
        pieces.len() % 2 == 1,
        "the trace has a mark with no partner"
    );
    let measured = pieces.into_iter().skip(1).step_by(2);
    Ok(measured.map(<[Request]>::to_vec).collect())
}

/// A line is `virtio_blk_handle_read vdev 0x1 req 0x2 sector 8 nsectors 16`, or the same for a write.
fn parse(line: &str) -> Result<Request> {
    let fields: Vec<_> = line.split_whitespace().collect();
    let [event, .., "sector", first, "nsectors", count] = fields[..] else {
        bail!("cannot understand this line of QEMU's trace: {line}");
    };
    let start = first.parse::<u64>()? * SECTOR;
    Ok(Request {
        bytes: start..start + count.parse::<u64>()? * SECTOR,
        is_write: event.ends_with("write"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_requests_between_a_pair_of_marks_count() {
        let line = |event, sector: u64| {
            format!("virtio_blk_handle_{event} vdev 0x1 req 0x2 sector {sector} nsectors 8\n")
        };
        let (mark, other) = (line("read", MARKS / SECTOR), line("read", 0));
        let write = line("write", 16);
        let trace = format!("{other}{mark}{write}{mark}{other}{mark}{mark}{other}");
        let expected = Request {
            bytes: 8192..12288,
            is_write: true,
        };
        assert_eq!(stretches(&trace).unwrap(), [vec![expected], vec![]]);
        assert!(stretches(&(trace + &mark)).is_err());
        assert!(stretches("qemu: warning").is_err());
    }
}
