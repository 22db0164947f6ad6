//! Sets link counts, bitmaps and group counts to what the survey counted.

use std::collections::{BTreeMap, HashSet};

use rext3_format::xattr::BlockHeader;
use rext3_format::{GroupNr, Inode, InodeNr, Owner, RoCompat, bitmap};

use super::Repairer;
use crate::bitset::{BitSet, bits};
use crate::diagnose::group_counts;
use crate::finding::Finding;
use crate::volume::{Role, Table};

impl Repairer<'_, '_> {
    /// The link count that stands for `counted` names, if any does.
    fn links_count_for(&self, inode: InodeNr, counted: u64) -> Option<u16> {
        let may_overflow = self.case.survey.directory(inode).is_some()
            && self.volume.geometry.has_ro(RoCompat::DIR_NLINK);
        if may_overflow && counted > Inode::MAX_LINKS.into() {
            Some(1)
        } else {
            counted.try_into().ok()
        }
    }

    pub(super) fn fix_counts(&mut self, findings: &[Finding]) {
        let mut groups: BTreeMap<GroupNr, HashSet<Table>> = BTreeMap::new();
        let (mut may_free, mut recounted) = (HashSet::new(), HashSet::new());
        for finding in findings {
            match *finding {
                Finding::WrongLinkCount { inode, counted, .. } => {
                    match self.links_count_for(inode, counted) {
                        Some(links) => self
                            .volume
                            .edit_inode(inode, |slot| slot.set_links_count(links)),
                        None => self.results.failed.extend([finding.clone()]),
                    }
                }
                Finding::AttributeReferences { block, counted, .. } => {
                    let mut bytes = self.volume.read_block(block);
                    BlockHeader(&mut bytes).set_references(counted);
                    // Its checksum does not depend on any of its users.
                    let nobody = Owner {
                        inode: InodeNr::NONE,
                        generation: 0,
                    };
                    self.volume
                        .write_metadata(block, nobody, Role::Xattr, &mut bytes);
                    recounted.insert(block);
                }
                Finding::BitmapDamaged { group, table }
                | Finding::MarkedFree { group, table, .. }
                | Finding::MarkedUsed { group, table, .. } => {
                    groups.entry(group).or_default().insert(table);
                    may_free.extend(
                        matches!(finding, Finding::MarkedUsed { .. }).then_some((group, table)),
                    );
                }
                Finding::WrongGroupCounts { group, .. } => _ = groups.entry(group).or_default(),
                _ => {}
            }
        }
        self.move_inline_targets(&recounted);
        let survey = &self.case.survey;
        let (mut blocks, mut inodes) = (BitSet::default(), BitSet::default());
        for (group, tables) in groups {
            let sides = [
                (
                    Table::BlockBitmap,
                    &mut blocks,
                    &survey.found_blocks,
                    &survey.bitmap_blocks,
                    bits(self.volume.geometry.group_blocks(group)),
                ),
                (
                    Table::InodeBitmap,
                    &mut inodes,
                    &survey.used_inodes,
                    &survey.bitmap_inodes,
                    self.volume.inode_bits(group),
                ),
            ];
            for (table, new, used, marked, range) in sides {
                let sources = [
                    tables.contains(&table).then_some(used),
                    (!may_free.contains(&(group, table))).then_some(marked),
                ];
                sources
                    .into_iter()
                    .flatten()
                    .flat_map(|set| set.runs(range.clone()))
                    .for_each(|run| new.insert(run));
                let address = self
                    .volume
                    .table_blocks(self.volume.tables(group), table)
                    .start;
                // A file that claims the bitmap's block has not been given its copy.
                if tables.contains(&table)
                    && (self.volume.geometry.has_computed_layout()
                        || !survey.dup_blocks.contains(address.0))
                {
                    let mut bytes = vec![0; self.volume.block_size()];
                    bitmap::pad(&mut bytes, self.volume.bitmap_len(group, table));
                    new.store(range, self.volume.bitmap_span(group, table).1, &mut bytes);
                    self.volume.write_bitmap(group, table, &bytes);
                }
            }
            let has_regions = self.volume.geometry.has_regions();
            let counts = group_counts(self.volume, survey, group, &blocks, &inodes);
            self.volume.edit_descriptor(group, |descriptor| {
                descriptor.set_free_blocks(counts.free_blocks);
                descriptor.set_free_inodes(counts.free_inodes);
                descriptor.set_directories(counts.directories);
                if has_regions {
                    descriptor.set_free_region_blocks(counts.free_region_blocks);
                }
            });
        }
    }
}
