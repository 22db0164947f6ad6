//! A case is one wrong value in one field of a base.

use std::fmt::{self, Display};

use anyhow::{Context, Result};
use rext3_device::crc32c;

use super::base::{Base, Format};
use super::fields::{self, Field};
use super::tree::SUBJECTS;
use crate::disk::Disk;
use crate::listing::Volume;

const SUPERBLOCK_OFFSET: u64 = 1024;
const RESERVED_INODES: [(&str, u64); 3] = [("bad-blocks", 1), ("resize", 7), ("journal", 8)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Structure {
    Superblock,
    Descriptor {
        group: u64,
    },
    Inode {
        name: &'static str,
        number: u64,
        /// `None` for a reserved inode.
        path: Option<&'static str>,
    },
}

impl Display for Structure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Superblock => f.write_str("superblock"),
            Self::Descriptor { group } => write!(f, "descriptor-{group}"),
            Self::Inode { name, .. } => write!(f, "inode-{name}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// This bit of the field is flipped.
    Bit(usize),
    Zero,
    Ones,
}

impl Change {
    fn apply(self, field: &mut [u8]) {
        match self {
            Self::Bit(bit) => field[bit / 8] ^= 1 << (bit % 8),
            Self::Zero => field.fill(0),
            Self::Ones => field.fill(0xff),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Case {
    pub structure: Structure,
    /// Where the structure is on the device.
    offset: u64,
    pub field: Field,
    pub change: Change,
    /// How many bits it turns from 0 to 1, and from 1 to 0.
    pub bits_set: u32,
    pub bits_cleared: u32,
    /// Whether the checksum is made right again, as by a driver with a bug.
    pub has_right_checksum: bool,
}

/// Its name, as `structure/field/change`.
impl Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/", self.structure, self.field.name)?;
        match self.change {
            Change::Bit(bit) => write!(f, "bit{bit}")?,
            Change::Zero => f.write_str("zero")?,
            Change::Ones => f.write_str("ones")?,
        }
        f.write_str(if self.has_right_checksum { "+csum" } else { "" })
    }
}

fn bits_only_in(these: &[u8], not_those: &[u8]) -> u32 {
    let pairs = these.iter().zip(not_those);
    pairs.map(|(this, that)| (this & !that).count_ones()).sum()
}

impl Case {
    /// Every case of `base`, including those that would change nothing.
    pub fn all(base: &Base) -> Result<Vec<Self>> {
        let volume = Volume::open(&base.snapshot.disk).context("the base has no volume")?;
        let mut structures = vec![(
            Structure::Superblock,
            SUPERBLOCK_OFFSET,
            fields::of_superblock(),
        )];
        for group in 0..volume.groups() {
            let fields = fields::of_descriptor(base.recipe.shape.format, volume.descriptor_size);
            let offset = volume.descriptor_offset(group);
            structures.push((Structure::Descriptor { group }, offset, fields));
        }
        let files = SUBJECTS.map(|(name, path)| (name, volume.look_up(path), Some(path)));
        let reserved = RESERVED_INODES.map(|(name, number)| (name, Some(number), None));
        for (name, number, path) in files.into_iter().chain(reserved) {
            let found = number.and_then(|number| Some((number, volume.inode_offset(number)?)));
            let (number, offset) = found.with_context(|| format!("the base has no {name}"))?;
            let fields = fields::of_inode(volume.inode_size);
            structures.push((Structure::Inode { name, number, path }, offset, fields));
        }

        let checksums: &[bool] = match base.recipe.shape.format {
            Format::Rext3 | Format::Ext4 => &[false, true],
            Format::Ext3 => &[false],
        };
        let mut cases = Vec::new();
        for (structure, offset, fields) in structures {
            for field in fields {
                let bits = (0..8 * field.len).map(Change::Bit);
                let old = base
                    .snapshot
                    .disk
                    .peek(offset + field.offset as u64, field.len);
                for change in bits.chain([Change::Zero, Change::Ones]) {
                    let mut new = old.clone();
                    change.apply(&mut new);
                    cases.extend(checksums.iter().map(|&has_right_checksum| Self {
                        structure,
                        offset,
                        field,
                        change,
                        bits_set: bits_only_in(&new, &old),
                        bits_cleared: bits_only_in(&old, &new),
                        has_right_checksum,
                    }));
                }
            }
        }
        Ok(cases)
    }

    /// A copy of the base with this damage, unless the field has that value already.
    pub fn damage(&self, base: &Base) -> Option<Disk> {
        let disk = base.snapshot.disk.clone();
        let offset = self.offset + self.field.offset as u64;
        let mut field = disk.peek(offset, self.field.len);
        self.change.apply(&mut field);
        disk.poke(offset, &field);
        match base.recipe.shape.format {
            _ if !self.has_right_checksum => {}
            Format::Rext3 => self.update_checksum(&disk),
            Format::Ext3 | Format::Ext4 => self.update_ext4_checksum(&disk),
        }
        (!disk.differences().is_empty()).then_some(disk)
    }

    /// Does as the kernel's `Documentation/filesystems/ext4/checksums.rst` says.
    fn update_ext4_checksum(&self, disk: &Disk) {
        // ext4 leaves out the inversion at the end.
        let checksum = |parts: &[&[u8]]| (!crc32c(0, &parts.concat())).to_le_bytes();
        let uuid = disk.peek(SUPERBLOCK_OFFSET + 0x68, 16);
        let blanked = |len: usize, places: &[usize]| {
            let mut bytes = disk.peek(self.offset, len);
            places.iter().for_each(|at| bytes[*at..][..2].fill(0));
            bytes
        };
        match self.structure {
            Structure::Superblock => {
                disk.poke(self.offset + 0x3fc, &checksum(&[&blanked(0x3fc, &[])]))
            }
            Structure::Descriptor { group } => {
                let sum = checksum(&[&uuid, &(group as u32).to_le_bytes(), &blanked(64, &[0x1e])]);
                disk.poke(self.offset + 0x1e, &sum[..2]);
            }
            Structure::Inode { number, .. } => {
                let has_upper_half = crate::listing::number(&blanked(256, &[]), 0x80, 2) >= 4;
                let places = &[0x7c, 0x82][..1 + usize::from(has_upper_half)];
                let bytes = blanked(256, places);
                let sum = checksum(&[
                    &uuid,
                    &(number as u32).to_le_bytes(),
                    &bytes[0x64..0x68],
                    &bytes,
                ]);
                places
                    .iter()
                    .zip(sum.chunks(2))
                    .for_each(|(at, half)| disk.poke(self.offset + *at as u64, half));
            }
        }
    }

    /// Does as the section on checksums in `docs/format.md` says.
    fn update_checksum(&self, disk: &Disk) {
        let seed = disk.peek(SUPERBLOCK_OFFSET + 0x270, 4);
        let prefix = |number: u64| [&seed[..], &(number as u32).to_le_bytes()].concat();
        let (prefix, len, at) = match self.structure {
            Structure::Superblock => (Vec::new(), 1024, 0x3fc),
            Structure::Descriptor { group } => (prefix(group), 64, 0x3c),
            Structure::Inode { number, .. } => (prefix(number), 256, 0x7c),
        };
        let bytes = disk.peek(self.offset, len);
        let checksum = crc32c(0, &[&prefix, &bytes[..at], &bytes[at + 4..]].concat());
        disk.poke(self.offset + at as u64, &checksum.to_le_bytes());
    }
}
