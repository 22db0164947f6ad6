//! Reports as SVG.

use std::collections::BTreeSet;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::report::{HeadPath, Table, Unit};
use crate::image::GIB;

const WIDTH: u32 = 900;
const FONT: &str = "sans-serif";
/// Told apart with any kind of colour blindness.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];

/// The first column of `table`. Cases differ by orders of magnitude, so each has its own scale.
pub(super) fn bars(table: &Table) -> Result<String> {
    const LINE: i32 = 22;
    const BARS_START: i32 = 300;
    const LONGEST_BAR: f64 = 500.0;

    let column = &table.columns[0];
    let lines = 2 + table.rows.len() + table.cases().count();
    let mut subjects = Vec::new();
    let mut svg = String::new();
    {
        let size = (WIDTH, lines as u32 * LINE as u32);
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        area.fill(&WHITE)?;
        let write = |text: &str, size: u32, side, at| {
            let style = TextStyle::from((FONT, size)).pos(Pos::new(side, VPos::Center));
            area.draw_text(text, &style, at)
        };
        let mut y = LINE;
        let title = format!("{}: {}", table.title, column.name.to_lowercase());
        write(&title, 20, HPos::Left, (10, y - 4))?;
        for case in table.cases() {
            y += LINE;
            write(&case[0].case, 17, HPos::Left, (10, y))?;
            let values = case.iter().filter_map(|row| row.values[0]);
            let longest = values.fold(f64::MIN_POSITIVE, f64::max);
            for row in case {
                y += LINE;
                write(&row.subject, 15, HPos::Right, (BARS_START - 8, y))?;
                let Some(value) = row.values[0] else { continue };
                let known = subjects.iter().position(|&known| known == &row.subject);
                let index = known.unwrap_or_else(|| {
                    subjects.push(&row.subject);
                    subjects.len() - 1
                });
                let end = BARS_START + 1 + (value / longest * LONGEST_BAR) as i32;
                let colour = COLOURS[index % COLOURS.len()].filled();
                area.draw(&Rectangle::new([(BARS_START, y - 8), (end, y + 8)], colour))?;
                write(&column.unit.show(value), 15, HPos::Left, (end + 6, y))?;
            }
        }
        area.present()?;
    }
    Ok(svg)
}

/// Disk position against time. Each path is drawn whole, and beside that over the first second.
pub(super) fn positions(paths: &[HeadPath]) -> Result<String> {
    const ROW: u32 = 170;
    const HEADING: u32 = 26;
    const WHOLE_WIDTH: u32 = 620;

    let points = || paths.iter().flat_map(|path| &path.points);
    let longest = points().map(|point| point.0).fold(1.0, f64::max).ceil();
    let top = points().map(|point| point.1 / GIB + 1).max().unwrap_or(1) as f64;
    let mut svg = String::new();
    {
        let size = (WIDTH, ROW * paths.len() as u32 + HEADING / 2);
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        area.fill(&WHITE)?;
        let rows = area.margin(6, 6, 0, 0).split_evenly((paths.len(), 1));
        for ((path, row), colour) in paths.iter().zip(rows).zip(COLOURS.iter().cycle()) {
            let time = Unit::Seconds.show(path.points.last().map_or(0.0, |point| point.0));
            let requests = Unit::Count.show(path.points.len() as f64);
            let heading = format!("{}: {time} modelled, {requests} requests", path.subject);
            let (whole, first_second) = row.split_horizontally(WHOLE_WIDTH);
            for (panel, heading, seconds) in [
                (whole, heading.as_str(), longest),
                (first_second, "The first second", 1.0),
            ] {
                panel.draw_text(heading, &(FONT, 18).into(), (50, 4))?;
                let mut chart = ChartBuilder::on(&panel)
                    .margin_top(HEADING)
                    .margin_right(20)
                    .x_label_area_size(24)
                    .y_label_area_size(50)
                    .build_cartesian_2d(0.0..seconds, 0.0..top)?;
                chart
                    .configure_mesh()
                    .disable_mesh()
                    .label_style((FONT, 14))
                    .x_labels(6)
                    .y_labels(5)
                    .x_label_formatter(&|time| format!("{} s", *time as f32))
                    .y_label_formatter(&|place| format!("{place} GiB"))
                    .draw()?;
                let shown = path.points.iter().filter(|point| point.0 <= seconds);
                // One dot for each square of two pixels keeps the file small.
                let dots: BTreeSet<_> = shown
                    .map(|&(time, byte)| chart.backend_coord(&(time, byte as f64 / GIB as f64)))
                    .map(|(x, y)| (x & !1, y & !1))
                    .collect();
                for dot in dots {
                    area.draw(&Circle::new(dot, 2, colour.filled()))?;
                }
            }
        }
        area.present()?;
    }
    Ok(svg)
}
