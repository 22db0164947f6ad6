//! Rebuilds a file's block map, size and block count from what can be trusted.
//!
//! On rext3 that includes its lost_blocks: blocks that name the file in their tag and that the bitmap
//! shows in use, but that nothing points to any more.

use rext3_format::block_map::{self, Subtree};
use rext3_format::ext4::extent;
use rext3_format::xattr::Name;
use rext3_format::{
    BlockNr, FileBlock, FileType, InodeFlags, InodeNr, Mapping, Mode, Owner, Tag, TagKind, dir,
    to_index,
};

use super::{NoRoom, Repairer};
use crate::bitset::{self, bits, one};
use crate::finding::Finding;
use crate::rules::{directory, inode};
use crate::volume::{
    Extent, FileMap, Naming, Node, OwnedInode, Style, csum, is_valid_extent, xattr,
};

impl Repairer<'_, '_> {
    pub(super) fn fix_file(
        &mut self,
        number: InodeNr,
        findings: &[&Finding],
    ) -> Result<(), NoRoom> {
        if let [
            Finding::LostInode {
                generation,
                file_type,
                ..
            },
        ] = findings
        {
            return self.recover(number, *generation, *file_type);
        }
        let mut inode = self.volume.inode(number);
        let mut map = FileMap::empty(self.volume, number, &inode);
        let xattr_block = self.fix_xattr_block(map.owner, self.volume.file_acl(&inode));
        self.volume.geometry.set_file_acl(&mut inode, xattr_block);
        if let Mapping::Inline(start) = self.volume.mapping(&inode, map.file_type)
            && map.file_type != FileType::Symlink
        {
            return self.fix_inline_file(map, inode, &start);
        }
        match map.file_type {
            FileType::Symlink => return self.fix_symlink(number, inode),

            FileType::Directory => {
                map = self.best_map(number, &inode);
                self.shorten_extents(&mut map, &inode);
                inode.set_i_size(map.end().0 << self.volume.geometry.block_shift());
            }
            FileType::Regular => {
                map = self.best_map(number, &inode);
                self.drop_stale_blocks(&mut map, &inode);
                self.fit_size(&map, &mut inode);
            }
            _ => {
                inode.set_i_size(0);
                self.volume.set_i_blocks(&mut inode, 0);
                self.volume.write_inode(number, inode);
                return Ok(());
            }
        }
        if map.style == Style::Indirect && self.volume.needs_extents(number, map.file_type) {
            map.style = Style::Extents;
            map.nodes.clear();
        }
        self.complete(&mut map)?;
        self.volume.write_map(&map, inode);
        Ok(())
    }

    /// A file whose `i_block` is `start` stays inline if it has the attribute that goes with that.
    fn fix_inline_file(
        &mut self,
        map: FileMap,
        mut inode: OwnedInode,
        start: &[u8],
    ) -> Result<(), NoRoom> {
        let (number, is_directory) = (map.owner.inode, map.file_type == FileType::Directory);
        let rest = xattr::within_inode(&inode, Name::INLINE_DATA).map(<[u8]>::len);
        let room = (start.len() + rest.unwrap_or(0)) as u64;
        if is_directory || !inode::size_fits(self.volume, Style::Extents, inode.i_size(), 0) {
            inode.set_i_size(room);
        }
        if rest.is_some() {
            self.volume.set_i_blocks(&mut inode, 0);
            self.volume.write_inode(number, inode);
        } else if is_directory {
            let draft = self.draft(&self.listing(number), false)?;
            self.write_directory(draft, inode);
        } else {
            let len = to_index(inode.i_size().min(room));
            self.write_contents(&map, inode, &start[..len])?;
        }
        Ok(())
    }

    /// Makes a new inode for a file's lost blocks.
    fn recover(
        &mut self,
        number: InodeNr,
        generation: u32,
        file_type: FileType,
    ) -> Result<(), NoRoom> {
        let permissions = match file_type {
            FileType::Directory => 0o700,
            FileType::Symlink => 0o777,
            _ => 0o600,
        };
        let mut inode = self
            .volume
            .new_inode(Mode::new(file_type, permissions), generation);
        let owner = Owner {
            inode: number,
            generation,
        };
        let mut lost = self.case.lost_blocks(self.volume).of(owner);
        if file_type == FileType::Regular && lost.any(|(tag, _)| tag.kind == TagKind::Extent) {
            inode.set_flags(InodeFlags::EXTENTS);
        }
        drop(lost);
        let mut map = FileMap::empty(self.volume, number, &inode);
        self.graft_lost_blocks(&mut map, &|_| true);
        inode.set_file_acl(self.fix_xattr_block(map.owner, BlockNr::NONE));
        inode.set_i_size(map.end().0 << self.volume.geometry.block_shift());
        let first_block = map
            .contents()
            .next()
            .filter(|(position, _)| *position == FileBlock(0));
        match (file_type, first_block) {
            (FileType::Symlink, _) => return self.store_symlink(map, inode),
            (FileType::Directory, Some((_, block))) => {
                let volume = &*self.volume;
                let checker = directory::Checker {
                    volume,
                    directory: number,
                    naming: Naming::default(),
                    hash: volume.default_hash(),
                };
                let first = checker.block(FileBlock(0), &volume.read_block(block));
                inode.set_parent_hint(first.parent.unwrap_or_default());
                if first.index.is_root() {
                    inode.set_flags(InodeFlags::INDEX);
                }
            }
            _ => {}
        }
        self.complete(&mut map)?;
        self.volume.write_map(&map, inode);
        Ok(())
    }

    /// The map as it stands, with lost blocks, and with blocks whose tags are damaged where they hold up.
    pub(super) fn best_map(&self, number: InodeNr, inode: &OwnedInode) -> FileMap {
        let mut map = FileMap::load_with(self.volume, number, inode, &|tag, block, bytes| {
            self.holds_up(tag, block, bytes)
        });
        // An indirect block that no bitmap vouches for may be one that the file itself has freed.
        // The inode is the better witness then: such blocks are taken only if `i_blocks` counts them.
        let lost = self.case.lost_blocks(self.volume);
        self.graft_lost_blocks(&mut map, &|tag| tag.level == 0 || lost.is_vouched_for(tag));
        let (mut more, size) = (map.clone(), inode.i_size());
        self.graft_lost_blocks(&mut more, &|tag| {
            tag.first.0 << self.volume.geometry.block_shift() < size
        });
        if self.i_blocks_of(&more, inode) <= self.volume.geometry.i_blocks(inode) {
            more
        } else {
            map
        }
    }

    /// The `i_blocks` that `inode` would have with `map`.
    fn i_blocks_of(&self, map: &FileMap, inode: &OwnedInode) -> u64 {
        // An extent tree may have more blocks than it needs.
        let blocks = match map.style {
            Style::Indirect => {
                map.content_blocks() + map.needed_nodes(&self.volume.geometry).len() as u64
            }
            Style::Extents => map.allocated(&self.volume.geometry),
        };
        self.volume.i_blocks_for(inode, blocks)
    }

    /// Whether a block that should have the tag `expected`, and does not, is the right one anyway.
    ///
    /// All that it refers to must be missing from the rest of the volume. That is not so for an
    /// earlier file's block, whose pointers lead to free blocks or to other files' blocks.
    fn holds_up(&self, expected: Tag, block: BlockNr, bytes: &[u8]) -> bool {
        let (volume, survey) = (&*self.volume, &self.case.survey);
        let lost = self.case.lost_blocks(volume);
        let is_someone_elses = Tag::read(bytes).is_some_and(|tag| {
            tag.owner.inode != expected.owner.inode
                && self.has_owner(tag)
                && lost.get(tag) == Some(block)
        });
        if !survey.is_unaccounted(block) || lost.get(expected).is_some() || is_someone_elses {
            return false;
        }
        let body = volume.geometry.body(bytes);
        match expected.kind {
            TagKind::Indirect => {
                let mut targets = block_map::pointers(body)
                    .filter(|target| *target != BlockNr::NONE)
                    .peekable();
                targets.peek().is_some() && targets.all(|target| survey.is_unaccounted(target))
            }
            TagKind::Extent => {
                let node = extent::Node(body);
                let targets: Vec<_> = match expected.level {
                    1 => node.extents().map(|extent| extent.blocks).collect(),
                    _ => node.indexes().map(|index| one(index.child)).collect(),
                };
                node.is_sound()
                    && !targets.is_empty()
                    && targets
                        .iter()
                        .flat_map(|run| run.iter())
                        .all(|target| survey.is_unaccounted(target))
            }
            TagKind::Directory => {
                let mut names = dir::dirents(body)
                    .flatten()
                    .filter(|entry| entry.is_used() && !entry.is_dot())
                    .peekable();
                let is_first = expected.first == FileBlock(0)
                    && crate::volume::starts_directory(body, expected.owner.inode);
                (is_first || names.peek().is_some())
                    && names.all(|entry| survey.inodes.lacks_name(entry.inode))
            }
            TagKind::Symlink => {
                let before = expected.first.0 * body.len() as u64;
                inode::target_len(body, false) as u64
                    == volume
                        .inode(expected.owner.inode)
                        .i_size()
                        .saturating_sub(before)
                        .min(body.len() as u64)
            }
            TagKind::Xattr => false,
        }
    }

    /// Whether the file that `tag` names exists, or may yet be recovered.
    fn has_owner(&self, tag: Tag) -> bool {
        let cell = self.case.survey.inodes.get(tag.owner.inode);
        if cell.file_type().is_some() {
            self.volume.inode(tag.owner.inode).generation() == tag.owner.generation
        } else {
            cell.is_named()
        }
    }

    /// Fills the places where `map` has nothing with those of the file's lost blocks that are chosen.
    fn graft_lost_blocks(&self, map: &mut FileMap, is_chosen: &dyn Fn(Tag) -> bool) {
        if map.style == Style::Extents {
            return self.graft_lost_leaves(map, is_chosen);
        }
        let volume = &*self.volume;
        let shape = volume.geometry.map_shape();
        let mut grafts: Vec<Extent> = Vec::new();
        for (tag, block) in self.case.lost_blocks(volume).of(map.owner) {
            let subtree = Subtree {
                level: tag.level,
                first: tag.first,
            };
            let is_leaf = tag.level == u8::from(map.file_type == FileType::Regular);
            let after = map.extents.get(
                map.extents
                    .partition_point(|extent| extent.end() <= tag.first),
            );
            let is_vacant = after.is_none_or(|extent| extent.first >= shape.end(subtree));
            if !is_leaf
                || !is_chosen(tag)
                || !is_vacant
                || map.tag(subtree) != Some(tag)
                || shape.covering(tag.first, tag.level) != Some(subtree)
            {
                continue;
            }
            for extent in map.load_part(volume, Node { subtree, block }).extents {
                grafts.extend(self.lost_parts(extent));
            }
            if tag.level > 0 {
                map.nodes.insert(subtree, block);
            }
        }
        map.extents.append(&mut grafts);
        map.extents.sort_unstable_by_key(|extent| extent.first);
    }

    /// The same for an extent tree. Its leaves may overlap, if one of them was freed, so those that
    /// more than a tag speaks for go first.
    fn graft_lost_leaves(&self, map: &mut FileMap, is_chosen: &dyn Fn(Tag) -> bool) {
        let (volume, lost) = (&*self.volume, self.case.lost_blocks(self.volume));
        let is_leaf = |tag: Tag| (tag.kind, tag.level) == (TagKind::Extent, 1) && is_chosen(tag);
        let mut leaves: Vec<_> = lost
            .of(map.owner)
            .filter(|(tag, _)| is_leaf(*tag))
            .collect();
        leaves.sort_by_key(|(tag, _)| !lost.is_vouched_for(*tag));
        for (_, block) in leaves {
            let (mut bytes, before) = (volume.read_block(block), map.extents.len());
            csum::check_block(volume, block, &mut bytes);
            extent::Node(volume.geometry.body(&bytes))
                .extents()
                .filter(|extent| is_valid_extent(&volume.geometry, *extent))
                .flat_map(|extent| self.lost_parts(extent))
                .for_each(|part| map.fill_holes(part));
            if map.extents.len() > before && !map.nodes.values().any(|node| *node == block) {
                map.add_tree_block(0, block);
            }
        }
        map.retain(|extent| [extent]);
    }

    /// The parts of `extent` that are in use, and that no file has.
    fn lost_parts(&self, extent: Extent) -> Vec<Extent> {
        let unclaimed = self.case.survey.found_blocks.gaps(bits(extent.blocks));
        unclaimed
            .flat_map(|run| self.allocated_parts(extent.part(bitset::blocks(run))))
            .collect()
    }

    /// The parts of `extent` that no trustworthy bitmap shows as free.
    fn allocated_parts(&self, extent: Extent) -> Vec<Extent> {
        let (survey, geometry) = (&self.case.survey, &self.volume.geometry);
        let is_allocated = |block: &BlockNr| {
            survey.bitmap_blocks.contains(block.0) || !survey.trusts_bitmap(geometry, *block)
        };
        if survey
            .bitmap_blocks
            .first_absent(bits(extent.blocks))
            .is_none()
        {
            return vec![extent];
        }
        extent
            .blocks
            .iter()
            .filter(is_allocated)
            .map(|block| extent.part(one(block)))
            .collect()
    }

    /// One wrong length can give a file thousands of other files' blocks.
    pub(super) fn shorten_extents(&self, map: &mut FileMap, inode: &OwnedInode) {
        if map.style == Style::Extents {
            let before = map.content_blocks();
            self.drop_stale_blocks(map, inode);
            map.is_whole &= map.content_blocks() == before;
        }
    }

    /// If the inode's block count says that the map has too much, drops what else speaks against.
    fn drop_stale_blocks(&self, map: &mut FileMap, inode: &OwnedInode) {
        let (volume, survey) = (&*self.volume, &self.case.survey);
        let count = |map: &FileMap| self.i_blocks_of(map, inode);
        let stored = volume.geometry.i_blocks(inode);
        if count(map) == stored || map.owner.inode == InodeNr::BAD_BLOCKS {
            return;
        }
        let end = FileBlock(inode.i_size().div_ceil(volume.geometry.block_size().into()));
        let is_its_own = |block: BlockNr| {
            survey.bitmap_blocks.contains(block.0) && !survey.dup_blocks.contains(block.0)
        };
        let mut trimmed = map.clone();
        trimmed.retain(|extent| {
            let beyond = extent.within(end..FileBlock(u64::MAX));
            [extent.within(FileBlock(0)..end)]
                .into_iter()
                .chain(beyond.blocks.iter().all(is_its_own).then_some(beyond))
        });
        if count(&trimmed) == stored {
            *map = trimmed;
        } else if volume.geometry.has_tags() {
            // Only a checksummed bitmap is better evidence than a pointer.
            map.retain(|extent| self.allocated_parts(extent));
        }
    }

    fn fit_size(&self, map: &FileMap, inode: &mut OwnedInode) {
        let last = map
            .extents
            .iter()
            .rfind(|extent| !extent.is_unwritten && !inode.flags().contains(InodeFlags::VERITY));
        let (end, sizes) = (
            last.map_or(0, |extent| extent.end().0),
            [inode.i_size(), inode.size_low().into()],
        );
        let fitting = sizes
            .into_iter()
            .find(|size| inode::size_fits(self.volume, map.style, *size, end));
        inode.set_i_size(fitting.unwrap_or(end << self.volume.geometry.block_shift()));
    }
}
