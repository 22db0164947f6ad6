//! Extended attributes and POSIX ACLs.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use rustix::fs::{FileType, XattrFlags, lgetxattr, lremovexattr, lsetxattr};
use rustix::io::Errno;

use crate::support::files::{acl, assert_fails, make_node, read_at, set_xattr, stat, xattrs};
use crate::support::pattern;
use crate::support::programs::{as_user, run};
use crate::support::volume::Volume;

cases![
    attributes_follow_the_model,
    an_attribute_goes_in_the_inode_if_it_fits_and_else_in_a_block,
    fiemap_says_where_attributes_are,
    bad_requests_fail_as_on_ext3,
    every_type_of_file_takes_attributes,
    an_acl_grants_access_and_follows_chmod,
    new_files_inherit_a_default_acl,
];

const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";

fn attributes_follow_the_model(volume: &mut Volume) {
    let (path, free) = (volume.path("file"), volume.free());
    fs::write(&path, "").unwrap();
    let mut expected = BTreeMap::new();
    let mut refused = 0;
    for round in 1..=400 {
        let prefix = fastrand::choice(["user", "trusted", "security"]).unwrap();
        let name = format!("{prefix}.{}", "n".repeat(1 << fastrand::u8(..4)));
        let len = fastrand::u64(..[8, 60, volume.format.block_size() / 2][fastrand::usize(..3)]);
        let value = pattern::bytes(round, 0, len);
        if fastrand::u8(..3) == 0 {
            assert_eq!(
                lremovexattr(&path, &name),
                expected.remove(&name).map(drop).ok_or(Errno::NODATA)
            );
        } else {
            match lsetxattr(&path, &name, &value, XattrFlags::empty()) {
                Ok(()) => drop(expected.insert(name, value)),
                failure => {
                    assert_fails(failure, Errno::NOSPC);
                    refused += 1;
                }
            }
        }
        assert_eq!(xattrs(&path), expected, "round {round}");
        if round % 200 == 0 {
            volume.cycle();
        }
    }
    assert!(refused < 100, "{refused} were refused");
    fs::remove_file(&path).unwrap();
    assert_eq!(volume.free(), free);
}

fn an_attribute_goes_in_the_inode_if_it_fits_and_else_in_a_block(volume: &mut Volume) {
    let path = volume.path("file");
    fs::write(&path, "").unwrap();
    let blocks_with = |len| {
        set_xattr(&path, "user.name", &vec![7; len]);
        stat(&path).blocks() * 512 / volume.format.block_size()
    };
    // Of 96 spare bytes, the magic number, the entry with its name, and the end mark take 28.
    assert_eq!([68, 69, 68].map(blocks_with), [0, 1, 0]);
}

fn fiemap_says_where_attributes_are(volume: &mut Volume) {
    let path = volume.path("file");
    fs::write(&path, "").unwrap();
    // The first sector of each extent.
    let extents = || -> Vec<u64> {
        let listing = run(&["xfs_io", "-c", "fiemap -a", path.to_str().unwrap()]);
        let sectors = listing.lines().filter_map(|line| line.split("]: ").nth(1));
        sectors
            .filter_map(|range| range.split("..").next()?.parse().ok())
            .collect()
    };
    assert_eq!(extents().len(), 0);
    let values = [pattern::bytes(1, 0, 20), pattern::bytes(2, 0, 600)];
    set_xattr(&path, "user.small", &values[0]);
    assert_eq!(extents().len(), 1);
    set_xattr(&path, "user.large", &values[1]);

    volume.cycle();
    let (sectors, disk) = (extents(), fs::File::open(&volume.device).unwrap());
    assert_eq!(sectors.len(), 2);
    for ((sector, len), value) in sectors
        .into_iter()
        .zip([512, volume.format.block_size()])
        .zip(values)
    {
        let bytes = read_at(&disk, sector * 512, len);
        assert!(
            bytes.windows(value.len()).any(|found| found == value),
            "sector {sector}"
        );
    }
}

fn bad_requests_fail_as_on_ext3(volume: &mut Volume) {
    let path = volume.path("file");
    fs::write(&path, "").unwrap();
    set_xattr(&path, "user.name", b"value");
    let set = |name: &str, len, flags| lsetxattr(&path, name, &vec![1; len], flags);
    assert_fails(set("user.name", 1, XattrFlags::CREATE), Errno::EXIST);
    assert_fails(set("user.other", 1, XattrFlags::REPLACE), Errno::NODATA);
    assert_fails(set("user.name", 4096, XattrFlags::empty()), Errno::NOSPC);
    assert_fails(
        set("unknown.name", 1, XattrFlags::empty()),
        Errno::OPNOTSUPP,
    );
    assert_fails(lgetxattr(&path, "user.name", &mut [0; 4]), Errno::RANGE);
    assert_eq!(rustix::fs::lgetxattr_query(&path, "user.name"), Ok(5));
    assert_eq!(
        xattrs(&path),
        [("user.name".into(), b"value".into())].into()
    );
}

fn every_type_of_file_takes_attributes(volume: &mut Volume) {
    let paths = ["dir", "short", "long", "device"].map(|name| volume.path(name));
    let (free, long) = (volume.free(), "long".repeat(50));
    fs::create_dir(&paths[0]).unwrap();
    symlink("target", &paths[1]).unwrap();
    symlink(&long, &paths[2]).unwrap();
    make_node(&paths[3], FileType::CharacterDevice, 0x103);
    paths
        .iter()
        .for_each(|path| set_xattr(path, "trusted.name", &[9; 300]));

    volume.cycle();
    for path in &paths {
        assert_eq!(xattrs(path), [("trusted.name".into(), vec![9; 300])].into());
    }
    assert_eq!(fs::read_link(&paths[1]).unwrap().to_str(), Some("target"));
    assert_eq!(fs::read_link(&paths[2]).unwrap().to_str(), Some(&*long));
    assert_eq!(stat(&paths[3]).rdev(), 0x103);
    fs::remove_dir(&paths[0]).unwrap();
    paths[1..]
        .iter()
        .for_each(|path| fs::remove_file(path).unwrap());
    assert_eq!(volume.free(), free);
}

fn an_acl_grants_access_and_follows_chmod(volume: &mut Volume) {
    let path = volume.path("file");
    fs::write(&path, "secret").unwrap();
    fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
    assert!(!as_user(&volume.root, "cat file"));
    set_xattr(&path, ACCESS, &acl(0o640, 4));

    volume.cycle();
    assert_eq!(stat(&path).mode(), 0o100_640);
    assert_eq!(xattrs(&path)[ACCESS], acl(0o640, 4));
    assert!(as_user(&volume.root, "cat file") && !as_user(&volume.root, ": >>file"));
    fs::set_permissions(&path, Permissions::from_mode(0o700)).unwrap();

    volume.cycle();
    assert_eq!(xattrs(&path)[ACCESS], acl(0o700, 4));
    assert!(!as_user(&volume.root, "cat file"));
}

fn new_files_inherit_a_default_acl(volume: &mut Volume) {
    let [dir, file, subdirectory] = ["dir", "dir/file", "dir/sub"].map(|name| volume.path(name));
    fs::create_dir(&dir).unwrap();
    set_xattr(&dir, DEFAULT, &acl(0o770, 7));
    fs::write(&file, "").unwrap();
    fs::create_dir(&subdirectory).unwrap();

    volume.cycle();
    // The ACL takes the place of the umask.
    assert_eq!(stat(&file).mode(), 0o100_660);
    assert_eq!(xattrs(&file), [(ACCESS.into(), acl(0o660, 7))].into());
    assert_eq!(
        xattrs(&subdirectory),
        [ACCESS, DEFAULT]
            .map(|name| (name.into(), acl(0o770, 7)))
            .into()
    );
    assert!(as_user(&volume.root, ": >>dir/file; : >dir/sub/new"));
}
