//! ext4's encrypted and case-folded directories.

use ffsck::{Mode, Options};
use rext3_lab::disk::Disk;
use rext3_lab::listing::Volume;
use rext3_lab::programs::{debugfs, e2fsck_objection_to, mke2fs, run_on};
use rext3_lab::{assert_clean, repair, transcript};

use crate::kinds;

/// The shortest name that encryption makes has 16 bytes.
const FILE: &str = "secret/0123456789abcdef";
const ENCRYPTED_EXTENTS: u32 = 0x8_0800;

/// debugfs's commands to give `path` a context of `version` and `len` bytes, whose key is all `key`.
fn encrypt(path: &str, version: u8, len: usize, key: char) -> String {
    let nonce: String = path
        .chars()
        .filter(char::is_ascii_alphanumeric)
        .cycle()
        .take(16)
        .collect();
    let policy = format!(
        "{}\x01\x04\x01{}",
        char::from(version),
        String::from(key).repeat(len - 20)
    );
    format!("ea_set {path} c {policy}{nonce}\nsif {path} flags {ENCRYPTED_EXTENTS}\n")
}

/// A volume with an encrypted directory that holds a pipe and [`FILE`], which then meets `script`.
fn volume(inode_size: &str, script: &str) -> Disk {
    let disk = mke2fs(
        8,
        &[
            "-t",
            "ext4",
            "-b",
            "1024",
            "-I",
            inode_size,
            "-O",
            "encrypt,^metadata_csum",
        ],
    );
    let start = "mkdir secret\ncd secret\nwrite /dev/null 0123456789abcdef\nmknod fedcba9876543210 p\ncd /\n";
    let disk = debugfs(
        &disk,
        &[start, &encrypt("secret", 2, 40, 'k'), script].concat(),
    );
    // debugfs does not know the code of a context's prefix.
    for block in (0..8 << 20)
        .step_by(1024)
        .filter(|block| disk.peek(*block, 4) == [0, 0, 2, 0xea])
    {
        disk.poke(block + 33, &[9]);
    }
    disk
}

#[test]
fn files_with_their_directorys_policy_are_sound_wherever_the_context_lies() {
    for inode_size in ["128", "256"] {
        let disk = volume(inode_size, &encrypt(FILE, 2, 40, 'k'));
        assert_eq!(e2fsck_objection_to(&disk), None);
        assert_clean(&disk);
    }
}

#[test]
fn a_file_with_another_policy_or_none_moves_to_lost_found_but_not_unasked() {
    let scripts = [
        String::new(),
        encrypt(FILE, 2, 40, 'x'),
        encrypt(FILE, 1, 28, 'k'),
        encrypt(FILE, 2, 36, 'k'),
    ];
    for (inode_size, script) in scripts
        .iter()
        .flat_map(|script| [("128", script), ("256", script)])
    {
        let disk = volume(inode_size, script);
        let number = Volume::open(&disk)
            .unwrap()
            .look_up(&format!("/{FILE}"))
            .unwrap();
        assert!(e2fsck_objection_to(&disk).is_some(), "{script:?}");
        let preened = ffsck::run(&disk, &Options::forced(Mode::Preen), &mut ()).unwrap();
        assert_eq!(preened.exit_code() & 4, 4, "{}", transcript(&preened));

        let report = repair(&disk).unwrap();
        assert!(
            kinds(&report).ends_with(&["dangling-entry", "unattached"]),
            "{}",
            transcript(&report)
        );
        let found = Volume::open(&disk)
            .unwrap()
            .look_up(&format!("/lost+found/#{number}"));
        assert_eq!((found, e2fsck_objection_to(&disk)), (Some(number), None));
    }
}

#[test]
fn an_encrypted_lost_found_gives_way_to_a_plain_one() {
    let disk = volume(
        "256",
        &(encrypt(FILE, 2, 40, 'k') + &encrypt("lost+found", 2, 40, 'k')),
    );
    let report = repair(&disk).unwrap();
    assert!(
        kinds(&report).contains(&"lost-found-missing"),
        "{}",
        transcript(&report)
    );
    let old = Volume::open(&disk).unwrap().look_up("/lost+found/#11");
    assert_eq!((old, e2fsck_objection_to(&disk)), (Some(11), None));
}

#[test]
fn check_encoding_renames_a_folded_name_that_is_not_utf_8() {
    let disk = mke2fs(
        8,
        &["-t", "ext4", "-b", "1024", "-O", "casefold,^metadata_csum"],
    );
    let disk = debugfs(
        &disk,
        "mkdir folded\nsif folded flags 0x40080000\ncd folded\nwrite /dev/null badXname\n",
    );
    let block = Volume::open(&disk).unwrap().first_block("/folded").unwrap();
    disk.poke(block * 1024 + 24 + 8 + 3, &[0xff]);
    assert_clean(&disk);
    let (finished, disk) = run_on(
        env!("CARGO_BIN_EXE_ffsck"),
        &["-fy", "-E", "check_encoding"],
        &disk,
    );
    assert_eq!(finished.status, 1, "{}", finished.output);
    assert!(
        Volume::open(&disk)
            .unwrap()
            .look_up("/folded/bad_name")
            .is_some()
    );
}

/// A volume whose `casefold` directory has a pipe with each of `names`, and no index.
fn folded(names: impl IntoIterator<Item = String>) -> Disk {
    let disk = mke2fs(
        32,
        &["-t", "ext4", "-b", "4096", "-N", "8192", "-O", "casefold"],
    );
    let pipes: String = names
        .into_iter()
        .map(|name| format!("mknod {name} p\n"))
        .collect();
    debugfs(
        &disk,
        &format!("mkdir folded\ncd folded\n{pipes}sif . flags 0x40080000\n"),
    )
}

#[test]
fn ffsck_and_e2fsck_accept_each_others_index_of_names_in_every_script() {
    // Beyond these there are only ideographs that stand for themselves, and private characters.
    let planes = ('\u{80}'..'\u{20000}')
        .chain('\u{2f800}'..'\u{30000}')
        .chain('\u{e0000}'..'\u{e1100}');
    // The marks on either side of each character show its combining class.
    let characters: Vec<char> = planes.collect();
    let name = |(index, some): (usize, &[char])| {
        let marked = some.iter().map(|character| format!("{character}\u{323}"));
        format!("N{index}-\u{301}{}", marked.collect::<String>())
    };
    let plain = folded(characters.chunks(40).enumerate().map(name));
    let is_indexed = |disk: &Disk| {
        let block = Volume::open(disk).unwrap().first_block("/folded").unwrap();
        disk.peek(block * 4096 + 16, 2) == (4096u16 - 12).to_le_bytes()
    };
    assert!(!is_indexed(&plain));

    let (_, theirs) = run_on("e2fsck", &["-fyD"], &plain);
    assert!(is_indexed(&theirs));
    assert_clean(&theirs);
    let (finished, ours) = run_on(env!("CARGO_BIN_EXE_ffsck"), &["-fyD"], &plain);
    assert_eq!(
        (finished.status, is_indexed(&ours)),
        (0, true),
        "{}",
        finished.output
    );
    assert_eq!(e2fsck_objection_to(&ours), None);
}

#[test]
fn of_two_names_that_fold_alike_one_gets_a_name_that_folds_like_no_other() {
    let disk = folded(["Straße", "STRASSE", "strasse~1"].map(String::from));
    let report = repair(&disk).unwrap();
    assert_eq!(
        kinds(&report),
        ["duplicate-name"],
        "{}",
        transcript(&report)
    );
    let volume = Volume::open(&disk).unwrap();
    let found = ["Straße", "STRASSE~2", "strasse~1"]
        .map(|name| volume.look_up(&format!("/folded/{}", name.as_bytes().escape_ascii())));
    assert_eq!(found, [Some(13), Some(14), Some(15)]);
}
