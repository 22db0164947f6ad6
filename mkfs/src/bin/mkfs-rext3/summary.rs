//! What is printed about the volume that was made, or would be.

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use mkfs_rext3::{Layout, Report, Size};
use rext3_device::Escaped;

use crate::arguments::Arguments;

/// Describes the volume planned in `size` bytes. There is no `report` after a dry run.
pub(crate) fn write(
    out: &mut impl Write,
    arguments: &Arguments,
    device: &Path,
    size: u64,
    layout: &Layout,
    report: Option<&Report>,
) -> io::Result<()> {
    let (geometry, options) = (layout.geometry(), arguments.options());
    let bytes = |blocks: u64| Size(blocks * u64::from(geometry.block_size()));
    let verb = if report.is_some() {
        "Made"
    } else {
        "Would make"
    };
    let device = Escaped(device.as_os_str().as_bytes());
    let blocks = geometry.blocks().len();
    let regions = geometry.zones().map(|zone| zone.region.len()).sum();
    let backups: Vec<_> = geometry
        .backup_superblocks()
        .map(|block| block.to_string())
        .collect();

    writeln!(out, "{verb} a rext3 file system on {device}")?;
    if !options.label.is_empty() {
        writeln!(out, "  Label:     {}", Escaped(&options.label))?;
    }
    writeln!(out, "  UUID:      {}", layout.uuid())?;
    writeln!(
        out,
        "  Size:      {} ({blocks} blocks of 4 KiB)",
        bytes(blocks)
    )?;
    let tail = size - geometry.size_in_bytes();
    if tail > geometry.block_size().into() {
        writeln!(
            out,
            "  Unused:    the last {}, too short for a group's tables",
            Size(tail)
        )?;
    }
    writeln!(out, "  Inodes:    {}", geometry.inode_count())?;
    writeln!(
        out,
        "  Groups:    {}, of up to {} blocks",
        geometry.group_count(),
        geometry.blocks_per_group()
    )?;
    writeln!(
        out,
        "  Zones:     {}, of up to {} groups",
        geometry.zone_count(),
        geometry.groups_per_zone()
    )?;
    writeln!(out, "  Regions:   {} in all", bytes(regions))?;
    writeln!(
        out,
        "  Journal:   {}",
        bytes(u64::from(layout.journal_blocks()))
    )?;
    writeln!(
        out,
        "  Reserved:  {} for root",
        bytes(u64::from(layout.reserved_blocks()))
    )?;
    if let Some(report) = report {
        writeln!(
            out,
            "  Free:      {} and {} inodes",
            bytes(u64::from(report.free_blocks)),
            report.free_inodes
        )?;
    }
    for (line, blocks) in backups.chunks(6).enumerate() {
        let heading = if line == 0 { "Backups:" } else { "" };
        writeln!(out, "  {heading:<11}{}", blocks.join(" "))?;
    }
    Ok(())
}
