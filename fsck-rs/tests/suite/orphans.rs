//! Deletions and truncations that were cut off are finished, and are not faults.

use ffsck::{Mode, Options, Verdict};
use rext3_lab::patient::Patient;
use rext3_lab::programs::e2fsck_objection_to;
use rext3_lab::sample::{Builder, Format};
use rext3_volume::{inodes, orphans};

use crate::{assert_clean, changed, cure, kinds};

/// Two files are unlinked while open, one of which has attributes, and one is being cut to size.
pub(crate) fn with_orphans(format: Format) -> Patient {
    let patient = format.patient();
    let size = 13 * u64::from(patient.geometry.block_size()) + 10;
    Builder::edit(&patient.disk, 0, |builder| {
        for file in [
            builder.unlink("/media/song"),
            builder.open("/media/film"),
            builder.unlink("/docs/readme"),
        ] {
            orphans::push(&builder.store, file.number()).unwrap();
        }
        inodes::update(&builder.store, patient.number("/media/film"), |inode| {
            inode.set_i_size(size)
        })
        .unwrap();
    });
    // A copy has no record of the writes above.
    patient.clone()
}

#[test]
fn orphans_are_released_with_or_without_a_check() {
    for (format, force) in Format::ALL
        .into_iter()
        .flat_map(|format| [(format, true), (format, false)])
    {
        let (patient, mut options) = (with_orphans(format), Options::forced(Mode::Preen));
        assert_clean(&patient.disk);
        options.force = force;
        let report = ffsck::run(&patient.disk, &options, &mut ()).unwrap();
        let verdict = if force || format == Format::Ext2 {
            Verdict::Clean
        } else {
            Verdict::Skipped
        };
        assert_eq!(
            (report.verdict, report.statistics.orphans_released),
            (verdict, 3),
            "{format:?}"
        );

        assert_eq!(
            rext3_lab::check(&patient.disk)
                .unwrap()
                .statistics
                .orphans_released,
            0
        );
        assert_clean(&patient.disk);
        assert_eq!(
            changed(&patient, &patient.now().inventory()),
            ["/docs/readme", "/media/film", "/media/song"]
        );
        let blocks = patient
            .now()
            .blocks(&patient.now().inode(patient.number("/media/film")).unwrap())
            .unwrap();
        assert_eq!(
            blocks,
            patient
                .before()
                .blocks(&patient.inode("/media/film"))
                .unwrap()[..15]
        );
        assert!(
            patient.now().block(blocks[14].1).unwrap()[10..]
                .iter()
                .all(|byte| *byte == 0)
        );
        assert!(format == Format::Rext3 || e2fsck_objection_to(&patient.disk).is_none());
    }
}

#[test]
fn a_list_that_loops_or_leads_astray_harms_no_other_file() {
    for format in Format::ALL {
        for next in ["/docs/readme", "/"] {
            let patient = with_orphans(format);
            patient.edit_inode("/media/song", |inode| {
                inode.set_next_orphan(patient.number(next))
            });
            let (report, after) = cure(&patient);
            assert_eq!(kinds(&report)[0], "orphan-list-broken");
            assert_eq!(
                changed(&patient, &after),
                ["/docs/readme", "/media/film", "/media/song"]
            );
        }
    }
}
