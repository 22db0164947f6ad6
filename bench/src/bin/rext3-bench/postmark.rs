//! The workload of Katcher's PostMark: make a pool of files, run transactions on it, delete it.
//!
//! Each phase ends with a sync. Without that, a pool of small files would never reach the disk.

use std::fs;

use anyhow::Result;
use fastrand::Rng;
use rext3_bench::BLOCK;
use rext3_bench::order::PostMark;

use crate::files::Piece;
use crate::volume::Volume;

struct Pool<'a> {
    settings: &'a PostMark,
    random: Rng,
    piece: Piece,
    /// Each with its length.
    files: Vec<(String, u64)>,
    made: u32,
}

pub(crate) fn run(volume: &Volume, settings: &PostMark) -> Result<()> {
    let mut pool = Pool {
        settings,
        random: Rng::with_seed(1),
        // PostMark goes through stdio, whose buffer is a block.
        piece: Piece::new(BLOCK as usize),
        files: Vec::new(),
        made: 0,
    };
    let directories = || (0..settings.directories).map(|number| format!("s{number}"));
    let name = format!("PostMark, {} files", settings.files);
    volume.measure_writing(&name, || {
        directories().try_for_each(fs::create_dir)?;
        (0..settings.files).try_for_each(|_| pool.create())?;
        rustix::fs::sync();
        (0..settings.transactions).try_for_each(|_| pool.transact())?;
        rustix::fs::sync();
        let mut files = pool.files.iter();
        files.try_for_each(|(path, _)| fs::remove_file(path))?;
        Ok(directories().try_for_each(fs::remove_dir)?)
    })
}

impl Pool<'_> {
    fn create(&mut self) -> Result<()> {
        let (least, most) = self.settings.sizes;
        let directory = self.random.u32(..self.settings.directories);
        let (path, len) = (
            format!("s{directory}/{}", self.made),
            self.random.u64(least..=most),
        );
        self.piece.create(&path, len)?;
        self.files.push((path, len));
        self.made += 1;
        Ok(())
    }

    fn transact(&mut self) -> Result<()> {
        let (index, most) = (self.random.usize(..self.files.len()), self.settings.sizes.1);
        let (path, len) = &mut self.files[index];
        if self.random.bool() {
            self.piece.read(path, *len)?;
        } else if *len < most {
            let more = self.random.u64(1..=most - *len);
            self.piece.append(path, more)?;
            *len += more;
        }
        if self.random.bool() || self.files.len() == 1 {
            return self.create();
        }
        let index = self.random.usize(..self.files.len());
        Ok(fs::remove_file(self.files.swap_remove(index).0)?)
    }
}
