//! The traditional order: each inode in turn, then its blocks, one read at a time.
//!
//! It guesses nothing from bitmaps or tags and merges no surveys, so it is the reference for the sweep.

use super::Pass;
use super::forecast::{backup_work, pending_work, table_work};
use crate::Error;
use crate::bitset::one;
use crate::rules::backups;
use crate::rules::cross_check::CrossCheck;
use crate::rules::spans::Division;
use crate::rules::survey::Survey;
use crate::volume::Table;

pub(super) fn walk(pass: &mut Pass, start: Survey) -> Result<Survey, Error> {
    let (volume, division) = (pass.volume, Division::of(pass.volume));
    let mut check = CrossCheck::new(volume, &division, None);
    check.survey = start;
    for group in volume.geometry.groups() {
        for table in Table::ALL {
            for block in volume.written(group, table).iter() {
                let bytes = volume.read_block(block);
                if table == Table::Inodes {
                    check.accept_inodes(group, block, &bytes, |_| true);
                } else {
                    check.accept_bitmap(group, table, &bytes);
                }
                let followed = check.read_pending() * pending_work(volume);
                pass.advance(table_work(volume, group, table, one(block)) + followed)?;
            }
        }
    }
    for blocks in backups::parts(volume) {
        check.survey.read_backup(volume, blocks);
        pass.advance(backup_work(volume, blocks.start, blocks))?;
    }
    Ok(check.survey.finish(volume))
}
