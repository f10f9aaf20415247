//! Whether expired items leave on time.

use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};

use crate::bench::{Bench, Who};
use crate::connection::Connection;
use crate::data::{self, FRESH_IDS, Item};
use crate::lookaside::Pace;
use crate::report::{Report, Unit, at_most};
use crate::server::{Contender, Launch};

struct Garbage {
    lost_share: f64,
    evictions: Option<f64>,
    worst_dead_share: f64,
}

pub fn garbage(bench: &Bench, report: &mut Report) {
    let runs = bench.together(Who::All, |contender| run_garbage(contender, bench.pick(25, 12)));
    let lost = runs.map(|run| run.lost_share);
    report.row("day-long items lost", Unit::Percent, lost, &[at_most(0.0)]);
    let evictions = runs.try_map(|run| run.evictions.context("no evictions in stats"));
    report.row("evictions", Unit::Count, evictions, &[at_most(0.0)]);
    let dead = runs.map(|run| run.worst_dead_share);
    report.row("worst dead share of `curr_items`", Unit::Percent, dead, &[at_most(0.15)]);
}

fn run_garbage(contender: &Contender, seconds: u64) -> Result<Garbage> {
    const TICKS_PER_SECOND: u64 = 100;
    const SETS_PER_TICK: usize = 123;
    const DAY_LONG_ITEMS: u64 = 99_000;

    let server = contender.start(Launch::memory(64))?;
    let mut connection = server.connect()?;
    let mut rng = data::seeded();
    let mut short_lived =
        data::items(FRESH_IDS..u64::MAX, 200).map(|item| item.expiring(rng.u32(1..=8)));
    let day_long = data::items(0..DAY_LONG_ITEMS, 200).map(|item| item.expiring(86_400));
    let mut day_long_unsent = day_long.clone();
    let mut deadlines = Vec::new();
    let mut worst_dead_share = 0.0f64;

    let pace = Pace::new(TICKS_PER_SECOND);
    for tick in 1..=(seconds * TICKS_PER_SECOND) as usize {
        pace.wait_for(tick);
        let now = Instant::now();
        let batch = (short_lived.by_ref().take(SETS_PER_TICK))
            .flat_map(|item| [Some(item), day_long_unsent.next()])
            .flatten()
            .inspect(|item| deadlines.push(now + Duration::from_secs(item.expiry.into())));
        connection.store_all(batch)?;
        // A period that does not divide a second, so that samples meet every phase of a sweep.
        if tick % 23 == 0 {
            let held = connection.stat("curr_items")?;
            deadlines.retain(|&deadline| deadline > now);
            worst_dead_share = worst_dead_share.max(1.0 - deadlines.len() as f64 / held);
        }
    }
    Ok(Garbage {
        evictions: connection.stats("stats")?.number("evictions").ok(),
        lost_share: connection.fetch_all(day_long)?.miss_ratio(),
        worst_dead_share,
    })
}

pub fn storm(bench: &Bench, report: &mut Report) {
    let delays = bench.in_turn(Who::All, |contender| {
        let server = contender.start(Launch::memory(512))?;
        let mut connection = server.connect()?;
        let storm = Storm::arm(&mut connection, bench.pick(1_000_000, 250_000))?;
        storm.wait_until_cleared(&mut connection, bench.pick(10, 4))
    });
    let seconds = delays.map(Duration::as_secs_f64);
    report.row("until `curr_items` is right", Unit::Of("s"), seconds, &[at_most(2.0)]);
}

pub fn pause(bench: &Bench, report: &mut Report) {
    let seconds = bench.pick(60, 5);
    let delays = bench.together(Who::Own, |contender| {
        let server = contender.start(Launch::memory(512))?;
        let mut connection = server.connect()?;
        let mut storm = Storm::arm(&mut connection, 250_000)?;
        kill(server.process.0, Signal::SIGSTOP)?;
        sleep(Duration::from_secs(seconds));
        kill(server.process.0, Signal::SIGCONT)?;
        storm.deadline = Instant::now();
        let doomed = data::items(1..10, Storm::VALUE_BYTES);
        ensure!(connection.fetch_all(doomed)?.hits == 0, "served an item that expired meanwhile");
        storm.wait_until_cleared(&mut connection, 10)
    });
    let figure = format!("after {seconds} s stopped: until `curr_items` is right");
    report.row(&figure, Unit::Of("s"), delays.map(Duration::as_secs_f64), &[at_most(2.0)]);
}

/// Stored items of which nine in ten expire in the same second.
pub struct Storm {
    pub deadline: Instant,
    items: u64,
}

impl Storm {
    const VALUE_BYTES: u32 = 50;

    pub fn arm(connection: &mut Connection, items: u64) -> Result<Self> {
        // A first pass without TTLs shows how far off the deadline must be for this server.
        let all = data::items(0..items, Self::VALUE_BYTES);
        let start = Instant::now();
        connection.store_all(all.clone())?;
        let lead = start.elapsed().mul_f64(1.5) + Duration::from_secs(2);

        let unix_now = SystemTime::now().duration_since(UNIX_EPOCH)?;
        let unix_deadline = (unix_now + lead).as_secs();
        let deadline = Instant::now() + (Duration::from_secs(unix_deadline) - unix_now);
        let expiry = u32::try_from(unix_deadline)?;
        let doomed = all.filter(|item| item.id % 10 != 0).map(|item| item.expiring(expiry));
        connection.store_all(doomed)?;
        let held = connection.stat("curr_items")?;
        ensure!(Instant::now() < deadline, "storing ran past the deadline");
        ensure!(held == items as f64, "holds {held} of {items} items before the deadline");
        Ok(Storm { deadline, items })
    }

    pub fn doomed_count(&self) -> u64 {
        self.items - self.items.div_ceil(10)
    }

    pub fn survivors(&self) -> impl Iterator<Item = Item> + Clone + use<> {
        data::items(0..self.items, Self::VALUE_BYTES).step_by(10)
    }

    /// Reads survivors until `curr_items` counts only them, and returns how late that was.
    pub fn wait_until_cleared(
        &self,
        connection: &mut Connection,
        limit_s: u64,
    ) -> Result<Duration> {
        sleep(self.deadline.saturating_duration_since(Instant::now()));
        let mut survivors = self.survivors().cycle();
        loop {
            let read = connection.fetch_all(survivors.by_ref().take(100))?;
            ensure!(read.misses == 0, "lost an item that has no TTL");
            let dead = connection.stat("curr_items")? - (self.items - self.doomed_count()) as f64;
            let delay = self.deadline.elapsed();
            if dead == 0.0 {
                return Ok(delay);
            }
            ensure!(delay.as_secs() < limit_s, "{dead} too high after {limit_s} s");
            sleep(Duration::from_millis(10));
        }
    }
}
