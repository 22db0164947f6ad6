//! The inode's packed fields: times, device numbers, owners and sizes.

use proptest::prelude::*;
use rext3_format::{DeviceNr, Flavour, Inode, InodeTime, Timestamp};

fn large() -> Inode<[u8; 256]> {
    let mut inode = Inode([0; 256]);
    inode.set_extra_isize(32);
    inode
}

fn word(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(bytes[offset..][..4].try_into().unwrap())
}

fn second(seconds: i64) -> Timestamp {
    Timestamp {
        seconds,
        nanoseconds: 0,
    }
}

#[test]
fn seconds_are_stored_as_ext4_stores_them() {
    let cases = [
        (-0x8000_0000, 0x8000_0000, 0),
        (-1, 0xffff_ffff, 0),
        (0x7fff_ffff, 0x7fff_ffff, 0),
        (0x8000_0000, 0x8000_0000, 1),
        (0x1_0000_0000, 0, 1),
        (0x1_8000_0000, 0x8000_0000, 2),
        (0x3_7fff_ffff, 0x7fff_ffff, 3),
    ];
    for (seconds, low, epoch) in cases {
        let mut inode = large();
        inode.set_time(
            InodeTime::Modified,
            Timestamp {
                seconds,
                nanoseconds: 5,
            },
        );
        assert_eq!(
            (word(&inode.0, 0x10), word(&inode.0, 0x88)),
            (low, 5 << 2 | epoch)
        );
    }
}

#[test]
fn a_time_out_of_range_becomes_the_nearest_in_range() {
    let (mut large, mut small) = (large(), Inode([0; 128]));
    for (asked, in_large, in_small) in [
        (i64::MIN, -1 << 31, -1 << 31),
        (i64::MAX, 0x3_7fff_ffff, 0x7fff_ffff),
    ] {
        large.set_time(InodeTime::Accessed, second(asked));
        small.set_time(InodeTime::Accessed, second(asked));
        assert_eq!(large.time(InodeTime::Accessed), second(in_large));
        assert_eq!(small.time(InodeTime::Accessed), second(in_small));
    }
}

#[test]
fn times_leave_the_attributes_after_a_short_extra_size_alone() {
    let mut inode = Inode([0xee; 256]);
    inode.set_extra_isize(4);
    for event in InodeTime::ALL {
        inode.set_time(
            event,
            Timestamp {
                seconds: 7,
                nanoseconds: 9,
            },
        );
    }
    assert_eq!(inode.0[0x84..], [0xee; 256 - 0x84]);
    assert_eq!(inode.time(InodeTime::Modified), second(7));
    assert_eq!(inode.time(InodeTime::Created), second(0));
}

#[test]
fn device_numbers_are_stored_as_linux_stores_them() {
    for (major, minor, words) in [(8, 1, (0x0801, 0)), (0x103, 0x12345, (0, 0x1231_0345))] {
        let mut inode = large();
        inode.set_device(DeviceNr { major, minor });
        assert_eq!((word(&inode.0, 0x28), word(&inode.0, 0x2c)), words);
    }
}

fn timestamps() -> impl Strategy<Value = Timestamp> {
    (
        Timestamp::MIN_SECONDS..=Timestamp::MAX_SECONDS,
        0..1_000_000_000u32,
    )
        .prop_map(|(seconds, nanoseconds)| Timestamp {
            seconds,
            nanoseconds,
        })
}

proptest! {
    #![proptest_config(crate::config(1000))]

    #[test]
    fn no_field_disturbs_another(
        times in prop::array::uniform4(timestamps()),
        (uid, gid, size, sectors) in (any::<u32>(), any::<u32>(), any::<u64>(), 0..1u64 << 48),
        major in prop_oneof![0..2u32, 254..258u32, 0..1u32 << 12],
        minor in prop_oneof![0..2u32, 254..258u32, 0..1u32 << 20],
    ) {
        let mut inode = large();
        InodeTime::ALL.into_iter().zip(times).for_each(|(event, time)| inode.set_time(event, time));
        inode.set_uid(uid);
        inode.set_gid(gid);
        inode.set_i_size(size);
        inode.set_i_blocks(Flavour::Rext3, sectors);
        inode.set_device(DeviceNr { major, minor });
        prop_assert_eq!(InodeTime::ALL.map(|event| inode.time(event)), times);
        prop_assert_eq!((inode.uid(), inode.gid(), inode.i_size()), (uid, gid, size));
        prop_assert_eq!((inode.i_blocks(Flavour::Rext3), inode.device()), (sectors, DeviceNr { major, minor }));
    }
}
