//! Opening, locking and recognising image files.

use rext3_device::signature::{Kind, identify};
use rext3_device::{
    Access, AlignedBuffer, BlockIo, Caching, Device, Escaped, MemoryDevice, OpenError, Request,
    crc32c,
};
use tempfile::NamedTempFile;

fn image(size: u64) -> NamedTempFile {
    let file = NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    file.as_file().set_len(size).unwrap();
    file
}

#[test]
fn unaligned_requests_touch_only_their_own_bytes() {
    let file = image(16_384);
    let device = Device::open(&file, Access::ReadWrite, Caching::Direct).unwrap();
    device.write_at(0, &[1; 16_384]).unwrap();
    device.write_at(4090, &[2; 10]).unwrap();
    let mut read = [0; 12];
    device.read_at(4089, &mut read).unwrap();
    assert_eq!(read, [1, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 1]);
}

#[test]
fn reads_in_flight_together_fill_their_own_buffers_and_a_short_one_is_an_error() {
    const BLOCK: usize = 4096;
    const COUNT: usize = 200;
    let file = image(0);
    let numbered: Vec<_> = (0..COUNT as u8).flat_map(|block| [block; BLOCK]).collect();
    std::fs::write(&file, &numbered).unwrap();
    let device = Device::open(&file, Access::ReadOnly, Caching::Direct).unwrap();
    let read_backwards = || {
        let mut memory = AlignedBuffer::new(COUNT * BLOCK)?;
        let places = (0..).step_by(BLOCK).zip(memory.chunks_mut(BLOCK).rev());
        let mut requests: Vec<_> = places
            .map(|(offset, buffer)| Request { offset, buffer })
            .collect();
        device.read_each(&mut requests).map(|()| memory.to_vec())
    };
    assert!(read_backwards().unwrap().iter().eq(numbered.iter().rev()));

    file.as_file().set_len(numbered.len() as u64 - 512).unwrap();
    assert!(read_backwards().is_err());
    std::fs::write(&file, &numbered).unwrap();
    assert!(read_backwards().unwrap().iter().eq(numbered.iter().rev()));
}

#[test]
fn a_write_past_the_end_fails_and_does_not_grow_the_image() {
    let file = image(4096);
    let device = Device::open(&file, Access::ReadWrite, Caching::Buffered).unwrap();
    assert!(device.write_at(4095, &[1, 1]).is_err());
    assert_eq!(std::fs::read(&file).unwrap(), [0; 4096]);
}

#[test]
fn an_image_of_odd_size_falls_back_to_the_page_cache() {
    let device = Device::open(image(5001), Access::ReadOnly, Caching::Direct).unwrap();
    assert!(device.direct_io_fallback().is_some());
    device.read_at(5000, &mut [0]).unwrap();
}

#[test]
fn a_writer_keeps_others_out_and_readers_share() {
    let file = image(4096);
    let open = |access| Device::open(&file, access, Caching::Buffered);
    let writer = open(Access::ReadWrite).unwrap();
    assert!(matches!(open(Access::Repair), Err(OpenError::Busy(_))));
    assert!(matches!(open(Access::ReadOnly), Err(OpenError::Busy(_))));
    drop(writer);
    let _readers = [
        open(Access::ReadOnly).unwrap(),
        open(Access::ReadOnly).unwrap(),
    ];
    assert!(matches!(open(Access::ReadWrite), Err(OpenError::Busy(_))));
}

#[test]
fn a_directory_is_not_a_disk() {
    let opened = Device::open(
        env!("CARGO_TARGET_TMPDIR"),
        Access::ReadOnly,
        Caching::Direct,
    );
    assert!(matches!(opened, Err(OpenError::NotADisk(_))));
}

#[test]
fn zeroing_the_ranges_of_a_signature_wipes_it() {
    const SIZE: u64 = 1 << 20;
    type Marks = &'static [(u64, &'static [u8])];
    let cases: [(Kind, Marks); 6] = [
        (Kind::Ext2, &[(0x438, b"\x53\xef")]),
        (Kind::Btrfs, &[(0x1_0040, b"_BHRfS_M")]),
        (Kind::Vfat, &[(0x52, b"FAT32   "), (510, b"\x55\xaa")]),
        (Kind::Mbr, &[(510, b"\x55\xaa")]),
        (
            Kind::Gpt,
            &[
                (510, b"\x55\xaa"),
                (512, b"EFI PART"),
                (SIZE - 512, b"EFI PART"),
            ],
        ),
        (Kind::Raid, &[(SIZE - 8192, b"\xfc\x4e\x2b\xa9")]),
    ];
    for (kind, marks) in cases {
        let device = MemoryDevice::new(vec![0; SIZE as usize]);
        for (offset, bytes) in marks {
            device.write_at(*offset, bytes).unwrap();
        }
        let contents = identify(&device).unwrap();
        let [signature] = &contents.signatures[..] else {
            panic!("{contents:?}")
        };
        assert_eq!((signature.kind, contents.is_blank), (kind, false));
        for range in &signature.ranges {
            device
                .write_at(range.start, &vec![0; (range.end - range.start) as usize])
                .unwrap();
        }
        assert!(identify(&device).unwrap().is_blank, "{kind}");
    }
}

#[test]
fn escaping_leaves_no_control_characters() {
    let text = Escaped(b"caf\xc3\xa9\x1b[2J\n\\\xff\xe2\x80\xae").to_string();
    assert_eq!(text, r"café\x1b[2J\x0a\\\xff\xe2\x80\xae");
}

#[test]
fn the_crc_is_the_standard_one_and_can_be_extended() {
    assert_eq!(crc32c(crc32c(0, b"1234"), b"56789"), 0xe306_9283);
}

#[test]
fn a_torn_last_record_of_an_undo_file_is_passed_over_and_an_earlier_one_is_not() {
    use rext3_device::MemoryDevice;
    use rext3_device::undo::{Recorder, UndoError, undo};

    let folder = tempfile::tempdir().unwrap();
    let (path, before) = (folder.path().join("undo"), vec![1; 8192]);
    let device = MemoryDevice::new(before.clone());
    let recorder = Recorder::create(&path, &device).unwrap();
    recorder.write_at(0, &[2; 1024]).unwrap();
    let first_end = std::fs::read(&path).unwrap().len();
    recorder.write_at(4096, &[3; 1024]).unwrap();
    let whole = std::fs::read(&path).unwrap();
    let undo_with_zeros = |zeros: std::ops::Range<usize>| {
        let mut torn = whole.clone();
        torn[zeros].fill(0);
        std::fs::write(&path, torn).unwrap();
        // The second write waits for its record, and so has not happened.
        let device = MemoryDevice::new([&[2; 1024], &before[1024..]].concat());
        undo(&path, &device).map(|_| device.into_bytes())
    };
    for start in [first_end, first_end + 100] {
        assert_eq!(undo_with_zeros(start..whole.len()).unwrap(), before);
    }
    assert!(matches!(
        undo_with_zeros(100..200),
        Err(UndoError::Damaged(_))
    ));
}

fn at_offset(file: &NamedTempFile, offset: &str) -> Result<Device, OpenError> {
    let name = format!("{}?offset={offset}", file.path().display());
    Device::open(name, Access::ReadWrite, Caching::Direct)
}

#[test]
fn every_kind_of_request_counts_from_the_offset() {
    for (text, start) in [("8192", 8192), ("0x2000", 8192), ("16s", 8192), ("77", 77)] {
        let file = image(0);
        let mut expected: Vec<u8> = (0..start + 16_384).map(|at| (at / 61) as u8).collect();
        std::fs::write(&file, &expected).unwrap();
        let mut device = at_offset(&file, text).unwrap();
        assert_eq!(device.size(), 16_384);

        let mut memory = AlignedBuffer::new(16_384).unwrap();
        let places = (0..).step_by(4096).zip(memory.chunks_mut(4096));
        let mut requests: Vec<_> = places
            .map(|(offset, buffer)| Request { offset, buffer })
            .collect();
        device.read_each(&mut requests).unwrap();
        assert_eq!(requests[1].offset, 4096);
        assert!(memory[..] == expected[start..]);

        device.write_at(5, b"odd").unwrap();
        device.write_at(4096, &memory[8192..12_288]).unwrap();
        device.discard(8192..12_288).unwrap();
        device.resize_image(20_480).unwrap();
        let own = &mut expected[start..];
        own[5..8].copy_from_slice(b"odd");
        own.copy_within(8192..12_288, 4096);
        own[8192..12_288].fill(0);
        expected.extend([0; 4096]);
        assert!(std::fs::read(&file).unwrap() == expected, "{text}");
    }
}

#[test]
fn a_bad_offset_is_refused_unless_a_file_has_that_name() {
    let file = image(4096);
    for offset in ["", "x", "-1", "010", "1&y=2", "99999999999999999999"] {
        let error = at_offset(&file, offset).unwrap_err().to_string();
        assert!(error.contains("bad offset"), "{error}");
    }
    let error = at_offset(&file, "4096").unwrap_err().to_string();
    assert!(error.contains("ends before that offset"), "{error}");

    let odd = NamedTempFile::with_suffix("?offset=512").unwrap();
    std::fs::write(&odd, [0; 2048]).unwrap();
    let device = Device::open(&odd, Access::ReadOnly, Caching::Buffered).unwrap();
    assert_eq!(device.size(), 2048);
}

#[test]
fn a_chain_of_logical_partitions_that_loops_comes_to_an_end() {
    let file = image(0);
    let mut bytes = vec![0; 8192];
    // Sector 0 leads to sector 1, which has a partition at sector 4 and leads to itself.
    for (at, kind, first, sectors) in [(446, 5, 1, 15), (958, 0x83, 3, 2), (974, 5, 0, 15)] {
        (bytes[at + 4], bytes[at + 8], bytes[at + 12]) = (kind, first, sectors);
    }
    for at in [510, 1022] {
        bytes[at..at + 2].copy_from_slice(b"\x55\xaa");
    }
    std::fs::write(&file, bytes).unwrap();
    let size = |offset| at_offset(&file, offset).unwrap().size();
    // The partition, its second half, the gap before it, and the rest of the disk.
    assert_eq!(["4s", "5s", "3s", "6s"].map(size), [1024, 512, 512, 5120]);
}
