//! The names and types in a serialised report. Fields may be added.

use ffsck::{BlockIo, Loss, MemoryDevice, Mode, Options, Outcome, Verdict};
use mkfs_rext3::Layout;
use serde_json::{Value, json};

/// A new volume, with noise in place of the inode of `/lost+found`.
fn damaged_volume() -> MemoryDevice {
    let device = MemoryDevice::new(vec![0; 16 << 20]);
    let layout = Layout::new(device.size(), &mkfs_rext3::Options::default()).unwrap();
    mkfs_rext3::format(&device, &layout, None).unwrap();
    let mut inode_table = [0; 4];
    device.read_at(4096 + 8, &mut inode_table).unwrap();
    let inode = u64::from(u32::from_le_bytes(inode_table)) * 4096 + 10 * 256;
    device.write_at(inode, &[0xee; 256]).unwrap();
    device
}

#[track_caller]
fn assert_fields(object: &Value, has_type: fn(&Value) -> bool, names: &str) {
    for name in names.split(' ') {
        assert!(object.get(name).is_some_and(has_type), "{name} in {object}");
    }
}

fn is_path(value: &Value) -> bool {
    value.is_string() || value.is_null()
}

#[test]
fn a_report_keeps_its_fields() {
    let report = ffsck::run(&damaged_volume(), &Options::forced(Mode::Yes), &mut ()).unwrap();
    let report = json!(report);
    assert_eq!(report["verdict"], "repaired");
    assert_fields(&report, Value::is_array, "notes findings losses");

    assert_eq!(report["volume"]["format"], "rext3");
    assert_eq!(report["volume"]["block_size"], 4096);
    assert_fields(&report["volume"], Value::is_string, "label uuid");

    let (finding, lost) = (&report["findings"][0], &report["losses"][0]);
    assert_fields(finding, Value::is_string, "kind problem repair outcome");
    assert_fields(finding, Value::is_boolean, "needs_consent");
    assert_fields(lost, Value::is_string, "loss");
    for about_a_file in [finding, lost] {
        assert_eq!(about_a_file["inode"], 11);
        assert_fields(about_a_file, is_path, "path");
    }
    assert_eq!(lost["path"], "/lost+found");

    assert_fields(&report["statistics"], Value::is_f64, "seconds");
    assert_fields(
        &report["statistics"],
        Value::is_u64,
        "inodes used_inodes blocks used_blocks transactions_replayed orphans_released passes \
         sweeps read_requests bytes_read bytes_written unreadable_sectors",
    );
}

#[test]
fn an_estimate_keeps_its_fields() {
    let estimate = json!(ffsck::estimate(&damaged_volume(), &Options::default()).unwrap());
    assert_fields(&estimate, Value::is_u64, "bytes seeks");
    assert_fields(&estimate, Value::is_f64, "seconds");
}

#[test]
fn the_enums_keep_their_words() {
    use {Loss::*, Outcome::*};
    assert_eq!(
        json!([
            Verdict::Skipped,
            Verdict::Clean,
            Verdict::Repaired,
            Verdict::Damaged
        ]),
        json!(["skipped", "clean", "repaired", "damaged"])
    );
    assert_eq!(
        json!([Planned, Repaired, Declined, Held, NoRoom, Failed]),
        json!([
            "planned", "repaired", "declined", "held", "no-room", "failed"
        ])
    );
    assert_eq!(
        json!([Gone, Partial, Contents, Entries, Metadata, Attributes, Name]),
        json!([
            "gone",
            "partial",
            "contents",
            "entries",
            "metadata",
            "attributes",
            "name"
        ])
    );
}
