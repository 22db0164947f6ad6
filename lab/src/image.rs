//! A sparse image file that outside programs work on, and that is cheap to put back as it was.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rext3_device::BlockIo;
use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;
use tempfile::NamedTempFile;

use crate::disk::Disk;

const PAGE: usize = 4096;
const ZEROS: [u8; PAGE] = [0; PAGE];

/// The pages of an image that are not holes, by offset.
pub type Pages = BTreeMap<u64, Vec<u8>>;

/// Calls `visit` with each page of `file` that is not a hole. It costs nothing for the holes.
pub fn each_page(file: &File, mut visit: impl FnMut(u64, &[u8])) -> io::Result<()> {
    let (mut offset, mut buffer) = (0, Vec::new());
    loop {
        let start = match seek(file, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => return Ok(()),
            start => start? / PAGE as u64 * PAGE as u64,
        };
        let end = seek(file, SeekFrom::Hole(start))?.max(start + 1);
        offset = end.next_multiple_of(PAGE as u64).min(start + (1 << 20));
        buffer.resize((offset - start) as usize, 0);
        file.read_exact_at(&mut buffer, start)?;
        for (page, at) in buffer.chunks(PAGE).zip((start..).step_by(PAGE)) {
            visit(at, page);
        }
    }
}

/// An image whose size is a multiple of 4 KiB. It is deleted when it is dropped.
pub struct Image(NamedTempFile);

impl Image {
    /// An image of zeros. It is in memory if it can be, since e2fsck waits for each flush.
    pub fn new(size: u64) -> io::Result<Self> {
        let file = NamedTempFile::new_in("/dev/shm").or_else(|_| NamedTempFile::new())?;
        file.as_file().set_len(size)?;
        Ok(Self(file))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn file(&self) -> &File {
        self.0.as_file()
    }

    /// All that is not zeros.
    pub fn snapshot(&self) -> io::Result<Snapshot> {
        Snapshot::of(self.file())
    }

    /// Writes what has been written to `disk` since it was made.
    pub fn apply(&self, disk: &Disk) -> io::Result<()> {
        let mut changes = disk.changes().into_iter();
        changes.try_for_each(|(offset, bytes)| self.file().write_all_at(&bytes, offset))
    }

    /// Puts the image back to `snapshot`, and returns what it held, as changes to that.
    pub fn restore(&self, snapshot: &Snapshot) -> io::Result<Disk> {
        let (file, held) = (self.file(), snapshot.disk.clone());
        file.set_len(held.size())?;
        let (mut expected, mut wrong) = (snapshot.pages.iter().peekable(), Vec::new());
        let mut differs = |offset: u64, page: &[u8]| {
            held.poke(offset, page);
            wrong.push(offset);
        };
        each_page(file, |offset, page| {
            while let Some((now_a_hole, _)) = expected.next_if(|(at, _)| **at < offset) {
                differs(*now_a_hole, &ZEROS);
            }
            if expected
                .next_if(|(at, _)| **at == offset)
                .is_none_or(|(_, old)| old != page)
            {
                differs(offset, page);
            }
        })?;
        expected.for_each(|(now_a_hole, _)| differs(*now_a_hole, &ZEROS));
        for offset in wrong {
            let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            match snapshot.pages.get(&offset) {
                Some(page) => file.write_all_at(page, offset)?,
                None => fallocate(file, punch, offset, PAGE as u64)?,
            }
        }
        Ok(held)
    }
}

/// The contents of a sparse image. Its holes take no memory, in either form.
pub struct Snapshot {
    pub pages: Pages,
    pub disk: Disk,
}

impl Snapshot {
    pub fn of(file: &File) -> io::Result<Self> {
        let (mut pages, mut bytes) = (Pages::new(), vec![0; file.metadata()?.len() as usize]);
        each_page(file, |offset, page| {
            if page != ZEROS {
                bytes[offset as usize..][..PAGE].copy_from_slice(page);
                pages.insert(offset, page.to_vec());
            }
        })?;
        let disk = Disk::new(bytes);
        Ok(Self { pages, disk })
    }

    /// Writes it over whatever `file` holds, leaving that in the holes.
    pub fn write_to(&self, file: &File) -> io::Result<()> {
        file.set_len(self.disk.size().max(file.metadata()?.len()))?;
        let mut pages = self.pages.iter();
        pages.try_for_each(|(offset, page)| file.write_all_at(page, *offset))
    }

    pub fn to_image(&self) -> io::Result<Image> {
        let image = Image::new(0)?;
        self.write_to(image.file())?;
        Ok(image)
    }
}
