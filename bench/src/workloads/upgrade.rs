//! SIGUSR2 under load: what clients notice, and the memory of the two processes together.

use std::fs;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::bench::{Bench, Who};
use crate::connection::{Connection, Tally};
use crate::data::{self, Item};
use crate::process::Process;
use crate::report::{Report, Unit, at_most};
use crate::server::{Contender, Launch};

const VALUE_BYTES: u32 = 100;
const CLIENTS: usize = 4;
/// Each client sends this many gets and one set, waits for the replies, and pauses.
const GETS: usize = 9;
const PAUSE: Duration = Duration::from_millis(1);
/// How long the clients run before the signal, to show what the machine alone makes them wait.
const QUIET: Duration = Duration::from_secs(3);
const PATIENCE: Duration = Duration::from_secs(600);

#[derive(Default)]
struct Noticed {
    /// Before the signal, and after it.
    longest_waits: [Duration; 2],
    misses: u64,
}

struct Upgrade {
    noticed: Noticed,
    duration: Duration,
    peak_mib: f64,
}

/// Ends the new process, which is not this program's child.
struct Successor<'a>(&'a Path);

impl Successor<'_> {
    fn pid(&self) -> Option<Pid> {
        fs::read_to_string(self.0).ok()?.trim().parse().ok().map(Pid::from_raw)
    }
}

impl Drop for Successor<'_> {
    fn drop(&mut self) {
        // It fails only if the process is gone already.
        self.pid().inspect(|&pid| _ = kill(pid, Signal::SIGKILL));
    }
}

pub fn run(bench: &Bench, report: &mut Report) {
    for memory_mib in bench.pick([2048, 10_240], [128, 640]) {
        let runs = bench.in_turn(Who::Own, |contender| upgrade(contender, memory_mib));
        let name = |figure| format!("`-m {memory_mib}`: {figure}");
        let wait =
            |phase: usize| runs.map(|run| run.noticed.longest_waits[phase].as_secs_f64() * 1e3);
        report.row(&name("longest wait before"), Unit::Of("ms"), wait(0), &[]);
        report.row(&name("longest wait"), Unit::Of("ms"), wait(1), &[at_most(50.0)]);
        let misses = runs.map(|run| run.noticed.misses as f64);
        report.row(&name("misses"), Unit::Count, misses, &[at_most(0.0)]);
        report.row(
            &name("duration"),
            Unit::Of("s"),
            runs.map(|run| run.duration.as_secs_f64()),
            &[],
        );
        let peak = runs.map(|run| run.peak_mib / memory_mib as f64);
        report.row(&name("peak of both processes over `-m`"), Unit::Times, peak, &[at_most(1.1)]);
    }
}

/// Any client's error fails the run.
fn upgrade(contender: &Contender, memory_mib: u64) -> Result<Upgrade> {
    let directory = tempfile::tempdir()?;
    let pid_file = directory.path().join("pid");
    let flags = ["-P", &pid_file.to_string_lossy()];
    let server = contender.start(Launch { flags: &flags, ..Launch::memory(memory_mib) })?;
    let (successor, mut connection) = (Successor(&pid_file), server.connect()?);
    let count = fill_nearly(&mut connection, memory_mib)?;
    let (is_signalled, is_over) = (&AtomicBool::new(false), &AtomicBool::new(false));
    let connections = (0..CLIENTS).map(|_| server.connect()).collect::<Result<Vec<_>>>()?;
    thread::scope(|scope| {
        let clients = connections.into_iter().map(|connection| {
            scope.spawn(move || use_cache(connection, count, is_signalled, is_over))
        });
        let clients: Vec<_> = clients.collect();
        sleep(QUIET);
        is_signalled.store(true, Relaxed);
        let watched = watch(server.process, &successor);
        is_over.store(true, Relaxed);
        let mut noticed = Noticed::default();
        for client in clients {
            let own = client.join().expect("a client does not panic")?;
            noticed.misses += own.misses;
            noticed.longest_waits =
                [0, 1].map(|at| noticed.longest_waits[at].max(own.longest_waits[at]));
        }
        let (duration, peak_mib) = watched?;
        ensure!(connection.stat("curr_items")? == count as f64, "some items have not moved");
        Ok(Upgrade { noticed, duration, peak_mib })
    })
}

/// Fills about 97% of the memory, so that nothing is evicted. Returns the number of items.
fn fill_nearly(connection: &mut Connection, memory_mib: u64) -> Result<u64> {
    let trial = data::count_filling(0.5, memory_mib, VALUE_BYTES);
    connection.store_all(data::items(0..trial, VALUE_BYTES))?;
    let stats = connection.stats("stats")?;
    let count = trial as f64 * 0.97 * stats.number("limit_maxbytes")?
        / stats.number("memory_used_bytes")?;
    connection.store_all(data::items(trial..count as u64, VALUE_BYTES))?;
    Ok(count as u64)
}

/// Signals the old process, and waits until it has exited. Returns how long that took, and the peak.
fn watch(old: Process, successor: &Successor<'_>) -> Result<(Duration, f64)> {
    let (start, mut peak_mib) = (Instant::now(), 0.0_f64);
    kill(old.0, Signal::SIGUSR2)?;
    loop {
        // In this order, memory that moves between the two readings is not counted twice.
        let new = successor.pid().filter(|&pid| pid != old.0);
        let new_mib = new.map(|pid| Process(pid).rough_resident_mib()).transpose()?;
        let Ok(old_mib) = old.rough_resident_mib() else {
            return new.map(|_| (start.elapsed(), peak_mib)).context("the server has ended");
        };
        peak_mib = peak_mib.max(old_mib + new_mib.unwrap_or(0.0));
        ensure!(start.elapsed() < PATIENCE, "the upgrade has not ended");
        sleep(Duration::from_millis(20));
    }
}

fn use_cache(
    mut connection: Connection,
    count: u64,
    is_signalled: &AtomicBool,
    is_over: &AtomicBool,
) -> Result<Noticed> {
    let (mut noticed, mut random) = (Noticed::default(), fastrand::Rng::new());
    let mut item = || Item::new(random.u64(..count), VALUE_BYTES);
    while !is_over.load(Relaxed) {
        let (start, mut tally) = (Instant::now(), Tally::default());
        (0..GETS).for_each(|_| connection.pipeline.get([item()]));
        connection.pipeline.set(item());
        connection.exchange(|reply| tally.count(reply))?;
        noticed.misses += GETS as u64 - tally.hits;
        let longest = &mut noticed.longest_waits[usize::from(is_signalled.load(Relaxed))];
        *longest = start.elapsed().max(*longest);
        sleep(PAUSE);
    }
    Ok(noticed)
}
