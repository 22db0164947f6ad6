//! `ffsck --estimate` beside the check that it predicts, in the guest, on a disk that QEMU throttles.

use anyhow::{Context, Result};
use serde_json::Value;

use super::volumes::Volume;
use crate::bench::report::{Bound, Report, Table, Target, Unit};
use crate::bench::{Bench, guest};
use crate::vm::Job;

/// Slow enough for the disk to set the pace, and not the emulated processor.
const THROTTLES: [(&str, &str); 2] = [
    ("5 MiB/s", "throttling.bps-read=5242880,"),
    ("8 requests/s", "throttling.iops-read=8,"),
];

const SCRIPT: &str = r#"set -e
for disk in $DISK0 $DISK1 $DISK2; do
    sleep 1; ffsck --estimate --json "$disk"
    sleep 1; ffsck -fn --json "$disk"
done"#;

pub(super) fn throttled(bench: &Bench) -> Result<Report> {
    let files = if bench.quick { 100_000 } else { 300_000 };
    let small = Volume {
        gibibytes: 8,
        files,
        ..Volume::usual(bench)
    };
    // Each of these files has an indirect block. The second volume's regions cannot hold them all.
    let large = Volume {
        files: files / 10,
        file_kibibytes: 49,
        ..small
    };
    let crowded = Volume {
        gibibytes: if bench.quick { 1 } else { 2 },
        files: files / 9 + 1,
        ..large
    };
    let volumes = [small, large, crowded];

    let machine = guest::machine(bench)?;
    let mut table = Table::new("The check and its estimate", &[("Time", Unit::Seconds)]);
    let mut worst = 0f64;
    for (throttle, options) in THROTTLES {
        let mut job = Job::script(SCRIPT);
        job.drive_options = format!("readonly=on,{options}");
        for volume in volumes {
            job = job.disk(volume.image(bench)?);
        }
        let output = machine.run(&job)?.success()?;
        let mut objects = serde_json::Deserializer::from_str(&output).into_iter::<Value>();
        for volume in volumes {
            let mut seconds = |key| {
                objects.next().context("ffsck printed too little")??[key]["seconds"]
                    .as_f64()
                    .context("ffsck gave no time")
            };
            let (estimate, real) = (seconds("estimate")?, seconds("statistics")?);
            let case = format!("{}, at {throttle}", volume.describe());
            table.row(&case, "estimate", [estimate]);
            table.row(&case, "check", [real]);
            worst = worst.max((estimate / real - 1.0).abs());
        }
    }
    Ok(Report::new(
        "In the guest, on the lean kernel, with QEMU's drive throttling: one estimate and then one check of each volume, by ffsck's \
         own clock. The volumes hold only metadata, and were built on the host. The last has more metadata than its regions \
         hold.",
    )
    .table(table)
    .target(Target::new("The estimate's worst error", worst, Unit::Share, Bound::AtMost(0.25))))
}
