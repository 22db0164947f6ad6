//! What `rext3 grow` and `rext3 tune` change, as the driver sees it.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::io::Errno;

use crate::support::files::{assert_fails, assert_pattern, open, stat, write_pattern};
use crate::support::info::Info;
use crate::support::programs::{attempt, run};
use crate::support::volume::{FEATURES, Volume};
use crate::support::{KIB, MIB, pattern};

cases![
    a_grown_volume_keeps_its_files_and_fills_to_its_new_end,
    tuning_takes_effect_at_the_next_mount,
    old_files_keep_their_maps_when_features_are_turned_on,
    a_mounted_volume_is_neither_grown_nor_tuned,
];

fn a_grown_volume_keeps_its_files_and_fills_to_its_new_end(volume: &mut Volume) {
    const LEN: u64 = 700 * KIB;
    // Zones of 16 MiB, the last of them short.
    volume.reformat(22 * MIB, &["-m", "0", "-g", "1024", "-G", "4"]);
    let (mut count, mut zones) = (0, 0);
    for size in [30, 60] {
        write_pattern(volume.path(format!("before-{size}")), size, LEN);
        volume.unmount();
        run(&["rext3", "grow", &volume.device, &format!("{size}M")]);
        assert!(Info::of(volume).zones > zones);
        zones = Info::of(volume).zones;
        volume.mount();
    }
    let failure = loop {
        match fs::write(
            volume.path(count.to_string()),
            pattern::bytes(count, 0, LEN),
        ) {
            Ok(()) => count += 1,
            failure => break failure,
        }
    };
    assert_fails(failure, Errno::NOSPC);
    assert!(
        count * LEN > 45 * MIB && volume.free().0 < 2,
        "{count} files fit"
    );

    volume.cycle();
    (0..count).for_each(|key| assert_pattern(volume.path(key.to_string()), key, LEN));
    for size in [30, 60] {
        assert_pattern(volume.path(format!("before-{size}")), size, LEN);
    }
}

fn tuning_takes_effect_at_the_next_mount(volume: &mut Volume) {
    volume.unmount();
    run(&[
        "rext3",
        "tune",
        &volume.device,
        "-e",
        "continue",
        "-m",
        "25",
        "-L",
        "tuned",
    ]);
    volume.mount();
    let shown = run(&["findmnt", "-no", "FS-OPTIONS", volume.root_name()]);
    assert!(shown.contains("errors=continue"), "{shown}");
    assert_eq!(
        run(&["xfs_io", "-c", "label", volume.root_name()]),
        "label = \"tuned\"\n"
    );
    let statfs = volume.statfs();
    assert_eq!(
        (statfs.f_bfree - statfs.f_bavail) * 4 * KIB,
        super::VOLUME_SIZE / 4
    );
}

fn a_mounted_volume_is_neither_grown_nor_tuned(volume: &mut Volume) {
    let device = volume.device.as_str();
    for words in [
        &["rext3", "grow", device][..],
        &["rext3", "tune", device, "-L", "new"],
    ] {
        let outcome = attempt(words);
        assert!(
            outcome.status != 0 && outcome.transcript.contains("mounted"),
            "{}",
            outcome.transcript
        );
    }
}

fn old_files_keep_their_maps_when_features_are_turned_on(volume: &mut Volume) {
    let [old, empty, new] = ["old", "empty", "new"].map(|name| volume.path(name));
    write_pattern(&old, 1, MIB);
    fs::write(&empty, "").unwrap();
    volume.unmount();
    run(&["rext3", "tune", "-O", FEATURES, &volume.device]);
    volume.mount();
    for (path, len) in [(&old, 2 * MIB), (&empty, 10), (&new, MIB)] {
        write_pattern(path, 1, len);
    }
    volume.cycle();
    for (path, len, blocks) in [(&old, 2 * MIB, 513), (&empty, 10, 1), (&new, MIB, 256)] {
        assert_pattern(path, 1, len);
        assert_eq!(stat(path).blocks(), blocks * 8);
    }
    assert_fails(open(&old).set_len(1 << 43), Errno::FBIG);
    assert_fails(open(&old).write_at(b"x", 1 << 43), Errno::FBIG);
    open(&new).set_len(1 << 43).unwrap();
}
