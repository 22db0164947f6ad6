//! Why an archive is refused.

use std::io;

use rext3_device::Escaped;

#[derive(Debug, thiserror::Error)]
pub(super) enum Defect {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("Not a directory, and not a tar archive")]
    NotTar,
    #[error("it is compressed; pipe it through `{0} -dc` into `-d -`")]
    Compressed(&'static str),
    #[error("the archive is cut short")]
    CutShort,
    #[error("data follows the end of the archive; to join archives, use `tar -A`")]
    Trailing,
    #[error("a header fails its checksum")]
    Checksum,
    #[error("its {0} is not valid")]
    Field(&'static str),
    #[error("{0} is too long")]
    TooLong(&'static str),
    #[error("a global header sets a name, a size or attributes for every member")]
    Global,
    #[error("its type, '{}', is not one that can be copied", Escaped(&[*.0]))]
    Type(u8),
    #[error("it names a path outside the tree; no path may start with / or hold ..")]
    Outside,
    #[error("its path leads through a symlink, which may go outside the tree, or through a file")]
    NotUnderDirectory,
    #[error("it would replace the root, or a directory that is not empty")]
    ReplacesDirectory,
    #[error("it is a hard link to a directory, or to no earlier member")]
    LinkTarget,
    #[error("too many directories have no member of their own")]
    TooManyImplied,
    #[error("member {}: {}", Escaped(.0), .1)]
    In(Vec<u8>, Box<Defect>),
    #[error("after member {}: {}", Escaped(.0), .1)]
    After(Vec<u8>, Box<Defect>),
}
