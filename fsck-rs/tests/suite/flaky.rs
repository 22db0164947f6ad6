//! A sector that has been read fails later in the same run, as with a loose cable.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rext3_device::BlockIo;
use rext3_lab::disk::{Disk, Request, SECTOR};
use rext3_lab::journal::Log;
use rext3_lab::reader::inventory;
use rext3_lab::repair;
use rext3_lab::sample::Format;

use crate::assert_clean;

/// Of the reads whose last sector has been read before, the one with this number makes that sector
/// fail, until it has been tried on its own.
struct Flaky<'a> {
    disk: &'a Disk,
    chosen: usize,
    rereads: AtomicUsize,
}

impl BlockIo for Flaky<'_> {
    fn size(&self) -> u64 {
        self.disk.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (last, mut state) = (offset + (buffer.len() - SECTOR) as u64, self.disk.state());
        let covers =
            |request: &Request| matches!(request, Request::Read(bytes) if bytes.contains(&last));
        if state.requests.iter().any(covers) && self.rereads.fetch_add(1, Relaxed) == self.chosen {
            state.bad_sectors.insert(last);
            state.heals_after = Some(1);
        }
        drop(state);
        self.disk.read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.disk.write_at(offset, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.disk.flush()
    }
}

#[test]
fn a_read_that_fails_the_second_time_never_puts_zeros_on_the_volume() {
    for format in [Format::Rext3, Format::Ext3] {
        let patient = format.patient();
        patient.set_pointer("/docs/notes", 1, patient.pointer("/media/song", 5));
        patient.edit_inode("/big", |inode| inode.set_links_count(9));
        let mut log = Log::start(&patient, 0, 0, 50);
        log.write(&[(
            patient.pointer("/media/song", 0),
            &vec![7; patient.geometry.block_size() as usize],
        )]);
        log.commit();
        let undisturbed = patient.disk.clone();
        repair(&undisturbed).unwrap();
        let expected = inventory(&undisturbed);
        for chosen in 0.. {
            let disk = patient.disk.clone();
            let flaky = Flaky {
                disk: &disk,
                chosen,
                rereads: 0.into(),
            };
            let first = repair(&flaky).map(|report| report.verdict);
            if flaky.rereads.into_inner() <= chosen {
                assert!(chosen > 10);
                break;
            }
            let healthy = disk.clone();
            repair(&healthy).unwrap();
            assert!(
                inventory(&healthy) == expected,
                "{format:?}, read {chosen}: {first:?}"
            );
            assert_clean(&healthy);
        }
    }
}

#[test]
fn a_view_tells_bad_sectors_from_zeros_and_from_what_the_journal_replaces() {
    let patient = Format::Rext3.patient();
    let [first, second] = [0, 1].map(|slot| patient.pointer("/media/song", slot));
    let mut log = Log::start(&patient, 0, 0, 9);
    log.write(&[(second, &[7; 4096])]);
    log.commit();
    let start = patient.geometry.byte_offset(first);
    patient
        .disk
        .state()
        .bad_sectors
        .extend([start + 512, start + 4096]);
    let mut expected = [patient.before().block(first).unwrap(), vec![7; 4096]].concat();
    expected[512..1024].fill(0);
    let look = |view: &ffsck::View, _: &ffsck::Report| {
        let mut bytes = vec![1; 8192];
        assert_eq!(view.salvage(start, &mut bytes).unwrap(), 512);
        assert!(bytes == expected);
        assert_eq!(view.salvage(start + 1000, &mut bytes[..100]).unwrap(), 24);
        assert!(rext3_device::BlockIo::read_at(view, start, &mut bytes).is_err());
    };
    ffsck::view(&patient.disk, ffsck::Check::Never, None, look).unwrap();
    assert!(!patient.disk.was_written());
}
