//! `cargo xtask differential`.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::judge::{self, Fault, Trial};
use super::selection::{Coverage, Pattern};
use super::{Campaign, Listener};

#[derive(clap::Args)]
pub struct Arguments {
    /// Only the cases named BASE/STRUCTURE/FIELD/CHANGE. A part may be empty, or have a * in it
    #[arg(default_value = "", hide_default_value = true)]
    pattern: Pattern,
    /// Try only so many cases on each base
    #[arg(long, value_name = "CASES")]
    sample: Option<usize>,
    /// Try every case on every base, instead of sharing most out among similar bases
    #[arg(long, conflicts_with = "sample")]
    exhaustive: bool,
    /// Chooses the sample, or which base gets which case
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Name the cases instead of trying them
    #[arg(long)]
    list: bool,
    /// Write the damaged image of the one case that is named, instead of trying it
    #[arg(long, value_name = "FILE", conflicts_with = "list")]
    write: Option<PathBuf>,
    /// Print each failure as it is found. Twice: print what both checkers say of every case
    #[arg(short, long, action = clap::ArgAction::Count)]
    verbose: u8,
    /// Where e2fsck's answers are kept [default: target/xtask/differential]
    #[arg(long, value_name = "FOLDER")]
    cache: Option<PathBuf>,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let Arguments { seed, .. } = arguments;
    let listeners: [Listener; 3] = [|_, _, _| (), print_faults, print_trial];
    let campaign = Campaign {
        pattern: arguments.pattern,
        coverage: match arguments.sample {
            Some(cases) => Coverage::Sample { cases, seed },
            None if arguments.exhaustive => Coverage::Exhaustive,
            None => Coverage::Shared { seed },
        },
        cache: arguments.cache.map_or_else(default_cache, Ok)?,
        checker: judge::ffsck,
        listener: listeners[usize::from(arguments.verbose.min(2))],
    };
    if let Some(path) = arguments.write {
        return write(&campaign, &path);
    }
    if arguments.list {
        return campaign.each_base(|base, cases| {
            let cases = cases.iter().filter(|case| case.damage(base).is_some());
            cases.for_each(|case| println!("{}/{case}", base.recipe.name()));
            Ok(())
        });
    }
    let tally = campaign.run()?;
    println!("{tally}");
    ensure!(
        tally.failed == 0,
        "run one again with `cargo xtask differential CASE -vv`, or get its image with --write FILE"
    );
    Ok(())
}

/// This program is `target/PROFILE/rext3-lab`.
fn default_cache() -> Result<PathBuf> {
    let program = std::env::current_exe()?;
    let target = program.ancestors().nth(2).context("name a --cache")?;
    Ok(target.join("xtask/differential"))
}

fn write(campaign: &Campaign, path: &Path) -> Result<()> {
    let mut is_written = false;
    campaign.each_base(|base, cases| {
        for damaged in cases.iter().filter_map(|case| case.damage(base)) {
            ensure!(!is_written, "only the first of several cases was written");
            ensure!(
                !path.exists() || path.is_file(),
                "{} is not an image file",
                path.display()
            );
            let file = File::create(path)?;
            base.snapshot.write_to(&file)?;
            for (offset, sector) in damaged.differences() {
                file.write_all_at(&sector, offset)?;
            }
            is_written = true;
        }
        Ok(())
    })?;
    ensure!(is_written, "no case has such a name; try --list");
    Ok(())
}

fn print_faults(name: &str, _: Option<&Trial>, faults: &[(Fault, String)]) {
    for (fault, detail) in faults {
        println!("{name}: {}: {detail}", fault.name());
    }
}

fn print_trial(name: &str, trial: Option<&Trial>, faults: &[(Fault, String)]) {
    println!("== {name}");
    if let Some(trial) = trial {
        match &trial.result {
            Ok(report) => println!("{}", crate::transcript(report).trim_end()),
            Err(error) => println!("volume {error}"),
        }
        for (when, objection) in [
            ("before", &trial.objection_before),
            ("after", &trial.objection_after),
        ] {
            for complaint in objection {
                println!("e2fsck -fn {when} the repair: {complaint}");
            }
        }
        if let Some(repair) = trial.e2fsck {
            println!("e2fsck -fy: {repair:?}");
        }
    }
    print_faults(name, trial, faults);
}
