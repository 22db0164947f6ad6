//! `cargo xtask bench`: the measurements behind docs/performance.md.
//!
//! The benchmark is a list of [`Part`]s. Each measures its subjects side by side and returns a
//! [`Report`], which is kept until that part runs again. The page, the JSON and the charts are made
//! from all the reports kept, so parts can be run one at a time.

mod chart;
mod checks;
mod guest;
mod host;
mod markdown;
mod peer;
mod report;
mod results;
mod volumes;
mod workloads;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use self::peer::E2fsck;
use self::report::Report;
use self::results::{Entry, Results};
use self::volumes::Setup;
use crate::build::packages;
use crate::cache::Cache;
use crate::checkout::Checkout;
use crate::vm::Machine;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Use smaller volumes and workloads. The targets are set for the full sizes
    #[arg(long)]
    quick: bool,
    /// List the parts, and run none
    #[arg(long, conflicts_with = "render")]
    list: bool,
    /// Run no part, but make the page, the JSON and the charts again
    #[arg(long)]
    render: bool,
    /// Where results are kept [default: target/xtask/bench/full, or quick]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Run the `io` parts on this file system alone, and keep no result
    #[arg(long, value_name = "TYPE")]
    only: Option<Setup>,
    /// A part's name, or the words that several begin with [default: all]
    #[arg(value_name = "PART")]
    parts: Vec<String>,
}

/// A piece of the benchmark that can run alone.
struct Part {
    /// Words joined by hyphens.
    name: &'static str,
    /// Its heading on the page.
    about: &'static str,
    run: fn(&Bench) -> Result<Report>,
}

impl Part {
    fn all() -> impl Iterator<Item = &'static Self> {
        [checks::PARTS, workloads::PARTS, host::PARTS]
            .into_iter()
            .flatten()
    }

    fn answers_to(&self, words: &str) -> bool {
        self.name
            .strip_prefix(words)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    }
}

/// What a part has to work with. The packages are installed and the product is built.
struct Bench {
    checkout: Checkout,
    cache: Cache,
    quick: bool,
    only: Option<Setup>,
    e2fsck: E2fsck,
    /// Prepared when a part first needs a guest.
    machine: Mutex<Option<Arc<Machine>>>,
}

pub(crate) fn run(checkout: &Checkout, options: Options) -> Result<()> {
    let parts = select(&options.parts)?;
    if options.list {
        for part in parts {
            println!("{:24}{}", part.name, part.about);
        }
        return Ok(());
    }
    let results = Results::open(match options.out {
        Some(folder) => folder,
        None if options.quick => checkout.work_folder("bench/quick")?,
        None => checkout.work_folder("bench/full")?,
    })?;
    if !options.render {
        let cache = Cache::open()?;
        packages::ensure_installed(&cache)?;
        let bench = Bench {
            checkout: checkout.clone(),
            e2fsck: E2fsck::newest(checkout, &cache)
                .context("cannot get Debian's newest e2fsck")?,
            cache,
            quick: options.quick,
            only: options.only,
            machine: Mutex::default(),
        };
        checkout.build_programs(&guest::programs())?;
        for part in parts {
            let started = Instant::now();
            eprintln!("xtask: running {}", part.name);
            let mut report = (part.run)(&bench).with_context(|| format!("{} failed", part.name))?;
            let mut rows = report.tables.iter().flat_map(|table| &table.rows);
            if rows.any(|row| row.subject.starts_with("e2fsck")) {
                report.method += &format!(" e2fsck is Debian's {}.", bench.e2fsck.version);
            }
            let entry = Entry::new(part, bench.quick, report);
            if bench.only.is_none() {
                results.keep(&entry)?;
            }
            println!("{}", markdown::section(&entry));
            eprintln!("xtask: that took {} s", started.elapsed().as_secs());
        }
    }
    let page = results.render()?;
    eprintln!("xtask: all the results so far are in {}", page.display());
    Ok(())
}

fn select(wanted: &[String]) -> Result<Vec<&'static Part>> {
    for words in wanted {
        ensure!(
            Part::all().any(|part| part.answers_to(words)),
            "there is no part called {words:?}; `cargo xtask bench --list` shows them"
        );
    }
    Ok(Part::all()
        .filter(|part| wanted.is_empty() || wanted.iter().any(|words| part.answers_to(words)))
        .collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_selected_by_whole_words() {
        let selected = select(&["host".into()]).unwrap();
        assert_eq!(selected.len(), host::PARTS.len());
        assert!(select(&["hos".into()]).is_err());
        assert_eq!(select(&[]).unwrap().len(), Part::all().count());
    }
}
