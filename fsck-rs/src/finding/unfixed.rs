//! Which repairs must wait for the findings that are left.

use std::collections::HashSet;

use rext3_format::{GroupNr, InodeNr};

use super::Finding;
use crate::volume::Table;

/// The findings of one round that are not being repaired.
#[derive(Default)]
pub(crate) struct Unfixed {
    /// What the root's entries called `lost+found` name.
    lost_found: Vec<InodeNr>,
    pub(crate) count: usize,
    hides_things: bool,
    /// A file that shares a block may have lost its own, which is then better not freed.
    has_sharing: bool,
    tainted: HashSet<InodeNr>,
    /// Whether some pointers are still to be judged by what the block bitmaps say now.
    has_doubtful_pointers: bool,
    /// Any repair of one of these groups' block bitmaps would vouch for the rest of it.
    damaged_bitmaps: HashSet<GroupNr>,
}

impl Unfixed {
    pub(crate) fn new(lost_found: &[InodeNr]) -> Self {
        Self {
            lost_found: lost_found.into(),
            ..Self::default()
        }
    }

    pub(crate) fn add(&mut self, finding: &Finding) {
        self.count += 1;
        self.hides_things |= finding.policy().bearing.hides();
        self.tainted.extend(finding.taints());
        match *finding {
            Finding::SharedBlocks { .. } => self.has_sharing = true,
            Finding::InodeChecksum { is_one_bit, .. }
            | Finding::BlockChecksum { is_one_bit, .. } => {
                self.has_doubtful_pointers |= !is_one_bit
            }
            Finding::BitmapDamaged {
                group,
                table: Table::BlockBitmap,
            } => {
                self.damaged_bitmaps.insert(group);
            }
            _ => {}
        }
    }

    /// Whether repairing `finding` could do harm while these stand.
    pub(crate) fn holds(&self, finding: &Finding) -> bool {
        let is_tainted = |inode: InodeNr| self.tainted.contains(&inode);
        let is_held_by_kind = match *finding {
            Finding::BackupDamaged { .. } => self.count > 0,
            Finding::Unattached {
                home: Some(home), ..
            } => is_tainted(home),
            Finding::Unattached { home: None, .. } => {
                self.lost_found.iter().copied().any(is_tainted)
            }
            Finding::LostFoundMissing { .. } => is_tainted(InodeNr::ROOT),
            // These write to blocks of the volume's own, which may be the shared ones.
            Finding::JournalDamaged { .. }
            | Finding::ResizeInodeDamaged
            | Finding::OrphanFileDamaged
            | Finding::MmpDamaged
            | Finding::QuotaWrong { .. } => self.has_sharing,
            Finding::MarkedFree {
                group,
                table: Table::BlockBitmap,
                ..
            } => {
                self.has_doubtful_pointers
                    || (self.hides_things && self.damaged_bitmaps.contains(&group))
            }
            Finding::MarkedUsed {
                table: Table::BlockBitmap,
                ..
            } => self.has_sharing,
            _ => false,
        };
        is_held_by_kind
            || (self.hides_things && finding.policy().bearing.waits())
            || finding.subject().is_some_and(is_tainted)
            // The entry may be the only witness of what its file should be.
            || finding.entry().is_some_and(|entry| is_tainted(entry.inode))
    }
}
