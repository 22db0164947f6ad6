//! Lays a directory's listing out in blocks: dots, entries and index.

use rext3_format::ext4::{DIRENT_TAIL_LEN, write_dirent_tail};
use rext3_format::hash::NameHash;
use rext3_format::htree::{self, DxBlock, DxEntry, DxRoot};
use rext3_format::{InodeNr, dir, to_u16, to_u32};

use crate::rules::directory::dot_type_code;
use crate::volume::{Listing, Name, Volume};

pub(super) struct Packer<'a> {
    volume: &'a Volume<'a>,
    listing: &'a Listing,
    dots: [Name; 2],
}

/// How many bytes of a leaf its entries tile.
fn leaf_len(volume: &Volume) -> usize {
    volume.geometry.body_len()
        - if volume.has_dirent_tails() {
            DIRENT_TAIL_LEN
        } else {
            0
        }
}

impl<'a> Packer<'a> {
    pub(super) fn of(volume: &'a Volume<'a>, listing: &'a Listing) -> Self {
        let dot = |name: &[u8], inode| Name::new(name, inode, dot_type_code(volume));
        let dots = [
            dot(b".", listing.map.owner.inode),
            dot(b"..", listing.parent.unwrap_or(InodeNr::ROOT)),
        ];
        Self {
            volume,
            listing,
            dots,
        }
    }

    /// A leaf with no names.
    pub(super) fn empty_block(volume: &Volume) -> Vec<u8> {
        let mut bytes = vec![0; volume.block_size()];
        dir::dirent_mut(&mut bytes, 0).set_rec_len(leaf_len(volume));
        if volume.has_dirent_tails() {
            write_dirent_tail(&mut bytes);
        }
        bytes
    }

    fn has_hashes(&self, entry: &Name) -> bool {
        self.listing.naming.keeps_hashes() && !matches!(&entry.name[..], b"." | b"..")
    }

    fn room(&self, entry: &Name) -> usize {
        dir::rec_len(entry.name.len()).max(dir::MIN_REC_LEN)
            + if self.has_hashes(entry) {
                entry.hashes.len()
            } else {
                0
            }
    }

    /// Divides `entries` into as few leaves as their order allows.
    fn divide<'e>(&self, entries: &'e [&'e Name]) -> Vec<&'e [&'e Name]> {
        let mut used = entries.first().map_or(0, |entry| self.room(entry));
        let fits = |_: &&Name, next: &&Name| {
            let fits = used + self.room(next) <= leaf_len(self.volume);
            used = self.room(next) + if fits { used } else { 0 };
            fits
        };
        entries.chunk_by(fits).collect()
    }

    /// Makes `entries` tile `area`.
    fn tile(&self, area: &mut [u8], entries: &[&Name]) {
        let (end, mut offset) = (area.len(), 0);
        for (index, entry) in entries.iter().enumerate() {
            let len = if index + 1 == entries.len() {
                end - offset
            } else {
                self.room(entry)
            };
            let mut raw = dir::dirent_mut(area, offset);
            raw.set_inode(entry.inode);
            raw.set_rec_len(len);
            raw.set_type_code(entry.type_code);
            raw.set_name(&entry.name);
            if self.has_hashes(entry) {
                raw.0[dir::rec_len(entry.name.len())..][..entry.hashes.len()]
                    .copy_from_slice(&entry.hashes);
            }
            offset += len;
        }
    }

    fn leaf(&self, entries: &[&Name]) -> Vec<u8> {
        let mut bytes = Self::empty_block(self.volume);
        self.tile(&mut bytes[..leaf_len(self.volume)], entries);
        bytes
    }

    /// The blocks of a directory with no index.
    pub(super) fn plain(&self) -> Vec<Vec<u8>> {
        let entries: Vec<&Name> = self.dots.iter().chain(&self.listing.names).collect();
        self.divide(&entries)
            .into_iter()
            .map(|entries| self.leaf(entries))
            .collect()
    }

    /// The root, the leaves, then any nodes; unless there are more leaves than an index can reach,
    /// or a name whose hash cannot be known.
    pub(super) fn indexed(&self) -> Option<Vec<Vec<u8>>> {
        let (volume, naming, kind) = (self.volume, self.listing.naming, self.volume.default_hash());
        let hash = |entry: &Name| naming.hash(volume, kind, &entry.name, || entry.hashes);
        let mut hashed: Vec<(NameHash, &Name)> = self
            .listing
            .names
            .iter()
            .map(|entry| Some((hash(entry)?, entry)))
            .collect::<Option<_>>()?;
        hashed.sort_by_key(|(hash, _)| *hash);
        let entries: Vec<&Name> = hashed.into_iter().map(|(_, entry)| entry).collect();

        let mut blocks = vec![vec![0; volume.block_size()]];
        self.tile(
            volume.geometry.body_mut(&mut blocks[0]),
            &self.dots.each_ref(),
        );
        let (mut links, mut last_hash) = (Vec::new(), None);
        for leaf in self.divide(&entries) {
            let first_hash = hash(leaf.first()?)?.major;
            links.push(DxEntry {
                hash: first_hash | u32::from(last_hash == Some(first_hash)),
                block: to_u32(blocks.len() as u64),
            });
            last_hash = Some(hash(leaf.last()?)?.major);
            blocks.push(self.leaf(leaf));
        }
        let mut levels = 0;
        while links.len() > DxBlock::Root.capacity(volume.dx_len()) {
            levels += 1;
            for below in std::mem::take(&mut links).chunks(DxBlock::Node.capacity(volume.dx_len()))
            {
                let mut node = vec![0; volume.block_size()];
                htree::format_node(volume.geometry.body_mut(&mut node));
                self.write_links(DxBlock::Node, &mut node, below);
                links.push(DxEntry {
                    hash: below[0].hash,
                    block: to_u32(blocks.len() as u64),
                });
                blocks.push(node);
            }
        }
        let mut root = DxRoot(&mut blocks[0]);
        root.format(kind, levels);
        if naming.keeps_hashes() {
            root.set_hash_code(htree::SIPHASH);
        }
        self.write_links(DxBlock::Root, &mut blocks[0], &links);
        (levels <= volume.most_dx_levels() && !links.is_empty()).then_some(blocks)
    }

    fn write_links(&self, kind: DxBlock, block: &mut [u8], links: &[DxEntry]) {
        let mut table = kind.table_mut(&mut block[..self.volume.dx_len()]);
        table.reset();
        table.set_count(to_u16(links.len() as u64));
        links
            .iter()
            .enumerate()
            .for_each(|(index, link)| table.set_link(index, *link));
    }
}
