//! Text that the binary prints about itself: the licence, the man page, shell completions, and help
//! under the name `memcached`.

use std::io;
use std::path::Path;

use clap::CommandFactory;
use clap::error::ErrorKind;
use clap_complete::Shell;

use super::flags::{CommandLine, Document};

pub(super) const LICENSE: &str = concat!(
    "ebbcache is offered under the MIT license, below, or the Apache License 2.0, as you choose.\n\n",
    include_str!("../../LICENSE-MIT"),
);

/// When the program is run as `memcached`, `-h` and `-V` start with memcached's name and version,
/// because tools parse those. Returns `None` in every other case.
pub(super) fn in_memcacheds_name(
    program: &Path,
    answer: &clap::Error,
    protocol_version: &str,
) -> Option<String> {
    let own = concat!("ebbcache ", env!("CARGO_PKG_VERSION"));
    match answer.kind() {
        _ if !program.ends_with("memcached") => None,
        ErrorKind::DisplayHelp => Some(format!("memcached {protocol_version}\n{own}\n{answer}")),
        // Keep this on one line, because scripts read its second word.
        ErrorKind::DisplayVersion => Some(format!("memcached {protocol_version} ({own})\n")),
        _ => None,
    }
}

pub(super) fn render(document: Document) -> io::Result<Vec<u8>> {
    let mut command = CommandLine::command();
    let mut text = Vec::new();
    let mut complete = |shell| clap_complete::generate(shell, &mut command, "ebbcache", &mut text);
    match document {
        Document::Bash => complete(Shell::Bash),
        Document::Zsh => complete(Shell::Zsh),
        Document::Fish => complete(Shell::Fish),
        Document::Man => clap_mangen::Man::new(command).render(&mut text)?,
    }
    Ok(text)
}
