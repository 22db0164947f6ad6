//! Unloading the module. xtask boots the guest for these cases with kmemleak on.

use std::fs;
use std::time::Duration;

use rustix::io::Errno;
use rustix::mount::MountFlags;

use super::model::{ModelledFile, exercise_namespace, model_folder};
use crate::support::files::{assert_fails, open};
use crate::support::programs::run;
use crate::support::volume::Volume;
use crate::support::{KIB, guest};

cases![rmmod_leaves_nothing_behind_and_the_module_loads_again];

const KMEMLEAK: &str = "/sys/kernel/debug/kmemleak";

/// Objects that the driver holds by reference. kmemleak misses these when they stay on a list.
const BORROWED_CACHES: [&str; 5] = [
    "buffer_head",
    "jbd2_journal_head",
    "jbd2_journal_handle",
    "jbd2_transaction_s",
    "jbd2_revoke_record_s",
];

fn objects_in_use(cache: &str) -> u64 {
    let caches = fs::read_to_string("/proc/slabinfo").unwrap();
    let mut lines = caches
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>());
    lines.find(|fields| fields[0] == cache).expect(cache)[1]
        .parse()
        .unwrap()
}

fn rmmod_leaves_nothing_behind_and_the_module_loads_again(volume: &mut Volume) {
    guest::require("CONFIG_DEBUG_KMEMLEAK");
    let mut file = ModelledFile::new(volume.path("file"), &[48 * KIB, 4200 * KIB]);
    file.exercise(150);
    exercise_namespace(&volume.root, &model_folder("leaks"), 500);
    let orphan = open(volume.path("orphan"));
    fs::remove_file(volume.path("orphan")).unwrap();
    drop(orphan);
    volume.cycle();
    file.exercise(50);
    volume.unmount();
    // A mount that fails has its own path to clean up.
    let blank = Volume::on_disk(1, volume.format).try_mount("rext3", MountFlags::empty());
    assert_fails(blank, Errno::INVAL);

    run(&["rmmod", "rext3"]);
    for listing in ["/proc/filesystems", "/proc/slabinfo"] {
        assert!(
            !fs::read_to_string(listing).unwrap().contains("rext3"),
            "{listing} still has rext3"
        );
    }
    guest::drop_caches();
    // kmemleak reports only what is five seconds old, and unchanged since an earlier scan.
    for _ in 0..2 {
        std::thread::sleep(Duration::from_secs(3));
        fs::write(KMEMLEAK, "scan").expect("the guest must be booted with kmemleak=on");
    }
    let leaks = fs::read_to_string(KMEMLEAK).unwrap();
    assert!(leaks.is_empty(), "{leaks}");
    for cache in BORROWED_CACHES {
        assert_eq!(objects_in_use(cache), 0, "{cache}");
    }

    run(&["insmod", &std::env::var("REXT3_MODULE").unwrap()]);
    volume.mount();
    file.verify();
}
