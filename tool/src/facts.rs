//! What `ls` and `stat` say of a file. The field names are the keys of their JSON.

use rext3_device::Escaped;
use rext3_format::{FileType, InodeTime};
use serde::Serialize;

use crate::output::date;
use crate::reader::{Fault, Node, Reader};

#[derive(Debug, Serialize)]
pub(crate) struct Facts {
    pub(crate) path: String,
    pub(crate) inode: u32,
    #[serde(rename = "type")]
    pub(crate) kind: &'static str,
    /// The permission, set-id and sticky bits.
    pub(crate) mode: u16,
    pub(crate) links: u16,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) size: u64,
    pub(crate) accessed: String,
    pub(crate) modified: String,
    pub(crate) changed: String,
    pub(crate) created: Option<String>,
    pub(crate) target: Option<String>,
    /// Major and minor.
    pub(crate) device: Option<[u32; 2]>,
    #[serde(skip)]
    letter: char,
}

impl Facts {
    pub(crate) fn of(reader: &Reader, node: &Node, path: &[u8]) -> Result<Self, Fault> {
        let (inode, file_type) = (&node.inode, node.file_type);
        let (kind, letter) = match file_type {
            FileType::Regular => ("file", '-'),
            FileType::Directory => ("directory", 'd'),
            FileType::Symlink => ("symlink", 'l'),
            FileType::CharDevice => ("character-device", 'c'),
            FileType::BlockDevice => ("block-device", 'b'),
            FileType::Fifo => ("fifo", 'p'),
            FileType::Socket => ("socket", 's'),
        };
        let target = (file_type == FileType::Symlink).then(|| reader.target(node));
        let is_device = matches!(file_type, FileType::CharDevice | FileType::BlockDevice);
        let created = inode.time(InodeTime::Created);
        Ok(Self {
            path: Escaped(path).to_string(),
            inode: node.number.0,
            kind,
            mode: inode.mode().permissions(),
            links: inode.links_count(),
            uid: inode.uid(),
            gid: inode.gid(),
            size: inode.i_size(),
            accessed: date(inode.time(InodeTime::Accessed)),
            modified: date(inode.time(InodeTime::Modified)),
            changed: date(inode.time(InodeTime::Changed)),
            created: (created != Default::default()).then(|| date(created)),
            target: target.transpose()?.map(|bytes| Escaped(&bytes).to_string()),
            device: is_device.then(|| [inode.device().major, inode.device().minor]),
            letter,
        })
    }

    /// The type and mode as `ls -l` spells them.
    pub(crate) fn mode_letters(&self) -> String {
        let mut letters = String::from(self.letter);
        for (shift, special, marks) in [(6, 0o4000, "sS"), (3, 0o2000, "sS"), (0, 0o1000, "tT")] {
            let has = |bit: u16| self.mode >> shift & bit != 0;
            letters.push(if has(4) { 'r' } else { '-' });
            letters.push(if has(2) { 'w' } else { '-' });
            let marks = if self.mode & special != 0 {
                marks
            } else {
                "x-"
            };
            letters.push_str(if has(1) { &marks[..1] } else { &marks[1..] });
        }
        letters
    }
}
