//! `rext3 stat`: all that the volume knows of one file.

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;

use ffsck::{Check, Loss};
use rext3_device::Escaped;
use rext3_format::InodeFlags;
use serde::Serialize;

use crate::Error;
use crate::facts::Facts;
use crate::output::{self, row};
use crate::reader::{Reader, Source};

const FLAGS: [(InodeFlags, &str); 7] = [
    (InodeFlags::SYNC, "sync"),
    (InodeFlags::IMMUTABLE, "immutable"),
    (InodeFlags::APPEND, "append"),
    (InodeFlags::NODUMP, "nodump"),
    (InodeFlags::NOATIME, "noatime"),
    (InodeFlags::INDEX, "indexed"),
    (InodeFlags::DIRSYNC, "dirsync"),
];

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// When to check the volume and read it as repaired
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    check: Check,
    #[command(flatten)]
    source: Source,
    /// A path on the volume, which may start with <INODE>
    path: OsString,
}

/// The field names are the keys of the JSON.
#[derive(Debug, Serialize)]
struct Details {
    #[serde(flatten)]
    facts: Facts,
    /// Of every kind.
    blocks: u64,
    generation: u32,
    flags: Vec<&'static str>,
    attributes: Vec<Attribute>,
    extents: Vec<Extent>,
    loss: Option<Loss>,
}

#[derive(Debug, Serialize)]
struct Attribute {
    name: String,
    value: String,
}

#[derive(Debug, Serialize)]
struct Extent {
    /// Its first block in the file.
    first: u64,
    /// Its first block on the volume.
    block: u64,
    blocks: u64,
}

pub(crate) fn run(arguments: &Arguments) -> Result<(), Error> {
    arguments.source.read(arguments.check, |reader| {
        let details = Details::of(reader, arguments.path.as_bytes())?;
        let out = &mut BufWriter::new(io::stdout().lock());
        if arguments.json {
            output::json(out, &details)?;
        } else {
            details.write(out)?;
        }
        Ok(out.flush()?)
    })
}

impl Details {
    fn of(reader: &Reader, path: &[u8]) -> Result<Self, Error> {
        let (geometry, node) = (reader.geometry(), reader.find(path, false)?);
        let facts = Facts::of(reader, &node, path).map_err(|fault| reader.damaged(path, fault))?;
        let attributes = reader
            .attributes(&node)
            .or_else(|fault| reader.pass_over(path, fault).map(|()| Vec::new()))?;
        let (runs, fault) = reader.runs(&node);
        fault.map_or(Ok(()), |fault| reader.pass_over(path, fault))?;

        let flags = FLAGS
            .iter()
            .filter(|(flag, _)| node.inode.flags().contains(*flag));
        let attributes = attributes.iter().map(|attribute| Attribute {
            name: Escaped(&attribute.name).to_string(),
            value: Escaped(&attribute.value).to_string(),
        });
        let extents = runs.iter().map(|run| Extent {
            first: run.first.0,
            block: run.blocks.start.0,
            blocks: run.blocks.len(),
        });
        Ok(Self {
            facts,
            blocks: geometry.i_blocks(&node.inode) / u64::from(geometry.sectors_per_block()),
            generation: node.inode.generation(),
            flags: flags.map(|(_, name)| *name).collect(),
            attributes: attributes.collect(),
            extents: extents.collect(),
            loss: reader.loss(node.number),
        })
    }

    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let facts = &self.facts;
        row(out, "Path", &facts.path)?;
        row(
            out,
            "Inode",
            format_args!("{}, generation {}", facts.inode, self.generation),
        )?;
        match (&facts.target, facts.device) {
            (Some(target), _) => row(out, "Type", format_args!("symlink to {target}"))?,
            (_, Some([major, minor])) => {
                row(out, "Type", format_args!("{} {major}, {minor}", facts.kind))?
            }
            _ => row(out, "Type", facts.kind)?,
        }
        row(
            out,
            "Mode",
            format_args!("{:04o} ({})", facts.mode, facts.mode_letters()),
        )?;
        row(out, "Owner", format_args!("{}:{}", facts.uid, facts.gid))?;
        row(out, "Links", facts.links)?;
        row(
            out,
            "Size",
            format_args!("{} bytes, in {} blocks", facts.size, self.blocks),
        )?;
        if !self.flags.is_empty() {
            row(out, "Flags", self.flags.join(" "))?;
        }
        row(out, "Accessed", &facts.accessed)?;
        row(out, "Modified", &facts.modified)?;
        row(out, "Changed", &facts.changed)?;
        if let Some(created) = &facts.created {
            row(out, "Created", created)?;
        }
        if let Some(loss) = self.loss {
            row(out, "Damage", loss)?;
        }
        for Attribute { name, value } in &self.attributes {
            row(out, "Attribute", format_args!("{name} = {value}"))?;
        }
        for Extent {
            first,
            block,
            blocks,
        } in &self.extents
        {
            let (last, end) = (first + (blocks - 1), block + (blocks - 1));
            row(
                out,
                "Extent",
                format_args!("{first}-{last} at {block}-{end}"),
            )?;
        }
        Ok(())
    }
}
