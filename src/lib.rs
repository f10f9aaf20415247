//! ebbcache: a drop-in replacement for memcached.

#![allow(dead_code, unused_imports, reason = "the workers that use the rest are not here yet")]

mod cache;
mod config;
mod counter;
mod server;
mod sys;

use std::io::Write;
use std::process::ExitCode;

use config::Invocation;

/// Does what the command line asks, which is usually to serve until told to stop.
pub fn run() -> ExitCode {
    server::process::abort_on_panic();
    let outcome = Invocation::from_command_line().and_then(|invocation| match invocation {
        Invocation::Serve(config) => server::run(*config),
        Invocation::Print(text) => Ok(std::io::stdout().write_all(&text)?),
    });
    if let Err(error) = &outcome {
        server::logging::report_fatal(error);
    }
    log::logger().flush();
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
