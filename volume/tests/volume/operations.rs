//! Random and exhaustive sequences of operations, compared with the model and then judged.

use std::sync::LazyLock;

use mkfs_rext3::Feature;
use proptest::prelude::*;
use proptest::sample::Index;
use rext3_format::{FileBlock, FileType, Geometry, InodeNr};
use rext3_volume::{Error, File};

use crate::support::{Contents, Disk, Fs};

/// A name from a small set, so that names often collide, and of any length.
#[derive(Clone, Copy, Debug)]
struct Name(u8, u8);

impl Name {
    fn bytes(self) -> Vec<u8> {
        vec![b"abc\xff"[usize::from(self.0)]; self.1.into()]
    }
}

/// A block of a file: one of the map's boundaries, and a distance from it.
#[derive(Clone, Copy, Debug)]
struct Place(Index, i8);

impl Place {
    fn block(self, geometry: &Geometry) -> u64 {
        self.0
            .get(&boundaries(geometry))
            .saturating_add_signed(self.1.into())
            .min(block_limit(geometry))
    }
}

#[derive(Clone, Debug)]
enum Operation {
    Create(Index, Name, Contents),
    Link(Index, Name, Index),
    /// Enough long names at once to give a directory many blocks.
    LinkMany(Index, Index, u8),
    Unlink(Index),
    Rename(Index, Index, Name),
    Replace(Index, Index),
    Write(Index, Place, u32),
    Zero(Index, Place, u32),
    /// Enough single blocks at once to give an extent tree many nodes.
    Scatter(Index, Place, u16),
    StoreInline(Index, u8),
    Truncate(Index, Place),
    Punch(Index, Place, u64),
    CloseOrphan(Index),
    Commit,
    Remount,
}

fn block_limit(geometry: &Geometry) -> u64 {
    geometry.max_file_size() >> geometry.block_shift()
}

/// The blocks at which a file's map starts a new indirect block of some level.
fn boundaries(geometry: &Geometry) -> Vec<u64> {
    let fanout = geometry.body_len() as u64 / 4;
    let (double, square) = (12 + fanout, fanout * fanout);
    let triple = double + square;
    vec![
        0,
        12,
        double,
        double + fanout,
        triple - fanout,
        triple,
        triple + fanout,
        triple + square,
        block_limit(geometry),
    ]
}

fn operation() -> impl Strategy<Value = Operation> {
    let index = any::<Index>;
    let name = || {
        (0..4u8, prop_oneof![1..6u8, 1..=255u8, Just(255)]).prop_map(|(byte, len)| Name(byte, len))
    };
    let place = || (index(), -20..20i8).prop_map(|(boundary, distance)| Place(boundary, distance));
    let contents = prop_oneof![
        3 => Just(Contents::Regular([].into())),
        2 => Just(Contents::Directory([].into())),
        2 => prop_oneof![1..70usize, 1..4096usize, 4060..4096usize].prop_map(|len| Contents::Symlink(vec![b't'; len])),
        1 => Just(Contents::Fifo),
    ];
    prop_oneof![
        10 => (index(), name(), contents).prop_map(|(a, b, c)| Operation::Create(a, b, c)),
        2 => (index(), name(), index()).prop_map(|(a, b, c)| Operation::Link(a, b, c)),
        1 => (index(), index(), any::<u8>()).prop_map(|(a, b, c)| Operation::LinkMany(a, b, c)),
        7 => index().prop_map(Operation::Unlink),
        3 => (index(), index(), name()).prop_map(|(a, b, c)| Operation::Rename(a, b, c)),
        2 => (index(), index()).prop_map(|(a, b)| Operation::Replace(a, b)),
        10 => (index(), place(), prop_oneof![6 => 1..30u32, 1 => 1..3000u32]).prop_map(|(a, b, c)| Operation::Write(a, b, c)),
        4 => (index(), place(), prop_oneof![6 => 1..30u32, 1 => 1..3000u32]).prop_map(|(a, b, c)| Operation::Zero(a, b, c)),
        1 => (index(), place(), 0..800u16).prop_map(|(a, b, c)| Operation::Scatter(a, b, c)),
        3 => (index(), 0..140u8).prop_map(|(a, b)| Operation::StoreInline(a, b)),
        4 => (index(), place()).prop_map(|(a, b)| Operation::Truncate(a, b)),
        3 => (index(), place(), prop_oneof![4 => 1..30u64, 1 => 1..3000u64, 1 => 1..1u64 << 31]).prop_map(|(a, b, c)| Operation::Punch(a, b, c)),
        2 => index().prop_map(Operation::CloseOrphan),
        2 => Just(Operation::Commit),
        1 => Just(Operation::Remount),
    ]
}

fn pick<T: Clone>(index: Index, from: Vec<T>) -> Option<T> {
    (!from.is_empty()).then(|| index.get(&from).clone())
}

/// Returns `None` if the operation does not apply, or if the volume is full.
fn apply(fs: &mut Fs, operation: Operation) -> Option<()> {
    let geometry = fs.geometry();
    let directory =
        |fs: &Fs, index| pick(index, fs.model.files(|kind| kind == FileType::Directory));
    let linkable = |fs: &Fs, index| pick(index, fs.model.files(|kind| kind != FileType::Directory));
    let regular = |fs: &Fs, index| pick(index, fs.model.files(|kind| kind == FileType::Regular));
    let unused = |fs: &mut Fs, directory, name: Vec<u8>| {
        (!fs.model.entries(directory).contains_key(&name)).then_some(name)
    };
    match operation {
        Operation::Create(parent, name, mut contents) => {
            if let Contents::Symlink(target) = &mut contents {
                target.truncate(geometry.max_symlink_len());
            }
            let parent = directory(fs, parent)?;
            let name = unused(fs, parent, name.bytes())?;
            fs.create(parent, &name, contents).ok()?;
        }
        Operation::Link(parent, name, file) => {
            let parent = directory(fs, parent)?;
            let name = unused(fs, parent, name.bytes())?;
            fs.link(parent, &name, linkable(fs, file)?).ok()?;
        }
        Operation::LinkMany(parent, file, count) => {
            let (parent, file) = (directory(fs, parent)?, linkable(fs, file)?);
            for number in 0..count {
                if let Some(name) = unused(fs, parent, format!("{number:0240}").into_bytes()) {
                    fs.link(parent, &name, file).ok()?;
                }
            }
        }
        Operation::Unlink(entry) => {
            // The file is chosen first, or one with many names would draw nearly every pick.
            let inode = pick(entry, fs.model.files(|_| true))?;
            let mut names = fs.model.names().into_iter();
            let (parent, name) =
                names.find(|(parent, name)| fs.model.entries(*parent)[name] == inode)?;
            fs.unlink(parent, &name);
        }
        Operation::Rename(entry, to, name) => {
            let (from, old) = pick(entry, fs.model.names())?;
            fs.rename((from, &old), (directory(fs, to)?, &name.bytes()))
                .ok()?;
        }
        Operation::Replace(entry, victim) => {
            let ((from, old), (to, new)) = (
                pick(entry, fs.model.names())?,
                pick(victim, fs.model.names())?,
            );
            fs.rename((from, &old), (to, &new)).unwrap();
        }
        Operation::Write(file, place, len) => {
            let first = place.block(&geometry);
            let len = (block_limit(&geometry) - first).min(len.into());
            fs.write(regular(fs, file)?, first, len as u32).ok()?;
        }
        Operation::Zero(file, place, len) => {
            let first = place.block(&geometry);
            let len = (block_limit(&geometry) - first).min(len.into());
            fs.zero(regular(fs, file)?, first, len as u32).ok()?;
        }
        Operation::Scatter(file, place, count) => {
            let (file, first) = (regular(fs, file)?, place.block(&geometry));
            // 7 has no factor in common with the prime, so this visits them all, out of order.
            let steps = (0..809)
                .map(|step| step * 7 % 809)
                .filter(|step| *step < u64::from(count));
            for block in steps
                .map(|step| first + 2 * step)
                .filter(|block| *block < block_limit(&geometry))
            {
                fs.write(file, block, 1).ok()?;
            }
        }
        Operation::StoreInline(file, len) => {
            fs.store_inline(
                regular(fs, file)?,
                &Vec::from_iter((0..len).map(|byte| byte ^ len)),
            );
        }
        Operation::Truncate(file, place) => {
            fs.truncate(regular(fs, file)?, place.block(&geometry));
        }
        Operation::Punch(file, place, len) => {
            fs.punch(regular(fs, file)?, place.block(&geometry), len)
        }
        Operation::CloseOrphan(orphan) => {
            fs.close_orphan(pick(orphan, (0..fs.model.orphans.len()).collect())?)
        }
        Operation::Commit => fs.store.commit(),
        Operation::Remount => fs.remount(),
    }
    Some(())
}

fn agrees_with_the_model(fresh: &Disk, operations: Vec<Operation>) {
    let disk = fresh.copy();
    let mut fs = Fs::mount(&disk);
    for operation in operations {
        apply(&mut fs, operation);
    }
    fs.check();
    fs.clear();
    fs.check();
}

fn operations() -> impl Strategy<Value = Vec<Operation>> {
    prop::collection::vec(operation(), 1..300)
}

/// `PROPTEST_CASES` asks for a longer run.
fn config() -> ProptestConfig {
    let asked = std::env::var_os("PROPTEST_CASES").map(|_| ProptestConfig::default().cases);
    ProptestConfig {
        cases: asked.unwrap_or(32),
        max_shrink_iters: 400,
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn rext3_agrees_with_the_model(region in prop::sample::select(&[0u8, 1, 4, 60, 100][..]), operations in operations()) {
        agrees_with_the_model(&Disk::rext3(region), operations);
    }

    #[test]
    fn rext3_with_features_agrees_with_the_model(features in prop::sample::subsequence(&Feature::ALL, 1..=3), operations in operations()) {
        agrees_with_the_model(&Disk::rext3_having(4, &features), operations);
    }

    #[test]
    fn plain_ext3_with_features_agrees_with_the_model(kind in 0..3usize, operations in operations()) {
        static FRESH: LazyLock<[Disk; 3]> = LazyLock::new(|| {
            [(1024, "extent,inline_data"), (4096, "extent,inline_data"), (2048, "inline_data")].map(|(size, features)| Disk::ext3_having(size, features))
        });
        agrees_with_the_model(&FRESH[kind], operations);
    }

    #[test]
    fn plain_ext3_agrees_with_the_model(kind in 0..3usize, operations in operations()) {
        static FRESH: LazyLock<[Disk; 3]> = LazyLock::new(|| [1024, 2048, 4096].map(Disk::ext3));
        agrees_with_the_model(&FRESH[kind], operations);
    }
}

#[test]
fn a_symlink_of_every_length_reads_back() {
    for disk in Disk::of_each_kind() {
        let mut fs = Fs::mount(&disk);
        let longest = fs.geometry().max_symlink_len();
        assert_eq!(longest, fs.geometry().block_size() as usize - 1);
        let lengths: Vec<usize> = (1..=longest).collect();
        for batch in lengths.chunks(900) {
            for len in batch {
                let target = (0..*len).map(|index| (index % 251 + 1) as u8).collect();
                fs.create(
                    InodeNr::ROOT,
                    len.to_string().as_bytes(),
                    Contents::Symlink(target),
                )
                .unwrap();
            }
            fs.check();
            fs.clear();
            fs.store.commit();
        }
    }
}

#[test]
fn a_file_can_be_cut_on_either_side_of_every_boundary() {
    for disk in Disk::of_each_kind() {
        let mut fs = Fs::mount(&disk);
        let (edges, limit) = (boundaries(&fs.geometry()), block_limit(&fs.geometry()));
        for keep in edges
            .iter()
            .flat_map(|edge| [edge.saturating_sub(1), *edge, limit.min(edge + 1)])
            .enumerate()
        {
            let file = fs.touch(InodeNr::ROOT, &keep.0.to_string());
            for first in edges.iter().map(|edge| edge.saturating_sub(2)) {
                fs.write(file, first, (limit - first).min(4) as u32)
                    .unwrap();
            }
            fs.truncate(file, keep.1);
        }
        fs.check();
    }
}

#[test]
fn what_the_format_cannot_hold_is_refused_and_changes_nothing() {
    for disk in Disk::of_each_kind() {
        let mut fs = Fs::mount(&disk);
        let geometry = fs.geometry();
        let regular = fs.touch(InodeNr::ROOT, "file");
        let link = fs
            .create(InodeNr::ROOT, b"link", Contents::Symlink(b"t".to_vec()))
            .unwrap();
        let open = |inode| File::open(&fs.store, inode).unwrap();
        let past_the_end = FileBlock(geometry.map_shape().capacity());
        assert_eq!(
            open(regular).allocate(&fs.store, past_the_end, 1),
            Err(Error::TooBig)
        );
        assert_eq!(
            open(InodeNr::ROOT).add_dirent(&fs.store, &[b'n'; 256], regular, FileType::Regular),
            Err(Error::TooBig)
        );
        let target = vec![b't'; geometry.max_symlink_len() + 1];
        assert_eq!(
            open(link).write_target(&fs.store, &target),
            Err(Error::TooBig)
        );
        fs.check();
    }
}

#[test]
fn room_left_by_removed_names_is_used_again_in_a_directory_with_no_index() {
    let disk = Disk::rext3(4);
    let mut fs = Fs::mount(&disk);
    fs.keep_linear(InodeNr::ROOT);
    let file = fs.touch(InodeNr::ROOT, "file");
    let mut free = Vec::new();
    for round in 0..3 {
        let names = || (0..300).map(|number| format!("{round}{number:0200}").into_bytes());
        names().for_each(|name| fs.link(InodeNr::ROOT, &name, file).unwrap());
        names().for_each(|name| fs.unlink(InodeNr::ROOT, &name));
        free.push(fs.free_blocks());
    }
    assert_eq!(free, [free[0]; 3]);
    fs.check();
}
