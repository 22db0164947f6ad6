//! Keeps the sound entries of a damaged list of attributes.

use rext3_format::xattr::{self, BlockHeader, RawEntry};
use rext3_format::{BlockNr, FileBlock, Owner, Tag, to_u16};

use super::Repairer;
use crate::rules::xattr::{Home, check_block, sound_entries};
use crate::volume::{Role, csum};

/// Rewrites `area` with its sound entries alone, and returns their hashes.
pub(super) fn repack(area: &mut [u8], home: Home) -> Vec<u32> {
    let old = area.to_vec();
    let (mut next_entry, mut next_value, mut hashes) = (home.first_entry(), area.len(), Vec::new());
    area[next_entry..].fill(0);
    for entry in sound_entries(&old, home).0 {
        let (header, value) = (
            &old[entry.offset..entry.end()],
            entry.padded_value.unwrap_or_default(),
        );
        if next_entry + header.len() + xattr::END_MARK + value.len() > next_value {
            break;
        }
        next_value -= value.len();
        area[next_value..][..value.len()].copy_from_slice(value);
        area[next_entry..][..header.len()].copy_from_slice(header);
        RawEntry(&mut area[next_entry..]).set_value_offset(if value.is_empty() {
            0
        } else {
            to_u16(next_value as u64)
        });
        next_entry += header.len();
        hashes.push(entry.raw.hash());
    }
    hashes
}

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
            csum::check_block(volume, block, &mut bytes);
            let is_own = match Tag::read(&bytes) {
                _ if !volume.geometry.has_tags() => true,
                Some(found) => found == tag,
                None => lost.is_none() && survey.is_unaccounted(block),
            };
            let body = volume.geometry.body_mut(&mut bytes);
            let Some(summary) = check_block(body).filter(|_| is_own) else {
                continue;
            };
            if !summary.is_whole {
                let hashes = repack(body, Home::Block);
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
