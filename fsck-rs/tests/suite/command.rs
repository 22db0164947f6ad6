//! The command: its flags, its output and its exit status.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use rext3_device::undo::{UndoError, undo};
use rext3_device::{Access, Caching, Device};
use rext3_lab::disk::Disk;
use rext3_lab::patient::Patient;
use rext3_lab::programs::{Finished, run};
use rext3_lab::sample::Format;
use serde_json::Value;
use tempfile::TempDir;

const FFSCK: &str = env!("CARGO_BIN_EXE_ffsck");

fn image(patient: &Patient) -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = folder.path().join("image");
    patient.disk.save(&path);
    (folder, path)
}

fn damaged() -> Patient {
    let patient = Format::Rext3.patient();
    patient.edit_entry("/docs/report", |entry| entry.set_name(b"\x1b\"\\/\xff\n"));
    patient.edit_inode("/docs/notes", |inode| inode.set_links_count(7));
    patient
}

#[track_caller]
fn expect(status: i32, flags: &[&str], image: &Path) -> String {
    let Finished {
        status: actual,
        output,
    } = run(FFSCK, flags, image);
    assert_eq!(actual, status, "{output}");
    output
}

#[test]
fn exit_statuses_follow_fsck() {
    let (folder, image) = image(&damaged());
    assert!(expect(0, &["-p"], &image).contains("not checked"));
    expect(4, &["-fn"], &image);
    expect(4, &["-f", "-a"], &image);
    expect(1, &["-y"], &image);
    let output = expect(0, &["-fnvtt", "--scan", "tree"], &image);
    assert!(
        output.contains("rext3, blocks of 4096 bytes") && output.contains("MiB of memory"),
        "{output}"
    );
    assert!(expect(8, &["-f"], &image).contains("no terminal"));
    assert!(expect(8, &["-n"], &folder.path().join("absent")).contains("No such file"));
    for flags in [
        &["-ny"][..],
        &["-p", "-y"],
        &["-B", "1000"],
        &["--nonsense"],
        &["-n", "-z", "file"],
        &["-n", "-C", "99"],
        &["-n", "--memory-limit", "64"],
        &["-n", "--memory-limit", "much"],
        &["-n", "--scratch-dir", "."],
    ] {
        expect(16, flags, &image);
    }
    expect(0, &["--help"], &image);
}

#[test]
fn names_from_the_volume_are_escaped_in_text_and_in_json() {
    let (_folder, image) = image(&damaged());
    let escaped = r#"/docs/\x1b"\\/\xff\x0a"#;
    assert!(expect(4, &["-fn"], &image).starts_with(escaped));
    let json: Value = serde_json::from_str(&expect(1, &["-fy", "--json"], &image)).unwrap();
    assert_eq!(
        (&json["schema"], &json["exit_code"], &json["verdict"]),
        (&1.into(), &1.into(), &"repaired".into())
    );
    let finding = &json["findings"][0];
    assert_eq!(
        [&finding["kind"], &finding["path"], &finding["outcome"]],
        ["bad-name", escaped, "repaired"]
    );

    let manual = include_str!("../../../docs/ffsck.md");
    for key in [&json, finding, &json["volume"], &json["statistics"]]
        .into_iter()
        .flat_map(|object| object.as_object().unwrap().keys())
    {
        assert!(
            manual.contains(&format!("`{key}`")),
            "{key} is not in the manual"
        );
    }
}

#[test]
fn a_failure_is_json_too() {
    let output = Command::new(FFSCK)
        .args(["-n", "--json", env!("CARGO_TARGET_TMPDIR")])
        .output()
        .unwrap();
    let json: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(
        json["exit_code"] == 8
            && json["error"]
                .as_str()
                .unwrap()
                .contains("neither a block device nor an image")
    );
}

#[test]
fn a_named_backup_is_used() {
    let patient = Format::Ext3.patient();
    patient.disk.poke(0, &[&b"XFSB"[..], &[0; 2044]].concat());
    let (_folder, image) = image(&patient);
    expect(8, &["-y"], &image);
    assert!(
        expect(8, &["-y", "-b", "1026"], &image).contains("no usable superblock at block 1026")
    );
    expect(8, &["-y", "-b", "1025", "-B", "4096"], &image);
    expect(1, &["-y", "-b", "1025", "-B", "1024"], &image);
    assert_eq!(
        rext3_lab::reader::inventory(&Disk::load(&image)),
        *patient.files
    );
}

#[test]
fn a_busy_image_is_refused() {
    let (_folder, image) = image(&damaged());
    let _holder = Device::open(&image, Access::ReadOnly, Caching::Buffered).unwrap();
    assert!(expect(8, &["-fy"], &image).contains("busy"));
}

#[test]
fn the_fallback_from_direct_io_is_reported_under_verbose() {
    let (_folder, image) = image(&Format::Rext3.patient());
    std::fs::File::options()
        .append(true)
        .open(&image)
        .unwrap()
        .write_all(b"odd")
        .unwrap();
    assert!(expect(0, &["-fnv"], &image).contains("not with O_DIRECT"));
    assert!(!expect(0, &["-fn"], &image).contains("O_DIRECT"));
}

#[test]
fn an_undo_file_restores_every_byte_unless_the_volume_has_changed() {
    let patient = damaged();
    let (folder, image) = image(&patient);
    let file = folder.path().join("undo");
    expect(1, &["-fy", "-z", file.to_str().unwrap()], &image);
    assert!(expect(8, &["-fy", "-z", file.to_str().unwrap()], &image).contains("File exists"));

    let repaired = Disk::load(&image);
    let mounted = Patient::new(repaired.clone());
    mounted.edit_superblock(|superblock| superblock.set_mount_count(1));
    assert!(
        matches!(undo(&file, &mounted.disk), Err(UndoError::Changed(_)))
            && !mounted.disk.was_written()
    );
    assert!(matches!(
        undo(&image, &repaired),
        Err(UndoError::NotAnUndoFile)
    ));
    // The second time stands for an undo that was cut off.
    for _ in 0..2 {
        undo(&file, &repaired).unwrap();
        assert!(repaired.bytes() == patient.disk.bytes());
    }
}

#[test]
fn progress_lines_rise_to_the_end_of_pass_five() {
    let (_folder, image) = image(&Format::Ext3.patient());
    let output = expect(0, &["-fn", "-C", "2"], &image);
    let lines = output.lines().skip(1).map(|line| {
        line.split(' ')
            .take(3)
            .map(|word| word.parse().unwrap())
            .collect::<Vec<u32>>()
    });
    let lines: Vec<_> = lines.collect();
    assert!(
        lines.len() > 3 && lines.is_sorted() && lines.last() == Some(&vec![5, 50, 50]),
        "{output}"
    );
    assert_eq!(expect(0, &["-fn", "-C", "-2"], &image).lines().count(), 1);
}

/// The run is held at its first finding, by an output that is full, and has a second pass to make.
#[test]
fn a_signal_turns_progress_lines_on_or_off_in_a_running_check() {
    let (_folder, image) = image(&damaged());
    for (descriptor, signal, passes) in [
        ("-2", "-USR1", 1..=usize::MAX),
        ("-2", "-USR2", 0..=0),
        ("2", "-USR2", 0..=1),
    ] {
        let (mut output, mut full) = UnixStream::pair().unwrap();
        full.set_nonblocking(true).unwrap();
        while full.write(&[0; 4096]).is_ok() {}
        full.set_nonblocking(false).unwrap();
        let child = Command::new(FFSCK)
            .args(["-fn", "-C", descriptor])
            .arg(&image)
            .stdout(OwnedFd::from(full))
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        // The image is opened once the signals are caught.
        let holds_image = || {
            let mut open = std::fs::read_dir(format!("/proc/{}/fd", child.id()))
                .unwrap()
                .flatten();
            open.any(|file| {
                file.path()
                    .read_link()
                    .is_ok_and(|path| path.ends_with("image"))
            })
        };
        let mut tries =
            std::iter::repeat_with(|| std::thread::sleep(Duration::from_millis(10))).take(6000);
        assert!(tries.any(|()| holds_image()));
        let kill = format!("kill {signal} {}", child.id());
        assert!(
            Command::new("sh")
                .args(["-c", &kill])
                .status()
                .unwrap()
                .success()
        );
        output.read_to_end(&mut Vec::new()).unwrap();

        let finished = child.wait_with_output().unwrap();
        let lines = String::from_utf8(finished.stderr).unwrap();
        assert_eq!(finished.status.code(), Some(4), "{lines}");
        assert!(
            passes.contains(&lines.matches("5 50 50 ").count()),
            "{descriptor} {signal}:\n{lines}"
        );
    }
}

#[test]
fn an_estimate_is_close_in_bytes_and_changes_nothing() {
    let patient = Format::Rext3.patient();
    let estimate = ffsck::estimate(&patient.disk, &Default::default()).unwrap();
    let read = rext3_lab::check(&patient.disk)
        .unwrap()
        .statistics
        .bytes_read;
    assert!(
        estimate.bytes <= read && estimate.bytes > read / 2 && !patient.disk.was_written(),
        "{estimate:?}, {read}"
    );
    assert!(expect(0, &["--estimate"], &image(&patient).1).contains("should take about"));
}

#[test]
fn a_repair_is_the_same_when_all_its_memory_spills() {
    let (folder, image) = image(&damaged());
    let (scratch, absent) = (folder.path().join("scratch"), folder.path().join("absent"));
    std::fs::create_dir(&scratch).unwrap();
    let limited = |status, mode, directory: &Path| {
        let directory = directory.to_str().unwrap();
        expect(
            status,
            &[mode, "--memory-limit", "16M", "--scratch-dir", directory],
            &image,
        )
    };
    assert_eq!(limited(4, "-fn", &scratch), expect(4, &["-fn"], &image));
    assert!(limited(8, "-fy", &absent).contains("cannot keep a scratch file"));
    assert!(limited(8, "-fy", Path::new("/dev/shm")).contains("itself in memory"));
    assert!(limited(1, "-fyt", &scratch).contains("MiB of scratch file"));
    expect(0, &["-fn"], &image);
    assert_eq!(scratch.read_dir().unwrap().count(), 0);
}

/// Runs ffsck on a terminal, and types each of `keys` at a question.
fn converse(image: &Path, keys: &[&str]) -> (i32, String) {
    let mut script = Command::new("script");
    script
        .args(["-qec", r#"exec "$FFSCK" -f "$IMAGE""#, "/dev/null"])
        .env("FFSCK", FFSCK)
        .env("IMAGE", image)
        .env("SHELL", "/bin/sh");
    let mut child = script
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut input, mut output, mut seen) = (
        child.stdin.take().unwrap(),
        BufReader::new(child.stdout.take().unwrap()),
        Vec::new(),
    );
    for key in keys {
        while output.read_until(b':', &mut seen).unwrap() > 0 && !seen.ends_with(b"[q]uit:") {}
        input.write_all(key.as_bytes()).unwrap();
    }
    output.read_to_end(&mut seen).unwrap();
    (
        child.wait().unwrap().code().unwrap(),
        String::from_utf8(seen).unwrap(),
    )
}

#[test]
fn questions_are_asked_on_a_terminal_and_ctrl_c_returns_32() {
    let patient = damaged();
    let (_folder, image) = image(&patient);
    for keys in [["y\n", "\x03"], ["y\n", "q\n"], ["y\n", "\x04"]] {
        let (status, seen) = converse(&image, &keys);
        assert_eq!(status, 32, "{seen}");
        assert!(std::fs::read(&image).unwrap() == patient.disk.bytes());
    }
    assert_eq!(converse(&image, &["what?\n", "n\n", "n\n"]).0, 4);
    let (status, seen) = converse(&image, &["a\n"]);
    assert!(status == 1 && seen.contains("set it to 2"), "{seen}");
}
