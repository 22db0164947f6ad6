//! Checks checksums, rext3's and ext4's, and learns what it can from one that fails.
//!
//! A CRC is linear: the difference between the stored and the computed value depends only on which
//! bits changed. So it locates a single flipped bit, and on rext3 tells the number that an inode was
//! summed under. Other damage passes for a flipped bit once in 130,000 blocks, or two million inodes.

use rext3_format::ext4::{Sum, has_dirent_tail};
use rext3_format::htree::{self, DxBlock, DxRoot};
use rext3_format::{
    BlockNr, Descriptor, Flavour, GroupNr, Inode, InodeNr, Owner, RoCompat, Superblock,
};

use super::{OwnedSuperblock, Role, Volume};

/// CRC-32C's polynomial, with the lowest term first.
const POLYNOMIAL: u32 = 0x82f6_3b78;

/// What a checksum says of an object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Csum {
    #[default]
    Valid,
    /// One bit was wrong, and has been put right in the caller's copy.
    Corrected,
    Invalid,
}

/// The stored checksum at `field`, XOR the one that `csum_set` computes.
fn syndrome(bytes: &[u8], field: usize, csum_set: impl FnOnce(&mut [u8])) -> u32 {
    let mut right = bytes.to_vec();
    csum_set(&mut right);
    u32::from_le_bytes(std::array::from_fn(|index| {
        bytes[field + index] ^ right[field + index]
    }))
}

/// Flips the one bit that explains a failed checksum, if there is one.
fn correct(bytes: &mut [u8], field: usize, csum_set: impl FnOnce(&mut [u8])) -> Csum {
    let syndrome = syndrome(bytes, field, csum_set);
    if syndrome.is_power_of_two() {
        let bit = syndrome.trailing_zeros();
        bytes[field + bit as usize / 8] ^= 1 << (bit % 8);
        return Csum::Corrected;
    }
    let Some((index, bit)) = locate(syndrome, bytes.len() - 4) else {
        return Csum::Invalid;
    };
    bytes[if index < field { index } else { index + 4 }] ^= 1 << bit;
    Csum::Corrected
}

/// The byte and the bit, of a message of `len` bytes, whose flipping gives `syndrome`.
fn locate(syndrome: u32, len: usize) -> Option<(usize, u8)> {
    let mut effect = 1u32;
    let mut places = (0..len)
        .rev()
        .flat_map(|index| (0..8).rev().map(move |bit| (index, bit)));
    places.find(|_| {
        effect = (effect >> 1) ^ (POLYNOMIAL * (effect & 1));
        effect == syndrome
    })
}

/// Checks an object of ext4's, whose checksum `sum_of` computes.
fn check_ext4(bytes: &mut [u8], sum_of: impl Fn(&[u8]) -> Option<Sum>) -> Csum {
    let Some(sum) = sum_of(bytes).filter(|sum| sum.syndrome(bytes) != 0) else {
        return Csum::Valid;
    };
    let syndrome = sum.syndrome(bytes);
    // Sixteen bits are too few to tell one wrong bit from many.
    if !sum.is_whole() {
        return Csum::Invalid;
    }
    if syndrome.is_power_of_two() {
        sum.store(bytes);
        return Csum::Corrected;
    }
    let place =
        locate(syndrome, sum.covered + sum.trailing).filter(|(index, _)| *index < sum.covered);
    try_flips(bytes, place, sum_of)
}

/// Flips the first of `places` that makes the checksum right.
fn try_flips(
    bytes: &mut [u8],
    places: impl IntoIterator<Item = (usize, u8)>,
    sum_of: impl Fn(&[u8]) -> Option<Sum>,
) -> Csum {
    for (index, bit) in places {
        bytes[index] ^= 1 << bit;
        if sum_of(bytes).is_some_and(|sum| sum.syndrome(bytes) == 0) {
            return Csum::Corrected;
        }
        bytes[index] ^= 1 << bit;
    }
    Csum::Invalid
}

fn bits_of(bytes: std::ops::Range<usize>) -> impl Iterator<Item = (usize, u8)> {
    bytes.flat_map(|index| (0..8).map(move |bit| (index, bit)))
}

/// ext4's checksum of the block at `address`, if in that `role` it has one, and room for it.
#[inline]
pub(crate) fn metadata_sum(
    volume: &Volume,
    owner: Owner,
    role: Role,
    address: BlockNr,
    bytes: &[u8],
) -> Option<Sum> {
    let csums = &volume.csums;
    match role {
        Role::ExtentNode(_) => csums.extent_block(owner, bytes),
        Role::Xattr => csums.xattr_block(address, bytes),
        Role::Directory if has_dirent_tail(bytes) => csums.dirent_block(owner, bytes),
        Role::Directory if DxRoot(bytes).is_known(u8::MAX) => {
            csums.dx_block(owner, DxBlock::Root, bytes)
        }
        Role::Directory if htree::may_be_node(bytes) => csums.dx_block(owner, DxBlock::Node, bytes),
        Role::Directory | Role::Indirect(_) | Role::Symlink | Role::JournalSuperblock => None,
    }
}

/// Checks a block that `owner` has in `role`, on any volume.
pub(crate) fn check_metadata(
    volume: &Volume,
    owner: Owner,
    role: Role,
    address: BlockNr,
    bytes: &mut [u8],
) -> Csum {
    match volume.geometry.has_tags() {
        true => check_block(volume, address, bytes),
        false => check_ext4(bytes, |bytes| {
            metadata_sum(volume, owner, role, address, bytes)
        }),
    }
}

#[inline]
pub(crate) fn inode_verify(volume: &Volume, number: InodeNr, bytes: &[u8]) -> bool {
    volume.checksums.inode_csum_verify(number, &Inode(bytes))
        && volume
            .csums
            .inode(number, bytes)
            .is_none_or(|sum| sum.syndrome(bytes) == 0)
}

pub(crate) fn descriptor_verify(volume: &Volume, group: GroupNr, bytes: &[u8]) -> bool {
    volume
        .checksums
        .descriptor_csum_verify(group, &Descriptor(bytes))
        && volume
            .csums
            .descriptor(group, bytes)
            .is_none_or(|sum| sum.syndrome(bytes) == 0)
}

/// Checks a tagged block.
#[inline]
pub(crate) fn check_block(volume: &Volume, address: BlockNr, bytes: &mut [u8]) -> Csum {
    if volume.checksums.block_csum_verify(address, bytes) {
        return Csum::Valid;
    }
    correct(bytes, bytes.len() - 4, |bytes| {
        volume.checksums.block_csum_set(address, bytes)
    })
}

#[inline]
pub(crate) fn check_inode(volume: &Volume, number: InodeNr, bytes: &mut [u8]) -> Csum {
    if inode_verify(volume, number, bytes) {
        return Csum::Valid;
    }
    if bytes.iter().map(|byte| byte.count_ones()).sum::<u32>() == 1 {
        bytes.fill(0);
        return Csum::Corrected;
    }
    if !volume.geometry.has_tags() {
        // The generation is summed twice, and so its bits have another effect.
        let sum_of = |bytes: &[u8]| volume.csums.inode(number, bytes);
        return match check_ext4(bytes, sum_of) {
            Csum::Invalid => try_flips(bytes, bits_of(Inode::GENERATION_BYTES), |bytes| {
                sum_of(bytes).filter(Sum::is_whole)
            }),
            csum => csum,
        };
    }
    correct(bytes, Inode::CHECKSUM_OFFSET, |bytes| {
        volume.checksums.inode_csum_set(number, &mut Inode(bytes))
    })
}

pub(crate) fn check_descriptor(volume: &Volume, group: GroupNr, bytes: &mut [u8]) -> Csum {
    if descriptor_verify(volume, group, bytes) {
        return Csum::Valid;
    }
    if !volume.geometry.has_computed_layout() {
        // With 16 bits, one damaged descriptor in 130 passes for a flipped bit. The check that
        // follows compares all that it says with the volume.
        let len = if bytes.iter().all(|byte| *byte == 0) {
            0
        } else {
            bytes.len().min(64)
        };
        let sum_of = |bytes: &[u8]| volume.csums.descriptor(group, bytes);
        let explains = |place: &(usize, u8)| {
            try_flips(&mut bytes.to_vec(), [*place], sum_of) == Csum::Corrected
        };
        // Some pairs of bits have the same effect, and then neither is proven.
        return match bits_of(0..len).filter(explains).collect::<Vec<_>>()[..] {
            [place] => try_flips(bytes, [place], sum_of),
            _ => Csum::Invalid,
        };
    }
    correct(bytes, Descriptor::CHECKSUM_OFFSET, |bytes| {
        volume
            .checksums
            .descriptor_csum_set(group, &mut Descriptor(bytes))
    })
}

/// The superblock that differs from `superblock` in one bit, and has a right checksum, if any does.
/// That bit may be the one that says that there is a checksum.
pub(crate) fn corrected_superblock(superblock: &OwnedSuperblock) -> Option<OwnedSuperblock> {
    let field = Superblock::SIZE - 4;
    // rext3 keeps the standard CRC, and ext4 its inverse.
    [0, u32::MAX].into_iter().find_map(|inversion| {
        let mut corrected = superblock.clone();
        let csum_set = |bytes: &mut [u8]| {
            let checksum = rext3_device::crc32c(0, &bytes[..field]) ^ inversion;
            Superblock(bytes).set_checksum(checksum);
        };
        let is_corrected = syndrome(&corrected.0, field, csum_set) != 0
            && correct(&mut corrected.0, field, csum_set) == Csum::Corrected;
        let has_checksum = corrected.flavour() == Flavour::Rext3
            || corrected.ro_compat().contains(RoCompat::METADATA_CSUM);
        (is_corrected && has_checksum).then_some(corrected)
    })
}

/// Whether an inode that fails its checksum is an intact copy of another inode, from the same
/// place in another block: the mark of a write that went astray.
pub(crate) fn is_misplaced_inode(volume: &Volume, number: InodeNr, bytes: &[u8]) -> bool {
    let csum_set = |bytes: &mut [u8]| volume.checksums.inode_csum_set(number, &mut Inode(bytes));
    // Run the CRC backwards over the inode, and over the number that comes before it.
    let difference = (0..bytes.len() * 8).fold(
        syndrome(bytes, Inode::CHECKSUM_OFFSET, csum_set),
        |state, _| {
            let carry = state >> 31;
            ((state ^ (POLYNOMIAL * carry)) << 1) | carry
        },
    );
    let offset = |number| {
        volume
            .geometry
            .inode_place(number)
            .map(|place| place.offset)
    };
    volume.geometry.has_tags() && offset(InodeNr(number.0 ^ difference)) == offset(number)
}
