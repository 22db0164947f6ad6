//! On a damaged volume every call ends, in a result or an error, and spares the volume's tables.

use std::collections::BTreeSet;

use fastrand::Rng;
use rext3_device::BlockIo;
use rext3_format::{
    dir, BlockNr, BlockRange, FileBlock, FileType, Geometry, InodeNr, Mode, Tag, ZoneNr,
};
use rext3_store::CachedStore;
use rext3_volume::{
    blocks, credits, inodes, orphans, AllocationRequest, Corruption, Error, Extent, File, Kind,
    Progress, Purpose, Result, Store, Transaction,
};

use crate::support::{Contents, Disk, Fs, Strict};

/// A volume with a little of everything, and what there is in it to damage.
struct Specimen {
    disk: Disk,
    geometry: Geometry,
    files: Vec<InodeNr>,
    /// The directory, symlink and indirect blocks that inodes point to.
    tagged: Vec<BlockNr>,
    /// The superblock, the descriptors, and the bitmaps of the groups in use.
    fixed: Vec<BlockNr>,
}

impl Specimen {
    fn new(disk: Disk) -> Self {
        let mut fs = Fs::mount(&disk);
        let geometry = fs.geometry();
        let directory = fs.mkdir(InodeNr::ROOT, "directory").unwrap();
        let [file, orphan] = ["file", "orphan"].map(|name| fs.touch(directory, name));
        for first in [8, 12, 13, 14].map(|slot| geometry.map_shape().root(slot).first.0) {
            [file, orphan]
                .into_iter()
                .for_each(|inode| fs.write(inode, first, 6).unwrap());
        }
        (0..60).for_each(|number| {
            fs.link(directory, format!("{number:0230}").as_bytes(), file)
                .unwrap()
        });
        for len in [10, geometry.max_symlink_len()] {
            fs.create(
                InodeNr::ROOT,
                len.to_string().as_bytes(),
                Contents::Symlink(vec![b't'; len]),
            )
            .unwrap();
        }
        fs.unlink(directory, b"orphan");
        fs.remount();

        let files: Vec<InodeNr> = fs.model.nodes.keys().copied().collect();
        let (mut tagged, mut fixed) = (
            Vec::new(),
            vec![
                geometry.superblock_place().0,
                geometry.descriptor_blocks().start,
            ],
        );
        for number in &files {
            let metadata = |inode: &rext3_format::Inode<&[u8]>| match inode.mode().file_type() {
                _ if !inode.has_block_map() => Vec::new(),
                Some(FileType::Regular) => inode.pointers()[12..].to_vec(),
                _ => inode.pointers().to_vec(),
            };
            tagged.extend(inodes::read(&fs.store, *number, metadata).unwrap());
            let tables =
                fs.store.groups()[geometry.inode_place(*number).unwrap().group.0 as usize].tables();
            fixed.extend([tables.block_bitmap, tables.inode_bitmap]);
        }
        tagged.retain(|block| *block != BlockNr::NONE);
        Self {
            disk,
            geometry,
            files,
            tagged,
            fixed,
        }
    }

    /// A word that is likelier than a random one to pass for a pointer, a length or a count.
    fn word(&self, random: &mut Rng) -> [u8; 4] {
        let word = match random.u8(..7) {
            0 => 0,
            1 => u32::MAX - random.u32(..3),
            2 => random.u32(..64),
            3 => random.u32(..=self.geometry.blocks().end.0 as u32),
            4 => random.choice(&self.tagged).unwrap().0 as u32,
            5 => 1 << random.u32(..32),
            _ => random.u32(..),
        };
        word.to_le_bytes()
    }

    /// A damaged copy. Inodes and tagged blocks get new checksums, or the old ones would stop it.
    fn damaged(&self, random: &mut Rng) -> Disk {
        let disk = self.disk.copy();
        let store = CachedStore::open(&disk.0).unwrap();
        for _ in 0..random.u8(1..6) {
            let (word, offset) = (self.word(random), random.usize(..33) * 4);
            let spoil = |bytes: &mut [u8]| bytes[offset..][..4].copy_from_slice(&word);
            match random.u8(..8) {
                0 => {
                    let start = if random.bool() {
                        self.geometry.superblock_place().1
                    } else {
                        0
                    };
                    store.modify(
                        *random.choice(&self.fixed).unwrap(),
                        Kind::Records,
                        |bytes| spoil(&mut bytes[start..]),
                    )
                }
                1..4 => store.modify(*random.choice(&self.tagged).unwrap(), Kind::Tagged, spoil),
                _ => inodes::update(&store, *random.choice(&self.files).unwrap(), |inode| {
                    spoil(inode.0)
                }),
            }
            .unwrap();
        }
        store.write_back().unwrap();
        disk
    }
}

fn assert_ownable(store: &Strict, run: BlockRange) {
    let geometry = store.geometry();
    assert_eq!(run.intersect(geometry.blocks()), run);
    for (group, state) in geometry.groups().zip(store.groups()) {
        let tables = state.tables();
        let tables = [
            (tables.block_bitmap, 1),
            (tables.inode_bitmap, 1),
            (tables.inode_table, geometry.inode_table_blocks()),
        ];
        let mut taken = geometry
            .fixed_blocks(group)
            .chain(tables.map(|(start, len)| BlockRange::at(start, u64::from(len))));
        assert!(
            !taken.any(|taken| taken.overlaps(run)),
            "a file was given {run:?}"
        );
    }
}

/// Reads a file, changes it and deletes it, and returns the outcome of each step.
fn use_up(store: &Strict, mut file: File) -> Vec<Result> {
    let (geometry, number) = (store.geometry(), file.number());
    let mut outcomes = Vec::new();
    let mut note = |outcome: Result| outcomes.push(outcome);
    match file.file_type() {
        FileType::Regular => {
            for block in (0..15).map(|slot| geometry.map_shape().root(slot).first) {
                note(
                    file.map_blocks(store, block, u32::MAX)
                        .map(|extent| match extent {
                            Extent::Mapped(run) | Extent::Unwritten(run) => {
                                assert_ownable(store, run)
                            }
                            other => assert!(other.blocks() > 0),
                        }),
                );
                let run =
                    store.within(credits::ALLOCATE, || file.allocate(store, block.plus(6), 9));
                note(run.map(|run| assert_ownable(store, run)));
            }
        }
        FileType::Directory => {
            let mut buffer = vec![0; geometry.block_size() as usize];
            if let Ok(body) = file.read_dirents(store, FileBlock(0), &mut buffer) {
                for entry in dir::dirents(body)
                    .map(|entry| entry.unwrap())
                    .filter(|entry| entry.is_used())
                {
                    note(store.within(credits::EDIT_DIRENT, || {
                        file.remove_dirent(store, entry.name, entry.inode)
                    }));
                }
            }
            note(file.find_dirent(store, b"no such name").map(drop));
            note(file.is_empty_directory(store).map(drop));
            note(store.within(credits::ADD_DIRENT, || {
                file.add_dirent(store, &[b'n'; 255], number, FileType::Fifo)
            }));
            note(store.within(credits::ADD_DIRENT, || file.add_empty_block(store)));
            note(
                store
                    .within(credits::CREATE, || {
                        File::create(store, number, Mode(0o100_644), 1)
                    })
                    .map(drop),
            );
        }
        FileType::Symlink => note(file.read_target(store, &mut [0; 4096]).map(drop)),
        _ => {}
    }
    let mut steps = (0..geometry.blocks().len())
        .map(|_| store.within(credits::TRUNCATE, || file.truncate(store, FileBlock(0))));
    note(
        steps
            .find(|step| *step != Ok(Progress::More))
            .expect("shrinking does not end")
            .map(drop),
    );
    note(store.within(credits::RELEASE, || file.release(store, 1_800_000_000)));
    outcomes
}

#[test]
fn seeded_damage_never_panics_or_hangs() {
    let mut met = BTreeSet::new();
    for specimen in [Disk::rext3(4), Disk::ext3(1024)].map(Specimen::new) {
        for seed in 0..400 {
            println!("{:?}, seed {seed}", specimen.geometry.flavour());
            let disk = specimen.damaged(&mut Rng::with_seed(seed));
            let Ok(store) = CachedStore::open(&disk.0).map(Strict::new) else {
                continue;
            };
            let mut outcomes = vec![orphans::first(&store).and_then(|first| {
                first.map_or(Ok(()), |first| {
                    orphans::remove(&store, first, None).map(drop)
                })
            })];
            for number in &specimen.files {
                outcomes.extend(
                    File::open(&store, *number)
                        .map_or_else(|error| vec![Err(error)], |file| use_up(&store, file)),
                );
            }
            for outcome in outcomes {
                if let Err(Error::Corrupt(corruption)) = outcome {
                    met.insert(
                        format!("{corruption:?}")
                            .split('(')
                            .next()
                            .unwrap()
                            .to_owned(),
                    );
                }
            }
        }
    }
    // Otherwise the damage is too mild to test anything.
    for kind in [
        "Dirents",
        "Dirent",
        "FreeBlock",
        "Hole",
        "InodeField",
        "Pointer",
        "Tag",
    ] {
        assert!(met.contains(kind), "no {kind} among {met:?}");
    }
}

#[test]
fn one_flipped_bit_in_a_tagged_block_or_an_inode_is_noticed() {
    let Specimen { disk, geometry, .. } = Specimen::new(Disk::rext3(4));
    let flip = |offset: u64| {
        let mut byte = [0];
        disk.0.read_at(offset, &mut byte).unwrap();
        disk.0.write_at(offset, &[byte[0] ^ 0x10]).unwrap();
    };
    let look_up = || {
        let store = CachedStore::open(&disk.0).unwrap();
        File::open(&store, InodeNr::ROOT)?.find_dirent(&store, b"directory")
    };
    let block = geometry.zone(ZoneNr(0)).region.start;
    let inode =
        geometry.byte_offset(geometry.standard_tables(Default::default()).inode_table) + 256;
    let in_block = (0..4096).step_by(61).chain(4096 - Tag::SIZE as u64..4096);
    let in_block = in_block.map(|byte| {
        (
            geometry.byte_offset(block) + byte,
            Corruption::BlockChecksum(block),
        )
    });
    let in_inode = (0..256).map(|byte| (inode + byte, Corruption::InodeChecksum(InodeNr::ROOT)));
    for (offset, corruption) in in_block.chain(in_inode) {
        flip(offset);
        assert_eq!(look_up(), Err(corruption.into()), "byte {offset}");
        flip(offset);
    }
    assert!(look_up().unwrap().is_some());
}

#[test]
fn a_pointer_to_another_files_indirect_block_frees_nothing() {
    let disk = Disk::rext3(4);
    let mut fs = Fs::mount(&disk);
    let [owner, thief] = ["owner", "thief"].map(|name| fs.touch(InodeNr::ROOT, name));
    fs.write(owner, 12, 5).unwrap();
    let pointers = inodes::read(&fs.store, owner, |inode| inode.pointers()).unwrap();
    inodes::update(&fs.store, thief, |inode| inode.set_pointers(&pointers)).unwrap();
    let free = fs.free_blocks();
    let shrunk = File::open(&fs.store, thief)
        .unwrap()
        .truncate(&fs.store, FileBlock(0));
    assert_eq!(
        (shrunk, fs.free_blocks()),
        (Err(Corruption::Tag(thief, pointers[12]).into()), free)
    );
}

#[test]
#[should_panic(expected = "is unused, but marked used")]
fn the_judge_of_these_tests_notices_a_lost_block() {
    let disk = Disk::rext3(4);
    let mut fs = Fs::mount(&disk);
    let request = AllocationRequest {
        purpose: Purpose::Metadata,
        home: Default::default(),
        len: 1,
    };
    blocks::allocate(&fs.store, request).unwrap();
    fs.remount();
    disk.assert_clean();
}
