//! `ebbctl`, the command line for a pool of servers. docs/ebbctl.md explains it to users.
//!
//! `flags` parses the command line, and `pool` turns names into nodes and asks them all at once.
//! Each command has its own file or folder, and returns a `report`.
//!
//! It may import `stats`, `client`, `config` and `cache`. The server uses none of it.

mod assess;
mod figures;
mod flags;
mod flush_prefix;
mod pool;
mod prefixes;
mod progress;
mod report;
mod table;
mod top;
mod warm;
mod words;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};

use flags::{Command, CommandLine};
use pool::Pool;

pub(crate) fn run() -> ExitCode {
    match try_run(CommandLine::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            _ = writeln!(io::stderr(), "ebbctl: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Returns whether every node did what was asked.
fn try_run(line: CommandLine) -> anyhow::Result<bool> {
    let refuse = |kind, message| CommandLine::command().error(kind, message).exit();
    if let Some(document) = line.generate {
        return report::print(&flags::render(document)?).map(|()| true);
    }
    let Some(command) = &line.command else {
        refuse(ErrorKind::MissingSubcommand, "name a command")
    };
    if let Some(fault) = line.pool.fault() {
        refuse(ErrorKind::MissingRequiredArgument, fault);
    }
    let pool = Pool::new(&line.pool)?;
    let report = match command {
        Command::Assess(flags) => assess::run(&pool, flags),
        Command::Top(flags) => top::run(pool, flags, line.json)?,
        Command::FlushPrefix(flags) => flush_prefix::run(&pool, flags),
        Command::Warm(command) => warm::run(&pool, command),
    };
    report.print(line.json)
}
