//! Makes the changes that were asked for besides the check, one at a time, on a sound volume.
//!
//! Each is checked like a repair before the next is made, and all are committed with the repairs.

use rext3_format::{BlockNr, Incompat, RoCompat};

use super::Session;
use crate::bitset::{BitSet, bits, one};
use crate::diagnose::Diagnosis;
use crate::edit::Editor;
use crate::repair::{self, Chore};
use crate::{BadBlocks, Error};

impl Session<'_> {
    pub(super) fn plan_chores(&mut self, volume: &Editor) -> Result<(), Error> {
        let (asked, geometry) = (&self.options.chores, &volume.geometry);
        if asked.convert_to_extents && !geometry.has(Incompat::EXTENTS) {
            return Err(Error::Impossible(
                "has no `extent` feature for bmap2extent to use; set it with `rext3 tune` or tune2fs".into(),
            ));
        }
        let chores = [
            asked
                .optimize_directories
                .then_some(Chore::OptimizeDirectories),
            asked.convert_to_extents.then_some(Chore::ConvertToExtents),
            (asked.unshare_blocks && geometry.has_ro(RoCompat::SHARED_BLOCKS))
                .then_some(Chore::Unshare),
            asked
                .bad_blocks
                .as_ref()
                .map(|change| Chore::ListBadBlocks(self.new_bad_blocks(volume, change))),
        ];
        self.chores = chores.into_iter().flatten().collect();
        Ok(())
    }

    fn new_bad_blocks(&mut self, volume: &Editor, change: &BadBlocks) -> BitSet {
        let mut list = if change.keeps_old {
            volume.bad_blocks.clone()
        } else {
            BitSet::default()
        };
        let (inside, outside): (Vec<_>, Vec<_>) = change
            .blocks
            .iter()
            .map(|block| BlockNr(*block))
            .partition(|block| {
                volume.geometry.blocks().contains(*block)
                    && u32::try_from(block.0).is_ok_and(|block| block > 0)
            });
        inside
            .into_iter()
            .for_each(|block| list.insert(bits(one(block))));
        if let Some(first) = outside.first() {
            self.note(format!("ignoring bad blocks that the list cannot hold, or that lie outside the volume: {} (the first is {first})", outside.len()));
        }
        list
    }

    /// Makes the next change, and says whether there was one.
    pub(super) fn do_chore(
        &mut self,
        volume: &mut Editor,
        case: &Diagnosis,
        is_sound: bool,
    ) -> Result<bool, Error> {
        let Some(chore) = self.chores.pop() else {
            return Ok(false);
        };
        if !is_sound {
            self.note(
                "faults are left, so the other changes that were asked for were not made".into(),
            );
            return Ok(false);
        }
        self.note(chore.to_string());
        self.guard_blocks(case);
        repair::do_chore(volume, case, &chore, &self.ever_used, &self.options.cancel)?;
        volume.settle_layout();
        self.owes_counts = true;
        Ok(true)
    }
}
