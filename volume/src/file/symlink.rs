//! A symlink's target: in the inode if it is short, else in blocks.
//!
//! The tag leaves a rext3 block 32 bytes short of the longest path, so the longest targets take
//! two.

use rext3_format::{FileBlock, Inode, TagKind};

use super::{copy, read_tagged, File, Style};
use crate::{Corruption, Error, Result, Store, Transaction};

impl File {
    /// Gives a new symlink its target. If the volume is full, the caller must delete the symlink.
    pub fn write_target(&mut self, txn: &impl Transaction, target: &[u8]) -> Result {
        let geometry = txn.geometry();
        if target.len() > geometry.max_symlink_len() {
            return Err(Error::TooBig);
        }
        if target.len() <= Inode::MAX_INLINE_TARGET {
            copy(&mut self.root, target);
            self.i_size = target.len() as u64;
            return self.save(txn);
        }
        self.style = Style::Indirect;
        for (piece, block) in target.chunks(geometry.body_len()).zip(0..) {
            let size = self.i_size.saturating_add(piece.len() as u64);
            self.append(txn, TagKind::Symlink, FileBlock(block), size, |body| {
                copy(body, piece)
            })?;
        }
        Ok(())
    }

    /// Copies the target to the start of `buffer`, which must have room for [`File::size`] bytes.
    pub fn read_target<'a>(&self, store: &impl Store, buffer: &'a mut [u8]) -> Result<&'a [u8]> {
        let len = usize::try_from(self.i_size).map_err(|_| Error::TooBig)?;
        let target = buffer.get_mut(..len).ok_or(Error::TooBig)?;
        if self.style == Style::Inline {
            self.read_inline(store, 0, target)?;
        } else if self.style != Style::Unmapped {
            for (piece, block) in target.chunks_mut(store.geometry().body_len()).zip(0..) {
                let tag = self.tag(TagKind::Symlink, 0, FileBlock(block));
                read_tagged(store, self.address_of(store, tag.first)?, tag, |body| {
                    copy(piece, body)
                })?;
            }
        } else {
            copy(target, &self.root);
        }
        if target.is_empty() || target.contains(&0) {
            return Err(Corruption::InodeField(self.number(), "symlink target").into());
        }
        Ok(target)
    }
}
