//! Where blocks and inodes go. A checker's speed rests on all of this.

use mkfs_rext3::{Options, Percent};
use rext3_format::{BlockNr, FileBlock, Geometry, InodeNr, Zone, ZoneNr};
use rext3_volume::{credits, inodes, Error, Extent, File};

use crate::support::{Contents, Disk, Fs};

fn zone_of(geometry: &Geometry, block: BlockNr) -> Zone {
    geometry.zone_of(geometry.group_of(block))
}

fn in_region(geometry: &Geometry, block: BlockNr) -> bool {
    zone_of(geometry, block).region.contains(block)
}

fn pointer(fs: &Fs, inode: InodeNr, slot: usize) -> BlockNr {
    inodes::read(&fs.store, inode, |inode| inode.pointers()[slot]).unwrap()
}

/// Adds `count` blocks to the root directory, and says where they went.
fn grow_root(fs: &mut Fs, count: u32) -> Vec<BlockNr> {
    let mut grow = || {
        fs.call(InodeNr::ROOT, credits::ADD_DIRENT, |file, txn| {
            file.add_empty_block(txn)
        })
        .unwrap();
        let root = File::open(&fs.store, InodeNr::ROOT).unwrap();
        let last = FileBlock((root.i_size() >> fs.geometry().block_shift()) - 1);
        match root.map_blocks(&fs.store, last, 1).unwrap() {
            Extent::Mapped(run) => run.start,
            hole => panic!("{hole:?}"),
        }
    };
    (0..count).map(|_| grow()).collect()
}

fn count_runs(blocks: &[BlockNr]) -> usize {
    blocks
        .chunk_by(|before, after| before.plus(1) == *after)
        .count()
}

fn one_zone(region: u8) -> Disk {
    Disk::rext3_with(
        16 << 20,
        &Options {
            region: Percent::whole(region),
            ..Options::default()
        },
    )
}

#[test]
fn every_kind_of_metadata_fills_the_region_from_its_start() {
    let disk = one_zone(4);
    let mut fs = Fs::mount(&disk);
    let zone = fs.geometry().zone(ZoneNr(0));
    let directory = fs.mkdir(InodeNr::ROOT, "directory").unwrap();
    let link = fs
        .create(directory, b"link", Contents::Symlink(vec![b't'; 4095]))
        .unwrap();
    let file = fs.touch(directory, "file");
    fs.write(file, 0, 13).unwrap();
    let placed = [(directory, 0), (link, 0), (link, 1), (file, 12)]
        .map(|(inode, slot)| pointer(&fs, inode, slot));
    // The root, lost+found and the journal's indirect block come first.
    assert_eq!(
        placed,
        [6, 7, 8, 9].map(|index| zone.region.start.plus(index))
    );
}

#[test]
fn a_long_file_is_one_run_with_no_indirect_block_in_it() {
    let disk = one_zone(4);
    let mut fs = Fs::mount(&disk);
    let file = fs.touch(InodeNr::ROOT, "file");
    (0..2200).for_each(|block| fs.write(file, block, 1).unwrap());
    let blocks: Vec<_> = fs.model.blocks(file).values().copied().collect();
    assert_eq!(count_runs(&blocks), 1);
    assert!(fs.geometry().zone(ZoneNr(0)).data.contains(blocks[0]));
}

#[test]
fn the_lowest_free_inode_and_region_block_are_taken_first() {
    let disk = one_zone(4);
    let mut fs = Fs::mount(&disk);
    let made = ["a", "b", "c"].map(|name| fs.mkdir(InodeNr::ROOT, name).unwrap());
    assert_eq!(made, [12, 13, 14].map(InodeNr));
    let block = pointer(&fs, made[1], 0);
    fs.unlink(InodeNr::ROOT, b"b");
    fs.close_orphan(0);
    fs.store.commit();
    let again = fs.mkdir(InodeNr::ROOT, "d").unwrap();
    assert_eq!((again, pointer(&fs, again, 0)), (made[1], block));
}

#[test]
fn metadata_fills_every_region_in_order_before_it_spills() {
    let disk = Disk::rext3(4);
    let mut fs = Fs::mount(&disk);
    let geometry = fs.geometry();
    let region_blocks: u32 = geometry.zones().map(|zone| zone.region.short_len()).sum();
    // Six blocks were mkfs's, and the root itself comes to need an indirect block.
    let inside = grow_root(&mut fs, region_blocks - 7);
    assert!(inside.is_sorted() && inside.iter().all(|block| in_region(&geometry, *block)));
    assert!(!in_region(&geometry, grow_root(&mut fs, 1)[0]));
}

#[test]
fn spilled_metadata_stays_together_while_data_is_written() {
    let disk = one_zone(0);
    let mut fs = Fs::mount(&disk);
    let file = fs.touch(InodeNr::ROOT, "file");
    let mut spilled = Vec::new();
    for round in 0..400 {
        spilled.extend(grow_root(&mut fs, 1));
        fs.write(file, round * 2, 2).unwrap();
    }
    let data: Vec<_> = fs.model.blocks(file).values().copied().collect();
    assert_eq!(count_runs(&data), 1);
    // Two clusters, and the indirect blocks of the root and of the file between them.
    assert!(count_runs(&spilled) <= 4, "{spilled:?}");
}

#[test]
fn data_enters_a_region_only_when_nothing_else_is_free() {
    let disk = Disk::rext3(20);
    let mut fs = Fs::mount(&disk);
    let geometry = fs.geometry();
    let file = fs.touch(InodeNr::ROOT, "file");
    fs.write(file, 0, u32::MAX).unwrap_err();
    let inside: Vec<bool> = fs
        .model
        .blocks(file)
        .values()
        .map(|block| in_region(&geometry, *block))
        .collect();
    assert!(inside.is_sorted() && inside.contains(&true) && inside.contains(&false));
}

#[test]
fn a_file_keeps_its_inode_its_map_and_its_data_in_one_zone() {
    let disk = Disk::rext3(4);
    let mut fs = Fs::mount(&disk);
    let geometry = fs.geometry();
    let file = fs.touch(InodeNr::ROOT, "file");
    fs.write(file, 0, 13).unwrap();
    let home = geometry.zone_of(geometry.inode_place(file).unwrap().group);
    // The journal has filled the first two zones.
    assert_eq!(home.number, ZoneNr(2));
    assert!(home.region.contains(pointer(&fs, file, 12)));
    assert!(home.data.contains(fs.address(file, 0)) && home.data.contains(fs.address(file, 12)));
}

#[test]
fn plain_ext3_keeps_only_the_first_indirect_block_in_line() {
    let disk = Disk::mke2fs(&["-t", "ext2", "-b", "1024", "-g", "4096", "-N", "64"]);
    let mut fs = Fs::mount(&disk);
    let geometry = fs.geometry();
    let file = fs.touch(InodeNr::ROOT, "file");
    fs.write(file, 0, 600).unwrap();
    assert_eq!(
        count_runs(&[
            fs.address(file, 11),
            pointer(&fs, file, 12),
            fs.address(file, 12)
        ]),
        1
    );
    assert!(in_region(&geometry, pointer(&fs, file, 13)));
    assert!(in_region(&geometry, grow_root(&mut fs, 1)[0]));
    assert!(fs
        .model
        .blocks(file)
        .values()
        .all(|block| !in_region(&geometry, *block)));
    fs.check();
}

#[test]
fn data_waits_for_held_blocks_rather_than_enter_a_region() {
    let disk = one_zone(20);
    let mut fs = Fs::mount(&disk);
    let geometry = fs.geometry();
    let [old, full, new] = ["old", "full", "new"].map(|name| fs.touch(InodeNr::ROOT, name));
    fs.store.can_wait_for_held.set(true);
    fs.write(old, 0, 300).unwrap();
    // With nothing held, there is nothing to wait for.
    let mut len = 0;
    while len == 0 || !in_region(&geometry, fs.address(full, len - 1)) {
        fs.write(full, len, 1).unwrap();
        len += 1;
    }
    fs.truncate(old, 0);

    assert_eq!(fs.write(new, 0, 1), Err(Error::NoSpace));
    fs.store.can_wait_for_held.set(false);
    fs.write(new, 0, 1).unwrap();
    assert!(in_region(&geometry, fs.address(new, 0)));
    fs.store.commit();
    fs.write(new, 1, 1).unwrap();
    assert!(!in_region(&geometry, fs.address(new, 1)));
}

#[test]
fn a_file_passes_over_a_group_of_scraps_for_a_whole_run() {
    let options = Options {
        blocks_per_group: Some(1024),
        ..Options::default()
    };
    let disk = Disk::rext3_with(16 << 20, &options);
    let mut fs = Fs::mount(&disk);
    let [scrap, filler, file] = ["a", "b", "c"].map(|name| fs.touch(InodeNr::ROOT, name));
    fs.write(scrap, 0, 3).unwrap();
    fs.write(filler, 0, 1100).unwrap();
    fs.truncate(scrap, 0);
    fs.store.commit();
    fs.write(file, 0, 12).unwrap();
    let blocks: Vec<_> = fs.model.blocks(file).values().copied().collect();
    assert_eq!(count_runs(&blocks), 1);
}
