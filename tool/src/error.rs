//! Why a subcommand fails.

use std::fmt::Display;
use std::io;
use std::path::Path;

use crate::output::shown;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Open(#[from] rext3_device::OpenError),
    /// Damage that a repair may mend.
    #[error("{subject}: {fault}; {advice}")]
    Damaged {
        subject: String,
        fault: String,
        advice: &'static str,
    },
    /// Anything else that is wrong with a device, a file or what was asked of it.
    #[error("{subject}: {problem}")]
    About { subject: String, problem: String },
    /// The command went on past problems, each of which it has reported.
    #[error("the result is incomplete (problems: {0})")]
    Incomplete(u64),
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
}

impl Error {
    pub(crate) fn about(subject: impl AsRef<Path>, problem: impl Display) -> Self {
        Self::About {
            subject: shown(subject),
            problem: problem.to_string(),
        }
    }
}
