//! The nodes that a command is for, and asking them all at once.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::thread;
use std::time::Duration;

use anyhow::{Context, anyhow};

use super::flags::PoolFlags;
use super::report::Failure;
use crate::client::{Connection, Credentials, Target};
use crate::config::ServerName;

pub(super) struct Pool {
    pub(super) nodes: Vec<Node>,
}

pub(super) struct Node {
    pub(super) name: String,
    /// The error of a name that could not be resolved, which counts as one failed node.
    target: Result<Target, String>,
    credentials: Credentials,
    pub(super) timeout: Duration,
}

/// The answers of the nodes that gave one, each with its node's name, and the errors of the rest.
pub(super) struct Answers<T> {
    pub(super) given: Vec<(String, T)>,
    pub(super) failures: Vec<Failure>,
}

impl Pool {
    /// A server that is named twice is one node.
    pub(super) fn new(flags: &PoolFlags) -> anyhow::Result<Self> {
        let credentials = Credentials::load(&flags.access(), &flags.servers)?;
        let mut nodes = Vec::<Node>::new();
        for (name, target) in flags.servers.iter().flat_map(targets_of) {
            let is_same = |node: &Node| match (&node.target, &target) {
                (Ok(known), Ok(target)) => known.has_address_of(target),
                _ => node.name == name,
            };
            if !nodes.iter().any(is_same) {
                let (credentials, timeout) = (credentials.clone(), flags.timeout);
                nodes.push(Node { name, target, credentials, timeout });
            }
        }
        Ok(Self { nodes })
    }

    /// Runs `ask` for every node at the same time, so that a slow node delays no other.
    pub(super) fn ask_each<T: Send>(
        &self,
        ask: impl Fn(&Node) -> anyhow::Result<T> + Sync,
    ) -> Answers<T> {
        let mut answers = Answers { given: Vec::new(), failures: Vec::new() };
        thread::scope(|scope| {
            let ask = &ask;
            let spawn = |node| thread::Builder::new().spawn_scoped(scope, move || ask(node));
            let threads: Vec<_> = self.nodes.iter().map(spawn).collect();
            for (node, thread) in self.nodes.iter().zip(threads) {
                let thread = thread.context("cannot start a thread");
                match thread.and_then(|thread| thread.join().expect("no answer causes a panic")) {
                    Ok(answer) => answers.given.push((node.name.clone(), answer)),
                    Err(error) => answers.failures.push(Failure::new(&node.name, &error)),
                }
            }
        });
        answers
    }
}

impl Node {
    pub(super) fn connect(&self) -> anyhow::Result<Connection> {
        let target = self.target.as_ref().map_err(|error| anyhow!("{error}"))?;
        Connection::open(target, &self.credentials, self.timeout)
    }
}

fn targets_of(name: &ServerName) -> Vec<(String, Result<Target, String>)> {
    let mut targets = match Target::resolve(name) {
        Ok(targets) if !targets.is_empty() => targets,
        Ok(_) => return vec![(name.to_string(), Err("the name has no address".into()))],
        Err(error) => return vec![(name.to_string(), Err(error.to_string()))],
    };
    // `localhost` has both loopback addresses, but is one machine. Servers listen on the first.
    let address = |target: &Target| target.tcp_address().map(|address| address.ip());
    if targets.iter().any(|target| address(target) == Some(Ipv4Addr::LOCALHOST.into())) {
        targets.retain(|target| address(target) != Some(Ipv6Addr::LOCALHOST.into()));
    }
    let is_alone = targets.len() == 1;
    let label = |target: &Target| if is_alone { name.to_string() } else { target.to_string() };
    targets.into_iter().map(|target| (label(&target), Ok(target))).collect()
}
