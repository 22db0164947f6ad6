//! A volume with a bad-block list in inode 1.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use name_to_handle_at::{name_to_handle_at, open_by_handle_at};
use rustix::io::Errno;

use crate::support::MIB;
use crate::support::files::{assert_fails, open, read_direct};
use crate::support::programs::run;
use crate::support::volume::Volume;

cases![the_list_and_its_blocks_are_left_alone];

const SIZE: u64 = 16 * MIB;
const MARK: u8 = 0xbd;

fn the_list_and_its_blocks_are_left_alone(volume: &mut Volume) {
    let block_size = volume.format.block_size();
    // More than the inode's direct pointers hold.
    let bad: Vec<u64> = (0..20).map(|n| 12 * MIB / block_size + 3 * n).collect();
    let list: String = bad.iter().map(|block| format!("{block}\n")).collect();
    fs::write("/tmp/bad-blocks", &list).unwrap();
    volume.reformat(SIZE, &["-l", "/tmp/bad-blocks"]);
    volume.unmount();
    let (disk, marked) = (open(&volume.device), vec![MARK; block_size as usize]);
    for block in &bad {
        disk.write_all_at(&marked, block * block_size).unwrap();
    }
    disk.sync_all().unwrap();
    drop(disk);

    volume.mount();
    let root = File::open(&volume.root).unwrap();
    let (mut handle, _) = name_to_handle_at(&root, Path::new("lost+found"), 0).unwrap();
    handle.handle = [1u32, 0].map(u32::to_ne_bytes).concat();
    assert_fails(open_by_handle_at(&root, &handle, 0), Errno::STALE);
    drop(root);
    let filled = open(volume.path("file")).write_all(&vec![1; SIZE as usize]);
    assert_fails(filled, Errno::NOSPC);
    volume.sync();
    fs::remove_file(volume.path("file")).unwrap();
    volume.sync();
    run(&["fstrim", volume.root_name()]);
    volume.check();

    for block in &bad {
        let found = read_direct(Path::new(&volume.device), block * block_size, block_size);
        assert!(found == marked, "block {block} was written");
    }
    assert_eq!(run(&["dumpe2fs", "-b", &volume.device]), list);
}
