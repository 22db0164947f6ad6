//! Names the claimants of contested blocks, reading again only the spans that the snapshots show.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::AtomicBool;

use rext3_format::{BlockNr, InodeNr, RoCompat};

use crate::Error;
use crate::finding::Finding;
use crate::rules::survey::{Claim, Survey};
use crate::sweep::Pass;
use crate::volume::Volume;

/// How many of the other claimants a finding names.
const NAMED_RIVALS: usize = 3;

pub(super) fn find(
    volume: &Volume,
    survey: &Survey,
    cancel: &AtomicBool,
    findings: &mut Vec<Finding>,
) -> Result<Vec<Claim>, Error> {
    // With `shared_blocks`, files are meant to share with each other.
    let is_allowed = volume.geometry.has_ro(RoCompat::SHARED_BLOCKS)
        && !survey.dup_blocks.overlaps(&volume.fixed);
    if survey.dup_blocks.is_empty() || is_allowed {
        return Ok(Vec::new());
    }
    let spans = survey.snapshots.claimants(&survey.dup_blocks);
    let mut claims = Pass {
        volume,
        cancel,
        progress: &mut |_| {},
    }
    .rescan(spans, &survey.dup_blocks)?
    .watched;
    claims.sort_unstable();

    // Two claimants a block are enough to give everyone a rival.
    let mut claimants: HashMap<BlockNr, (InodeNr, Option<InodeNr>)> = HashMap::new();
    for claim in &claims {
        for block in claim.blocks.iter() {
            claimants
                .entry(block)
                .and_modify(|(_, second)| *second = second.or(Some(claim.inode)))
                .or_insert((claim.inode, None));
        }
    }
    let is_volumes = |block: BlockNr| {
        volume.fixed.contains(block.0)
            || survey.xattr_blocks.contains_key(&block)
            || survey.resize_block == Some(block)
    };
    for own in claims.chunk_by(|a, b| a.inode == b.inode) {
        let inode = own[0].inode;
        // The list keeps its blocks, even against a tag, unless it names one twice.
        let must_yield = |claim: &Claim, block: BlockNr| match volume.bad_blocks.contains(block.0) {
            true => inode != InodeNr::BAD_BLOCKS || claimants[&block].1 == Some(inode),
            // So does a bitmap that has been put on a file's block: it is about to be written.
            false => !claim.is_proven || volume.fixed.contains(block.0),
        };
        let doubtful = own.iter().flat_map(|claim| {
            claim
                .blocks
                .iter()
                .filter(move |block| must_yield(claim, *block))
        });
        let Some(first) = doubtful.clone().next() else {
            continue;
        };
        let mut with = BTreeSet::new();
        for block in doubtful.clone() {
            with.insert(match claimants[&block] {
                _ if volume.bad_blocks.contains(block.0) => InodeNr::BAD_BLOCKS,
                _ if is_volumes(block) => InodeNr::NONE,
                (first, second) if first == inode => second.unwrap_or(inode),
                (first, _) => first,
            });
            if with.len() == NAMED_RIVALS {
                break;
            }
        }
        let is_readable = |block| {
            volume.read_block(block);
            !volume.is_unreadable(block)
        };
        let is_lossless = inode != InodeNr::BAD_BLOCKS
            && with.iter().eq([&InodeNr::BAD_BLOCKS])
            && doubtful.clone().all(is_readable);
        findings.push(Finding::SharedBlocks {
            inode,
            is_lossless,
            count: doubtful.count() as u64,
            first,
            with: with.into_iter().collect(),
        });
    }
    Ok(claims)
}
