//! Reads an archive's members one by one, in the v7, ustar, GNU and pax formats.
//!
//! The `tar` crate gives the headers' layout. Its reader is not used, because it knows no pax sparse
//! file, and takes a long name of any length into memory.

use rext3_format::{DeviceNr, FileType, Mode, Timestamp};
use tar::Header;

use super::acl::AclTexts;
use super::defect::Defect;
use super::input::{BLOCK, Input};
use super::pax::Records;
use super::stored::Stored;
use super::{Kind, Node};
use crate::tree::source::{Identity, Status};
use crate::wipe::is_zero;

/// The longest path or link target.
const MOST_PATH: u64 = 64 << 10;
/// The longest pax header. It may hold a sparse file's whole map.
const MOST_PAX: u64 = 16 << 20;

const COMPRESSORS: [(&[u8], &str); 5] = [
    (b"\x1f\x8b", "gzip"),
    (b"\xfd7zXZ", "xz"),
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"BZh", "bzip2"),
    (b"\x04\x22\x4d\x18", "lz4"),
];

pub(super) struct Member {
    pub(super) path: Vec<u8>,
    pub(super) entry: Entry,
}

pub(super) enum Entry {
    New(Box<Node>),
    /// Another name for the earlier member at this path.
    HardLink(Vec<u8>),
}

/// What a pax header may set for one member, or for all that follow.
#[derive(Clone, Copy, Default)]
struct Overrides {
    uid: Option<u64>,
    gid: Option<u64>,
    modified: Option<Timestamp>,
    accessed: Option<Timestamp>,
    changed: Option<Timestamp>,
}

impl Overrides {
    fn with(self, pax: &Records) -> Result<Self, Defect> {
        Ok(Self {
            uid: pax.number("uid")?.or(self.uid),
            gid: pax.number("gid")?.or(self.gid),
            modified: pax.time("mtime")?.or(self.modified),
            accessed: pax.time("atime")?.or(self.accessed),
            changed: pax.time("ctime")?.or(self.changed),
        })
    }
}

pub(super) struct Members {
    pub(super) input: Input,
    global: Overrides,
}

/// A numeric field: in octal or, if its first bit is set, in binary with a sign.
pub(super) fn number<T: TryFrom<i128>>(field: &[u8]) -> Option<T> {
    let value = match field {
        [first @ 0x80..=0xff, rest @ ..] => {
            let top = i128::from((first << 1).cast_signed() >> 1);
            rest.iter()
                .fold(top, |value, byte| value << 8 | i128::from(*byte))
        }
        _ => until_nul(field)
            .trim_ascii()
            .iter()
            .try_fold(0, |value, digit| {
                Some(value * 8 + i128::from(char::from(*digit).to_digit(8)?))
            })?,
    };
    value.try_into().ok()
}

fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|byte| *byte == 0).next().unwrap_or_default()
}

/// Some old writers summed signed bytes.
fn has_right_checksum(block: &[u8]) -> bool {
    let mut header = Header::from_byte_slice(block).clone();
    let stored = number::<i32>(&std::mem::replace(
        &mut header.as_old_mut().cksum,
        [b' '; 8],
    ));
    let sum = |value: fn(u8) -> i32| Some(header.as_bytes().iter().copied().map(value).sum());
    stored == sum(i32::from) || stored == sum(|byte| byte.cast_signed().into())
}

impl Members {
    pub(super) fn new(mut input: Input) -> Result<Self, Defect> {
        let start = input.peek(BLOCK)?;
        if start.len() as u64 == BLOCK && (is_zero(&start) || has_right_checksum(&start)) {
            return Ok(Self {
                input,
                global: Overrides::default(),
            });
        }
        let compressor = COMPRESSORS
            .iter()
            .find(|(magic, _)| start.starts_with(magic));
        Err(compressor.map_or(Defect::NotTar, |(_, name)| Defect::Compressed(name)))
    }

    /// `None` at the end. That must be marked, since a pipe's writer may have died between members.
    pub(super) fn next(&mut self) -> Result<Option<Member>, Defect> {
        let (mut pax, mut long_path, mut long_target) = (None, None, None);
        loop {
            let block = self.input.read(BLOCK)?;
            if is_zero(&block) {
                if pax.is_some() || long_path.is_some() || long_target.is_some() {
                    return Err(Defect::CutShort);
                }
                let is_all = self.input.rest_is_padding()?;
                return is_all.then_some(None).ok_or(Defect::Trailing);
            }
            if !has_right_checksum(&block) {
                return Err(Defect::Checksum);
            }
            let header = Header::from_byte_slice(&block);
            let len = number(&header.as_old().size).ok_or(Defect::Field("size"))?;
            match header.as_old().linkflag[0] {
                b'x' | b'X' => pax = Some(self.records(len)?),
                b'g' => match self.records(len)? {
                    records if records.describe_one_member() => return Err(Defect::Global),
                    records => self.global = self.global.with(&records)?,
                },
                b'L' => long_path = Some(self.long_name(len)?),
                b'K' => long_target = Some(self.long_name(len)?),
                // The archive's label.
                b'V' => drop(self.input.skip(len)?),
                _ => {
                    let pax = pax.unwrap_or_default();
                    let path = (pax
                        .get("GNU.sparse.name")
                        .or(pax.get("path"))
                        .map(Vec::from))
                    .or(long_path)
                    .unwrap_or_else(|| header.path_bytes().into_owned());
                    let target = (pax.get("linkpath").map(Vec::from))
                        .or(long_target)
                        .unwrap_or_else(|| until_nul(&header.as_old().linkname).to_vec());
                    if path.len().max(target.len()) as u64 > MOST_PATH {
                        return Err(Defect::TooLong("a name"));
                    }
                    return match self.entry(header, len, &pax, &path, target) {
                        Ok(entry) => Ok(Some(Member { path, entry })),
                        Err(defect) => Err(Defect::In(path, defect.into())),
                    };
                }
            }
        }
    }

    fn records(&mut self, len: u64) -> Result<Records, Defect> {
        if len > MOST_PAX {
            return Err(Defect::TooLong("a pax header"));
        }
        Records::parse(&self.input.read(len)?).ok_or(Defect::Field("pax header"))
    }

    fn long_name(&mut self, len: u64) -> Result<Vec<u8>, Defect> {
        if len > MOST_PATH {
            return Err(Defect::TooLong("a name"));
        }
        Ok(until_nul(&self.input.read(len)?).to_vec())
    }

    fn entry(
        &mut self,
        header: &Header,
        len: u64,
        pax: &Records,
        path: &[u8],
        target: Vec<u8>,
    ) -> Result<Entry, Defect> {
        let (input, len) = (&mut self.input, pax.number("size")?.unwrap_or(len));
        let directory = || (FileType::Directory, Kind::Directory(Default::default()));
        let (file_type, kind) = match (header.as_old().linkflag[0], header.as_gnu()) {
            // Before there was a type for directories, a slash marked them.
            (0 | b'0', _) if path.ends_with(b"/") && len == 0 => directory(),
            (0 | b'0' | b'7', _) => (
                FileType::Regular,
                Kind::Regular(Stored::regular(input, len, pax)?),
            ),
            (b'S', Some(gnu)) => (
                FileType::Regular,
                Kind::Regular(Stored::gnu_sparse(input, len, gnu)?),
            ),
            (b'1', _) => return Ok(Entry::HardLink(target)),
            (b'2', _) if target.is_empty() || target.contains(&0) => {
                return Err(Defect::Field("target"));
            }
            (b'2', _) => (FileType::Symlink, Kind::Symlink(target)),
            (b'3', _) => (FileType::CharDevice, Kind::Special),
            (b'4', _) => (FileType::BlockDevice, Kind::Special),
            (b'5', _) => directory(),
            (b'6', _) => (FileType::Fifo, Kind::Special),
            // A directory with its listing, for incremental backups.
            (b'D', _) => input.skip(len).map(|_| directory())?,
            (other, _) => return Err(Defect::Type(other)),
        };
        Ok(Entry::New(Box::new(Node {
            status: status(header, self.global.with(pax)?, pax, file_type, &kind)?,
            attributes: pax.attributes(),
            acls: AclTexts::of(pax),
            kind,
        })))
    }
}

fn status(
    header: &Header,
    given: Overrides,
    pax: &Records,
    file_type: FileType,
    kind: &Kind,
) -> Result<Status, Defect> {
    let fields = header.as_old();
    let id = |given: Option<u64>, field: &[u8], name| {
        let id = given
            .or_else(|| number(field))
            .and_then(|id| u32::try_from(id).ok());
        id.filter(|id| *id != u32::MAX).ok_or(Defect::Field(name))
    };
    let modified = given.modified.or_else(|| {
        number(&fields.mtime).map(|seconds| Timestamp {
            seconds,
            nanoseconds: 0,
        })
    });
    let modified = modified.ok_or(Defect::Field("mtime"))?;
    let permissions = number::<u32>(&fields.mode).ok_or(Defect::Field("mode"))? as u16 & 0o7777;
    let (permissions, size) = match kind {
        Kind::Symlink(target) => (0o777, target.len() as u64),
        Kind::Regular(stored) => (permissions, stored.size),
        Kind::Directory(_) | Kind::Special => (permissions, 0),
    };
    Ok(Status {
        identity: Identity::default(),
        file_type,
        mode: Mode::new(file_type, permissions),
        uid: id(given.uid, &fields.uid, "uid")?,
        gid: id(given.gid, &fields.gid, "gid")?,
        has_other_names: false,
        size,
        device: match file_type {
            FileType::CharDevice | FileType::BlockDevice => device(header, pax)?,
            _ => DeviceNr { major: 0, minor: 0 },
        },
        accessed: given.accessed.unwrap_or(modified),
        modified,
        changed: given.changed.unwrap_or(modified),
    })
}

fn device(header: &Header, pax: &Records) -> Result<DeviceNr, Defect> {
    let fields = (header
        .as_ustar()
        .map(|ustar| [ustar.dev_major, ustar.dev_minor]))
    .or(header.as_gnu().map(|gnu| [gnu.dev_major, gnu.dev_minor]));
    let part = |key, index: usize, bits: u32| {
        let value = pax.number(key)?.or_else(|| number(&fields?[index]));
        let value = value.filter(|value| value >> bits == 0);
        Ok::<_, Defect>(value.ok_or(Defect::Field("device number"))? as u32)
    };
    Ok(DeviceNr {
        major: part("SCHILY.devmajor", 0, 12)?,
        minor: part("SCHILY.devminor", 1, 20)?,
    })
}
