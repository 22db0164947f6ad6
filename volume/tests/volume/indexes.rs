//! Hash-indexed directories.

use rext3_format::hash::HashKind;
use rext3_format::{InodeNr, SuperblockFlags};
use rext3_volume::{credits, superblock, Error, Order, Store};

use crate::support::{Disk, Fs};

fn long_name(number: usize) -> Vec<u8> {
    format!("é{number:0250}").into_bytes()
}

/// How many blocks are asked of the store to find `name`.
fn requests_to_find(fs: &mut Fs, name: &[u8]) -> u32 {
    let find = |file: &mut rext3_volume::File, store: &crate::support::Strict| {
        assert!(file.find_dirent(store, name)?.is_some());
        Ok(store.requests())
    };
    fs.call(InodeNr::ROOT, credits::NOTHING, find).unwrap()
}

#[test]
fn an_index_grows_a_second_level_and_splits_its_nodes_under_each_hash() {
    for kind in [HashKind::Legacy, HashKind::HalfMd4, HashKind::Tea] {
        let disk = Disk::ext3(1024);
        let mut fs = Fs::mount(&disk);
        superblock::update(&fs.store, |superblock| {
            superblock.set_default_hash(kind as u8);
            superblock.set_flags(match kind {
                HashKind::Tea => SuperblockFlags::UNSIGNED_HASH,
                _ => SuperblockFlags::SIGNED_HASH,
            });
        })
        .unwrap();
        fs.remount();
        let file = fs.touch(InodeNr::ROOT, "file");
        // Three names fill a leaf and 127 leaves a node.
        (0..1200).for_each(|number| fs.link(InodeNr::ROOT, &long_name(number), file).unwrap());
        fs.check();
        let order = fs.call(InodeNr::ROOT, credits::NOTHING, |root, store| {
            root.order(store)
        });
        assert_eq!(order, Ok(Order::Hash(kind)));
        (0..1200)
            .step_by(2)
            .for_each(|number| fs.unlink(InodeNr::ROOT, &long_name(number)));
        fs.check();
    }
}

#[test]
fn a_lookup_reads_a_few_blocks_however_large_the_directory() {
    let disk = Disk::rext3(4);
    let mut fs = Fs::mount(&disk);
    let file = fs.touch(InodeNr::ROOT, "file");
    (0..12_000).for_each(|number| fs.link(InodeNr::ROOT, &long_name(number), file).unwrap());
    let most = (0..12_000)
        .step_by(97)
        .map(|number| requests_to_find(&mut fs, &long_name(number)))
        .max();
    // The root three times, then a node and a leaf, each behind up to two indirect blocks.
    assert!(most <= Some(9), "{most:?}");
    fs.check();
}

#[test]
fn names_of_one_hash_spill_into_further_leaves() {
    let disk = Disk::ext3(1024);
    let mut fs = Fs::mount(&disk);
    superblock::update(&fs.store, |superblock| {
        superblock.set_default_hash(HashKind::Tea as u8)
    })
    .unwrap();
    fs.remount();
    let file = fs.touch(InodeNr::ROOT, "file");
    // TEA takes the name as its key, and flipping the top bits of two neighbouring words of a key
    // gives an equivalent one. Signed bytes carry into no other bit from the top of a word.
    let colliding = |number: usize| {
        let mut name = vec![b'a'; 240];
        for bit in (0..6).filter(|bit| number >> bit & 1 == 1) {
            name[bit * 8] ^= 0x80;
            name[bit * 8 + 4] ^= 0x80;
        }
        name
    };
    let hash = |name: &[u8]| fs.store.volume().hasher().hash(HashKind::Tea, name);
    assert_eq!(hash(&colliding(0)), hash(&colliding(39)));

    for number in 0..40 {
        fs.link(InodeNr::ROOT, &colliding(number), file).unwrap();
        fs.link(InodeNr::ROOT, &long_name(number), file).unwrap();
    }
    fs.check();
    (0..40).for_each(|number| fs.unlink(InodeNr::ROOT, &colliding(number)));
    fs.check();
}

#[test]
fn a_full_volume_can_stop_an_index_from_growing_at_any_step() {
    for spare in [0, 1, 2, 3, 126, 127, 128, 129] {
        let disk = Disk::ext3(1024);
        let mut fs = Fs::mount(&disk);
        let [file, filler, crumbs] =
            ["file", "filler", "crumbs"].map(|name| fs.touch(InodeNr::ROOT, name));
        fs.write(file, 0, spare).unwrap();
        fs.write(filler, 0, u32::MAX >> 8).unwrap_err();
        fs.write(crumbs, 0, 12).unwrap_err();
        fs.truncate(file, 0);
        fs.store.commit();
        let failure =
            (0..).find_map(|number| fs.link(InodeNr::ROOT, &long_name(number), file).err());
        assert_eq!(failure, Some(Error::NoSpace));
        fs.check();
    }
}
