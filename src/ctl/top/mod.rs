//! `ebbctl top`. A thread for each node takes its `reading`s, `overview` adds them up for the pool,
//! and `screen` draws that.

mod overview;
mod reading;
mod screen;

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use parking_lot::Mutex;

use super::flags::TopFlags;
use super::pool::{Node, Pool};
use super::report::{Failure, Report};
use overview::{NodeState, Overview};
use reading::Reader;

pub(super) fn run(pool: Pool, flags: &TopFlags, as_json: bool) -> anyhow::Result<Report> {
    if flags.once || as_json || !io::stdout().is_terminal() {
        return Ok(read_once(&pool, flags.interval));
    }
    let waiting = pool.nodes.iter().map(|node| (node.name.clone(), NodeState::Waiting));
    let overview = Arc::new(Mutex::new(Overview { nodes: waiting.collect() }));
    // These threads are not joined, so that quitting does not wait for a node that hangs.
    for (number, node) in pool.nodes.into_iter().enumerate() {
        let (overview, interval) = (Arc::clone(&overview), flags.interval);
        let publish = move |state| overview.lock().nodes[number].1 = state;
        let follower = thread::Builder::new().spawn(move || follow(&node, interval, publish));
        follower.context("cannot start a thread")?;
    }
    screen::show(|| overview.lock().clone())?;
    let failures = overview.lock().failures();
    Ok(Report { text: String::new(), json: serde_json::json!({}), failures })
}

fn read_once(pool: &Pool, interval: Duration) -> Report {
    let answers = pool.ask_each(|node| {
        let mut reader = Reader::new(node.connect()?);
        reader.read()?;
        thread::sleep(interval);
        reader.read()
    });
    let nodes = answers.given.into_iter().map(|(name, it)| (name, NodeState::Up(it.into())));
    let overview = Overview { nodes: nodes.collect() };
    Report { text: overview.text(), json: overview.json(), failures: answers.failures }
}

/// Reads a node for ever, and connects again after each failure.
fn follow(node: &Node, interval: Duration, publish: impl Fn(NodeState)) {
    let mut kept = None;
    loop {
        let start = Instant::now();
        let reader = kept.take().map_or_else(|| node.connect().map(Reader::new), Ok);
        publish(match reader.and_then(|mut reader| Ok((reader.read()?, reader))) {
            Ok((reading, reader)) => {
                kept = Some(reader);
                NodeState::Up(reading.into())
            }
            Err(error) => NodeState::Down(Failure::new(&node.name, &error)),
        });
        thread::sleep(interval.saturating_sub(start.elapsed()));
    }
}
