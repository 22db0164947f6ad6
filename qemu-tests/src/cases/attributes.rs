//! Modes, owners, times and leases.

use std::fs::{self, File, Metadata, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown, lchown, symlink};

use std::path::Path;

use std::time::{Duration, SystemTime};

use vm_memory::{Bytes, VolatileMemory};

use crate::support::files::{map, open, set_times, stat};
use crate::support::programs;
use crate::support::volume::Volume;

cases![
    modes_and_32_bit_owners_are_kept,
    new_files_take_their_creators_ids_or_a_setgid_directorys_group,
    times_keep_nanoseconds_from_1901_to_2446,
    times_out_of_range_are_clamped,
    a_file_can_be_leased,
    each_change_updates_the_times_that_posix_names,
];

const EARLIEST: i64 = -(1 << 31);
const LATEST: i64 = (1 << 31) - 1 + (3 << 32);

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn modified(stat: &Metadata) -> (i64, i64) {
    (stat.mtime(), stat.mtime_nsec())
}

fn changed(stat: &Metadata) -> (i64, i64) {
    (stat.ctime(), stat.ctime_nsec())
}

fn modes_and_32_bit_owners_are_kept(volume: &mut Volume) {
    let [file, dir, link] = ["file", "dir", "link"].map(|name| volume.path(name));
    fs::write(&file, "").unwrap();
    fs::create_dir(&dir).unwrap();
    symlink("file", &link).unwrap();
    chown(&file, Some(0x1234_5678), Some(0xfedc_ba98)).unwrap();
    chown(&dir, None, Some(65_536)).unwrap();
    lchown(&link, Some(70_000), None).unwrap();
    chmod(&file, 0o6751);
    chmod(&dir, 0o1007);

    volume.cycle();
    let summary = |path| (stat(path).mode(), stat(path).uid(), stat(path).gid());
    assert_eq!(summary(&file), (0o106_751, 0x1234_5678, 0xfedc_ba98));
    assert_eq!(summary(&dir), (0o041_007, 0, 65_536));
    assert_eq!(summary(&link), (0o120_777, 70_000, 0));
}

fn new_files_take_their_creators_ids_or_a_setgid_directorys_group(volume: &mut Volume) {
    let root = volume.root.clone();
    let as_user = |script| programs::as_user(&root, script);
    for (name, mode) in [("open", 0o777), ("setgid", 0o2777), ("closed", 0o755)] {
        fs::create_dir(root.join(name)).unwrap();
        chown(root.join(name), None, Some(77)).unwrap();
        chmod(&root.join(name), mode);
    }
    fs::write(root.join("setuid"), "").unwrap();
    chmod(&root.join("setuid"), 0o4777);
    assert!(as_user(
        "umask 027; : >open/file; : >setgid/file; mkdir setgid/dir; echo x >>setuid"
    ));
    assert!(!as_user(": >closed/file"));
    assert!(!as_user("chmod 777 closed"));

    volume.cycle();
    let summary = |name| {
        let stat = stat(root.join(name));
        (stat.mode() & 0o7777, stat.uid(), stat.gid())
    };
    assert_eq!(summary("open/file"), (0o640, 1000, 1000));
    assert_eq!(summary("setgid/file"), (0o640, 1000, 77));
    assert_eq!(summary("setgid/dir"), (0o2750, 1000, 77));
    assert_eq!(summary("setuid"), (0o777, 0, 0));
    assert_eq!(summary("closed"), (0o755, 0, 77));
}

fn times_keep_nanoseconds_from_1901_to_2446(volume: &mut Volume) {
    let seconds = [
        EARLIEST + 1,
        -1,
        0,
        (1 << 31) - 1,
        1 << 31,
        1 << 32,
        (1 << 33) + 5,
        LATEST - 1,
    ];
    let mut change_times = Vec::new();
    for second in seconds {
        let path = volume.path(second.to_string());
        fs::write(&path, "").unwrap();
        set_times(&path, (second, 1), (second, 999_999_999));
        change_times.push(changed(&stat(&path)));
    }

    volume.cycle();
    for (second, change_time) in seconds.into_iter().zip(change_times) {
        let stat = stat(volume.path(second.to_string()));
        assert_eq!((stat.atime(), stat.atime_nsec()), (second, 1));
        assert_eq!(modified(&stat), (second, 999_999_999));
        assert_eq!(changed(&stat), change_time);
    }
}

fn times_out_of_range_are_clamped(volume: &mut Volume) {
    let path = volume.path("file");
    fs::write(&path, "").unwrap();
    set_times(&path, (EARLIEST - 1000, 0), (LATEST + 1000, 0));
    for _ in ["from the cache", "from the disk"] {
        assert_eq!(
            (stat(&path).atime(), stat(&path).mtime()),
            (EARLIEST, LATEST)
        );
        volume.cycle();
    }
}

/// Runs `change`, and asserts that `path` gets a new change time, and a new modification time if
/// `modifies`.
#[track_caller]
fn assert_touches(path: &Path, modifies: bool, change: impl FnOnce()) {
    let before = stat(path);
    // The clock that stamps files moves in ticks.
    std::thread::sleep(Duration::from_millis(30));
    change();
    let after = stat(path);
    assert!(
        changed(&after) > changed(&before),
        "the change time stood still"
    );
    assert_eq!(
        modified(&after) > modified(&before),
        modifies,
        "the modification time"
    );
}

fn each_change_updates_the_times_that_posix_names(volume: &mut Volume) {
    let (dir, other, file) = (
        volume.path("dir"),
        volume.path("other"),
        volume.path("dir/file"),
    );
    fs::create_dir(&dir).unwrap();
    fs::create_dir(&other).unwrap();
    assert_touches(&dir, true, || fs::write(&file, "text").unwrap());
    let age = SystemTime::now()
        .duration_since(stat(&file).modified().unwrap())
        .unwrap();
    assert!(age < Duration::from_secs(60));

    assert_touches(&file, true, || open(&file).write_all_at(b"T", 0).unwrap());
    assert_touches(&file, true, || open(&file).set_len(2).unwrap());
    assert_touches(&file, true, || {
        map(&open(&file), 2)
            .as_volatile_slice()
            .write_slice(b"m", 0)
            .unwrap()
    });
    assert_touches(&file, false, || chmod(&file, 0o600));
    assert_touches(&file, false, || {
        fs::hard_link(&file, dir.join("a")).unwrap()
    });
    assert_touches(&file, false, || {
        fs::rename(dir.join("a"), dir.join("b")).unwrap()
    });
    assert_touches(&dir, true, || {
        fs::rename(dir.join("b"), other.join("c")).unwrap()
    });
    assert_touches(&dir, true, || {
        fs::rename(other.join("c"), dir.join("d")).unwrap()
    });
    assert_touches(&file, false, || fs::remove_file(dir.join("d")).unwrap());
    assert_touches(&dir, true, || symlink("target", dir.join("e")).unwrap());
    assert_touches(&dir, true, || fs::remove_file(dir.join("e")).unwrap());
    assert_touches(&dir, true, || fs::create_dir(dir.join("f")).unwrap());
    assert_touches(&dir, true, || fs::remove_dir(dir.join("f")).unwrap());

    // Under relatime, a read updates an access time that is older than the last change.
    set_times(&file, (1, 0), (2, 0));
    File::open(&file)
        .unwrap()
        .read_exact_at(&mut [0], 0)
        .unwrap();
    assert!(stat(&file).atime() > 2);

    let times = |path| {
        (
            stat(path).accessed().unwrap(),
            modified(&stat(path)),
            changed(&stat(path)),
        )
    };
    let before = [&dir, &other, &file].map(times);
    volume.cycle();
    assert_eq!([&dir, &other, &file].map(times), before);
}

/// Samba and the NFS server take leases, and newer kernels give none unless the driver says so.
fn a_file_can_be_leased(volume: &mut Volume) {
    let path = volume.path("file");
    fs::write(&path, "").unwrap();
    let script = r#"use Fcntl; my ($set_lease, $get_lease) = (1024, 1025);
        open my $file, "<", $ARGV[0] or die $!;
        fcntl $file, $set_lease, F_RDLCK or die $!;
        fcntl($file, $get_lease, 0) == F_RDLCK or die "no lease""#;
    programs::run(&["perl", "-e", script, path.to_str().unwrap()]);
}
