//! Keeps the sound entries of a damaged attribute block.

use rext3_format::xattr::{self, BlockHeader};
use rext3_format::{BlockNr, FileBlock, Owner, Tag};

use super::Repairer;
use crate::edit::xattr::repack;
use crate::volume::xattr::{Home, check_block};
use crate::volume::{Role, csum};

impl Repairer<'_, '_> {
    /// Fixes the attribute block that `owner` points to, or finds the one that it should point to.
    pub(super) fn fix_xattr_block(&mut self, owner: Owner, stored: BlockNr) -> BlockNr {
        let (volume, survey) = (&*self.volume, &self.case.survey);
        let Some(tag) = Role::Xattr.tag(owner, FileBlock(0)) else {
            return stored;
        };
        let lost = self.case.lost_blocks(volume).get(tag);
        let candidates = [Some(stored), lost].into_iter().flatten();
        for block in candidates.filter(|block| {
            *block != BlockNr::NONE
                && volume.may_hold_metadata(*block)
                && !volume.fixed.contains(block.0)
        }) {
            let mut bytes = volume.read_block(block);
            csum::check_metadata(volume, owner, Role::Xattr, block, &mut bytes);
            let is_own = match Tag::read(&bytes) {
                _ if !volume.geometry.has_tags() => true,
                Some(found) => found == tag,
                None => lost.is_none() && survey.is_unaccounted(block),
            };
            let body = volume.geometry.body_mut(&mut bytes);
            let Some(summary) = check_block(volume, body).filter(|_| is_own) else {
                continue;
            };
            if !summary.is_whole {
                let hashes = repack(volume, body, Home::Block, |_| true);
                if hashes.is_empty() {
                    continue;
                }
                BlockHeader(&mut *body).set_blocks(1);
                BlockHeader(&mut *body).set_hash(xattr::block_hash(hashes.into_iter()));
            }
            if volume.geometry.has_tags() {
                BlockHeader(body).set_references(1);
            }
            volume.write_tagged(block, tag, &mut bytes);
            return block;
        }
        BlockNr::NONE
    }
}
