//! The ways in which a load can end early.

use std::{fmt, io};

/// Why a file was not loaded.
#[derive(Debug)]
pub enum Failure {
    Truncated,
    Damaged(&'static str),
    /// The file has this format version, which is newer than this release can read.
    Newer(u32),
    Unreadable(io::Error),
    /// The server was told to stop. Nothing is known to be wrong with the file.
    Stopped,
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Unreadable(error)
    }
}

/// Worded to follow the file's name in a log line.
impl fmt::Display for Failure {
    fn fmt(&self, text: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Truncated => write!(text, "is truncated"),
            Self::Damaged(how) => write!(text, "is damaged ({how})"),
            Self::Newer(version) => write!(text, "has a newer format (version {version})"),
            Self::Unreadable(error) => write!(text, "cannot be read ({error})"),
            Self::Stopped => write!(text, "was not read to its end"),
        }
    }
}
