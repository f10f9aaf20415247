//! What a command has to say, for people and for programs.

use std::io::{self, ErrorKind, Write};

use serde_json::{Value, json};

use super::words::printable;

pub(super) struct Report {
    pub(super) text: String,
    /// An object. The failures are added to it.
    pub(super) json: Value,
    pub(super) failures: Vec<Failure>,
}

/// A node that did not do what was asked.
#[derive(Clone)]
pub(super) struct Failure {
    pub(super) node: String,
    pub(super) error: String,
}

impl Failure {
    pub(super) fn new(node: &str, error: &anyhow::Error) -> Self {
        Self { node: node.into(), error: printable(&format!("{error:#}")) }
    }
}

impl Report {
    /// Returns whether no node has failed.
    pub(super) fn print(mut self, as_json: bool) -> anyhow::Result<bool> {
        if as_json {
            let describe = |Failure { node, error }: &_| json!({ "node": node, "error": error });
            self.json["failures"] = self.failures.iter().map(describe).collect();
            self.text = format!("{:#}\n", self.json);
        }
        let printed = print(self.text.as_bytes());
        for Failure { node, error } in &self.failures {
            _ = writeln!(io::stderr(), "ebbctl: {node}: {error}");
        }
        printed.map(|()| self.failures.is_empty())
    }
}

pub(super) fn print(text: &[u8]) -> anyhow::Result<()> {
    match io::stdout().write_all(text) {
        // Whoever pipes the output into `head` has what they came for.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => Ok(outcome?),
    }
}

pub(super) fn warn(message: &str) {
    _ = writeln!(io::stderr(), "ebbctl: warning: {message}");
}
