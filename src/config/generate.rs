//! The documents that the binary prints about itself.

use std::io;
use std::path::Path;

use clap::error::ErrorKind;
use clap::{CommandFactory, ValueEnum};
use clap_complete::Shell;

use super::flags::Flags;

pub(super) const LICENSE: &str = concat!(
    "ebbcache is offered under the MIT license, below, or the Apache License 2.0, as you choose.\n\n",
    include_str!("../../LICENSE-MIT"),
);

/// Under the name `memcached`, `-h` and `-V` begin with its version, which tools read from there.
pub(super) fn in_memcacheds_name(
    program: &Path,
    answer: &clap::Error,
    protocol_version: &str,
) -> Option<String> {
    let own = concat!("ebbcache ", env!("CARGO_PKG_VERSION"));
    match answer.kind() {
        _ if !program.ends_with("memcached") => None,
        ErrorKind::DisplayHelp => Some(format!("memcached {protocol_version}\n{own}\n{answer}")),
        // On one line, since scripts take its second word.
        ErrorKind::DisplayVersion => Some(format!("memcached {protocol_version} ({own})\n")),
        _ => None,
    }
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(super) enum Document {
    Man,
    Bash,
    Zsh,
    Fish,
}

impl Document {
    pub(super) fn render(self) -> io::Result<Vec<u8>> {
        let mut command = Flags::command();
        let mut text = Vec::new();
        let mut complete =
            |shell| clap_complete::generate(shell, &mut command, "ebbcache", &mut text);
        match self {
            Self::Bash => complete(Shell::Bash),
            Self::Zsh => complete(Shell::Zsh),
            Self::Fish => complete(Shell::Fish),
            Self::Man => clap_mangen::Man::new(command).render(&mut text)?,
        }
        Ok(text)
    }
}
