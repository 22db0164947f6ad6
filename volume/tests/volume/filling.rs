//! A volume is full only when its last block or inode is taken, and gives every one back.

use rext3_format::InodeNr;
use rext3_volume::{Error, Store};

use crate::support::{Contents, Disk, Fs};

fn disks() -> impl Iterator<Item = Disk> {
    [0, 1, 90, 100]
        .into_iter()
        .map(Disk::rext3)
        .chain(Disk::of_each_kind())
}

/// Writes a block to each of `files` that finds room. None needs an indirect block.
fn take_the_crumbs(fs: &mut Fs, files: &[InodeNr]) {
    fs.store.commit();
    files
        .iter()
        .for_each(|file| fs.write(*file, 0, 1).unwrap_or_default());
}

fn fills_and_empties(disk: &Disk, fill: impl Fn(&mut Fs, InodeNr) -> Error) {
    let mut fs = Fs::mount(disk);
    let fresh = fs.free_blocks();
    let top = fs.mkdir(InodeNr::ROOT, "top").unwrap();
    let spares = ["a", "b", "c", "d"].map(|name| fs.touch(top, name));
    assert_eq!(fill(&mut fs, top), Error::NoSpace);
    assert!(
        fs.free_blocks() < 4,
        "full with {} blocks free",
        fs.free_blocks()
    );
    take_the_crumbs(&mut fs, &spares);
    assert_eq!(fs.free_blocks(), 0);
    assert_eq!(fs.mkdir(top, "one more"), Err(Error::NoSpace));
    fs.check();
    fs.clear();
    assert_eq!(fs.free_blocks(), fresh);
    fs.check();
}

#[test]
fn data_takes_every_block_whatever_the_size_of_the_regions() {
    for disk in disks() {
        fills_and_empties(&disk, |fs, top| {
            let file = fs.touch(top, "file");
            fs.write(file, 0, u32::MAX).unwrap_err()
        });
    }
}

#[test]
fn a_file_that_is_half_indirect_blocks_takes_every_block() {
    for disk in disks() {
        fills_and_empties(&disk, |fs, top| {
            let (file, fanout) = (fs.touch(top, "file"), fs.geometry().map_shape().fanout());
            (0..)
                .find_map(|leaf| fs.write(file, leaf * fanout, 1).err())
                .unwrap()
        });
    }
}

#[test]
fn directory_blocks_alone_take_every_block() {
    for disk in disks() {
        fills_and_empties(&disk, |fs, top| {
            let directory = fs.mkdir(top, "directory").unwrap();
            let mut grow = || {
                fs.call(directory, rext3_volume::credits::ADD_DIRENT, |file, txn| {
                    file.add_empty_block(txn)
                })
            };
            (0..).find_map(|_| grow().err()).unwrap()
        });
    }
}

#[test]
fn an_allocation_that_fails_half_way_takes_nothing() {
    for disk in Disk::of_each_kind() {
        let mut fs = Fs::mount(&disk);
        let [filler, deep, small] =
            ["filler", "deep", "small"].map(|name| fs.touch(InodeNr::ROOT, name));
        let spares = ["a", "b", "c"].map(|name| fs.touch(InodeNr::ROOT, name));
        fs.write(small, 0, 4).unwrap();
        fs.write(filler, 0, u32::MAX).unwrap_err();
        take_the_crumbs(&mut fs, &spares);
        let triple = fs.geometry().map_shape().root(14).first.0;
        for free in 0..4 {
            assert_eq!(
                (fs.write(deep, triple, 1), fs.free_blocks()),
                (Err(Error::NoSpace), free)
            );
            fs.truncate(small, (3 - free).into());
            fs.store.commit();
        }
        assert_eq!((fs.write(deep, triple, 1), fs.free_blocks()), (Ok(()), 0));
        fs.check();
    }
}

#[test]
fn a_full_volume_still_takes_a_name_that_fits_an_earlier_block() {
    let disk = Disk::rext3(4);
    let mut fs = Fs::mount(&disk);
    fs.keep_linear(InodeNr::ROOT);
    let file = fs.touch(InodeNr::ROOT, "file");
    let link = |fs: &mut Fs, number: usize, len: usize| {
        fs.link(InodeNr::ROOT, format!("{number:0len$}").as_bytes(), file)
    };
    // Fifteen long names leave each block about 100 bytes.
    (0..30).for_each(|number| link(&mut fs, number, 255).unwrap());
    fs.write(file, 0, u32::MAX).unwrap_err();
    assert_eq!(link(&mut fs, 30, 255), Err(Error::NoSpace));
    let short_names = (0..)
        .take_while(|number| link(&mut fs, *number, 4).is_ok())
        .count();
    let (first_block, second_block) = (4064 - 15 * 264 - 12 - 12 - 20 - 12, 4064 - 15 * 264);
    assert_eq!(short_names, first_block / 12 + second_block / 12);
    fs.check();
}

#[test]
fn every_inode_can_be_taken_and_given_back() {
    for disk in Disk::of_each_kind() {
        let mut fs = Fs::mount(&disk);
        let made = (0..).take_while(|number: &u32| {
            fs.create(InodeNr::ROOT, number.to_string().as_bytes(), Contents::Fifo)
                .is_ok()
        });
        assert_eq!(made.count(), 1024 - 11);
        fs.check();
        fs.clear();
        assert_eq!(fs.store.volume().free_inodes(), 1024 - 11);
        fs.check();
    }
}

#[test]
fn only_the_privileged_take_the_reserved_blocks() {
    for disk in Disk::of_each_kind() {
        let mut fs = Fs::mount(&disk);
        let file = fs.touch(InodeNr::ROOT, "file");
        let spares = ["a", "b", "c"].map(|name| fs.touch(InodeNr::ROOT, name));
        fs.store.is_privileged.set(false);
        fs.write(file, 0, u32::MAX).unwrap_err();
        take_the_crumbs(&mut fs, &spares);
        assert_eq!(
            u64::from(fs.free_blocks()),
            fs.geometry().blocks().end.0 / 20
        );
        fs.store.is_privileged.set(true);
        fs.write(file, 0, u32::MAX).unwrap_err();
        assert!(fs.free_blocks() < 3);
    }
}
