//! Reports as Markdown, for the terminal and for `results.md`.

use super::report::{Bound, Table, Target};
use super::results::Entry;

/// The head of the page: how many targets are met, and those that are not.
pub(super) fn summary(entries: &[Entry]) -> String {
    let all = || entries.iter().flat_map(|entry| &entry.report.targets);
    let met = all().filter(|target| target.met).count();
    let mut text = format!(
        "# Results\n\n{met} of {} targets are met.\n\n",
        all().count()
    );
    let mut missed = Vec::new();
    for entry in entries {
        for target in entry.report.targets.iter().filter(|target| !target.met) {
            missed.push([vec![entry.part.clone()], target_cells(target)].concat());
        }
    }
    text += &grid(&["Part", "Target", "Measured", "Bound", "Result"], missed);
    text
}

pub(super) fn section(entry: &Entry) -> String {
    let size = if entry.quick { ", quick" } else { "" };
    let report = &entry.report;
    let mut text = format!(
        "## {} (`{}`{size})\n\n{}\n\n",
        entry.about, entry.part, report.method
    );
    text.extend(report.tables.iter().map(table));
    let targets = report.targets.iter().map(target_cells).collect();
    text + &grid(&["Target", "Measured", "Bound", "Result"], targets)
}

fn table(table: &Table) -> String {
    let mut head = vec![table.title.as_str(), ""];
    head.extend(table.columns.iter().map(|column| column.name.as_str()));
    let mut rows = Vec::new();
    for (index, row) in table.cases().flat_map(|case| case.iter().enumerate()) {
        let case = if index == 0 { &row.case } else { "" };
        let mut cells = vec![case.into(), row.subject.clone()];
        for (value, column) in row.values.iter().zip(&table.columns) {
            cells.push(value.map_or_else(String::new, |value| column.unit.show(value)));
        }
        rows.push(cells);
    }
    grid(&head, rows)
}

fn target_cells(target: &Target) -> Vec<String> {
    let show = |value| target.unit.show(value);
    let bound = match target.bound {
        Bound::AtLeast(least) => format!("at least {}", show(least)),
        Bound::AtMost(most) => format!("at most {}", show(most)),
    };
    let result = if target.met { "met" } else { "**missed**" };
    vec![
        target.name.clone(),
        show(target.measured),
        bound,
        result.into(),
    ]
}

/// Nothing, if there are no rows.
fn grid(head: &[&str], rows: Vec<Vec<String>>) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let mut text = format!("| {} |\n{}|\n", head.join(" | "), "|---".repeat(head.len()));
    for cells in rows {
        text += &format!("| {} |\n", cells.join(" | "));
    }
    text + "\n"
}
