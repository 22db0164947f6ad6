//! `rext3 ls`: lists a directory, or a whole tree.

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;

use ffsck::{Check, Loss};

use crate::Error;
use crate::facts::Facts;
use crate::reader::{Order, Reader, Source, Step, Walk};

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// Show each file's inode, mode, links, owner, size and time
    #[arg(short, long)]
    long: bool,
    /// List the whole tree, with each file's path
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
    /// When to check the volume and read it as repaired [default: auto, or with -R always]
    #[arg(long, value_name = "WHEN")]
    check: Option<Check>,
    #[command(flatten)]
    source: Source,
    /// A path on the volume, which may start with <INODE>
    #[arg(default_value = "/")]
    path: OsString,
}

pub(crate) fn run(arguments: &Arguments) -> Result<(), Error> {
    let usual = if arguments.recursive {
        Check::Always
    } else {
        Check::Auto
    };
    let check = arguments.check.unwrap_or(usual);
    arguments.source.read(check, |reader| {
        let mut out = BufWriter::new(io::stdout().lock());
        // Held back while damage would make the listing start again.
        let (mut text, mut count) = (Vec::new(), 0u64);
        list(reader, arguments, |facts| {
            count += 1;
            if arguments.json {
                text.extend(if count == 1 { b"[\n" } else { b",\n" });
                serde_json::to_writer(&mut text, facts)?;
            } else {
                write_line(&mut text, facts, arguments)?;
            }
            if check != Check::Auto {
                out.write_all(&text)?;
                text.clear();
            }
            Ok(())
        })?;
        if arguments.json {
            text.extend(if count == 0 { b"[]\n" } else { b"\n]\n" });
        }
        out.write_all(&text)?;
        Ok(out.flush()?)
    })
}

fn list(
    reader: &Reader,
    arguments: &Arguments,
    mut show: impl FnMut(&Facts) -> io::Result<()>,
) -> Result<(), Error> {
    let path = arguments.path.as_bytes();
    let mut describe = |node: &_, path: &[u8]| match Facts::of(reader, node, path) {
        Ok(facts) => Ok(show(&facts)?),
        Err(fault) => reader.pass_over(path, fault),
    };
    let top = reader.find(path, false)?;
    if !top.is_directory() {
        return describe(&top, path);
    }
    let path = if path.is_empty() { b"/" } else { path };
    let mut walk = Walk::new(reader, top, path, Order::Name);
    while let Some(step) = walk.step() {
        match step {
            Step::Entry(node) => {
                describe(&node, walk.path())?;
                if arguments.recursive && node.is_directory() {
                    walk.enter(node);
                }
            }
            Step::Broken(_, fault) | Step::Leave(_, Some(fault)) => {
                reader.pass_over(walk.path(), fault)?
            }
            Step::Leave(node, None) => {
                let loss = reader.loss(node.number);
                if let Some(loss) = loss.filter(|loss| *loss <= Loss::Entries) {
                    reader.note_problem(walk.path(), loss);
                }
            }
        }
    }
    walk.note_gone();
    Ok(())
}

fn write_line(out: &mut impl Write, facts: &Facts, arguments: &Arguments) -> io::Result<()> {
    let name = match facts.path.rsplit_once('/') {
        Some((_, name)) if !arguments.recursive => name,
        _ => &facts.path,
    };
    if !arguments.long {
        return writeln!(out, "{name}");
    }
    let size = match facts.device {
        Some([major, minor]) => format!("{major}, {minor}"),
        None => facts.size.to_string(),
    };
    let (day, time) = facts.modified.split_once('T').unwrap_or_default();
    write!(
        out,
        "{:>8} {} {:>3} {:>5} {:>5} {size:>11} {day} {time:.8} {name}",
        facts.inode,
        facts.mode_letters(),
        facts.links,
        facts.uid,
        facts.gid,
    )?;
    match &facts.target {
        Some(target) => writeln!(out, " -> {target}"),
        None => writeln!(out),
    }
}
