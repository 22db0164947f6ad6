//! The picture as SVG. Each cell is a column, stacked from the shares of what it holds.

use std::io::{self, Write};

use super::chart::{CELLS, Chart, Row, Tally};

const CELL_WIDTH: u32 = 4;
const ROW_HEIGHT: u32 = 22;
const ROW_PITCH: u32 = 28;
const LEFT: u32 = 96;
const TOP: u32 = 72;
const GAUGE_LEFT: u32 = LEFT + CELLS * CELL_WIDTH + 24;
const GAUGE_WIDTH: u32 = 80;
const WIDTH: u32 = GAUGE_LEFT + GAUGE_WIDTH + 150;
/// The least height of what must not go unseen.
const SLIVER: f64 = 2.0;

const TABLES: &str = "#5b6470";
const METADATA: &str = "#1f5fbf";
const FREE_REGION: &str = "#c3d9f7";
const DATA: &str = "#6dbb9a";
const SPILL: &str = "#e0481d";
const FREE: &str = "#eeeeea";

fn rectangle(
    out: &mut impl Write,
    (x, y): (u32, f64),
    (width, height): (f64, f64),
    fill: &str,
) -> io::Result<()> {
    writeln!(
        out,
        r#"<rect x="{x}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{fill}"/>"#
    )
}

fn text(out: &mut impl Write, (x, y): (u32, u32), style: &str, text: &str) -> io::Result<()> {
    let text = text
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    writeln!(out, r#"<text x="{x}" y="{y}"{style}>{text}</text>"#)
}

const TO_THE_LEFT: &str = r#" text-anchor="end""#;

pub(super) fn write(out: &mut impl Write, chart: &Chart) -> io::Result<()> {
    let bottom = TOP + chart.rows.len() as u32 * ROW_PITCH;
    let height = bottom + 48;
    writeln!(
        out,
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#222" shape-rendering="crispEdges">"##
    )?;
    rectangle(out, (0, 0.0), (WIDTH.into(), height.into()), "#fff")?;
    text(
        out,
        (LEFT, 30),
        r#" font-size="17" font-weight="bold""#,
        &chart.title,
    )?;
    text(out, (LEFT - 10, TOP - 10), TO_THE_LEFT, "Zone")?;
    let scale = format!("Position on the disk; a column is {}", chart.cell_size);
    text(out, (LEFT, TOP - 10), "", &scale)?;
    text(out, (GAUGE_LEFT, TOP - 10), "", "Region in use")?;
    text(out, (WIDTH - 20, TOP - 10), TO_THE_LEFT, "Spilled")?;
    for (row, top) in chart.rows.iter().zip((TOP..).step_by(ROW_PITCH as usize)) {
        write_row(out, row, top)?;
    }
    let legend = [
        (TABLES, "tables"),
        (METADATA, "metadata in region"),
        (FREE_REGION, "free in region"),
        (SPILL, "spilled metadata"),
        (DATA, "data"),
        (FREE, "free"),
    ];
    let mut left = LEFT;
    for (fill, name) in legend {
        rectangle(out, (left, (bottom + 12).into()), (14.0, 14.0), fill)?;
        text(out, (left + 20, bottom + 24), "", name)?;
        left += 48 + 7 * name.len() as u32;
    }
    writeln!(out, "</svg>")
}

fn write_row(out: &mut impl Write, row: &Row, top: u32) -> io::Result<()> {
    let (y, full, baseline) = (f64::from(top), f64::from(ROW_HEIGHT), top + 16);
    text(out, (LEFT - 10, baseline), TO_THE_LEFT, &row.name)?;
    rectangle(
        out,
        (LEFT, y),
        ((row.cells.len() as u32 * CELL_WIDTH).into(), full),
        FREE,
    )?;
    for (cell, left) in row.cells.iter().zip((LEFT..).step_by(CELL_WIDTH as usize)) {
        let layers = [
            (cell.spill, SPILL, SLIVER),
            (cell.metadata, METADATA, SLIVER),
            (cell.tables, TABLES, 0.0),
            (cell.data + cell.data_in_region, DATA, 1.0),
            (cell.free_in_region(), FREE_REGION, 0.0),
        ];
        let mut room = full;
        for (count, fill, least) in layers.into_iter().filter(|(count, ..)| *count > 0) {
            let height = (full * count as f64 / cell.blocks as f64)
                .max(least)
                .min(room);
            room -= height;
            if height >= 0.1 {
                rectangle(out, (left, y + room), (CELL_WIDTH.into(), height), fill)?;
            }
        }
    }
    let (total, width): (Tally, f64) = (row.cells.iter().sum(), GAUGE_WIDTH.into());
    let of_metadata = (total.metadata as f64 / total.region.max(1) as f64).min(1.0);
    for (share, fill) in [
        (1.0, FREE_REGION),
        (total.region_fill(), DATA),
        (of_metadata, METADATA),
    ] {
        rectangle(
            out,
            (GAUGE_LEFT, y + 4.0),
            (width * share, full - 8.0),
            fill,
        )?;
    }
    let percent = format!("{:.1}%", 100.0 * total.region_fill());
    text(
        out,
        (GAUGE_LEFT + GAUGE_WIDTH + 56, baseline),
        TO_THE_LEFT,
        &percent,
    )?;
    text(
        out,
        (WIDTH - 20, baseline),
        TO_THE_LEFT,
        &total.spill.to_string(),
    )
}
