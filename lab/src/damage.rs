//! Seeded damage of the kinds that disks, controllers and buggy drivers do.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::OnceLock;

use fastrand::Rng;
use rext3_format::{BlockNr, FileType, Flavour, GroupFlags, InodeNr, Superblock, Tag};

use crate::patient::Patient;
use crate::sample::Format;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    BitFlip,
    ZeroedBlock,
    RandomBlock,
    /// One sector of a block is random or zeros.
    TornBlock,
    MisdirectedWrite,
    LostWrite,
    /// On rext3, the checksum is valid.
    WrongField,
}

impl Kind {
    pub const ALL: [Self; 7] = [
        Self::BitFlip,
        Self::ZeroedBlock,
        Self::RandomBlock,
        Self::TornBlock,
        Self::MisdirectedWrite,
        Self::LostWrite,
        Self::WrongField,
    ];
}

/// Something that can be damaged.
#[derive(Clone, Copy, Debug)]
enum Object {
    Superblock,
    Descriptor(u32),
    Bitmap { group: u32, of_blocks: bool },
    Inode(InodeNr),
    Block(BlockNr),
}

/// The objects of a sample by class, so that each class is hit as often as any other.
struct Anatomy {
    classes: Vec<Vec<Object>>,
    /// The blocks of metadata that ageing changed.
    rewritten: Vec<BlockNr>,
}

impl Anatomy {
    fn of(format: Format) -> &'static Self {
        static ALL: [OnceLock<Anatomy>; Format::COUNT] = [const { OnceLock::new() }; Format::COUNT];
        ALL[format as usize].get_or_init(|| Self::study(format))
    }

    fn study(format: Format) -> Self {
        let patient = format.patient();
        let (reader, groups) = (patient.before(), 0..patient.geometry.group_count());
        let is_written = |group, flag| {
            patient.geometry.flavour() == Flavour::Plain
                || reader
                    .descriptor(rext3_format::GroupNr(group))
                    .flags()
                    .contains(flag)
        };
        let bitmaps = groups.clone().flat_map(|group| {
            let sides = [
                (true, GroupFlags::BLOCK_BITMAP_WRITTEN),
                (false, GroupFlags::INODE_BITMAP_WRITTEN),
            ];
            sides
                .into_iter()
                .filter(move |(_, flag)| is_written(group, *flag))
                .map(move |(of_blocks, _)| Object::Bitmap { group, of_blocks })
        });
        let [
            mut files,
            mut directories,
            mut rare,
            mut indirect,
            mut entries,
            mut others,
        ] = [const { Vec::new() }; 6];
        let numbers: BTreeSet<InodeNr> = patient
            .files
            .values()
            .map(|facts| facts.inode)
            .chain((1..11).map(InodeNr))
            .collect();
        for number in numbers {
            let inode = reader.inode(number).unwrap();
            let file_type = inode
                .mode()
                .file_type()
                .filter(|_| patient.geometry.is_nameable(number));
            match file_type {
                Some(FileType::Regular) => &mut files,
                Some(FileType::Directory) => &mut directories,
                _ => &mut rare,
            }
            .push(Object::Inode(number));
            others.extend(
                Some(inode.file_acl())
                    .filter(|block| *block != BlockNr::NONE)
                    .map(Object::Block),
            );
            for (subtree, block) in reader.blocks(&inode).unwrap() {
                match (file_type, subtree.level) {
                    (Some(_), 1..) => indirect.push(Object::Block(block)),
                    (Some(FileType::Directory), _) => entries.push(Object::Block(block)),
                    (Some(FileType::Symlink), _) => others.push(Object::Block(block)),
                    (None, level)
                        if subtree.first.0 == 0
                            || level == 2
                            || (level == 1 && number == InodeNr::JOURNAL) =>
                    {
                        others.push(Object::Block(block))
                    }
                    _ => {}
                }
            }
        }
        let classes = vec![
            vec![Object::Superblock],
            groups.map(Object::Descriptor).collect(),
            bitmaps.collect(),
            files,
            directories,
            rare,
            indirect,
            entries,
            others,
        ];
        let blocks: BTreeSet<BlockNr> = classes
            .iter()
            .flatten()
            .map(|object| object.block(&patient))
            .collect();
        let earlier = crate::reader::Reader {
            disk: &format.sample().earlier,
            ..reader
        };
        Self {
            rewritten: blocks
                .into_iter()
                .filter(|block| earlier.block(*block) != reader.block(*block))
                .collect(),
            classes,
        }
    }

    fn pick(&self, random: &mut Rng) -> Object {
        let class = &self.classes[random.usize(..self.classes.len())];
        class[random.usize(..class.len())]
    }
}

impl Object {
    fn bytes(self, patient: &Patient) -> Range<u64> {
        let (reader, geometry) = (patient.before(), patient.geometry);
        let at = |start: u64, len: u32| start..start + u64::from(len);
        match self {
            Self::Superblock => at(Superblock::OFFSET as u64, Superblock::SIZE as u32),
            Self::Descriptor(group) => at(
                reader.descriptor_offset(rext3_format::GroupNr(group)),
                geometry.descriptor_size(),
            ),
            Self::Bitmap { group, of_blocks } => {
                let tables = reader.descriptor(rext3_format::GroupNr(group)).tables();
                reader.block_bytes(if of_blocks {
                    tables.block_bitmap
                } else {
                    tables.inode_bitmap
                })
            }
            Self::Inode(number) => at(reader.inode_place(number).unwrap().1, geometry.inode_size()),
            Self::Block(block) => reader.block_bytes(block),
        }
    }

    fn block(self, patient: &Patient) -> BlockNr {
        BlockNr(self.bytes(patient).start >> patient.geometry.block_shift())
    }

    fn edit(self, patient: &Patient, edit: impl FnOnce(&mut [u8])) {
        match self {
            Self::Superblock => patient.edit_superblock(|superblock| edit(&mut superblock.0)),
            Self::Descriptor(group) => {
                patient.edit_descriptor(group, |descriptor| edit(&mut descriptor.0))
            }
            Self::Bitmap { group, of_blocks } => patient.edit_bitmap(group, of_blocks, edit),
            Self::Inode(number) => patient.edit_slot(number, |inode| edit(&mut inode.0)),
            Self::Block(block) => patient.edit_block(block, edit),
        }
    }
}

/// The offset of a word in `bytes`. Most are unused zeros, so it mostly takes one that is not.
fn choose_word(bytes: &[u8], random: &mut Rng) -> usize {
    let words = || (0..bytes.len()).step_by(4);
    let is_near_use = |offset: &usize| {
        bytes[offset.saturating_sub(4)..offset + 4]
            .iter()
            .any(|byte| *byte != 0)
    };
    let used: Vec<usize> = words().filter(is_near_use).collect();
    match random.u8(..8) {
        0 => random.choice(words()).unwrap(),
        1 if Tag::read(bytes).is_some() => bytes.len() - 4 * random.usize(2..7),
        // Headers, dots and first pointers matter more than the names and padding that follow.
        2..=4 if !used.is_empty() => used[random.usize(..used.len().min(24))],
        _ => random.choice(used).unwrap_or(0),
    }
}

/// Does one piece of damage of `kind`. Returns a description, and the bytes that it may have changed.
pub fn inflict(
    format: Format,
    patient: &mut Patient,
    kind: Kind,
    random: &mut Rng,
) -> (String, Range<u64>) {
    let anatomy = Anatomy::of(format);
    let object = anatomy.pick(random);
    let block = if kind == Kind::LostWrite {
        anatomy.rewritten[random.usize(..anatomy.rewritten.len())]
    } else {
        object.block(patient)
    };
    let whole = patient.before().block_bytes(block);
    patient.reseals = kind == Kind::WrongField;
    let patient = &*patient;
    let mut detail = String::new();
    match kind {
        Kind::BitFlip | Kind::WrongField => {
            let other = anatomy.pick(random);
            object.edit(patient, |bytes| {
                let offset = choose_word(bytes, random);
                let old = u32::from_le_bytes(bytes[offset..][..4].try_into().unwrap());
                let new = match (kind, random.u8(..10)) {
                    (Kind::BitFlip, _) | (_, 0) => old ^ (1 << random.u32(..32)),
                    (_, 1) => 0,
                    (_, 2) => random.u32(..),
                    (_, 3) => old.wrapping_add_signed(random.i32(-3..=3)),
                    (_, 4) => (old & 0xffff) | (random.u32(..4) << 16),
                    (_, 5) => (old & !0xffff) | random.u32(..0x1_0000),
                    (_, 6) => random.u32(..patient.geometry.blocks().end.0 as u32),
                    (_, 7) => other.block(patient).0 as u32,
                    (_, 8) => random.choice(patient.files.values()).unwrap().inode.0,
                    _ => u32::MAX,
                };
                bytes[offset..][..4].copy_from_slice(&new.to_le_bytes());
                detail = format!("word {offset:#x} from {old:#x} to {new:#x}");
            });
            return (
                format!("{kind:?} in {object:?}: {detail}"),
                object.bytes(patient),
            );
        }
        Kind::ZeroedBlock => patient.wipe(block),
        Kind::RandomBlock => patient.edit_block(block, |bytes| random.fill(bytes)),
        Kind::TornBlock => patient.edit_block(block, |bytes| {
            let index = random
                .choice([
                    0,
                    bytes.len() / 512 - 1,
                    random.clone().usize(..bytes.len() / 512),
                ])
                .unwrap();
            detail = format!("sector {index}");
            if random.bool() {
                bytes[index * 512..][..512].fill(0)
            } else {
                random.fill(&mut bytes[index * 512..][..512])
            }
        }),
        Kind::MisdirectedWrite => {
            // Half come from a block of the same class, which is the hardest to tell apart.
            let same = anatomy
                .classes
                .iter()
                .find(|class| class.iter().any(|other| other.block(patient) == block))
                .unwrap();
            let source = if random.bool() {
                same[random.usize(..same.len())]
            } else {
                anatomy.pick(random)
            };
            detail = format!("from {source:?}");
            patient.disk.poke(
                whole.start,
                &patient.before().block(source.block(patient)).unwrap(),
            );
        }
        Kind::LostWrite => {
            patient.disk.poke(
                whole.start,
                &format
                    .sample()
                    .earlier
                    .peek(whole.start, (whole.end - whole.start) as usize),
            );
            return (format!("{kind:?} of block {block}"), whole);
        }
    }
    (
        format!("{kind:?} at block {block}, {object:?} {detail}"),
        whole,
    )
}

/// Edits one of a sample's objects. Both numbers wrap around.
pub(crate) fn edit_object(
    format: Format,
    patient: &Patient,
    class: usize,
    index: usize,
    edit: impl FnOnce(&mut [u8]),
) {
    let classes = &Anatomy::of(format).classes;
    let class = &classes[class % classes.len()];
    class[index % class.len()].edit(patient, edit);
}
