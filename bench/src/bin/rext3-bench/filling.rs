//! Fills volumes for the checkers to be measured on.

use std::fs::{self, File};

use anyhow::Result;
use fastrand::Rng;
use rext3_bench::{BLOCK, aging};

use crate::files::Piece;

pub(crate) fn age(size: u64, from: Option<u32>, to: u32) -> Result<()> {
    if from.is_none() {
        (0..aging::directories(size)).try_for_each(|number| fs::create_dir(number.to_string()))?;
    }
    let done = from.map_or(0, |age| aging::steps(size, age).len());
    let piece = Piece::new(1 << 20);
    for step in &aging::steps(size, to)[done..] {
        let path = format!("{}/{}", step.file.directory, step.file.number);
        match (step.from, step.to) {
            (_, None) => fs::remove_file(path)?,
            (None, Some(to)) => drop(piece.create(path, to * BLOCK)?),
            (Some(from), Some(to)) if to > from => drop(piece.append(path, (to - from) * BLOCK)?),
            (_, Some(to)) => File::options()
                .write(true)
                .open(path)?
                .set_len(to * BLOCK)?,
        }
    }
    Ok(())
}

pub(crate) fn large_files(mut bytes: u64) -> Result<()> {
    const DIRECTORIES: u32 = 8;
    (0..DIRECTORIES).try_for_each(|number| fs::create_dir(number.to_string()))?;
    let (piece, mut random) = (Piece::new(1 << 20), Rng::with_seed(1));
    while bytes > 0 {
        let len = random.u64(16 << 20..=256 << 20).min(bytes);
        piece.create(format!("{}/{bytes}", random.u32(..DIRECTORIES)), len)?;
        bytes -= len;
    }
    Ok(())
}
