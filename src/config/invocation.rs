//! Reads the command line and decides what it asks for.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{CommandFactory, FromArgMatches};

use super::file::{self, Expanded};
use super::flags::CommandLine;
use super::settings::Config;
use super::validate::{self, Environment};
use super::{generate, launch};

/// What the command line asks for.
pub(crate) enum Invocation {
    Serve(Box<Config>),
    /// Say whether the server could start, and exit.
    Check(Box<Config>),
    /// Write this to standard output and exit.
    Print(Vec<u8>),
}

impl Invocation {
    /// Exits the process after `--help`, `--version` or a flag that does not parse.
    ///
    /// `protocol_version` is the release of memcached that ebbcache answers as.
    pub(crate) fn from_command_line(protocol_version: &str) -> anyhow::Result<Self> {
        let mut words = env::args_os();
        let program = PathBuf::from(words.next().unwrap_or_default());
        let line = read(words)?;
        let flags = match parse(&program, &line.words) {
            Ok(flags) => flags,
            Err(answer) => {
                match generate::in_memcacheds_name(&program, &answer, protocol_version) {
                    Some(text) => return Ok(Self::Print(text.into())),
                    None => answer.exit(),
                }
            }
        };
        if flags.about.license {
            return Ok(Self::Print(generate::LICENSE.into()));
        }
        if let Some(document) = flags.about.generate {
            return Ok(Self::Print(generate::render(document)?));
        }
        let action = if flags.process.check { Self::Check } else { Self::Serve };
        Ok(action(Box::new(configure(flags, line, &Environment::of_process(&program))?)))
    }
}

#[cfg(any(test, feature = "internals"))]
impl Config {
    /// Builds a configuration from these flags, ignoring the environment.
    pub fn from_flags(flags: &[&str]) -> anyhow::Result<Self> {
        let line = read(flags.iter().map(OsString::from))?;
        configure(parse(Path::new("ebbcache"), &line.words)?, line, &Environment::default())
    }
}

#[cfg(feature = "internals")]
impl Config {
    /// For fuzzing: reads `file` as `--config` does, but opens no file and resolves no host that it
    /// names. `--http` accepts only numeric addresses, and `passwords` replaces any password file.
    pub fn from_untrusted_file(file: &Path, passwords: &Path) -> anyhow::Result<Self> {
        let numeric = clap::value_parser!(std::net::SocketAddr);
        let command = CommandLine::command().mut_arg("http", |flag| flag.value_parser(numeric));
        let line =
            file::expand(&command, launch::repair(&command, ["--config".into(), file.into()])?)?;
        let matches = command.no_binary_name(true).try_get_matches_from(&line.words)?;
        let mut flags = CommandLine::from_arg_matches(&matches)?;
        flags.access.auth_file = flags.access.auth_file.map(|_| passwords.into());
        let sasl_passwords = Some(passwords.into());
        configure(flags, line, &Environment { sasl_passwords, ..Environment::default() })
    }
}

fn read(words: impl IntoIterator<Item = OsString>) -> anyhow::Result<Expanded> {
    let command = CommandLine::command();
    file::expand(&command, launch::repair(&command, words)?)
}

fn parse(program: &Path, words: &[OsString]) -> Result<CommandLine, clap::Error> {
    let words = [program.as_os_str()].into_iter().chain(words.iter().map(OsString::as_os_str));
    CommandLine::from_arg_matches(&CommandLine::command().try_get_matches_from(words)?)
}

fn configure(
    flags: CommandLine,
    line: Expanded,
    environment: &Environment,
) -> anyhow::Result<Config> {
    let mut config = validate::config(flags, line.warnings, environment)?;
    config.process.log_file = line.log_file;
    Ok(config)
}
