//! Closed-loop load on a server that has one core, from an epoll loop on another.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};

use crate::connection::{Connection, Tally};
use crate::data::{self, Item};
use crate::process::{Core, Pinned};
use crate::server::{Contender, Launch, Server};
use crate::wire::{Pipeline, Protocol};

const CONNECTIONS: usize = 50;
const TIMEOUT_MS: u16 = 10_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Mix {
    OneSetInTen,
    Gets,
    /// Gets of this many keys each.
    WideGets(usize),
    /// Sets of new keys, into a cache that is full.
    Sets,
    Misses,
}

#[derive(Clone, Copy)]
pub struct Scenario {
    pub launch: Launch<'static>,
    pub protocol: Protocol,
    pub mix: Mix,
    pub keys: u64,
    pub value_bytes: u32,
    /// Requests that a connection sends before it waits for their replies.
    pub depth: usize,
    /// A connection is closed once it has its replies, and a new one takes its place.
    pub reconnects: bool,
}

impl Scenario {
    pub fn at_depth(depth: usize) -> Self {
        Scenario {
            launch: Launch::one_core(256),
            protocol: Protocol::Text,
            mix: Mix::OneSetInTen,
            keys: 500_000,
            value_bytes: 100,
            depth,
            reconnects: false,
        }
    }

    fn queue(&self, pipeline: &mut Pipeline, rng: &mut Rng) {
        let known = |rng: &mut Rng| Item::new(rng.u64(..self.keys), self.value_bytes);
        let fresh = |rng: &mut Rng| Item::new(rng.u64(data::FRESH_IDS..), self.value_bytes);
        for _ in 0..self.depth {
            match self.mix {
                Mix::OneSetInTen if rng.u32(..10) == 0 => pipeline.set(known(rng)),
                Mix::OneSetInTen | Mix::Gets => pipeline.get([known(rng)]),
                Mix::WideGets(width) => pipeline.get((0..width).map(|_| known(rng))),
                Mix::Sets => pipeline.set(fresh(rng)),
                Mix::Misses => pipeline.get([fresh(rng)]),
            }
        }
    }
}

/// Operations a second. Each key of a multi-get is one operation.
pub struct Rate {
    pub per_cpu_second: f64,
    pub per_wall_second: f64,
}

/// A preloaded server with its connections open.
pub struct Load {
    scenario: Scenario,
    connections: Vec<Connection>,
    epoll: Epoll,
    rng: Rng,
    pub server: Server,
}

impl Load {
    pub fn prepare(contender: &Contender, scenario: Scenario) -> Result<Self> {
        let server = contender.start(scenario.launch)?;
        let Scenario { keys, value_bytes, launch, .. } = scenario;
        if scenario.mix == Mix::Sets {
            let items = data::overfill(launch.memory_mib, |id| Item::new(id, value_bytes));
            server.connect()?.store_all(items)?;
        } else {
            server.connect()?.store_all(data::items(0..keys, value_bytes))?;
        }

        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let mut connections = Vec::new();
        for index in 0..CONNECTIONS {
            let mut connection = server.connect()?;
            connection.pipeline.protocol = scenario.protocol;
            epoll.add(&connection.socket, EpollEvent::new(EpollFlags::EPOLLIN, index as u64))?;
            connections.push(connection);
        }
        let mut load = Load { scenario, connections, epoll, rng: data::seeded(), server };
        // Handshakes and buffer growth stay out of the figures.
        load.run(Duration::from_millis(100))?;
        Ok(load)
    }

    pub fn run(&mut self, duration: Duration) -> Result<Rate> {
        let _pinned = Pinned::to(Core::Driver)?;
        let (cpu_before, start) = (self.server.process.cpu_time()?, Instant::now());
        let tally = self.drive(start + duration)?;
        let (cpu, wall) = (self.server.process.cpu_time()? - cpu_before, start.elapsed());

        // A miss or a refusal is cheaper than the work that was asked for.
        let operations = tally.hits + tally.misses + tally.stored;
        let misses = if self.scenario.mix == Mix::Misses { 0 } else { tally.misses };
        ensure!(
            misses + tally.refused <= operations / 1000,
            "{misses} misses and {} refused sets in {operations} operations",
            tally.refused
        );
        Ok(Rate {
            per_cpu_second: operations as f64 / cpu.as_secs_f64(),
            per_wall_second: operations as f64 / wall.as_secs_f64(),
        })
    }

    fn drive(&mut self, end: Instant) -> Result<Tally> {
        for connection in &mut self.connections {
            self.scenario.queue(&mut connection.pipeline, &mut self.rng);
            connection.send()?;
        }
        let mut tally = Tally::default();
        let mut events = [EpollEvent::empty(); CONNECTIONS];
        let mut busy = CONNECTIONS;
        while busy > 0 {
            let ready = self.epoll.wait(&mut events, TIMEOUT_MS)?;
            ensure!(ready > 0, "no reply for {TIMEOUT_MS} ms");
            let is_over = Instant::now() >= end;
            for event in &events[..ready] {
                let connection = &mut self.connections[event.data() as usize];
                ensure!(!connection.pipeline.is_answered(), "a reply or close without a request");
                connection.receive(|reply| tally.count(reply))?;
                if !connection.pipeline.is_answered() {
                    continue;
                }
                if is_over {
                    busy -= 1;
                } else {
                    if self.scenario.reconnects {
                        connection.reconnect()?;
                        let wanted = EpollEvent::new(EpollFlags::EPOLLIN, event.data());
                        self.epoll.add(&connection.socket, wanted)?;
                    }
                    self.scenario.queue(&mut connection.pipeline, &mut self.rng);
                    connection.send()?;
                }
            }
        }
        Ok(tally)
    }
}
