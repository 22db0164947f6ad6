//! The report, for people.

use std::io::{self, Write};

use rext3_device::Size;

use super::census::{Placement, Split};
use super::report::{Condition, Report};
use crate::output::row;
use crate::tune::OnError;

pub(super) fn write(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let geometry = &report.geometry;
    let bytes = |blocks: u64| Size(blocks.saturating_mul(geometry.block_size.into()));

    match report.format_version {
        Some(version) => writeln!(out, "Type:      {}, format version {version}", report.kind)?,
        None => writeln!(out, "Type:      {}", report.kind)?,
    }
    if !report.label.is_empty() {
        writeln!(out, "Label:     {}", report.label)?;
    }
    writeln!(out, "UUID:      {}", report.uuid)?;
    writeln!(out, "Features:  {}", report.features.join(" "))?;
    writeln!(out, "State:     {}", condition(&report.state))?;
    write_history(out, report)?;
    writeln!(
        out,
        "Size:      {} ({} blocks of {})",
        bytes(geometry.blocks),
        geometry.blocks,
        bytes(1)
    )?;
    if let Some(most) = geometry.max_blocks {
        let past = geometry
            .grown_from
            .map(|blocks| format!("from {} so far; ", bytes(blocks.into())));
        row(
            out,
            "Growth",
            format_args!(
                "{}possible up to {}",
                past.unwrap_or_default(),
                bytes(most.into())
            ),
        )?;
    }
    writeln!(
        out,
        "Inodes:    {}, of {} bytes",
        geometry.inodes, geometry.inode_size
    )?;
    writeln!(
        out,
        "Groups:    {}, of up to {} blocks and {} inodes",
        geometry.groups, geometry.blocks_per_group, geometry.inodes_per_group
    )?;
    writeln!(
        out,
        "Zones:     {}, of up to {} groups",
        geometry.zones, geometry.groups_per_zone
    )?;
    writeln!(
        out,
        "Reserved:  {} for root",
        bytes(geometry.reserved_blocks)
    )?;
    if let Some(blocks) = report.journal_blocks.filter(|blocks| *blocks > 0) {
        writeln!(out, "Journal:   {}", bytes(blocks))?;
    }
    if let Some(free) = report.free {
        writeln!(
            out,
            "Free:      {} and {} inodes",
            bytes(free.blocks),
            free.inodes
        )?;
    }
    if let Some(regions) = report.regions {
        let percent = 100.0 * regions.used as f64 / regions.blocks.max(1) as f64;
        writeln!(
            out,
            "Regions:   {} of {} blocks in use ({percent:.1}%); {} of {} regions full",
            regions.used, regions.blocks, regions.full, geometry.zones
        )?;
    }
    report
        .placement
        .map_or(Ok(()), |placement| write_placement(out, &placement))
}

fn write_history(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let (times, settings) = (&report.times, &report.settings);
    if let (Some(first), Some(last)) = (&times.first_error, &times.last_error) {
        row(
            out,
            "Errors",
            format_args!("first at {first}, last at {last}"),
        )?;
    }
    for (name, time) in [
        ("Created", &times.created),
        ("Mounted", &times.mounted),
        ("Checked", &times.checked),
    ] {
        row(out, name, time.as_deref().unwrap_or("never"))?;
    }
    let mounts = settings
        .max_mount_count
        .map(|most| format!("after {most} mounts ({} so far)", report.state.mount_count));
    let interval = settings
        .check_interval
        .map(|seconds| match seconds % 86_400 {
            0 => format!("after {} days", seconds / 86_400),
            _ => format!("after {seconds} seconds"),
        });
    let due: Vec<String> = mounts.into_iter().chain(interval).collect();
    match due.is_empty() {
        true => row(out, "Check due", "only after errors")?,
        false => row(out, "Check due", due.join(" or "))?,
    }
    row(
        out,
        "On errors",
        match settings.errors {
            Some(OnError::Continue) => "continue",
            Some(OnError::RemountRo) => "remount read-only",
            Some(OnError::Panic) => "panic",
            None => "not set",
        },
    )
}

fn condition(state: &Condition) -> String {
    let errors = format!("has errors ({} recorded)", state.error_count);
    let remarks = [
        (state.in_use, "in use, so the figures may be changing"),
        (state.clean, "clean"),
        (
            state.needs_replay,
            "the journal needs replay, and the figures include what can be replayed",
        ),
        (state.has_errors, &errors),
        (state.has_orphans, "has orphans to clear"),
    ];
    let remarks: Vec<&str> = remarks
        .iter()
        .filter(|(holds, _)| *holds)
        .map(|(_, remark)| *remark)
        .collect();
    if remarks.is_empty() {
        "not cleanly unmounted".into()
    } else {
        remarks.join("; ")
    }
}

fn write_placement(out: &mut impl Write, placement: &Placement) -> io::Result<()> {
    writeln!(
        out,
        "\n{:<12}{:>12}{:>12}",
        "Blocks", "In regions", "Outside"
    )?;
    let rows = [
        ("indirect", placement.indirect),
        ("directory", placement.directory),
        ("attribute", placement.attribute),
        ("symlink", placement.symlink),
        ("data", placement.data),
    ];
    rows.into_iter()
        .try_for_each(|(kind, Split { inside, outside })| {
            writeln!(out, "{kind:<12}{inside:>12}{outside:>12}")
        })
}
