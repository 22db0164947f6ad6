//! Files and directories that lie in their inodes.

use rext3_format::xattr::Name;
use rext3_format::{dir, FileBlock, InodeNr};
use rext3_volume::{credits, Error, File, Style};

use crate::support::{Disk, Fs};

#[test]
fn a_file_of_up_to_128_bytes_takes_no_block() {
    for disk in Disk::with_features() {
        let mut fs = Fs::mount(&disk);
        assert_eq!(File::most_inline(&fs.geometry()), 128);
        let (file, free) = (fs.touch(InodeNr::ROOT, "file"), fs.free_blocks());
        for len in [1, 60, 61, 128, 59] {
            assert!(fs.store_inline(file, &vec![len as u8; len]));
            fs.check();
        }
        assert!(!fs.store_inline(file, &[1; 129]));
        assert_eq!(fs.free_blocks(), free);
        fs.write(file, 1, 1).unwrap();
        assert!(!fs.store_inline(file, &[1]));
        fs.check();
    }
}

#[test]
fn attributes_share_the_inode_with_the_contents_and_do_not_show_them() {
    for disk in Disk::with_features() {
        let mut fs = Fs::mount(&disk);
        let file = fs.touch(InodeNr::ROOT, "file");
        let name = Name {
            index: 1,
            suffix: b"name",
        };
        assert!(fs.store_inline(file, &[7; 70]));
        fs.call(file, credits::SET_XATTR, |file, txn| {
            file.set_xattr(txn, name, Some(&[9; 20]))
        })
        .unwrap();
        assert!(fs.store_inline(file, &[8; 88]) && !fs.store_inline(file, &[8; 89]));
        let mut listed = Vec::new();
        fs.call(file, credits::NOTHING, |file, txn| {
            file.list_xattrs(txn, |name, value| listed.push((name.index, value.to_vec())))
        })
        .unwrap();
        assert_eq!(listed, [(1, vec![9; 20])]);
        fs.check();
    }
}

fn offsets(fs: &mut Fs, directory: InodeNr) -> Vec<(usize, Vec<u8>)> {
    let listed = fs.call(directory, credits::NOTHING, |file, txn| {
        let mut buffer = [0; 4096];
        let entries = dir::dirents(file.read_dirents(txn, FileBlock(0), &mut buffer)?).flatten();
        Ok(entries
            .map(|entry| (entry.offset, entry.name.to_vec()))
            .collect())
    });
    listed.unwrap()
}

#[test]
fn a_directory_moves_out_at_its_tenth_short_name_and_no_entry_moves() {
    for disk in Disk::with_features() {
        let mut fs = Fs::mount(&disk);
        let directory = fs.mkdir(InodeNr::ROOT, "directory").unwrap();
        (0..9).for_each(|name| _ = fs.touch(directory, &name.to_string()));
        assert_eq!(fs.file(directory).style(), Style::Inline);
        fs.check();
        let before = offsets(&mut fs, directory);
        fs.touch(directory, "9");
        assert_eq!(fs.file(directory).style(), Style::Indirect);
        assert_eq!(offsets(&mut fs, directory)[..11], before);
        fs.check();
    }
}

#[test]
fn what_cannot_move_out_on_a_full_volume_stays_whole() {
    for disk in Disk::with_features() {
        let mut fs = Fs::mount(&disk);
        let directory = fs.mkdir(InodeNr::ROOT, "directory").unwrap();
        let [tiny, large] = ["tiny", "large"].map(|name| fs.touch(directory, name));
        assert!(fs.store_inline(tiny, b"tiny"));
        assert_eq!(fs.write(large, 0, 1 << 20), Err(Error::NoSpace));
        assert_eq!(fs.write(tiny, 0, 1), Err(Error::NoSpace));
        assert_eq!(fs.link(directory, &[b'n'; 100], tiny), Err(Error::NoSpace));
        fs.check();
    }
}
