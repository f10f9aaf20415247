//! `ebbctl warm status`, `copy` and `stop`.

use std::thread;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use serde_json::{Value, json};

use super::figures::Figures;
use super::flags::{CopyFlags, WarmCommand};
use super::pool::{Answers, Node, Pool};
use super::progress::Progress;
use super::report::{Failure, Report};
use super::table::Table;
use super::words::{UNKNOWN, bytes, count, expect_ok, percent, ratio};
use crate::client::Connection;

/// A server answers `warm copy` and `warm stop` only once it has heard from its sources, or has
/// given up on them.
const SOURCES_DELAY: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// The figures that `--json` passes on, without their `warm_`.
const COUNTS: [&str; 14] = [
    "sources_needed",
    "sources_trusted",
    "fetches",
    "hits",
    "seconds_since_hit",
    "conflicts",
    "timeouts",
    "errors",
    "deletes",
    "pending_deletes",
    "copy_total",
    "copy_listed",
    "copy_items",
    "copy_bytes",
];

/// One node's `stats` and `stats warm`.
struct Status {
    general: Figures,
    sources: Figures,
}

pub(super) fn run(pool: &Pool, command: &WarmCommand) -> Report {
    let progress = Progress::default();
    let mut answers = pool.ask_each(|node| match command {
        WarmCommand::Status => Status::read(&mut node.connect()?),
        WarmCommand::Copy(flags) => copy(node, flags, &progress),
        WarmCommand::Stop => Status::read(&mut order(node, "warm stop")?),
    });
    if let WarmCommand::Copy(_) = command {
        let error = anyhow!("the copy is incomplete; the node's log says why");
        let is_incomplete = |(_, status): &&(_, Status)| status.copy_state() == "incomplete";
        let incomplete = answers.given.iter().filter(is_incomplete);
        answers.failures.extend(incomplete.map(|(node, _)| Failure::new(node, &error)));
    }
    describe(answers)
}

/// Sends a command to a node that is warming, and returns the connection.
fn order(node: &Node, command: &str) -> anyhow::Result<Connection> {
    let mut connection = node.connect()?;
    Status::read(&mut connection)?;
    connection.set_read_timeout(node.timeout + SOURCES_DELAY)?;
    expect_ok(connection.ask(command)?, "warm")?;
    connection.set_read_timeout(node.timeout)?;
    Ok(connection)
}

fn copy(node: &Node, flags: &CopyFlags, progress: &Progress) -> anyhow::Result<Status> {
    let rate = flags.rate.map(|rate| format!(" {rate}")).unwrap_or_default();
    let force = if flags.force { " force" } else { "" };
    let mut connection = order(node, &format!("warm copy{rate}{force}"))?;
    let bar = progress.bar(&node.name, "copying", 0);
    loop {
        let status = Status::read(&mut connection)?;
        if flags.no_wait || status.copy_state() != "copying" {
            return Ok(status);
        }
        bar.set_length(status.number("copy_total") as u64);
        bar.set_position(status.number("copy_listed") as u64);
        thread::sleep(POLL_INTERVAL);
    }
}

impl Status {
    fn read(connection: &mut Connection) -> anyhow::Result<Self> {
        let general = Figures::read(connection, "")?;
        ensure!(general.is_ebbcache(), "it is not ebbcache; name the new nodes, not their sources");
        ensure!(general.text("warm_state").is_some(), "it does not run with --warm-from");
        Ok(Self { general, sources: Figures::read(connection, "warm")? })
    }

    fn number(&self, name: &str) -> f64 {
        self.general.number_or_zero(&format!("warm_{name}"))
    }

    fn state(&self) -> String {
        self.general.text("warm_state").unwrap_or_default()
    }

    fn copy_state(&self) -> String {
        self.general.text("warm_copy_state").unwrap_or_default()
    }

    fn needs_sources(&self) -> bool {
        self.general.number("warm_sources_needed") != Some(0.0)
    }

    /// Each source's address and state.
    fn sources(&self) -> impl Iterator<Item = [String; 2]> {
        let field = |row, name| self.sources.text(&format!("{row}:{name}")).unwrap_or_default();
        self.sources
            .rows_with(":address")
            .map(move |row| ["address", "state"].map(|it| field(row, it)))
    }

    fn cells(&self) -> [String; 7] {
        let copied = ratio(self.number("copy_listed"), self.number("copy_total"));
        let copy = match self.copy_state() {
            state if state == "copying" => {
                format!("copying {}", percent(copied.map(|it| it.min(1.0))))
            }
            state => state,
        };
        let last_hit = match self.number("hits") {
            0.0 => UNKNOWN.into(),
            _ => format!("{:.0} s ago", self.number("seconds_since_hit")),
        };
        [
            self.state(),
            count(self.number("fetches")),
            percent(ratio(self.number("hits"), self.number("fetches"))),
            last_hit,
            count(self.number("pending_deletes")),
            copy,
            format!("{} ({})", count(self.number("copy_items")), bytes(self.number("copy_bytes"))),
        ]
    }

    fn json(&self, node: &str) -> Value {
        let source = |[address, state]: [String; 2]| json!({ "address": address, "state": state });
        let mut object = json!({
            "node": node,
            "state": self.state(),
            "copy_state": self.copy_state(),
            "sources": self.sources().map(source).collect::<Value>(),
        });
        COUNTS.into_iter().for_each(|name| object[name] = (self.number(name) as u64).into());
        object
    }
}

fn describe(Answers { given, failures }: Answers<Status>) -> Report {
    let mut table = Table::new(&[
        "NODE",
        "STATE",
        ">FETCHES",
        ">FOUND",
        ">LAST FOUND",
        ">PENDING DELETES",
        "COPY",
        ">COPIED",
    ]);
    let mut notes = String::new();
    for (node, status) in &given {
        table.add([node.clone()].into_iter().chain(status.cells()));
        for [address, state] in status.sources() {
            if !["trusted", "self", "unused", "released"].contains(&&*state) {
                notes += &format!("{node}: its source {address} is {state}.\n");
            }
        }
        if status.copy_state() == "full" {
            notes += &format!("{node}: the copy ended because nothing more fits.\n");
        }
    }
    // A node that has not answered may need them too.
    let are_needed = !failures.is_empty() || given.iter().any(|(_, it)| it.needs_sources());
    let verdict = match (given.is_empty(), are_needed) {
        (true, _) => "",
        (false, true) => "Keep the sources running.\n",
        (false, false) => "These nodes no longer need their sources.\n",
    };
    let nodes: Value = given.iter().map(|(node, status)| status.json(node)).collect();
    Report {
        text: format!("{table}{notes}{verdict}"),
        json: json!({ "sources_needed": are_needed, "nodes": nodes }),
        failures,
    }
}
