//! Multiple mount protection: takes a volume that several hosts can reach, and gives it back.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rext3_device::{BlockIo, Escaped};
use rext3_format::ext4::mmp::{self, Mmp};

use super::Session;
use crate::diagnose::read_mmp;
use crate::edit::{Editor, mmp_block};
use crate::{Error, Mode, clock};

/// Linux takes no longer interval than this.
const LONGEST_INTERVAL: u16 = 300;

/// What gives the volume back: where to write, and what.
pub(super) type Release = (u64, Vec<u8>);

/// Hosts that have not been named yet, as in an initramfs, cannot be told apart.
fn is_own_name<const N: usize>(name: [u8; N]) -> bool {
    let defaults = [&b"\0"[..], b"(none)\0", b"localhost\0", b"localhost."];
    name == clock::host_name() && !defaults.iter().any(|default| name.starts_with(default))
}

impl Session<'_> {
    /// Marks the volume as being checked, unless another host has it. A damaged block protects
    /// nothing, and is left for the check to find.
    pub(super) fn claim_mmp(&mut self, volume: &Editor) -> Result<(), Error> {
        let is_needed = self.mode != Mode::DryRun && self.mmp_release.is_none();
        let Some((block, found)) = volume
            .mmp_block()
            .filter(|_| is_needed)
            .and_then(|block| Some((block, read_mmp(volume, block)?)))
        else {
            return Ok(());
        };
        let (device, offset) = (
            volume.overlay.media.uncached(),
            volume.geometry.byte_offset(block),
        );
        let seconds = 2 * found
            .check_interval()
            .max(volume.superblock.mmp_interval())
            .clamp(mmp::LEAST_INTERVAL, LONGEST_INTERVAL)
            + 1;
        let in_use = |mmp: &Mmp<Vec<u8>>| {
            Error::InUse(
                Escaped(
                    mmp.node_name()
                        .split(|byte| *byte == 0)
                        .next()
                        .unwrap_or_default(),
                )
                .to_string(),
            )
        };
        let write = |sequence| {
            device
                .write_at(offset, &mmp_block(volume, sequence))
                .and_then(|()| device.flush())
                .map_err(Error::Write)
        };
        // This host has the device to itself, so a mark of its own is from a check that was cut off.
        if found.sequence() == mmp::FSCK && !is_own_name(found.node_name()) {
            return Err(in_use(&found));
        }
        self.note(format!("the volume has multiple mount protection, so waiting {seconds} s or more for other hosts"));
        let stays = |sequence: u32| {
            let (end, mut now) = (
                Instant::now() + Duration::from_secs(seconds.into()),
                found.clone(),
            );
            while Instant::now() < end {
                if self.options.cancel.load(Ordering::Relaxed) {
                    return Err(Error::Cancelled);
                }
                std::thread::sleep(Duration::from_millis(100));
            }
            device.read_at(offset, &mut now.0).map_err(Error::Read)?;
            if now.sequence() == sequence {
                Ok(())
            } else {
                Err(in_use(&now))
            }
        };
        if found.sequence() < mmp::FSCK {
            stays(found.sequence())?;
        }
        // Another host may be starting at this moment. The one whose number stays has won.
        let own = u32::from_le_bytes(clock::random()) % mmp::FSCK;
        write(own)?;
        stays(own)?;
        write(mmp::FSCK)?;
        self.mmp_release = Some((offset, mmp_block(volume, mmp::CLEAN)));
        Ok(())
    }

    pub(super) fn release_mmp(&mut self, device: &dyn BlockIo) -> Result<(), Error> {
        let Some((offset, bytes)) = self.mmp_release.take() else {
            return Ok(());
        };
        device
            .write_at(offset, &bytes)
            .and_then(|()| device.flush())
            .map_err(Error::Write)
    }
}
