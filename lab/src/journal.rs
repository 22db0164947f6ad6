//! Leaves transactions in a volume's journal, as a crash would.

use rext3_device::crc32c;
use rext3_format::journal::*;
use rext3_format::{BlockNr, Incompat, InodeNr};

use crate::patient::Patient;

/// Writes transactions as JBD2 does.
pub struct Log<'a> {
    patient: &'a Patient,
    blocks: Vec<BlockNr>,
    superblock: JournalSuperblock<Vec<u8>>,
    next: usize,
    sequence: u32,
    crc32: u32,
}

impl<'a> Log<'a> {
    /// Starts a log `from_end` blocks before the journal's end, and marks the volume as needing it.
    pub fn start(patient: &'a Patient, compat: u32, incompat: u32, from_end: usize) -> Self {
        let reader = patient.before();
        let map = reader
            .blocks(&reader.inode(InodeNr::JOURNAL).unwrap())
            .unwrap();
        let blocks: Vec<BlockNr> = map
            .into_iter()
            .filter(|(subtree, _)| subtree.level == 0)
            .map(|(_, block)| block)
            .collect();
        let mut superblock = JournalSuperblock(reader.block(blocks[0]).unwrap());
        let next = superblock.block_count().0 as usize - from_end;
        superblock.set_compat(Be32(compat));
        superblock.set_incompat(Be32(INCOMPAT_REVOKE | incompat));
        superblock.set_checksum_type(CHECKSUM_CRC32C);
        superblock.set_sequence(Be32(u32::MAX));
        superblock.set_start(Be32(next as u32));
        patient.edit_superblock(|superblock| {
            superblock.set_incompat(superblock.incompat().with(Incompat::RECOVER))
        });
        let mut log = Self {
            patient,
            blocks,
            superblock,
            next,
            sequence: u32::MAX,
            crc32: !0,
        };
        log.edit_superblock(|_| {});
        log
    }

    pub fn edit_superblock(&mut self, edit: impl FnOnce(&mut JournalSuperblock<Vec<u8>>)) {
        edit(&mut self.superblock);
        self.superblock
            .set_checksum(self.superblock.computed_checksum(crc32c));
        self.patient.disk.poke(
            self.patient.geometry.byte_offset(self.blocks[0]),
            &self.superblock.0,
        );
    }

    fn has(&self, features: u32) -> bool {
        self.superblock.incompat().0 & features != 0
    }

    fn checksum(&self, pieces: &[&[u8]]) -> u32 {
        !pieces
            .iter()
            .fold(crc32c(0, &self.superblock.uuid()), |crc, piece| {
                crc32c(crc, piece)
            })
    }

    fn append(&mut self, bytes: &[u8]) -> BlockNr {
        let block = self.blocks[self.next];
        self.patient
            .disk
            .poke(self.patient.geometry.byte_offset(block), bytes);
        self.next = self.next % (self.superblock.block_count().0 as usize - 1) + 1;
        block
    }

    /// A log block whose checksum, if it has one, lies `field` bytes in or else at its end.
    fn block(&self, block_type: u32, body: &[u8], field: Option<usize>) -> Vec<u8> {
        let mut bytes = [
            &[MAGIC, block_type, self.sequence]
                .map(u32::to_be_bytes)
                .concat(),
            body,
        ]
        .concat();
        bytes.resize(self.superblock.0.len(), 0);
        if self.has(INCOMPAT_CHECKSUM_V2 | INCOMPAT_CHECKSUM_V3) {
            let (field, checksum) = (field.unwrap_or(bytes.len() - 4), self.checksum(&[&bytes]));
            bytes[field..][..4].copy_from_slice(&checksum.to_be_bytes());
        }
        bytes
    }

    /// Logs `copies` under one descriptor, and returns where each went.
    pub fn write(&mut self, copies: &[(BlockNr, &[u8])]) -> Vec<BlockNr> {
        let (mut tags, mut logged) = (Vec::new(), Vec::new());
        for (index, (target, bytes)) in copies.iter().enumerate() {
            let is_escaped = bytes.starts_with(&MAGIC.to_be_bytes());
            let data = if is_escaped {
                [&[0; 4], &bytes[4..]].concat()
            } else {
                bytes.to_vec()
            };
            let flags = u32::from(is_escaped)
                | u32::from(index > 0) << 1
                | u32::from(index + 1 == copies.len()) << 3;
            let checksum = self.checksum(&[&self.sequence.to_be_bytes(), &data]);
            if self.has(INCOMPAT_CHECKSUM_V3) {
                tags.extend(
                    [target.0 as u32, flags, 0, checksum]
                        .map(u32::to_be_bytes)
                        .concat(),
                );
            } else {
                tags.extend(
                    [target.0 as u32, checksum << 16 | flags]
                        .map(u32::to_be_bytes)
                        .concat(),
                );
                tags.resize(
                    tags.len()
                        + 4 * usize::from(self.has(INCOMPAT_64BIT))
                        + 2 * usize::from(self.has(INCOMPAT_CHECKSUM_V2)),
                    0,
                );
            }
            tags.resize(tags.len() + if index == 0 { 16 } else { 0 }, 0);
            logged.push(data);
        }
        logged.insert(0, self.block(DESCRIPTOR_BLOCK, &tags, None));
        for byte in logged.iter().flatten() {
            self.crc32 = (0..8).fold(self.crc32 ^ u32::from(*byte) << 24, |crc, _| {
                (crc << 1) ^ (0x04c1_1db7 * (crc >> 31))
            });
        }
        logged
            .iter()
            .map(|bytes| self.append(bytes))
            .skip(1)
            .collect()
    }

    pub fn revoke(&mut self, target: BlockNr) {
        let record = &target.0.to_be_bytes()[if self.has(INCOMPAT_64BIT) { 0 } else { 4 }..];
        self.append(&self.block(
            REVOKE_BLOCK,
            &[&(16 + record.len() as u32).to_be_bytes(), record].concat(),
            None,
        ));
    }

    pub fn commit(&mut self) -> BlockNr {
        let has_v1 = self.superblock.compat().0 != 0;
        let body = if has_v1 {
            [[1, 4, 0, 0], self.crc32.to_be_bytes()].concat()
        } else {
            Vec::new()
        };
        let block = self.append(&self.block(COMMIT_BLOCK, &body, Some(0x10)));
        (self.sequence, self.crc32) = (self.sequence.wrapping_add(1), !0);
        block
    }
}
