//! Files with no name, renames with flags, file handles, and mounts on top: overlayfs and idmapped.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use name_to_handle_at::{FileHandle, name_to_handle_at, open_by_handle_at};
use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags, linkat, renameat_with};
use rustix::io::Errno;

use crate::support::files::{assert_fails, list, stat};
use crate::support::guest::drop_caches;
use crate::support::programs::run;
use crate::support::volume::Volume;

cases![
    a_temporary_file_is_freed_unless_it_is_linked,
    an_exchange_swaps_a_file_and_a_directory,
    a_whiteout_takes_the_old_name,
    a_handle_finds_its_file_until_that_is_deleted,
    a_handle_of_a_deleted_directory_is_stale_and_no_damage,
    overlayfs_works_on_top,
    an_idmapped_mount_translates_owners_both_ways,
];

fn a_temporary_file_is_freed_unless_it_is_linked(volume: &mut Volume) {
    let free = volume.free();
    let [kept, dropped] = ["kept", "dropped"].map(|text| {
        let flags = OFlags::TMPFILE | OFlags::RDWR;
        let mut file = File::from(rustix::fs::open(&volume.root, flags, Mode::RUSR).unwrap());
        file.write_all(text.as_bytes()).unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        file
    });
    let source = format!("/proc/self/fd/{}", kept.as_raw_fd());
    linkat(
        CWD,
        source,
        CWD,
        volume.path("name"),
        AtFlags::SYMLINK_FOLLOW,
    )
    .unwrap();
    drop((kept, dropped));

    volume.cycle();
    assert_eq!(fs::read(volume.path("name")).unwrap(), b"kept");
    let blocks = u64::from(!volume.format.has_extents());
    assert_eq!(volume.free(), (free.0 - blocks, free.1 - 1));
}

fn an_exchange_swaps_a_file_and_a_directory(volume: &mut Volume) {
    let [a, b] = ["a/name", "b/name"].map(|name| volume.path(name));
    fs::create_dir_all(a.join("inside")).unwrap();
    fs::create_dir(volume.path("b")).unwrap();
    fs::write(&b, "file").unwrap();
    assert_fails(
        renameat_with(CWD, &a, CWD, &b, RenameFlags::NOREPLACE),
        Errno::EXIST,
    );
    renameat_with(CWD, &a, CWD, &b, RenameFlags::EXCHANGE).unwrap();

    volume.cycle();
    assert_eq!(fs::read(&a).unwrap(), b"file");
    assert_eq!(list(&b), ["inside"]);
    assert_eq!(["a", "b"].map(|dir| stat(volume.path(dir)).nlink()), [2, 3]);
}

fn a_whiteout_takes_the_old_name(volume: &mut Volume) {
    let [old, new] = ["old", "new"].map(|name| volume.path(name));
    fs::write(&old, "moved").unwrap();
    fs::write(&new, "replaced").unwrap();
    renameat_with(CWD, &old, CWD, &new, RenameFlags::WHITEOUT).unwrap();

    volume.cycle();
    assert_eq!(fs::read(&new).unwrap(), b"moved");
    assert!(stat(&old).file_type().is_char_device());
    assert_eq!(stat(&old).rdev(), 0);
}

fn a_handle_finds_its_file_until_that_is_deleted(volume: &mut Volume) {
    fs::create_dir_all(volume.path("a/b")).unwrap();
    fs::write(volume.path("a/b/file"), "text").unwrap();
    let root = volume.root.clone();
    let [dir, file] = ["a/b", "a/b/file"].map(|name| {
        name_to_handle_at(&File::open(&root).unwrap(), Path::new(name), 0)
            .unwrap()
            .0
    });
    let reopen = |handle: &FileHandle| {
        open_by_handle_at(&File::open(&root).unwrap(), handle, 0).map(File::from)
    };

    volume.cycle();
    let mut text = String::new();
    reopen(&file).unwrap().read_to_string(&mut text).unwrap();
    assert_eq!(text, "text");
    let link = |dir: File| fs::read_link(format!("/proc/self/fd/{}", dir.as_raw_fd())).unwrap();
    assert_eq!(link(reopen(&dir).unwrap()), volume.path("a/b"));

    // Its number goes to another file.
    let number = stat(volume.path("a/b/file")).ino();
    fs::remove_file(volume.path("a/b/file")).unwrap();
    drop_caches();
    assert_fails(reopen(&file), Errno::STALE);
    fs::write(volume.path("a/b/other"), "").unwrap();
    assert_eq!(stat(volume.path("a/b/other")).ino(), number);
    assert_fails(reopen(&file), Errno::STALE);
    // A made-up handle must not be taken for damage.
    for number in [0, 8, 1000, u32::MAX] {
        let handle = [number.to_ne_bytes(), [0; 4]].concat();
        assert_fails(
            reopen(&FileHandle {
                handle,
                ..file.clone()
            }),
            Errno::STALE,
        );
    }
    fs::write(volume.path("still-writable"), "").unwrap();
}

fn a_handle_of_a_deleted_directory_is_stale_and_no_damage(volume: &mut Volume) {
    fs::create_dir_all(volume.path("a/b")).unwrap();
    let root = File::open(&volume.root).unwrap();
    let (handle, _) = name_to_handle_at(&root, Path::new("a/b"), 0).unwrap();
    let held = File::open(volume.path("a/b")).unwrap();
    fs::remove_dir_all(volume.path("a")).unwrap();
    drop_caches();
    // It may be found while it is open, or not; but looking for its parent must find no damage.
    if let Err(error) = open_by_handle_at(&root, &handle, 0) {
        assert_fails(Err::<(), _>(error), Errno::STALE);
    }
    drop(held);
    assert_fails(open_by_handle_at(&root, &handle, 0), Errno::STALE);
    fs::write(volume.path("still-writable"), "").unwrap();
}

fn overlayfs_works_on_top(volume: &mut Volume) {
    let script = "cd $0; mkdir -p lower/dir upper work merged; echo a >lower/a; echo b >lower/b; echo c >lower/dir/c
        mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work,index=on,redirect_dir=on overlay merged
        echo more >>merged/a; mv merged/b merged/d; rm -r merged/dir; mkdir merged/dir
        grep -r . merged | sort; grep -o index=on /proc/mounts; umount merged";
    let output = run(&["sh", "-ec", script, volume.root_name()]);
    assert_eq!(output, "merged/a:a\nmerged/a:more\nmerged/d:b\nindex=on\n");
    assert_eq!(list(volume.path("lower")), ["a", "b", "dir"]);
    assert!(stat(volume.path("upper/b")).file_type().is_char_device());
}

/// Mounts its first argument at its second, with the ids of the user namespace on standard input.
/// The calls are open_tree, mount_setattr and move_mount, which this mount(8) cannot make.
const MOUNT_IDMAPPED: &str = r#"my ($from, $to, $none, $idmap) = (@ARGV, "", pack "Q4", 1 << 20, 0, 0, 0);
    my $tree = syscall 428, -100, $from, 1;
    syscall(442, $tree, $none, 0x1000, $idmap, 32) == 0 or die $!;
    syscall(429, $tree, $none, -100, $to, 4) == 0 or die $!"#;

fn an_idmapped_mount_translates_owners_both_ways(volume: &mut Volume) {
    let script = r#"cd $0; mkdir real view; chown 1000:1000 real
        unshare --map-user=1000 --map-group=1000 sleep 600 >/dev/null 2>&1 &
        until grep -q 1000 /proc/$!/gid_map; do sleep 0.1; done
        perl -e "$1" real view </proc/$!/ns/user; kill $!
        echo text >view/file; mkdir view/dir; ln -s file view/link; chmod 600 view/file
        chown 5 view/file 2>/dev/null || echo unmapped
        stat -c %u:%g view view/*; umount view"#;
    let output = run(&["sh", "-ec", script, volume.root_name(), MOUNT_IDMAPPED]);
    assert_eq!(output, format!("unmapped\n{}", "0:0\n".repeat(4)));
    volume.cycle();
    for name in ["file", "dir", "link"] {
        let stored = fs::symlink_metadata(volume.path("real").join(name)).unwrap();
        assert_eq!((stored.uid(), stored.gid()), (1000, 1000));
    }
}
