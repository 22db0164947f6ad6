//! What a part of the benchmark found: tables of figures, and targets met or missed.

use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Report {
    /// How the figures were taken, in Markdown.
    pub(super) method: String,
    pub(super) tables: Vec<Table>,
    pub(super) targets: Vec<Target>,
    /// Drawn one above another, on the same scales.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) paths: Vec<HeadPath>,
}

/// Where one subject's requests went, and when.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct HeadPath {
    pub(super) subject: String,
    /// For each request, the modelled second at which it ended, and its first byte.
    pub(super) points: Vec<(f64, u64)>,
}

impl Report {
    pub(super) fn new(method: impl Into<String>) -> Self {
        Self {
            method: method.into(),
            tables: Vec::new(),
            targets: Vec::new(),
            paths: Vec::new(),
        }
    }

    pub(super) fn table(mut self, table: Table) -> Self {
        self.tables.push(table);
        self
    }

    pub(super) fn target(mut self, target: Target) -> Self {
        self.targets.push(target);
        self
    }
}

/// Figures for several subjects in each of several cases. Its chart shows the first column.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Table {
    pub(super) title: String,
    pub(super) columns: Vec<Column>,
    pub(super) rows: Vec<Row>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Column {
    pub(super) name: String,
    pub(super) unit: Unit,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Row {
    /// The volume or the workload. The rows of one case are adjacent.
    pub(super) case: String,
    /// What was measured on it, such as "e2fsck on ext4".
    pub(super) subject: String,
    /// One for each column, or `None` where that column does not apply.
    pub(super) values: Vec<Option<f64>>,
}

impl Table {
    pub(super) fn new(title: impl Into<String>, columns: &[(&str, Unit)]) -> Self {
        let columns = columns.iter().map(|&(name, unit)| Column {
            name: name.into(),
            unit,
        });
        Self {
            title: title.into(),
            columns: columns.collect(),
            rows: Vec::new(),
        }
    }

    /// Adds a row, whose `values` are `f64`s or `Option<f64>`s.
    pub(super) fn row(
        &mut self,
        case: impl Into<String>,
        subject: impl Into<String>,
        values: impl IntoIterator<Item = impl Into<Option<f64>>>,
    ) {
        let values: Vec<_> = values.into_iter().map(Into::into).collect();
        assert_eq!(values.len(), self.columns.len(), "in {}", self.title);
        self.rows.push(Row {
            case: case.into(),
            subject: subject.into(),
            values,
        });
    }

    /// The rows, case by case.
    pub(super) fn cases(&self) -> impl Iterator<Item = &[Row]> {
        self.rows.chunk_by(|one, next| one.case == next.case)
    }
}

/// A figure, usually a ratio, and the bound that it should keep.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Target {
    pub(super) name: String,
    pub(super) measured: f64,
    pub(super) unit: Unit,
    pub(super) bound: Bound,
    pub(super) met: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

impl Target {
    pub(super) fn new(name: impl Into<String>, measured: f64, unit: Unit, bound: Bound) -> Self {
        let within = match bound {
            Bound::AtLeast(least) => measured >= least,
            Bound::AtMost(most) => measured <= most,
        };
        Self {
            name: name.into(),
            measured,
            unit,
            bound,
            // A ratio to nothing is a failed measurement, not a great result.
            met: within && measured.is_finite(),
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Unit {
    Seconds,
    Bytes,
    Count,
    /// A ratio, shown as `2.50x`.
    Times,
    /// A fraction, shown in per cent.
    Share,
}

impl Unit {
    /// `value` to about three figures, with its unit.
    pub(super) fn show(self, value: f64) -> String {
        const KIB: f64 = 1024.0;
        const MIB: f64 = KIB * KIB;
        const GIB: f64 = KIB * MIB;
        let (value, suffix) = match self {
            Self::Count => return with_commas(value.round() as u64),
            Self::Seconds if value < 1.0 => (value * 1000.0, " ms"),
            Self::Seconds => (value, " s"),
            Self::Bytes if value < MIB => (value / KIB, " KiB"),
            Self::Bytes if value < GIB => (value / MIB, " MiB"),
            Self::Bytes => (value / GIB, " GiB"),
            Self::Times => (value, "x"),
            Self::Share => (value * 100.0, "%"),
        };
        let decimals = [9.995, 99.95]
            .iter()
            .filter(|&&up| value.abs() < up)
            .count();
        format!("{value:.decimals$}{suffix}")
    }
}

fn with_commas(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", with_commas(number / 1000), number % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_met_only_by_a_real_figure_within_its_bound() {
        let met = |measured, bound| Target::new("", measured, Unit::Times, bound).met;
        assert!(met(2.0, Bound::AtLeast(2.0)) && met(1.0, Bound::AtMost(1.4)));
        assert!(!met(1.99, Bound::AtLeast(2.0)) && !met(1.41, Bound::AtMost(1.4)));
        assert!(!met(f64::INFINITY, Bound::AtLeast(2.0)) && !met(f64::NAN, Bound::AtMost(1.0)));
    }

    #[test]
    fn figures_are_shown_to_three_places() {
        assert_eq!(Unit::Seconds.show(0.2204), "220 ms");
        assert_eq!(Unit::Seconds.show(21.64), "21.6 s");
        assert_eq!(Unit::Bytes.show(1.5 * 1048576.0), "1.50 MiB");
        assert_eq!(Unit::Count.show(1_006_057.0), "1,006,057");
        assert_eq!(Unit::Share.show(0.07), "7.00%");
    }
}
