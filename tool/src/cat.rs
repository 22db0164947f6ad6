//! `rext3 cat`: writes files to standard output.

use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;

use ffsck::{Check, Loss};
use rext3_device::Escaped;
use rext3_format::FileType;

use crate::Error;
use crate::reader::Source;

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// When to check the volume and read it as repaired
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    check: Check,
    #[command(flatten)]
    source: Source,
    /// Paths on the volume, which may start with <INODE>
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
}

pub(crate) fn run(arguments: &Arguments) -> Result<(), Error> {
    arguments.source.read(arguments.check, |reader| {
        let mut files = Vec::new();
        for name in &arguments.paths {
            let (path, node) = (name.as_bytes(), reader.find(name.as_bytes(), true)?);
            if node.file_type != FileType::Regular {
                return Err(Error::about(name, "not a regular file"));
            }
            let (runs, fault) = reader.runs(&node);
            fault.map_or(Ok(()), |fault| reader.pass_over(path, fault))?;
            files.push((path, node, runs));
        }
        let mut sink = Sink {
            is_terminal: io::stdout().is_terminal(),
            out: BufWriter::new(io::stdout().lock()),
        };
        for (path, node, runs) in files {
            let mut written = 0;
            reader.read_contents(path, &node, &runs, |offset, piece| {
                sink.write_zeros(offset - written)?;
                written = offset + piece.len() as u64;
                sink.write(piece).map_err(Error::Output)
            })?;
            sink.write_zeros(node.inode.i_size() - written)?;
            sink.out.flush()?;
            if let Some(loss @ (Loss::Partial | Loss::Contents)) = reader.loss(node.number) {
                reader.note_problem(path, loss);
            }
        }
        Ok(())
    })
}

struct Sink<W> {
    out: W,
    is_terminal: bool,
}

impl<W: Write> Sink<W> {
    /// A terminal gets lines, tabs and printable text as they are, and all else escaped.
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        if !self.is_terminal {
            return self.out.write_all(bytes);
        }
        let is_kept = |byte: &u8| b"\n\t\\".contains(byte);
        for piece in bytes.split_inclusive(is_kept) {
            let (text, end) =
                piece.split_at(piece.len() - usize::from(piece.last().is_some_and(is_kept)));
            write!(self.out, "{}", Escaped(text))?;
            self.out.write_all(end)?;
        }
        Ok(())
    }

    fn write_zeros(&mut self, mut count: u64) -> io::Result<()> {
        static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
        while count > 0 {
            let len = count.min(ZEROS.len() as u64);
            self.write(&ZEROS[..len as usize])?;
            count -= len;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_terminal_gets_no_control_code_but_newline_and_tab() {
        let mut sink = Sink {
            out: Vec::new(),
            is_terminal: true,
        };
        sink.write("a\\b\tü\n\x1b[2J\r\n\u{9b}".as_bytes()).unwrap();
        assert_eq!(sink.out, "a\\b\tü\n\\x1b[2J\\x0d\n\\xc2\\x9b".as_bytes());
    }
}
