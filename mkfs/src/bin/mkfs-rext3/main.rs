//! `mkfs-rext3`: checks all that it can, asks before it destroys anything, and then formats.

#![forbid(unsafe_code)]

mod arguments;
mod summary;

use std::fs;
use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;
use mkfs_rext3::{Layout, Report, Size, Tree};
use rext3_device::{Access, BlockIo, Caching, Device, OpenError, signature};

use arguments::Arguments;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            complain(error);
            ExitCode::FAILURE
        }
    }
}

/// A closed pipe is no reason to stop half way, or to call a good volume a failure.
fn complain(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "mkfs-rext3: {message}");
}

fn run(arguments: &Arguments) -> Result {
    let path = &arguments.device;
    let existing = open_existing(arguments)?;
    let size = volume_size(arguments, existing.as_ref())?;
    let layout = Layout::new(size, &arguments.options())
        .map_err(|error| format!("{}: {error}", path.display()))?;
    let image = existing
        .as_ref()
        .map(|device| device.file().metadata())
        .transpose()?;
    let tree = arguments
        .root_directory
        .as_ref()
        .map(|root| Tree::survey(root, &layout, image.as_ref()));
    let tree = tree.transpose()?;
    if let Some(device) = &existing {
        get_leave(arguments, device)?;
    }

    let report = match existing {
        _ if arguments.dry_run => None,
        Some(device) => Some(make(device, size, &layout, tree)?),
        None => Some(make_in_new_image(path, size, &layout, tree)?),
    };
    for warning in report.iter().flat_map(|report| &report.warnings) {
        complain(format_args!("warning: {warning}"));
    }
    if !arguments.quiet {
        let _ = summary::write(&mut io::stdout(), arguments, size, &layout, report.as_ref());
    }
    Ok(())
}

/// Opens and holds the device, or returns `None` for an image that is still to be made.
fn open_existing(arguments: &Arguments) -> Result<Option<Device>> {
    let path = &arguments.device;
    let access = if arguments.dry_run {
        Access::ReadOnly
    } else {
        Access::ReadWrite
    };
    match Device::open(path, access, Caching::Direct) {
        Err(OpenError::Io { cause, .. }) if cause.kind() == io::ErrorKind::NotFound => {
            // A mistyped device name must not become an image in the kernel's memory.
            if is_device_name(&std::path::absolute(path)?) {
                return Err(
                    format!("there is no device {}; check its name", path.display()).into(),
                );
            }
            Ok(None)
        }
        opened => Ok(Some(opened?)),
    }
}

/// Whether `path` lies where devices do, as `/dev/mapper/name` does too.
fn is_device_name(path: &Path) -> bool {
    path.starts_with("/dev") && !path.starts_with("/dev/shm")
}

fn volume_size(arguments: &Arguments, device: Option<&Device>) -> Result<u64> {
    let path = arguments.device.display();
    let refusal = match (arguments.size, device) {
        (Some(size), Some(device)) if device.is_block_device() && size.0 > device.size() => {
            let has = Size(device.size());
            format!("{path} has only {has}, not {size}; give a smaller size, or none to use it all")
        }
        // A volume ends on a whole block, and so does an image made for it.
        (Some(size), _) if (Layout::MIN_SIZE..=Layout::MAX_SIZE).contains(&size) => {
            return Ok(size.0 - size.0 % u64::from(rext3_format::Geometry::REXT3_BLOCK_SIZE));
        }
        (Some(size), _) => return Ok(size.0),
        (None, Some(device)) if Size(device.size()) > Layout::MAX_SIZE => format!(
            "{path} has {}, but the range of a volume is {} to {}; give a size to use a part of it",
            Size(device.size()),
            Layout::MIN_SIZE,
            Layout::MAX_SIZE
        ),
        (None, Some(device)) => return Ok(device.size()),
        (None, None) => format!("{path} does not exist; to make an image, give its size too"),
    };
    Err(refusal.into())
}

/// Succeeds if the device holds nothing that we know, or if the user agrees to lose it.
fn get_leave(arguments: &Arguments, device: &Device) -> Result {
    let path = device.path().display();
    if let Some(usage) = device.usage() {
        // Only a dry run gets this far with a device that is in use.
        complain(format_args!(
            "warning: {path} is {usage}, so a real run would refuse it"
        ));
    }
    let contents =
        signature::identify(device).map_err(|cause| format!("cannot read {path}: {cause}"))?;
    let Some(found) = contents.signatures.first().filter(|_| !arguments.force) else {
        return Ok(());
    };
    let holds = format!("{path} holds {}", found.kind);
    if arguments.dry_run {
        complain(format_args!("warning: {holds}"));
        return Ok(());
    }
    if !io::stdin().is_terminal() {
        return Err(format!("{holds}; give -F to overwrite it").into());
    }
    write!(
        io::stderr(),
        "{holds}. Overwrite it, and lose all that is on it? (y/N) "
    )?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    match answer.trim().to_ascii_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(format!("{path} was left as it is").into()),
    }
}

fn make_in_new_image(
    path: &Path,
    size: u64,
    layout: &Layout,
    mut tree: Option<Tree>,
) -> Result<Report> {
    let image = fs::File::create_new(path)
        .map_err(|cause| format!("cannot create {}: {cause}", path.display()))?;
    let attempt = || {
        if let Some(tree) = &mut tree {
            tree.leave_out(&image.metadata()?);
        }
        make(
            Device::open(path, Access::ReadWrite, Caching::Direct)?,
            size,
            layout,
            tree,
        )
    };
    attempt().inspect_err(|_| drop(fs::remove_file(path)))
}

fn make(mut device: Device, size: u64, layout: &Layout, tree: Option<Tree>) -> Result<Report> {
    let path = device.path().to_path_buf();
    let path = path.display();
    // An image is never cut: what lies past the volume is not ours.
    if device.size() < size {
        device
            .resize_image(size)
            .map_err(|cause| format!("cannot make {path} {} long: {cause}", Size(size)))?;
    }
    mkfs_rext3::format(&device, layout, tree.as_ref())
        .map_err(|error| format!("{error}. No file system is left at {path}").into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_at_any_depth_of_dev_is_taken_for_a_device() {
        let names = [
            "/dev/typo",
            "/dev/mapper/typo",
            "/dev/shm/image",
            "/devices/image",
        ];
        assert_eq!(
            names.map(|name| is_device_name(Path::new(name))),
            [true, true, false, false]
        );
    }
}
