//! Why a subcommand fails.

use std::io;
use std::path::PathBuf;

use rext3_device::signature::Kind;
use rext3_format::GeometryDefect;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Open(#[from] rext3_device::OpenError),
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("{} holds {kind}, not rext3, ext2 or ext3", path.display())]
    Foreign { path: PathBuf, kind: Kind },
    #[error("{} holds no rext3, ext2 or ext3 volume; if it once did, run ffsck on it", .0.display())]
    NoVolume(PathBuf),
    #[error("{}: {defect}", path.display())]
    Unsupported {
        path: PathBuf,
        defect: GeometryDefect,
    },
    #[error("{}: {fault}; {advice}", path.display())]
    Unsound {
        path: PathBuf,
        fault: String,
        advice: &'static str,
    },
    #[error("{}: {cause}", path.display())]
    Undo {
        path: PathBuf,
        cause: rext3_device::undo::UndoError,
    },
    #[error("cannot write the output: {0}")]
    Output(io::Error),
}
