//! ebbcache: a drop-in replacement for memcached.
//!
//! Imports point one way: `ctl`, `server`, `restart`, `protocol`, `stats`, `warm`, `flash`, `client`,
//! `config`, `cache`, `sys`.
//!
//! `get KEY` goes through these files, and its reply is written on the way:
//!
//! 1. `server/worker.rs` waits for the socket, and `server/connection.rs` reads it.
//! 2. `protocol/session.rs` splits the input into requests. `protocol/text/prefetch.rs` looks ahead
//!    through them, and `protocol/text/fast_path.rs` parses this one.
//! 3. `protocol/retrieval.rs` runs the command and words the reply. `protocol/context.rs` counts
//!    the read.
//! 4. `cache/operations/read.rs` locks the shard, and `cache/shard/state.rs` finds the item in
//!    `cache/index/table.rs`.
//!
//! `set` starts the same way, and `protocol/text/fast_set.rs` parses it. It then goes through
//! `protocol/text/storage.rs`, `protocol/context.rs` and `cache/operations/store.rs` to
//! `cache/shard/write.rs`. docs/architecture.md follows both requests step by step.

// A command that drops a `Wait` would send no reply, and must not compile.
#![deny(unused_must_use)]

// Sizes such as 4096g do not fit a 32-bit `usize`, and several system calls exist only on Linux.
#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("ebbcache needs 64-bit Linux");

mod cache;
mod client;
mod config;
mod counter;
mod ctl;
mod flash;
mod protocol;
mod restart;
mod server;
mod stats;
mod sys;
#[cfg(test)]
mod testing;
mod warm;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use config::Invocation;

/// What `bench/` and `fuzz/` build on. Not a stable interface.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::cache::*;
    pub use crate::client::{Garbage, ListedItem, Reply, split_line};
    pub use crate::config::{AuthScheme, Config, Passwords, Protocol};
    pub use crate::flash::{Flash, Layout};
    pub use crate::protocol::{Context, Host, Now, Output, Pause, Service, Session};
    pub use crate::restart::{Boot, ClockReading, Failure, load, load_from_ram_disk, save};
    pub use crate::warm::{Frame, ItemHead};
}

/// Does what the command line asks, which is usually to serve until told to stop.
pub fn run() -> ExitCode {
    server::process::abort_on_panic();
    if let Some(code) = server::go_between_if_asked().or_else(server::stand_in_if_asked) {
        return code;
    }
    let outcome = obey_command_line();
    if let Err(error) = &outcome {
        server::logging::report_fatal(error);
    }
    log::logger().flush();
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn obey_command_line() -> anyhow::Result<()> {
    let inheritance = server::Inheritance::receive()?;
    match Invocation::from_command_line(stats::PROTOCOL_VERSION)? {
        Invocation::Serve(config) => server::run(*config, inheritance),
        Invocation::Check(config) => {
            server::check(&config)?;
            log::logger().flush();
            print(b"the configuration is valid\n")
        }
        Invocation::Print(text) => print(&text),
    }
}

/// The `main` of `ebbctl`. Not a stable interface.
#[doc(hidden)]
pub fn run_ctl() -> ExitCode {
    ctl::run()
}

fn print(text: &[u8]) -> anyhow::Result<()> {
    match std::io::stdout().write_all(text) {
        // Whoever runs `memcached -h | head -1` has what they came for.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => Ok(outcome?),
    }
}
