//! Reports as SVG.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::report::Table;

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
