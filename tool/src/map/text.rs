//! The picture in characters, within 80 columns.

use std::io::{self, Write};

use rext3_device::Size;

use super::chart::{CELLS, Chart, Tally};

const CELLS_PER_CHARACTER: usize = 4;
const WIDTH: usize = CELLS as usize / CELLS_PER_CHARACTER;
const SHADES: [char; 5] = ['·', '░', '▒', '▓', '█'];

/// The character for a stretch of blocks, and the code of its colour. Spill always shows.
fn character(tally: &Tally) -> (char, u8) {
    let data = tally.data + tally.data_in_region;
    let rest = tally.blocks.saturating_sub(tally.tables + tally.region);
    if tally.spill > 0 {
        ('!', 31)
    } else if tally.tables > rest && tally.tables >= tally.region {
        ('T', 35)
    } else if tally.region > rest && tally.data_in_region <= tally.metadata {
        (if tally.metadata > 0 { 'M' } else { 'r' }, 34)
    } else {
        let room = tally
            .blocks
            .saturating_sub(tally.tables + tally.metadata)
            .max(1);
        (
            SHADES[(data * 4).div_ceil(room).min(4) as usize],
            if data > 0 { 32 } else { 39 },
        )
    }
}

pub(super) fn write(out: &mut impl Write, chart: &Chart, in_colour: bool) -> io::Result<()> {
    let scale = Size(chart.cell_size.0 * CELLS_PER_CHARACTER as u64);
    writeln!(out, "{}; a character is {scale}\n", chart.title)?;
    writeln!(
        out,
        "{:>11}  {:WIDTH$}  {:>6} {:>9}",
        "Zone", "", "Region", "Spilled"
    )?;
    for row in &chart.rows {
        write!(out, "{:>11}  ", row.name)?;
        let stretches = row.cells.chunks(CELLS_PER_CHARACTER);
        let padding = WIDTH - stretches.len();
        for cells in stretches {
            match character(&cells.iter().sum()) {
                (character, colour) if in_colour => write!(out, "\x1b[{colour}m{character}\x1b[m")?,
                (character, _) => write!(out, "{character}")?,
            }
        }
        let total: Tally = row.cells.iter().sum();
        writeln!(
            out,
            "{:padding$}  {:>5.1}% {:>9}",
            "",
            100.0 * total.region_fill(),
            total.spill
        )?;
    }
    writeln!(
        out,
        "\nT tables   M region with metadata   r unused region   ! spilled metadata"
    )?;
    writeln!(
        out,
        "· free     ░▒▓█ data, up to a quarter, half, three quarters or all"
    )
}
