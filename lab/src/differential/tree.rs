//! The files on the campaign's volumes, and the two ways of putting them there.

use std::fmt::Write;
use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use anyhow::Result;
use rext3_format::{FileType, xattr};
use rext3_volume::inodes;

use crate::disk::Disk;
use crate::sample::Builder;

/// The files whose inodes are damaged, each with its name in a case.
pub const SUBJECTS: [(&str, &str); 9] = [
    ("root", "/"),
    ("directory", "/docs"),
    ("indexed", "/indexed"),
    ("small", "/docs/small"),
    ("indirect", "/docs/indirect"),
    ("short-symlink", "/short-symlink"),
    ("long-symlink", "/long-symlink"),
    ("device", "/device"),
    ("xattr", "/docs/xattr"),
];

enum Node {
    Directory,
    /// A regular file with data in the blocks at these positions.
    File(Vec<u64>),
    /// A symlink whose target is so long.
    Symlink(usize),
    Device,
    /// An attribute of so many bytes, on a file that has been made already.
    Xattr(usize),
}

/// Files in the order in which they are made. No two have the same contents.
pub struct Tree {
    nodes: Vec<(String, Node)>,
    block_size: u64,
    /// Seeds the contents, so that no two trees share any.
    seed: u64,
}

impl Tree {
    /// The files that must survive: the subjects, and a few bystanders.
    pub fn live(block_size: u64) -> Self {
        let double_indirect = 12 + block_size / 4;
        let nodes = [
            ("/first", Node::File(vec![0])),
            ("/docs", Node::Directory),
            ("/docs/small", Node::File(vec![0, 1])),
            ("/docs/small", Node::Xattr(20)),
            (
                "/docs/indirect",
                Node::File((0..14).chain([double_indirect]).collect()),
            ),
            ("/docs/xattr", Node::File(vec![0])),
            ("/docs/xattr", Node::Xattr(300)),
            ("/docs/deep", Node::Directory),
            ("/docs/deep/file", Node::File(vec![0])),
            ("/short-symlink", Node::Symlink(9)),
            ("/long-symlink", Node::Symlink(200)),
            ("/device", Node::Device),
            ("/indexed", Node::Directory),
        ];
        let nodes = nodes.map(|(path, node)| (path.to_owned(), node));
        // Just enough long names to outgrow one block.
        let entries = (0..block_size / 256 + 2).map(|index| {
            let node = Node::File(vec![0]);
            (format!("/indexed/{index:0>248}"), node)
        });
        Self {
            nodes: nodes.into_iter().chain(entries).collect(),
            block_size,
            seed: 1,
        }
    }

    /// So many `directories` of five files, none of which may ever come back.
    pub fn dead(block_size: u64, directories: u64, seed: u8) -> Self {
        let mut nodes = Vec::new();
        for directory in (0..directories).map(|index| format!("/dead-{seed}-{index}")) {
            nodes.push((directory.clone(), Node::Directory));
            nodes.extend((0..5).map(|file| (format!("{directory}/{file}"), Node::File(vec![0]))));
        }
        Self {
            nodes,
            block_size,
            seed: 2 + u64::from(seed),
        }
    }

    /// The commands with which debugfs makes the tree, from files that this leaves in `folder`.
    pub fn debugfs_script(&self, folder: &Path) -> Result<String> {
        let (mut script, mut random) = (String::new(), fastrand::Rng::with_seed(self.seed));
        for (index, (path, node)) in self.nodes.iter().enumerate() {
            let (parent, name) = path.rsplit_once('/').expect("paths are absolute");
            writeln!(script, "cd {parent}/")?;
            match node {
                Node::Directory => writeln!(script, "mkdir {name}")?,
                Node::File(positions) => {
                    let source = format!("{}-{index}", self.seed);
                    let file = fs::File::create(folder.join(&source))?;
                    file.set_permissions(fs::Permissions::from_mode(0o644))?;
                    for position in positions {
                        let mut bytes = [0; 1000];
                        random.fill(&mut bytes);
                        file.write_all_at(&bytes, position * self.block_size)?;
                    }
                    writeln!(script, "write {source} {name}")?;
                }
                Node::Symlink(len) => writeln!(script, "symlink {name} {}", "t".repeat(*len))?,
                Node::Device => writeln!(script, "mknod {name} c 4 65")?,
                Node::Xattr(len) => writeln!(script, "ea_set {name} user.a {}", "v".repeat(*len))?,
            }
        }
        Ok(script)
    }

    /// The commands with which debugfs removes a [`Self::dead`] tree.
    pub fn debugfs_removal(&self) -> String {
        let command = |(path, node): &(String, Node)| match node {
            Node::Directory => format!("rmdir {path}\n"),
            _ => format!("rm {path}\n"),
        };
        self.nodes.iter().rev().map(command).collect()
    }

    /// Makes the tree on a rext3 volume, with the driver's own code.
    pub fn build(&self, disk: &Disk) {
        Builder::edit(disk, self.seed, |builder| {
            for (path, node) in &self.nodes {
                match node {
                    Node::Directory => _ = builder.create(path, FileType::Directory),
                    Node::File(positions) => builder.write(path, positions.iter().copied()),
                    Node::Symlink(len) => builder
                        .create(path, FileType::Symlink)
                        .write_target(&builder.store, &vec![b't'; *len])
                        .unwrap(),
                    Node::Device => {
                        let file = builder.create(path, FileType::CharDevice);
                        let device = rext3_format::DeviceNr {
                            major: 4,
                            minor: 65,
                        };
                        inodes::update(&builder.store, file.number(), |it| it.set_device(device))
                            .unwrap();
                    }
                    Node::Xattr(len) => {
                        let name = xattr::Name {
                            index: 1,
                            suffix: b"a",
                        };
                        let mut file = builder.open(path);
                        file.set_xattr(&builder.store, name, Some(&vec![b'v'; *len]))
                            .unwrap();
                    }
                }
            }
        });
    }
}
