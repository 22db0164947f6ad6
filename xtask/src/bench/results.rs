//! The folder of results: each part's last report, and what is made from them all.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::report::Report;
use super::{Part, chart, markdown};

/// A report, and where it came from.
#[derive(Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) part: String,
    pub(super) about: String,
    pub(super) quick: bool,
    #[serde(flatten)]
    pub(super) report: Report,
}

impl Entry {
    pub(super) fn new(part: &Part, quick: bool, report: Report) -> Self {
        Self {
            part: part.name.into(),
            about: part.about.into(),
            quick,
            report,
        }
    }
}

pub(super) struct Results {
    folder: PathBuf,
}

impl Results {
    pub(super) fn open(folder: PathBuf) -> Result<Self> {
        fs::create_dir_all(folder.join("parts"))
            .with_context(|| format!("cannot create {}", folder.display()))?;
        Ok(Self { folder })
    }

    /// Replaces the last entry of its part.
    pub(super) fn keep(&self, entry: &Entry) -> Result<()> {
        let json = serde_json::to_string(entry)?;
        // JSON has no infinity, and what cannot be read back would stop every later run.
        serde_json::from_str::<Entry>(&json)
            .with_context(|| format!("{} has a figure that is no number: {json}", entry.part))?;
        Ok(fs::write(self.path(&entry.part), json)?)
    }

    /// Writes `results.md`, whose path it returns, `results.json` and the charts.
    pub(super) fn render(&self) -> Result<PathBuf> {
        let entries = self.entries()?;
        let mut page = markdown::summary(&entries);
        for entry in &entries {
            page += &markdown::section(entry);
            for (number, table) in (1..).zip(&entry.report.tables) {
                let name = format!("{}-{number}.svg", entry.part);
                fs::write(self.folder.join(&name), chart::bars(table)?)?;
                page += &format!("![{}]({name})\n\n", table.title);
            }
            if !entry.report.paths.is_empty() {
                let name = format!("{}-positions.svg", entry.part);
                fs::write(
                    self.folder.join(&name),
                    chart::positions(&entry.report.paths)?,
                )?;
                page += &format!("![Disk position against time]({name})\n\n");
            }
        }
        let json = serde_json::to_string_pretty(&entries)?;
        fs::write(self.folder.join("results.json"), json + "\n")?;
        let path = self.folder.join("results.md");
        fs::write(&path, page)?;
        Ok(path)
    }

    fn entries(&self) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        for path in Part::all().map(|part| self.path(part.name)) {
            let entry = match fs::read(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                json => serde_json::from_slice(&json?),
            };
            entries.push(entry.with_context(|| {
                format!("cannot understand {}; run that part again", path.display())
            })?);
        }
        Ok(entries)
    }

    fn path(&self, part: &str) -> PathBuf {
        self.folder.join(format!("parts/{part}.json"))
    }
}

#[cfg(test)]
mod tests {
    use super::super::report::{Bound, Table, Target, Unit};
    use super::*;

    fn report(ratio: f64) -> Report {
        let mut table = Table::new("a <b> & c", &[("Time", Unit::Seconds)]);
        table.row("case", "subject", [ratio]);
        let target = Target::new("Speed", ratio, Unit::Times, Bound::AtLeast(2.0));
        Report::new("").table(table).target(target)
    }

    #[test]
    fn a_run_replaces_its_own_part_and_outlives_the_process() {
        let folder = tempfile::tempdir().unwrap();
        let open = || Results::open(folder.path().into()).unwrap();
        let part = Part::all().next().unwrap();
        let keep = |ratio| open().keep(&Entry::new(part, false, report(ratio)));
        keep(3.0).unwrap();
        keep(1.5).unwrap();
        assert!(keep(f64::NAN).is_err());

        let page = fs::read_to_string(open().render().unwrap()).unwrap();
        assert!(page.contains("| Speed | 1.50x | at least 2.00x | **missed** |"));
        assert!(!page.contains("3.00x"));
        let chart = fs::read_to_string(folder.path().join(format!("{}-1.svg", part.name)));
        assert!(chart.unwrap().contains("a &lt;b&gt; &amp; c"));
    }
}
