//! Rewrites a directory from its listing: dots, entries and index, in the blocks that it has.

use std::collections::{HashMap, HashSet};

use rext3_format::block_map::Subtree;
use rext3_format::htree::{self, DxBlock, DxEntry, DxRoot};
use rext3_format::{FileBlock, InodeFlags, InodeNr, dir, to_index, to_u16, to_u32};

use super::{NoRoom, Repairer};
use crate::bitset::one;
use crate::finding::Finding;
use crate::rules::directory::dot_type_code;
use crate::volume::{FileMap, Listing, Name, OwnedInode, Volume};

/// A directory that has all the blocks it needs, and is ready to be written.
pub(super) struct Draft {
    map: FileMap,
    blocks: Vec<Vec<u8>>,
    is_indexed: bool,
}

impl Repairer<'_, '_> {
    pub(super) fn listing(&self, directory: InodeNr) -> Listing {
        let mut listing = Listing::load(self.volume, directory, &|inode| {
            self.case.survey.inodes.lacks_name(inode)
        });
        listing.parent = listing.parent.or(self.case.tree.parent(directory));
        listing
    }

    pub(super) fn fix_directory(
        &mut self,
        directory: InodeNr,
        findings: &[&Finding],
    ) -> Result<(), NoRoom> {
        let mut listing = self.listing(directory);
        let mut faults: HashMap<(&[u8], InodeNr), Vec<&Finding>> = HashMap::new();
        for (finding, entry) in findings
            .iter()
            .filter_map(|finding| Some((*finding, finding.entry()?)))
        {
            faults
                .entry((&entry.name, entry.inode))
                .or_default()
                .push(finding);
        }
        let mut names = UniqueNames::of(&listing);
        let mut seen = HashSet::new();
        listing.names.retain_mut(|entry| {
            let Some(faults) = faults.get(&(&entry.name[..], entry.inode)).cloned() else {
                return true;
            };
            let is_repeat = !seen.insert((entry.name.clone(), entry.inode));
            faults.into_iter().all(|finding| {
                match finding {
                    Finding::WrongEntryType { right, .. } => entry.type_code = *right,
                    Finding::DuplicateName { .. } if is_repeat => return false,
                    Finding::DuplicateName {
                        is_same_file: true, ..
                    } => {}
                    Finding::DuplicateName { .. } => entry.name = names.claim(&entry.name),
                    Finding::BadName { .. } if entry.name.is_empty() => {
                        entry.name = names.claim(format!("#{}", entry.inode).as_bytes())
                    }
                    Finding::BadName { .. } => {
                        let mended: Vec<u8> = entry
                            .name
                            .iter()
                            .map(|byte| {
                                if matches!(byte, b'/' | 0) {
                                    b'_'
                                } else {
                                    *byte
                                }
                            })
                            .collect();
                        entry.name = names.claim(&mended);
                    }
                    _ => return false,
                }
                true
            })
        });
        let inode = self.volume.inode(directory);
        let draft = self.draft(&listing, inode.flags().contains(InodeFlags::INDEX))?;
        self.write_directory(draft, inode);
        Ok(())
    }

    /// Lays `listing` out, with an index if it `had_index` and there is room, and allocates for it.
    pub(super) fn draft(&mut self, listing: &Listing, had_index: bool) -> Result<Draft, NoRoom> {
        let plain = pack_plain(self.volume, listing);
        let indexed = (had_index && plain.len() > 1)
            .then(|| pack_indexed(self.volume, listing))
            .flatten();
        if let Some(Ok(draft)) = indexed
            .map(|blocks| self.attempt(|repairer| repairer.place(&listing.map, blocks, true)))
        {
            return Ok(draft);
        }
        self.place(&listing.map, plain, false)
    }

    fn place(
        &mut self,
        old: &FileMap,
        mut blocks: Vec<Vec<u8>>,
        is_indexed: bool,
    ) -> Result<Draft, NoRoom> {
        // Empty blocks stay: they are what lets lost+found take names on a full volume.
        if !is_indexed {
            blocks.resize(
                blocks.len().max(to_index(old.content_blocks())),
                pack_block(self.volume, &[]),
            );
        }
        let mut map = FileMap {
            extents: Vec::new(),
            ..old.clone()
        };
        let mut own = old.contents();
        for position in 0..blocks.len() as u64 {
            let block = match own.next() {
                Some((_, block)) => block,
                None => self.space.metadata_block(map.owner.inode)?,
            };
            map.push(FileBlock(position), one(block));
        }
        self.complete(&mut map)?;
        Ok(Draft {
            map,
            blocks,
            is_indexed,
        })
    }

    pub(super) fn write_directory(
        &mut self,
        Draft {
            map,
            blocks,
            is_indexed,
        }: Draft,
        mut inode: OwnedInode,
    ) {
        for ((first, block), mut bytes) in map.contents().zip(blocks) {
            if let Some(tag) = map.tag(Subtree { level: 0, first }) {
                self.volume.write_tagged(block, tag, &mut bytes);
            }
        }
        let flags = inode.flags().without(InodeFlags::INDEX);
        inode.set_flags(if is_indexed {
            flags.with(InodeFlags::INDEX)
        } else {
            flags
        });
        inode.set_i_size(map.end().0 << self.volume.geometry.block_shift());
        self.volume.write_map(&map, inode);
    }
}

/// The names in a directory, for choosing new ones.
pub(super) struct UniqueNames {
    taken: HashSet<Vec<u8>>,
    last_suffix: u64,
}

impl UniqueNames {
    pub(super) fn of(listing: &Listing) -> Self {
        Self {
            taken: listing
                .names
                .iter()
                .map(|entry| entry.name.clone())
                .collect(),
            last_suffix: 0,
        }
    }

    /// `wish`, or if that is taken, as much of it as fits before `~` and a number.
    pub(super) fn claim(&mut self, wish: &[u8]) -> Vec<u8> {
        let mut name = wish.to_vec();
        while !self.taken.insert(name.clone()) {
            self.last_suffix += 1;
            let suffix = format!("~{}", self.last_suffix);
            name = [
                &wish[..wish.len().min(dir::MAX_NAME - suffix.len())],
                suffix.as_bytes(),
            ]
            .concat();
        }
        name
    }
}

fn dots(volume: &Volume, listing: &Listing) -> [Name; 2] {
    let dot = |name: &[u8], inode| Name {
        name: name.to_vec(),
        inode,
        type_code: dot_type_code(volume),
    };
    [
        dot(b".", listing.map.owner.inode),
        dot(b"..", listing.parent.unwrap_or(InodeNr::ROOT)),
    ]
}

fn room(entry: &Name) -> usize {
    dir::rec_len(entry.name.len()).max(dir::MIN_REC_LEN)
}

/// Divides `entries` into as few blocks as their order allows.
fn fill<'a, 'n>(volume: &Volume, entries: &'a [&'n Name]) -> Vec<&'a [&'n Name]> {
    let mut used = entries.first().map_or(0, |entry| room(entry));
    let fits = move |_: &&Name, next: &&Name| {
        let fits = used + room(next) <= volume.geometry.body_len();
        used = room(next) + if fits { used } else { 0 };
        fits
    };
    entries.chunk_by(fits).collect()
}

fn pack_block(volume: &Volume, entries: &[&Name]) -> Vec<u8> {
    let mut bytes = vec![0; volume.block_size()];
    let body = volume.geometry.body_mut(&mut bytes);
    let (body_len, mut offset) = (body.len(), 0);
    dir::dirent_mut(body, 0).set_rec_len(body_len);
    for (index, entry) in entries.iter().enumerate() {
        let len = if index + 1 == entries.len() {
            body_len - offset
        } else {
            room(entry)
        };
        let mut raw = dir::dirent_mut(body, offset);
        raw.set_inode(entry.inode);
        raw.set_rec_len(len);
        raw.set_type_code(entry.type_code);
        raw.set_name(&entry.name);
        offset += len;
    }
    bytes
}

fn pack_plain(volume: &Volume, listing: &Listing) -> Vec<Vec<u8>> {
    let dots = dots(volume, listing);
    let entries: Vec<&Name> = dots.iter().chain(&listing.names).collect();
    fill(volume, &entries)
        .into_iter()
        .map(|entries| pack_block(volume, entries))
        .collect()
}

/// The root, the leaves, then any nodes; unless there are more leaves than an index can reach.
fn pack_indexed(volume: &Volume, listing: &Listing) -> Option<Vec<Vec<u8>>> {
    let (kind, geometry) = (volume.default_hash(), &volume.geometry);
    let hash = |entry: &Name| volume.hasher.hash(kind, &entry.name);
    let mut entries: Vec<&Name> = listing.names.iter().collect();
    entries.sort_by_cached_key(|entry| hash(entry));

    let [dot, dot_dot] = dots(volume, listing);
    let mut blocks = vec![pack_block(volume, &[&dot, &dot_dot])];
    let (mut links, mut last_hash) = (Vec::new(), None);
    for leaf in fill(volume, &entries) {
        let first_hash = hash(leaf.first()?).major;
        links.push(DxEntry {
            hash: first_hash | u32::from(last_hash == Some(first_hash)),
            block: to_u32(blocks.len() as u64),
        });
        last_hash = Some(hash(leaf.last()?).major);
        blocks.push(pack_block(volume, leaf));
    }
    let write_table = |holder: DxBlock, block: &mut [u8], links: &[DxEntry]| {
        let mut table = holder.table_mut(geometry.body_mut(block));
        table.reset();
        table.set_count(to_u16(links.len() as u64));
        links
            .iter()
            .enumerate()
            .for_each(|(index, link)| table.set_link(index, *link));
    };
    let root_capacity = DxBlock::Root.capacity(geometry.body_len());
    let has_nodes = links.len() > root_capacity;
    if has_nodes {
        for below in std::mem::take(&mut links).chunks(DxBlock::Node.capacity(geometry.body_len()))
        {
            let mut node = vec![0; volume.block_size()];
            htree::format_node(geometry.body_mut(&mut node));
            write_table(DxBlock::Node, &mut node, below);
            links.push(DxEntry {
                hash: below[0].hash,
                block: to_u32(blocks.len() as u64),
            });
            blocks.push(node);
        }
    }
    (links.len() <= root_capacity).then(|| {
        DxRoot(&mut blocks[0]).format(kind, has_nodes.into());
        write_table(DxBlock::Root, &mut blocks[0], &links);
        blocks
    })
}
