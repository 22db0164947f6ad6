//! The traditional order: each inode in turn, then its blocks, one read at a time.
//!
//! It guesses nothing from bitmaps or tags, so it is the reference for the sweep.

use super::Pass;
use super::forecast::{table_work, want_work};
use crate::Error;
use crate::bitset::one;
use crate::finding::Table;
use crate::rules::inode;
use crate::rules::ledger::Ledger;
use crate::rules::survey::Survey;

pub(super) fn walk(pass: &mut Pass, mut ledger: Ledger) -> Result<Survey, Error> {
    let (volume, mut verdicts) = (pass.volume, Vec::new());
    for group in volume.geometry.groups() {
        for table in Table::ALL {
            for block in volume.written(group, table).iter() {
                let mut bytes = volume.read_block(block);
                if table == Table::Inodes {
                    verdicts.clear();
                    inode::check_table_block(
                        volume,
                        volume.first_inode_in(group, block),
                        &mut bytes,
                        &mut verdicts,
                    );
                    ledger.accept_inodes(group, block, &bytes, &verdicts);
                } else {
                    ledger.accept_bitmap(group, table, &bytes);
                }
                pass.advance(table_work(volume, group, table, one(block)))?;
                while let Some(want) = ledger.wanted.pop() {
                    ledger.accept_bytes(want, &volume.read_block(want.block));
                    pass.advance(want_work(volume))?;
                }
            }
        }
    }
    Ok(ledger.finish())
}
