//! Programs that wait for the disk after every change: a log, a mail spool and a database.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use fastrand::Rng;
use rext3_bench::BLOCK;

use crate::files::Piece;
use crate::volume::Volume;

const TABLE_BLOCKS: u64 = 16_384;

pub(crate) fn run(volume: &Volume, count: u32) -> Result<()> {
    let (piece, mut random) = (Piece::new(Piece::LARGE), Rng::with_seed(1));
    let block = [0; BLOCK as usize];
    volume.measure_writing("Append and fsync", || {
        let mut log = File::create_new("log")?;
        for _ in 0..count {
            log.write_all(&block[..random.usize(100..=block.len())])?;
            log.sync_all()?;
        }
        Ok(())
    })?;

    volume.measure_writing("Create, fsync and rename", || {
        fs::create_dir_all("spool/tmp")?;
        fs::create_dir("spool/new")?;
        let delivered = File::open("spool/new")?;
        for number in 0..count {
            let draft = format!("spool/tmp/{number}");
            piece
                .create(&draft, random.u64(1000..=16_000))?
                .sync_all()?;
            fs::rename(draft, format!("spool/new/{number}"))?;
            delivered.sync_all()?;
        }
        Ok(())
    })?;

    volume.prepare(|| piece.create("table", TABLE_BLOCKS * BLOCK).map(drop))?;
    volume.measure_writing("Overwrite and fdatasync", || {
        let table = File::options().write(true).open("table")?;
        for _ in 0..count {
            table.write_all_at(&block, random.u64(..TABLE_BLOCKS) * BLOCK)?;
            table.sync_data()?;
        }
        Ok(())
    })
}
