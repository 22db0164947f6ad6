//! Pins what ffsck reads of a small aged volume. A change to the allocator or the sweep that moves
//! these figures must change them here, after a look at `cargo xtask bench check`.
//!
//! The driver's allocator ages the volume on the host, where no timer can vary the result.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

use ffsck::Mode::DryRun;
use mkfs_rext3::{Inodes, Layout, Options, Percent, Size};
use rext3_bench::disk::{Disk, Request};
use rext3_bench::{BLOCK, aging};
use rext3_device::{Access, BlockIo, Caching, Device};
use rext3_format::{FileBlock, FileType, InodeNr, Mode};
use rext3_store::CachedStore;
use rext3_volume::{File, Progress, Result, inodes};

const SIZE: u64 = 1 << 30;
const AGE: u32 = 250;

#[derive(Debug, PartialEq)]
struct Reading {
    requests: u64,
    seeks: u64,
    bytes: u64,
}

#[test]
fn an_aged_rext3_volume_of_four_zones() {
    let expected = Reading {
        requests: 16,
        seeks: 13,
        bytes: 3_645_440,
    };
    assert_eq!(read_aged_rext3(2, 4), expected);
}

/// Over 100 MiB of the region are in use, and all but 3 of them for data.
#[test]
fn an_aged_rext3_volume_whose_data_overflows_into_the_region() {
    let expected = Reading {
        requests: 25,
        seeks: 8,
        bytes: 10_760_192,
    };
    assert_eq!(read_aged_rext3(16, 20), expected);
}

#[test]
fn an_aged_ext3_volume() {
    let reading = read_aged(|image| {
        let mut mke2fs = Command::new("/usr/sbin/mke2fs");
        mke2fs.args("-q -t ext3 -b 4096 -I 256 -i 16384 -J size=32".split(' '));
        assert!(mke2fs.arg(image).status().unwrap().success());
    });
    let expected = Reading {
        requests: 791,
        seeks: 271,
        bytes: 20_430_848,
    };
    assert_eq!(reading, expected);
}

fn read_aged_rext3(groups_per_zone: u32, region: u8) -> Reading {
    let options = Options {
        inodes: Inodes::OnePer(Size(16_384)),
        groups_per_zone,
        region: Percent::whole(region),
        ..Options::default()
    };
    let layout = Layout::new(SIZE, &options).unwrap();
    read_aged(|image| drop(mkfs_rext3::format(&open(image), &layout, None).unwrap()))
}

fn read_aged(format: impl FnOnce(&Path)) -> Reading {
    let image = tempfile::NamedTempFile::new().unwrap();
    image.as_file().set_len(SIZE).unwrap();
    format(image.path());
    let recorder = Recorder(open(image.path()), Mutex::default());
    age(CachedStore::open(&recorder.0).unwrap()).unwrap();

    let report = ffsck::run(&recorder, &ffsck::Options::forced(DryRun), &mut ()).unwrap();
    assert_eq!(report.exit_code(), ffsck::exit::CLEAN);
    let cost = Disk::price(recorder.1.lock().unwrap().iter());
    Reading {
        requests: cost.requests,
        seeks: cost.seeks,
        bytes: cost.bytes,
    }
}

fn open(image: &Path) -> Device {
    Device::open(image, Access::ReadWrite, Caching::Buffered).unwrap()
}

fn age(store: CachedStore) -> Result {
    let mut directories = Vec::new();
    let mut root = File::open(&store, InodeNr::ROOT)?;
    for number in 0..aging::directories(SIZE) {
        let mut directory = create(&store, &mut root, number, FileType::Directory)?;
        directory.make_directory(&store, InodeNr::ROOT)?;
        for inode in [InodeNr::ROOT, directory.number()] {
            inodes::update(&store, inode, |inode| {
                inode.set_links_count(inode.links_count() + 1)
            })?;
        }
        directories.push(directory);
    }
    let mut files = HashMap::new();
    for step in aging::steps(SIZE, AGE) {
        let (directory, name) = (&mut directories[step.file.directory], step.file.number);
        let mut file = match files.remove(&step.file) {
            Some(file) => file,
            None => create(&store, directory, name, FileType::Regular)?,
        };
        let (mut len, wanted) = (step.from.unwrap_or(0), step.to.unwrap_or(0));
        while len < wanted {
            let run = file.allocate(&store, FileBlock(len), (wanted - len) as u32)?;
            len += run.len();
        }
        while file.truncate(&store, FileBlock(wanted))? == Progress::More {}
        inodes::update(&store, file.number(), |inode| {
            inode.set_i_size(wanted * BLOCK)
        })?;
        if step.to.is_some() {
            files.insert(step.file, file);
        } else {
            directory.remove_dirent(&store, name.to_string().as_bytes(), file.number())?;
            file.release(&store, 0)?;
        }
    }
    store.close()
}

fn create(store: &CachedStore, parent: &mut File, name: usize, kind: FileType) -> Result<File> {
    let file = File::create(store, parent.number(), Mode::new(kind, 0o755), 1)?;
    parent.add_dirent(store, name.to_string().as_bytes(), file.number(), kind)?;
    inodes::update(store, file.number(), |inode| inode.set_links_count(1))?;
    Ok(file)
}

struct Recorder(Device, Mutex<Vec<Request>>);

impl BlockIo for Recorder {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.1.lock().unwrap().push(Request {
            bytes: offset..offset + buffer.len() as u64,
            is_write: false,
        });
        self.0.read_at(offset, buffer)
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        panic!("a dry run wrote to the volume");
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}
