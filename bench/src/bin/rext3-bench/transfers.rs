//! Sequential, random and strided transfers, as in section 5.3 of the ffsck paper.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use anyhow::Result;
use fastrand::Rng;
use rext3_bench::BLOCK;

use crate::files::Piece;
use crate::volume::Volume;

const MOST_FILES: u64 = 1000;
/// The size at which a file's one indirect block weighs most against its data.
const WEAK_CASE: u64 = 100_000;
/// The blocks that one indirect block maps.
const STRIDE: u64 = BLOCK / 4;

/// Writes about `bytes` of files of `size` in a new directory, and reads them in the same order.
pub(crate) fn sequential(volume: &Volume, size: u64, bytes: u64) -> Result<()> {
    let count = (bytes / size).clamp(1, MOST_FILES);
    let mut paths: Vec<_> = (0..count).map(|file| format!("{size}/{file}")).collect();
    let mut piece = Piece::new(Piece::LARGE);
    let what = match size {
        ..1_000_000 => format!("{count} x {} KB", size / 1000),
        1_000_000..1_000_000_000 => format!("{count} x {} MB", size / 1_000_000),
        _ => format!("{count} x {} GB", size / 1_000_000_000),
    };
    volume.measure_writing(&format!("Write {what}"), || {
        fs::create_dir(size.to_string())?;
        let mut paths = paths.iter();
        paths.try_for_each(|path| piece.create(path, size).map(drop))
    })?;
    let mut read = |name: String, paths: &[String]| {
        volume.measure_reading(&name, || {
            paths.iter().try_for_each(|path| piece.read(path, size))
        })
    };
    read(format!("Read {what}"), &paths)?;
    if size == WEAK_CASE {
        Rng::with_seed(1).shuffle(&mut paths);
        read(format!("Read {what}, shuffled"), &paths)?;
        read("Read one of them alone".into(), &paths[..1])?;
    }
    Ok(())
}

/// Reads single blocks of a new file of `size` bytes.
pub(crate) fn scattered(volume: &Volume, size: u64) -> Result<()> {
    const PATH: &str = "large";
    volume.prepare(|| Piece::new(1 << 20).create(PATH, size).map(drop))?;
    let read = |name: String, blocks: Vec<u64>| {
        volume.measure_reading(&name, || {
            let (file, mut bytes) = (File::open(PATH)?, [0; BLOCK as usize]);
            let mut blocks = blocks.into_iter();
            Ok(blocks.try_for_each(|block| file.read_exact_at(&mut bytes, block * BLOCK))?)
        })
    };
    let (blocks, mut random) = (size / BLOCK, Rng::with_seed(1));
    for count in [128, 256, 512] {
        let chosen = (0..count).map(|_| random.u64(..blocks));
        read(format!("Random, {count} reads"), chosen.collect())?;
    }
    let strides = blocks / STRIDE;
    let chosen = (0..strides).map(|stride| stride * STRIDE + random.u64(..STRIDE));
    read(format!("Strided, {strides} reads"), chosen.collect())
}

/// Reads the files of `directories` in the order of their names, which shows how aging split them.
pub(crate) fn read_aged(volume: &Volume, directories: &[usize]) -> Result<()> {
    let mut piece = Piece::new(Piece::LARGE);
    volume.measure_reading("Read aged files", || {
        for directory in directories {
            let mut entries: Vec<_> =
                fs::read_dir(directory.to_string())?.collect::<Result<_, _>>()?;
            entries.sort_by_key(fs::DirEntry::file_name);
            for entry in entries {
                piece.read(entry.path(), entry.metadata()?.len())?;
            }
        }
        Ok(())
    })
}
