//! Reading and writing whole files, a piece at a time. They hold zeros, which keeps images sparse.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use anyhow::{Result, ensure};

/// The buffer of one kind of program: each of its calls moves this much.
pub(crate) struct Piece(Vec<u8>);

impl Piece {
    /// What cp and cat use.
    pub(crate) const LARGE: usize = 128 << 10;

    pub(crate) fn new(len: usize) -> Self {
        Self(vec![0; len])
    }

    pub(crate) fn create(&self, path: impl AsRef<Path>, len: u64) -> Result<File> {
        self.write(File::create_new(path)?, len)
    }

    pub(crate) fn append(&self, path: impl AsRef<Path>, len: u64) -> Result<File> {
        self.write(File::options().append(true).open(path)?, len)
    }

    fn write(&self, mut file: File, len: u64) -> Result<File> {
        for done in (0..len).step_by(self.0.len()) {
            file.write_all(&self.0[..self.0.len().min((len - done) as usize)])?;
        }
        Ok(file)
    }

    /// Reads a file to its end, which must be at `len`.
    pub(crate) fn read(&mut self, path: impl AsRef<Path>, len: u64) -> Result<()> {
        let (mut file, mut done) = (File::open(path)?, 0);
        while let count @ 1.. = file.read(&mut self.0)? {
            done += count as u64;
        }
        ensure!(done == len, "a file of {len} bytes gave {done}");
        Ok(())
    }
}
