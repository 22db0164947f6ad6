//! The shapes of extent trees, and the promises of delayed allocation.

use rext3_format::ext4::extent::{capacity, Node};
use rext3_format::{FileBlock, InodeNr};
use rext3_volume::{credits, inodes, Error, Extent, Store};

use crate::support::{Disk, Fs};

/// The depth of the file's root, and its number of entries.
fn root(fs: &Fs, file: InodeNr) -> (u16, u16) {
    let root = Node(inodes::read(&fs.store, file, |inode| inode.i_block()).unwrap());
    (root.depth(), root.count())
}

#[test]
fn a_file_that_grows_leaves_full_leaves_and_gives_them_all_back() {
    for disk in Disk::with_features() {
        let mut fs = Fs::mount(&disk);
        let (file, free) = (fs.touch(InodeNr::ROOT, "file"), fs.free_blocks());
        let per_leaf = capacity(fs.geometry().body_len()) as u32 - 1;
        for extent in 0..5 * per_leaf {
            fs.write(file, 2 * u64::from(extent), 1).unwrap();
        }
        assert_eq!(
            (root(&fs, file), free - fs.free_blocks()),
            ((2, 1), 5 * per_leaf + 6)
        );
        fs.check();
        fs.truncate(file, 8);
        assert_eq!((root(&fs, file), free - fs.free_blocks()), ((0, 4), 4));
        fs.check();
    }
}

#[test]
fn a_file_written_backwards_or_at_random_reads_back_from_a_deep_tree() {
    for disk in Disk::with_features() {
        let mut fs = Fs::mount(&disk);
        let mut random = fastrand::Rng::with_seed(1);
        let mut blocks = Vec::from_iter(
            (0..fs.free_blocks() * 3 / 4)
                .rev()
                .map(|block| 3 * u64::from(block)),
        );
        for name in ["backwards", "random"] {
            let file = fs.touch(InodeNr::ROOT, name);
            blocks
                .iter()
                .for_each(|block| fs.write(file, *block, 1).unwrap());
            assert!(root(&fs, file).0 >= 2);
            fs.check();
            random.shuffle(&mut blocks);
            for part in blocks.chunks(blocks.len() / 3) {
                part.iter().for_each(|block| fs.punch(file, *block, 1));
                fs.check();
            }
            assert_eq!(root(&fs, file), (0, 0));
        }
    }
}

#[test]
fn unwritten_blocks_that_are_written_in_any_order_join_up_again() {
    for disk in Disk::with_features() {
        let mut fs = Fs::mount(&disk);
        let file = fs.touch(InodeNr::ROOT, "file");
        fs.zero(file, 0, 60).unwrap();
        let before = root(&fs, file);
        (0..60)
            .step_by(2)
            .for_each(|block| fs.write(file, block, 1).unwrap());
        assert_eq!(root(&fs, file), (1, 1));
        fs.check();
        (1..60)
            .step_by(2)
            .for_each(|block| fs.write(file, block, 1).unwrap());
        assert_eq!(root(&fs, file), before);
        fs.check();
    }
}

#[test]
fn a_promise_is_kept_when_each_free_block_lies_alone_and_others_take_all_that_they_can() {
    for disk in Disk::with_features() {
        let mut fs = Fs::mount(&disk);
        let [comb, delayed, greedy] =
            ["comb", "delayed", "greedy"].map(|name| fs.touch(InodeNr::ROOT, name));
        assert_eq!(fs.write(comb, 0, u32::MAX >> 8), Err(Error::NoSpace));
        fs.truncate(comb, fs.model.clone().blocks(comb).len() as u64 - 40);
        fs.store.commit();
        (0..2400)
            .step_by(2)
            .for_each(|block| fs.punch(comb, block, 1));
        fs.store.commit();

        assert!(fs.delay(delayed, 0, 200) && fs.delay(delayed, 200, 100));
        assert_eq!(fs.write(greedy, 0, 5000), Err(Error::NoSpace));
        assert!(!fs.delay(delayed, 300, 1));
        fs.store.commit();
        fs.zero(delayed, 0, 300).unwrap();
        assert!(!fs.store.volume().has_promises() && root(&fs, delayed).0 > 0);
        fs.check();
    }
}

#[test]
fn delayed_blocks_are_one_run_which_a_truncation_shortens() {
    let [disk, _] = Disk::with_features();
    let mut fs = Fs::mount(&disk);
    let (file, available) = (
        fs.touch(InodeNr::ROOT, "file"),
        fs.store.volume().available_blocks(),
    );
    assert!(fs.delay(file, 10, 2) && fs.delay(file, 8, 2) && !fs.delay(file, 13, 1));
    assert_eq!(fs.store.volume().available_blocks(), available - 4);
    let map = |fs: &mut Fs, block| {
        fs.call(file, credits::NOTHING, |file, txn| {
            file.map_blocks(txn, FileBlock(block), 100)
        })
        .unwrap()
    };
    assert_eq!(
        [0, 9, 12].map(|block| map(&mut fs, block)),
        [Extent::Hole(8), Extent::Delayed(3), Extent::Hole(100)]
    );
    fs.truncate(file, 9);
    assert_eq!(
        (map(&mut fs, 8), fs.store.volume().available_blocks()),
        (Extent::Delayed(1), available - 1)
    );
    fs.truncate(file, 0);
    assert!(!fs.store.volume().has_promises());
}
