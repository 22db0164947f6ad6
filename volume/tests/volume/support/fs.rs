//! The system calls of a file system, made of the crate's operations as a driver makes them.
//! Each is done to the volume and to the model, and each operation is held to its cost.

use std::collections::BTreeMap;

use rext3_device::BlockIo;
use rext3_format::{BlockNr, FileBlock, FileType, Geometry, InodeNr, Mode};
use rext3_store::CachedStore;
use rext3_volume::{credits, inodes, orphans, Error, Extent, File, Progress, Result, Store, Style};

use super::model::{stamp, Contents, Model, Node};
use super::{Disk, Strict};

const NOW: u32 = 1_800_000_000;

pub(crate) struct Fs<'a> {
    pub(crate) store: Strict<'a>,
    pub(crate) model: Model,
    disk: &'a Disk,
    /// Files stay open, as in a driver, so that what they remember between calls is tested too.
    open: BTreeMap<InodeNr, File>,
    generation: u32,
    /// Blocks and inodes that are free or are the model's. Neither may ever change.
    totals: (u64, usize),
}

impl<'a> Fs<'a> {
    /// Mounts a volume fresh from mkfs.
    pub(crate) fn mount(disk: &'a Disk) -> Self {
        // So small that blocks are often checksummed, dropped and verified again.
        let store = Strict::new(CachedStore::open(&disk.0).unwrap().with_capacity(48));
        let mut fs = Self {
            store,
            model: Model::new(),
            disk,
            open: BTreeMap::new(),
            generation: 0,
            totals: (0, 0),
        };
        fs.totals = fs.compare();
        fs
    }

    /// Writes everything out, and goes on with nothing remembered.
    pub(crate) fn remount(&mut self) {
        self.store.inner.write_back().unwrap();
        self.store = Strict::new(CachedStore::open(&self.disk.0).unwrap().with_capacity(48));
        self.open.clear();
    }

    /// Compares the disk with the model, deletes the orphans, and has the disk judged.
    pub(crate) fn check(&mut self) {
        self.remount();
        assert_eq!(self.compare(), self.totals, "blocks or inodes have leaked");
        while !self.model.orphans.is_empty() {
            self.close_orphan(0);
        }
        self.store.inner.write_back().unwrap();
        CachedStore::open(&self.disk.0).unwrap().close().unwrap();
        self.remount();
        self.disk.assert_clean();
    }

    fn compare(&self) -> (u64, usize) {
        let volume = self.store.volume();
        let blocks = self.model.compare(&self.store) + u64::from(volume.free_blocks());
        (
            blocks,
            self.model.nodes.len() + volume.free_inodes() as usize,
        )
    }

    pub(crate) fn geometry(&self) -> Geometry {
        *self.store.geometry()
    }

    pub(crate) fn free_blocks(&self) -> u32 {
        self.store.volume().free_blocks()
    }

    /// Runs one operation on a file. Only a full volume may fail it.
    #[track_caller]
    pub(crate) fn call<R>(
        &mut self,
        inode: InodeNr,
        bound: credits::Credits,
        operation: impl FnOnce(&mut File, &Strict) -> Result<R>,
    ) -> Result<R> {
        let store = &self.store;
        let file = self
            .open
            .entry(inode)
            .or_insert_with(|| File::open(store, inode).unwrap());
        let result = store.within(bound, || operation(file, store));
        assert_eq!(store.unforgotten.take(), [], "freed, but not forgotten");
        assert_eq!(
            result
                .as_ref()
                .err()
                .filter(|error| **error != Error::NoSpace),
            None
        );
        result
    }

    /// Makes a file, which starts empty unless it is a symlink. `name` must be new.
    pub(crate) fn create(
        &mut self,
        parent: InodeNr,
        name: &[u8],
        contents: Contents,
    ) -> Result<InodeNr> {
        self.generation += 1;
        let (mode, generation) = (Mode::new(contents.file_type(), 0o755), self.generation);
        let file = self.call(parent, credits::CREATE, |_, txn| {
            File::create(txn, parent, mode, generation)
        })?;
        let inode = file.number();
        self.open.insert(inode, file);
        let filled = match &contents {
            Contents::Directory(_) => self.call(inode, credits::ADD_BLOCK, |file, txn| {
                file.make_directory(txn, parent)
            }),
            Contents::Symlink(target) => self.call(inode, credits::WRITE_TARGET, |file, txn| {
                file.write_target(txn, target)
            }),
            _ => Ok(()),
        };
        let earlier = self.model.nodes.insert(
            inode,
            Node {
                contents,
                links: 0,
                parent,
                unwritten: [].into(),
                inline: Vec::new(),
            },
        );
        assert!(earlier.is_none(), "inode {inode} was given out twice");
        if let Err(error) = filled.and_then(|()| self.link(parent, name, inode)) {
            self.delete(inode);
            return Err(error);
        }
        if self.is_directory(inode) {
            self.add_links(inode, 1);
            self.add_links(parent, 1);
        }
        Ok(inode)
    }

    /// Gives a directory of one block a second, so that it never gets an index.
    pub(crate) fn keep_linear(&mut self, directory: InodeNr) {
        self.call(directory, credits::ADD_BLOCK, |file, txn| {
            file.add_empty_block(txn)
        })
        .unwrap();
    }

    pub(crate) fn touch(&mut self, parent: InodeNr, name: &str) -> InodeNr {
        self.create(parent, name.as_bytes(), Contents::Regular([].into()))
            .unwrap()
    }

    pub(crate) fn mkdir(&mut self, parent: InodeNr, name: &str) -> Result<InodeNr> {
        self.create(parent, name.as_bytes(), Contents::Directory([].into()))
    }

    pub(crate) fn link(&mut self, directory: InodeNr, name: &[u8], inode: InodeNr) -> Result {
        let file_type = self.model.node(inode).contents.file_type();
        self.call(directory, credits::ADD_DIRENT, |file, txn| {
            file.add_dirent(txn, name, inode, file_type)
        })?;
        assert_eq!(
            self.model.entries(directory).insert(name.to_vec(), inode),
            None
        );
        self.add_links(inode, 1);
        Ok(())
    }

    /// Removes a name, unless it is that of a directory with entries. A file left with none
    /// becomes an orphan.
    pub(crate) fn unlink(&mut self, directory: InodeNr, name: &[u8]) {
        let inode = self.model.entries(directory)[name];
        if self.is_directory(inode) && !self.model.entries(inode).is_empty() {
            return;
        }
        self.remove_entry(directory, name);
        if self.is_directory(inode) {
            self.add_links(inode, -1);
            self.add_links(directory, -1);
        }
        self.orphan_if_nameless(inode);
    }

    /// Moves a name. As in `rename(2)`, a directory cannot move under itself; here it also neither
    /// replaces nor is replaced.
    pub(crate) fn rename(
        &mut self,
        (from, old): (InodeNr, &[u8]),
        (to, new): (InodeNr, &[u8]),
    ) -> Result {
        let inode = self.model.entries(from)[old];
        let above =
            |inode: &InodeNr| (*inode != InodeNr::ROOT).then(|| self.model.nodes[inode].parent);
        if std::iter::successors(Some(to), above).any(|ancestor| ancestor == inode) {
            return Ok(());
        }
        match self.model.entries(to).get(new).copied() {
            None => self.link(to, new, inode)?,
            Some(victim)
                if victim == inode || self.is_directory(victim) || self.is_directory(inode) =>
            {
                return Ok(())
            }
            Some(victim) => {
                self.retarget(to, new, victim, inode);
                self.model.entries(to).insert(new.to_vec(), inode);
                self.orphan_if_nameless(victim);
            }
        }
        self.remove_entry(from, old);
        if self.is_directory(inode) {
            self.retarget(inode, b"..", from, to);
        }
        self.call(inode, credits::UPDATE_INODE, |_, txn| {
            File::note_move(txn, inode, to)
        })
        .unwrap();
        self.model.node(inode).parent = to;
        Ok(())
    }

    /// Writes `len` blocks from `first`, or as many as there is room for.
    pub(crate) fn write(&mut self, inode: InodeNr, first: u64, len: u32) -> Result {
        self.move_out(inode)?;
        let geometry = self.geometry();
        let (mut block, end) = (first, first + u64::from(len));
        while block < end {
            let mut most = (end - block) as u32;
            if self.model.node(inode).unwritten.contains(&block) {
                most = self.call(inode, credits::EDIT_EXTENT, |file, txn| {
                    file.mark_written(txn, FileBlock(block), most)
                })?;
                (block..)
                    .take(most as usize)
                    .for_each(|block| assert!(self.model.node(inode).unwritten.remove(&block)));
            }
            let run = self.call(inode, credits::ALLOCATE, |file, txn| {
                file.allocate(txn, FileBlock(block), most)
            })?;
            assert!((1..=most).contains(&run.short_len()));
            for address in run.iter() {
                let earlier = self.model.blocks(inode).insert(block, address);
                assert!(
                    earlier.is_none_or(|earlier| earlier == address),
                    "block {block} moved"
                );
                let device = self.store.inner.device();
                device
                    .write_at(
                        geometry.byte_offset(address),
                        &stamp(&geometry, inode, block),
                    )
                    .unwrap();
                block += 1;
            }
            let size = block << geometry.block_shift();
            inodes::update(&self.store, inode, |inode| {
                inode.set_i_size(inode.i_size().max(size))
            })
            .unwrap();
        }
        Ok(())
    }

    /// Makes `len` blocks from `first` unwritten, in a file with extents. A hole there is first delayed,
    /// if the volume agrees.
    pub(crate) fn zero(&mut self, inode: InodeNr, first: u64, len: u32) -> Result {
        self.move_out(inode)?;
        let (mut block, end) = (first, first + u64::from(len));
        while block < end && self.file(inode).style() == Style::Extents {
            let (at, most) = (FileBlock(block), (end - block) as u32);
            match self.call(inode, credits::NOTHING, |file, txn| {
                file.map_blocks(txn, at, most)
            })? {
                Extent::Unwritten(run) => {
                    for address in run.iter() {
                        assert_eq!(
                            *self.model.blocks(inode).entry(block).or_insert(address),
                            address
                        );
                        self.model.node(inode).unwritten.insert(block);
                        block += 1;
                    }
                }
                Extent::Mapped(_) => {
                    _ = self.call(inode, credits::EDIT_EXTENT, |file, txn| {
                        file.mark_unwritten(txn, at, most)
                    })?
                }
                Extent::Hole(len) if block % 2 == 0 && self.delay(inode, block, len) => {}
                _ => {
                    let placed = self.call(inode, credits::ALLOCATE, |file, txn| {
                        file.preallocate(txn, at, most)
                    });
                    // Blocks that are held count as free, so even a promise may need a commit.
                    if placed.is_err() && self.file(inode).delayed_blocks() > 0 {
                        self.store.commit();
                        self.call(inode, credits::ALLOCATE, |file, txn| {
                            file.preallocate(txn, at, most)
                        })
                        .expect("a promise is kept");
                    } else {
                        placed?;
                    }
                }
            }
        }
        Ok(())
    }

    pub(crate) fn delay(&mut self, inode: InodeNr, first: u64, len: u32) -> bool {
        self.call(inode, credits::NOTHING, |file, txn| {
            Ok(file.delay(txn.volume(), FileBlock(first), len))
        })
        .unwrap()
    }

    /// Makes `bytes` all of a regular file, if it has no blocks and its inode can hold them.
    pub(crate) fn store_inline(&mut self, inode: InodeNr, bytes: &[u8]) -> bool {
        let is_stored = self
            .call(inode, credits::UPDATE_INODE, |file, txn| {
                file.store_inline(txn, bytes)
            })
            .unwrap();
        if is_stored {
            inodes::update(&self.store, inode, |inode| {
                inode.set_i_size(bytes.len() as u64)
            })
            .unwrap();
            self.model.node(inode).inline = bytes.to_vec();
        }
        is_stored
    }

    fn move_out(&mut self, inode: InodeNr) -> Result {
        if self.model.node(inode).inline.is_empty() {
            return Ok(());
        }
        let (geometry, mut place) = (self.geometry(), None);
        let disk = self.disk;
        let write = |block| {
            disk.0.write_at(
                geometry.byte_offset(*place.insert(block)),
                &stamp(&geometry, inode, 0),
            )
        };
        self.call(inode, credits::ALLOCATE, |file, txn| {
            file.move_out(txn, write)
        })?
        .unwrap();
        self.model.blocks(inode).insert(0, place.unwrap());
        self.model.node(inode).inline.clear();
        Ok(())
    }

    pub(crate) fn file(&mut self, inode: InodeNr) -> &File {
        self.open
            .entry(inode)
            .or_insert_with(|| File::open(&self.store, inode).unwrap())
    }

    pub(crate) fn address(&mut self, inode: InodeNr, block: u64) -> BlockNr {
        self.model.blocks(inode)[&block]
    }

    /// Cuts a regular file to `keep` blocks. Returns how many steps that took.
    pub(crate) fn truncate(&mut self, inode: InodeNr, keep: u64) -> u32 {
        self.store_inline(inode, &[]);
        self.model.node(inode).unwritten.split_off(&keep);
        let size = keep << self.geometry().block_shift();
        inodes::update(&self.store, inode, |inode| inode.set_i_size(size)).unwrap();
        self.model.blocks(inode).split_off(&keep);
        self.shrink(inode, keep)
    }

    /// Makes `len` blocks of a regular file from `first` a hole.
    pub(crate) fn punch(&mut self, inode: InodeNr, first: u64, len: u64) {
        let blocks = first..first + len;
        let step = |file: &mut File, txn: &Strict| {
            file.punch_hole(txn, FileBlock(blocks.start)..FileBlock(blocks.end))
        };
        loop {
            match self.call(inode, credits::TRUNCATE, step) {
                Ok(Progress::More) => {}
                Ok(Progress::Done) => break,
                // Only a hole within one extent needs a block, and then nothing has been freed.
                Err(_) => return,
            }
        }
        self.model
            .blocks(inode)
            .retain(|block, _| !blocks.contains(block));
        self.model
            .node(inode)
            .unwritten
            .retain(|block| !blocks.contains(block));
    }

    /// Deletes the orphan at `position` in the list.
    pub(crate) fn close_orphan(&mut self, position: usize) {
        let inode = self.model.orphans.remove(position);
        let previous = position
            .checked_sub(1)
            .map(|before| self.model.orphans[before]);
        self.call(inode, credits::ORPHAN, |_, txn| {
            orphans::remove(txn, inode, previous)
        })
        .unwrap();
        self.delete(inode);
    }

    /// Deletes everything but `lost+found`.
    pub(crate) fn clear(&mut self) {
        while !self.model.names().is_empty() {
            for (directory, name) in self.model.names() {
                self.unlink(directory, &name);
            }
        }
        while !self.model.orphans.is_empty() {
            self.close_orphan(0);
        }
    }

    fn shrink(&mut self, inode: InodeNr, keep: u64) -> u32 {
        let mut steps = 1;
        loop {
            let free = self.free_blocks();
            if self.call(inode, credits::TRUNCATE, |file, txn| {
                file.truncate(txn, FileBlock(keep))
            }) == Ok(Progress::Done)
            {
                return steps;
            }
            assert!(self.free_blocks() > free, "a step freed nothing");
            // A crash may come between any two steps, so the inode must say all that is left.
            self.open.remove(&inode);
            steps += 1;
        }
    }

    fn delete(&mut self, inode: InodeNr) {
        self.shrink(inode, 0);
        self.call(inode, credits::RELEASE, |file, txn| file.release(txn, NOW))
            .unwrap();
        self.open.remove(&inode);
        self.model.nodes.remove(&inode);
    }

    fn is_directory(&self, inode: InodeNr) -> bool {
        self.model.nodes[&inode].contents.file_type() == FileType::Directory
    }

    fn remove_entry(&mut self, directory: InodeNr, name: &[u8]) {
        let inode = self.model.entries(directory).remove(name).unwrap();
        self.call(directory, credits::EDIT_DIRENT, |file, txn| {
            file.remove_dirent(txn, name, inode)
        })
        .unwrap();
        self.add_links(inode, -1);
    }

    fn retarget(&mut self, directory: InodeNr, name: &[u8], old: InodeNr, new: InodeNr) {
        let file_type = self.model.node(new).contents.file_type();
        self.call(directory, credits::EDIT_DIRENT, |file, txn| {
            file.retarget_dirent(txn, name, old, new, file_type)
        })
        .unwrap();
        self.add_links(new, 1);
        self.add_links(old, -1);
    }

    fn orphan_if_nameless(&mut self, inode: InodeNr) {
        if self.model.node(inode).links == 0 {
            self.call(inode, credits::ORPHAN, |_, txn| orphans::push(txn, inode))
                .unwrap();
            self.model.orphans.insert(0, inode);
        }
    }

    fn add_links(&mut self, number: InodeNr, change: i16) {
        let node = self.model.node(number);
        node.links = node.links.checked_add_signed(change).unwrap();
        let links = node.links;
        self.call(number, credits::UPDATE_INODE, |_, txn| {
            inodes::update(txn, number, |inode| inode.set_links_count(links))
        })
        .unwrap();
    }
}
