//! `mkfs-rext3`: checks all that it can, asks before it destroys anything, and then formats.

#![forbid(unsafe_code)]

mod arguments;
mod blkid;
mod extended;
mod features;
mod fixed;
mod source;
mod summary;
mod target;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;
use mkfs_rext3::command::{Fit, Seed, format_device, rehearse, smallest};
use mkfs_rext3::{Layout, Size};

use arguments::{Arguments, SizeChoice};
use target::Target;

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
    let mut target = Target::open(arguments)?;
    let name = target.place().name();
    let (options, mut settings) = (arguments.options(), arguments.settings()?);
    let image = target.metadata()?;
    let open_tree = || {
        let path = arguments.root_directory.as_ref();
        path.map(|path| source::open(path, image.as_ref()))
            .transpose()
    };
    let (size, layout, mut tree, seed) = match arguments.size {
        Some(SizeChoice::Smallest) => {
            let tree = open_tree()?;
            let (layout, seed) = smallest(&options, tree.as_ref(), &settings)?;
            let size = target.claim(Some(Size(layout.geometry().size_in_bytes())))?;
            (size, layout, tree, Some(seed))
        }
        choice => {
            let size = target.claim(choice.and_then(SizeChoice::given))?;
            let layout = Layout::new(size, &options)
                .map_err(|error| format!("{}: {error}", name.display()))?;
            let tree = open_tree()?;
            let mut seed = None;
            // Only where there is nothing to lose may the copy itself find out that it is too big.
            if let Some(tree) = &tree
                && tree.check(&layout, &settings)? == Fit::Unsure
                && (arguments.dry_run || !target.is_hole())
            {
                let seed = seed.insert(Seed::new(&layout, Some(tree), &settings)?);
                rehearse(&layout, tree, &settings, *seed)?;
            }
            (size, layout, tree, seed)
        }
    };
    check_growth(&layout, arguments.growth())?;
    target.get_leave(arguments)?;

    let mut report = None;
    if !arguments.dry_run {
        let seed = seed.map_or_else(|| Seed::new(&layout, tree.as_ref(), &settings), Ok)?;
        settings.foreign_magic = target.foreign_magic();
        settings.is_blank |= target.is_hole();
        report = Some(target.write(size, |device| {
            if let Some(tree) = &mut tree {
                tree.leave_out(&device.file().metadata()?);
            }
            format_device(device, &layout, tree.as_ref(), &settings, seed).map_err(|error| {
                format!("{error}. No file system is left at {}", name.display()).into()
            })
        })?);
    }
    for warning in report.iter().flat_map(|report| &report.warnings) {
        complain(format_args!("warning: {warning}"));
    }
    if !arguments.quiet {
        let _ = summary::write(
            &mut io::stdout(),
            arguments,
            &name,
            size,
            &layout,
            report.as_ref(),
        );
    }
    Ok(())
}

fn check_growth(layout: &Layout, wanted: Option<Size>) -> Result {
    let geometry = layout.geometry();
    let blocks = u64::from(rext3_store::most_blocks(geometry));
    // 16 TiB is one block more than can be counted.
    match wanted.is_some_and(|size| size.0 >> geometry.block_shift() > blocks + 1) {
        true => Err(format!(
            "this volume could grow (-E resize) only to {}; make it larger",
            Size(blocks << geometry.block_shift())
        )
        .into()),
        false => Ok(()),
    }
}
