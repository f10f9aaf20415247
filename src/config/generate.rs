//! The documents that the binary prints about itself.

use std::io;

use clap::{CommandFactory, ValueEnum};
use clap_complete::Shell;

use super::flags::Flags;

pub(super) const LICENSE: &str = concat!(
    "ebbcache is offered under the MIT license, below, or the Apache License 2.0, as you choose.\n\n",
    include_str!("../../LICENSE-MIT"),
);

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
