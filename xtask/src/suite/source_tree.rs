//! Unpacking the Linux source onto rext3.

use std::time::Duration;

use anyhow::Result;

use super::{GUEST_PROGRAM, Options, Scenario};
use crate::image::{self, GIB};
use crate::tree::{self, Extent};
use crate::vm::{Job, Machine};

pub(super) const SCENARIOS: &[Scenario] = &[(
    "source_tree::survives_a_remount_with_its_metadata_in_regions",
    source_tree,
)];

fn source_tree(machine: &Machine, options: &Options) -> Result<String> {
    let scratch = machine.checkout().scratch()?;
    let share = scratch.folder("share")?;
    let volume = image::blank(&scratch, "volume", 8 * GIB)?;
    let mut job = Job::command([GUEST_PROGRAM, "source-tree"])
        .disk(volume)
        .share(&share);
    if options.whole_tree {
        job.timeout = Some(Duration::from_secs(2 * 3600));
    }
    tree::pack(
        &share,
        if options.whole_tree {
            Extent::Whole
        } else {
            Extent::Slice
        },
    )?;
    machine.run(&job)?.success()
}
