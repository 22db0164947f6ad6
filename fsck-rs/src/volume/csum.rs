//! Checks rext3's checksums, and learns what it can from one that fails.
//!
//! A CRC is linear: the difference between the stored and the computed value depends only on which
//! bits changed. So it locates a single flipped bit, and tells the number that an inode was summed
//! under. Other damage passes for a flipped bit once in 130,000 blocks, or two million inodes.

use rext3_format::{BlockNr, Descriptor, GroupNr, Inode, InodeNr, Superblock};

use crate::volume::Volume;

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
    let mut effect = 1u32;
    for index in (0..bytes.len())
        .rev()
        .filter(|index| !(field..field + 4).contains(index))
    {
        for bit in (0..8).rev() {
            effect = (effect >> 1) ^ (POLYNOMIAL * (effect & 1));
            if effect == syndrome {
                bytes[index] ^= 1 << bit;
                return Csum::Corrected;
            }
        }
    }
    Csum::Invalid
}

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
    if volume.checksums.inode_csum_verify(number, &Inode(&*bytes)) {
        return Csum::Valid;
    }
    if bytes.iter().map(|byte| byte.count_ones()).sum::<u32>() == 1 {
        bytes.fill(0);
        return Csum::Corrected;
    }
    correct(bytes, Inode::CHECKSUM_OFFSET, |bytes| {
        volume.checksums.inode_csum_set(number, &mut Inode(bytes))
    })
}

pub(crate) fn check_descriptor(volume: &Volume, group: GroupNr, bytes: &mut [u8]) -> Csum {
    if volume
        .checksums
        .descriptor_csum_verify(group, &Descriptor(&*bytes))
    {
        return Csum::Valid;
    }
    correct(bytes, Descriptor::CHECKSUM_OFFSET, |bytes| {
        volume
            .checksums
            .descriptor_csum_set(group, &mut Descriptor(bytes))
    })
}

/// Checks the bytes of a superblock as rext3's, whatever its flavour flag says now.
pub(crate) fn check_superblock(bytes: &mut [u8]) -> Csum {
    let field = Superblock::SIZE - 4;
    let csum_set = |bytes: &mut [u8]| {
        let checksum = rext3_device::crc32c(0, &bytes[..field]);
        Superblock(bytes).set_checksum(checksum);
    };
    if syndrome(bytes, field, csum_set) == 0 {
        Csum::Valid
    } else {
        correct(bytes, field, csum_set)
    }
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
    offset(InodeNr(number.0 ^ difference)) == offset(number)
}
