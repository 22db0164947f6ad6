//! Where a volume lies: a device or an image, and perhaps an offset in it.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::{Size, SyntaxError};

const OFFSET: &str = "?offset=";

/// A device or an image, and where in it a volume starts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    /// The device or the image.
    pub path: PathBuf,
    /// In bytes. `None` if the volume has all of it.
    pub offset: Option<u64>,
}

impl Place {
    /// Reads `disk.img` or, as e2fsprogs spells it, `disk.img?offset=1048576`. A file that really
    /// has such a name is taken as it is.
    pub fn parse(name: &Path) -> io::Result<Self> {
        let bytes = name.as_os_str().as_bytes();
        let mark = bytes
            .windows(OFFSET.len())
            .rposition(|found| found == OFFSET.as_bytes())
            .filter(|mark| !bytes[*mark..].contains(&b'/') && rustix::fs::lstat(name).is_err());
        let Some(mark) = mark else {
            return Ok(Self {
                path: name.into(),
                offset: None,
            });
        };
        let offset = Self::parse_offset(&String::from_utf8_lossy(&bytes[mark + OFFSET.len()..]))
            .map_err(|error| {
                io::Error::new(io::ErrorKind::InvalidInput, format!("bad offset: {error}"))
            })?;
        Ok(Self {
            path: OsStr::from_bytes(&bytes[..mark]).into(),
            offset: Some(offset),
        })
    }

    /// Reads a count of bytes in decimal, in hexadecimal after `0x`, or with a unit.
    pub fn parse_offset(text: &str) -> Result<u64, SyntaxError> {
        let offset = match text.strip_prefix("0x") {
            Some(digits) => u64::from_str_radix(digits, 16).ok(),
            // e2fsprogs would take it for octal, and a person for decimal.
            None if matches!(text.as_bytes(), [b'0', b'0'..=b'9', ..]) => None,
            None => Size::parse(text, 1).ok().map(|size| size.0),
        };
        offset.filter(|offset| *offset < 1 << 62).ok_or(SyntaxError(
            "a count of bytes with no leading zero, such as 1048576, 1M or 2048s",
        ))
    }

    /// What [`Self::parse`] would read as this place.
    pub fn name(&self) -> PathBuf {
        let mut name = self.path.clone().into_os_string();
        name.extend(
            self.offset
                .map(|offset| std::ffi::OsString::from(format!("{OFFSET}{offset}"))),
        );
        name.into()
    }
}
