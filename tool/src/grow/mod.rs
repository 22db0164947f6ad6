//! `rext3 grow`: enlarges a volume. Nothing that it holds moves.

mod plan;
#[cfg(test)]
mod tests;
mod write;

pub(crate) use rext3_store::most_blocks;

use std::io::{self, Write};
use std::path::PathBuf;

use rext3_device::{Access, BlockIo, Caching, Size, SyntaxError};
use rext3_format::Geometry;

use crate::Error;
use crate::idle::Idle;
use crate::output::{self, shown};
use plan::Plan;

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// Say what would be done, and write nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
    /// The block device or image file, which must not be mounted
    device: PathBuf,
    /// The new size, such as 20G, or a count of 4 KiB blocks. An image is extended to it [default: all of DEVICE]
    #[arg(value_parser = size)]
    size: Option<Size>,
}

fn size(text: &str) -> Result<Size, SyntaxError> {
    Size::parse(text, Geometry::REXT3_BLOCK_SIZE.into())
}

pub(crate) fn run(arguments: &Arguments) -> Result<(), Error> {
    let path = &arguments.device;
    let access = if arguments.dry_run {
        Access::ReadOnly
    } else {
        Access::ReadWrite
    };
    let mut device = crate::device::open(path, access, Caching::Direct)?;
    let has = Size(device.size());
    let wanted = arguments.size.unwrap_or(has);
    if let Some(room) = device.room().len.map(Size).filter(|room| wanted > *room) {
        return Err(Error::about(
            path,
            format_args!("the partition table leaves it only {room}; enlarge its partition first"),
        ));
    }
    if wanted > has && device.is_block_device() {
        return Err(Error::about(
            path,
            format_args!("is only {has} long; enlarge the device first"),
        ));
    }
    let volume = Idle::open(&device).map_err(|refusal| Error::about(path, refusal))?;
    let plan = Plan::new(&volume, wanted).map_err(|refusal| Error::about(path, refusal))?;
    let (superblock, old) = (volume.superblock, volume.geometry);
    let most = Size(u64::from(most_blocks(&old)) << old.block_shift());
    // 16 TiB is one block more than can be counted.
    if arguments
        .size
        .is_some_and(|size| size.0 > most.0 + u64::from(old.block_size()))
    {
        return Err(Error::about(
            path,
            format_args!("the volume can grow only to {most}"),
        ));
    }

    let new = plan.as_ref().map_or(old, |plan| plan.geometry);
    if let Some(plan) = plan.filter(|_| !arguments.dry_run) {
        if new.size_in_bytes() > has.0 {
            device
                .resize_image(new.size_in_bytes())
                .map_err(|cause| Error::about(path, format_args!("cannot be extended: {cause}")))?;
        }
        let volume = Idle {
            device: &device,
            superblock,
            geometry: old,
        };
        write::write(&volume, &plan).map_err(|cause| {
            Error::about(
                path,
                format_args!("cannot be written: {cause}; run ffsck on it, and grow it again"),
            )
        })?;
    }

    let (out, name) = (&mut io::stdout().lock(), shown(path));
    let (from, to) = (Size(old.size_in_bytes()), Size(new.size_in_bytes()));
    let rest = Size(wanted.0 - to.0);
    if arguments.json {
        let report = serde_json::json!({
            "old_blocks": old.blocks().len(),
            "blocks": new.blocks().len(),
            "inodes": new.inode_count(),
            "unused_blocks": rest.0 >> new.block_shift(),
        });
        return Ok(output::json(out, &report)?);
    }
    if new == old {
        writeln!(out, "{name}: stays at {from}")?;
    } else {
        let verb = if arguments.dry_run {
            "would grow"
        } else {
            "grew"
        };
        let (blocks, inodes) = (new.blocks().len(), new.inode_count());
        writeln!(
            out,
            "{name}: {verb} from {from} to {to} ({blocks} blocks, {inodes} inodes)"
        )?;
    }
    if rest.0 >= new.block_size().into() {
        let reason = if to == most {
            "the volume can grow no further"
        } else {
            "that is too little for the tables of another zone"
        };
        writeln!(out, "{name}: {rest} is left unused, as {reason}")?;
    }
    Ok(())
}
