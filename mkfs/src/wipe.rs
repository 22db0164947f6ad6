//! Erases what would let another tool take the device for what it used to hold.
//!
//! Backup superblocks matter as much as signatures: a checker that finds the primary damaged looks
//! for one, and would "repair" the new volume into the old one.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

use rext3_device::{AlignedBuffer, BlockIo, signature};
use rext3_format::{Flavour, RoCompat, Superblock};

/// This much of each end of the volume is cleared, for formats that we cannot recognise.
const END: u64 = 512 << 10;
const PAGE: u64 = 4096;
/// The longest request.
const CHUNK: usize = 1 << 20;
/// This much is cleared of a magic number whose length we are not told.
const MAGIC: u64 = 8;
/// The most groups searched of a volume that has a backup in each. A checker tries only the sparse
/// ones of its own accord, and those are all searched.
const MOST_DENSE_GROUPS: u64 = 1 << 17;
/// The most earlier volumes whose backups are followed up.
const MOST_VOLUMES: usize = 64;

/// Where an ext or rext3 volume keeps its superblocks. Unlike a `Geometry` this asks nothing of the
/// volume's features or health.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Spacing {
    block_size: u64,
    first_block: u64,
    blocks_per_group: u64,
    block_count: u64,
    in_every_group: bool,
    in_last_block: bool,
}

impl Spacing {
    /// What mke2fs would choose, and so where a checker looks first.
    fn usual(log_block_size: u32) -> Self {
        let block_size = 1024 << log_block_size;
        Self {
            block_size,
            first_block: (log_block_size == 0).into(),
            blocks_per_group: block_size * 8,
            block_count: 0,
            in_every_group: false,
            in_last_block: false,
        }
    }

    fn at(device: &dyn BlockIo, offset: u64) -> io::Result<Option<Self>> {
        let mut superblock = Superblock([0; Superblock::SIZE]);
        if offset + Superblock::SIZE as u64 > device.size() {
            return Ok(None);
        }
        device.read_at(offset, &mut superblock.0)?;
        let is_superblock = superblock.magic() == Superblock::MAGIC
            && superblock.log_block_size() <= 6
            && superblock.blocks_per_group() >= 8;
        Ok(is_superblock.then(|| Self {
            block_size: 1024 << superblock.log_block_size(),
            first_block: superblock.first_data_block().into(),
            blocks_per_group: superblock.blocks_per_group().into(),
            block_count: superblock.block_count().into(),
            in_every_group: !superblock.ro_compat().contains(RoCompat::SPARSE_SUPER),
            in_last_block: superblock.flavour() == Flavour::Rext3,
        }))
    }

    /// The byte offsets of its backups, below `limit`.
    fn backups(self, limit: u64) -> impl Iterator<Item = u64> {
        let groups = limit / self.block_size / self.blocks_per_group;
        let powers = [3u64, 5, 7].into_iter().flat_map(move |base| {
            std::iter::successors(Some(1u64), move |power| power.checked_mul(base))
                .take_while(move |group| *group <= groups)
        });
        let dense = if self.in_every_group {
            groups.min(MOST_DENSE_GROUPS)
        } else {
            0
        };
        // The last group has one under ext4's sparse_super2.
        let last_block = self.block_count.saturating_sub(1);
        let last_group = last_block.saturating_sub(self.first_block) / self.blocks_per_group;
        powers
            .chain(1..=dense)
            .chain((last_group > 0).then_some(last_group))
            .map(move |group| self.first_block + group * self.blocks_per_group)
            .chain(self.in_last_block.then_some(last_block))
            .map(move |block| block * self.block_size)
            .filter(move |offset| *offset < limit)
    }

    /// Whether a superblock like this at `offset` is a backup of a volume that starts where the
    /// device does. One that is not belongs to someone else, or is a file's contents.
    fn puts_backup_at(self, offset: u64) -> bool {
        let block = offset / self.block_size;
        let starts_group = block
            .checked_sub(self.first_block)
            .is_some_and(|distance| distance.is_multiple_of(self.blocks_per_group));
        starts_group || (self.in_last_block && block + 1 == self.block_count)
    }
}

/// Erases old signatures and superblocks from a device that is to hold a volume of `size` bytes.
/// `foreign_magic` says where those lie that we do not know ourselves.
pub(crate) fn wipe(device: &dyn BlockIo, size: u64, foreign_magic: &[u64]) -> io::Result<()> {
    let signatures = signature::identify(device)?.signatures;
    // The backups go first: once the primary is gone, only they lead to each other.
    for offset in old_backups(device)? {
        clear(device, offset..offset + Superblock::SIZE as u64)?;
    }
    for range in signatures
        .into_iter()
        .flat_map(|signature| signature.ranges)
    {
        clear(device, range)?;
    }
    for &offset in foreign_magic
        .iter()
        .filter(|offset| **offset < device.size())
    {
        clear(device, offset..device.size().min(offset + MAGIC))?;
    }
    clear(device, 0..END)?;
    clear(device, size - END..size)?;
    device.flush()
}

fn old_backups(device: &dyn BlockIo) -> io::Result<BTreeSet<u64>> {
    let mut pending: Vec<Spacing> = (0..=6).map(Spacing::usual).collect();
    pending.extend(Spacing::at(device, Superblock::OFFSET as u64)?);
    let mut known: BTreeSet<Spacing> = pending.iter().copied().collect();
    let (mut tried, mut found) = (BTreeSet::new(), BTreeSet::new());
    let last_page = (device.size() / PAGE).saturating_sub(1) * PAGE;
    while let Some(spacing) = pending.pop() {
        let offsets = spacing.backups(device.size()).chain([last_page]);
        for offset in offsets.filter(|offset| tried.insert(*offset)) {
            let other = Spacing::at(device, offset)?;
            if let Some(other) = other.filter(|other| other.puts_backup_at(offset)) {
                found.insert(offset);
                if known.len() < MOST_VOLUMES && known.insert(other) {
                    pending.push(other);
                }
            }
        }
    }
    Ok(found)
}

pub(crate) fn is_zero(bytes: &[u8]) -> bool {
    bytes
        .chunks(PAGE as usize)
        .all(|page| page == &[0; PAGE as usize][..page.len()])
}

/// Zeros `range`. Pages that are zeros already are left alone, so that an image stays sparse.
pub(crate) fn clear(device: &dyn BlockIo, range: Range<u64>) -> io::Result<()> {
    let mut buffer = AlignedBuffer::new(CHUNK)?;
    for mut offset in range.clone().step_by(CHUNK) {
        let bytes = &mut buffer[..(range.end - offset).min(CHUNK as u64) as usize];
        device.read_at(offset, bytes)?;
        let pages: Vec<&[u8]> = bytes.chunks(PAGE as usize).collect();
        for run in pages.chunk_by(|page, next| is_zero(page) == is_zero(next)) {
            let end = offset + run.iter().map(|page| page.len() as u64).sum::<u64>();
            if !is_zero(run[0]) {
                write_zeros(device, offset..end)?;
            }
            offset = end;
        }
    }
    Ok(())
}

/// Writes zeros to all of `range`, whatever it holds.
pub(crate) fn write_zeros(device: &dyn BlockIo, range: Range<u64>) -> io::Result<()> {
    let zeros = AlignedBuffer::new(CHUNK)?;
    range.clone().step_by(CHUNK).try_for_each(|offset| {
        device.write_at(
            offset,
            &zeros[..(range.end - offset).min(CHUNK as u64) as usize],
        )
    })
}
