//! Moves with `--warm-from`. Each `--memcached` is the source in turn, and the figures are the
//! new nodes'.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::bench::{Bench, Who};
use crate::connection::{Connection, Tally};
use crate::data::{self, FRESH_IDS, Item};
use crate::lookaside::{self, Pace};
use crate::report::{Report, Unit, at_least, at_most};
use crate::server::{Contender, Kind, Launch, Server};
use crate::wire::Reply;

const KEYS: u64 = 300_000;
const REQUESTS_PER_SECOND: usize = 30_000;
const TICKS_PER_SECOND: usize = 50;
const LOGINS: u64 = 5000;
const LOCKS: u64 = 1000;

fn for_each_source(bench: &Bench, report: &mut Report, run: impl Fn(&Contender, &mut Report)) {
    let sources: Vec<_> = bench.contenders.iter().filter(|it| it.kind == Kind::Memcached).collect();
    if sources.is_empty() {
        report.not_run("it needs --memcached");
    }
    sources.into_iter().for_each(|source| run(source, report));
}

fn start_node(contender: &Contender, launch: Launch, sources: &[Server]) -> Result<Server> {
    let flags: Vec<_> = sources.iter().map(|it| format!("--warm-from={}", it.address)).collect();
    let flags: Vec<_> = flags.iter().map(String::as_str).collect();
    contender.start(Launch { flags: &flags, ..launch })
}

/// A client that spreads keys by rendezvous hashing, as pymemcache's `HashClient` does.
struct Pool(Vec<(u16, Connection)>);

impl Pool {
    fn of<'a>(servers: impl IntoIterator<Item = &'a Server>) -> Result<Self> {
        let nodes = servers.into_iter().map(|it| Ok((it.address.port(), it.connect()?)));
        nodes.collect::<Result<_>>().map(Pool)
    }

    /// Gives each node its share of the items.
    fn spread(
        &mut self,
        items: impl IntoIterator<Item = Item>,
        mut send: impl FnMut(&mut Connection, Vec<Item>) -> Result<()>,
    ) -> Result<()> {
        let mut shares = vec![Vec::new(); self.0.len()];
        for item in items {
            let score = |&node: &usize| {
                let mut hasher = DefaultHasher::new();
                (self.0[node].0, item.id).hash(&mut hasher);
                hasher.finish()
            };
            shares[(0..self.0.len()).max_by_key(score).expect("a pool has a node")].push(item);
        }
        self.0.iter_mut().zip(shares).try_for_each(|((_, node), share)| send(node, share))
    }

    fn store(&mut self, items: impl IntoIterator<Item = Item>) -> Result<()> {
        self.spread(items, |node, share| node.store_all(share).map(drop))
    }
}

fn logins(ids: std::ops::Range<u64>) -> impl Iterator<Item = Item> {
    ids.map(|id| Item::new(KEYS + id, 300).expiring(3600))
}

fn locks(ids: std::ops::Range<u64>) -> impl Iterator<Item = Item> {
    ids.map(|id| Item::new(KEYS + LOGINS + id, 10).expiring(600))
}

#[derive(Default)]
struct Period {
    /// For each second.
    hit_ratios: Vec<f64>,
    lost_logins: u64,
    granted_locks: u64,
}

/// Look-aside traffic, during which every login is read once and every lock is asked for once.
fn serve(pool: &mut Pool, traffic: impl Iterator<Item = Item>, seconds: usize) -> Result<Period> {
    let (mut period, mut traffic) = (Period::default(), traffic);
    let (pace, ticks) = (Pace::new(TICKS_PER_SECOND as u64), seconds * TICKS_PER_SECOND);
    let mut misses = 0;
    for tick in 0..ticks {
        pace.wait_for(tick);
        let requests = traffic.by_ref().take(REQUESTS_PER_SECOND / TICKS_PER_SECOND);
        pool.spread(requests, |node, share| {
            lookaside::replay(node, &share, None).map(|tally| misses += tally.misses)
        })?;
        let due =
            |all: u64| all * tick as u64 / ticks as u64..all * (tick as u64 + 1) / ticks as u64;
        pool.spread(logins(due(LOGINS)), |node, share| {
            node.fetch_all(share).map(|tally| period.lost_logins += tally.misses)
        })?;
        pool.spread(locks(due(LOCKS)), |node, share| {
            share.into_iter().for_each(|lock| node.pipeline.add(lock));
            node.exchange(|reply| period.granted_locks += u64::from(reply == Reply::Found(false)))
        })?;
        if (tick + 1) % TICKS_PER_SECOND == 0 {
            let missed = std::mem::take(&mut misses) as f64 / REQUESTS_PER_SECOND as f64;
            period.hit_ratios.push(1.0 - missed);
        }
    }
    Ok(period)
}

#[derive(Clone, Copy, PartialEq)]
enum Change {
    NewPool,
    FourthNode,
    /// A new pool without `--warm-from`.
    ColdPool,
}

/// Returns the mean hit ratio before the switch, and the period after it.
fn switch(
    node: &Contender,
    source: &Contender,
    change: Change,
    seconds: usize,
) -> Result<(f64, Period)> {
    let old = (0..3).map(|_| source.start(Launch::memory(128))).collect::<Result<Vec<_>>>()?;
    let mut pool = Pool::of(&old)?;
    pool.store(data::items(0..KEYS, 200).chain(logins(0..LOGINS)).chain(locks(0..LOCKS)))?;
    let (mut rng, mut fresh) = (fastrand::Rng::with_seed(1), FRESH_IDS..);
    let ids =
        data::zipf(0.9, KEYS).map(|id| fresh.next().filter(|_| rng.u32(..100) < 15).unwrap_or(id));
    let mut traffic = ids.map(|id| Item::new(id, 200));
    let before = serve(&mut pool, &mut traffic, seconds)?;
    ensure!(before.lost_logins + before.granted_locks == 0, "the old servers lost items");

    let (kept, count) = if change == Change::FourthNode { (&old[..], 1) } else { (&[][..], 3) };
    let sources = if change == Change::ColdPool { &[][..] } else { &old[..] };
    let new = (0..count).map(|_| start_node(node, Launch::memory(128), sources));
    let new = new.collect::<Result<Vec<_>>>()?;
    let after = serve(&mut Pool::of(kept.iter().chain(&new))?, &mut traffic, seconds)?;
    Ok((before.hit_ratios.iter().sum::<f64>() / seconds as f64, after))
}

pub fn moves(bench: &Bench, report: &mut Report) {
    for_each_source(bench, report, |source, report| {
        for (change, name) in [
            (Change::NewPool, "three new nodes"),
            (Change::FourthNode, "a fourth node"),
            (Change::ColdPool, "three cold nodes"),
        ] {
            let runs =
                bench.in_turn(Who::Judged, |node| switch(node, source, change, bench.pick(5, 2)));
            let mut row = |figure: &str, unit, read: fn(&(f64, Period)) -> f64, bound| {
                let target = (change != Change::ColdPool).then_some(at_most(bound));
                let figure = format!("{}, {name}: {figure}", source.label);
                report.row(&figure, unit, runs.map(read), target.as_slice());
            };
            row("logins lost, of 5,000", Unit::Count, |run| run.1.lost_logins as f64, 0.0);
            row(
                "locks granted twice, of 1,000",
                Unit::Count,
                |run| run.1.granted_locks as f64,
                0.0,
            );
            let drop = |(before, after): &(f64, Period)| {
                100.0 * (before - after.hit_ratios.iter().copied().fold(1.0, f64::min))
            };
            row("fall of the hit ratio in the worst second", Unit::Of("points"), drop, 1.0);
        }
    });
}

/// Sources that share the items between them.
fn filled(source: &Contender, count: usize, items: u64, size: u32) -> Result<Vec<Server>> {
    let sources = (0..count).map(|_| source.start(Launch::memory(1024)));
    let sources = sources.collect::<Result<Vec<_>>>()?;
    Pool::of(&sources)?.store(data::items(0..items, size).map(|item| item.expiring(3600)))?;
    Ok(sources)
}

/// Fetched hits for each second of processor time: the node's alone, and with the sources'.
fn fetch_all(node: &Contender, sources: &[Server], items: u64) -> Result<(f64, f64)> {
    let node = start_node(node, Launch { one_worker: true, ..Launch::memory(256) }, sources)?;
    let mut connections = (0..16).map(|_| node.connect()).collect::<Result<Vec<_>>>()?;
    let of_sources = || sources.iter().map(|it| it.process.cpu_time()).sum::<Result<Duration>>();
    let before = (node.process.cpu_time()?, of_sources()?);
    let (mut unread, mut tally) = (data::items(0..items, 100), Tally::default());
    while tally.hits + tally.misses < items {
        for connection in &mut connections {
            unread.by_ref().take(32).for_each(|item| connection.pipeline.get([item]));
            connection.send()?;
        }
        connections.iter_mut().try_for_each(|it| it.exchange(|reply| tally.count(reply)))?;
    }
    let (own, others) = (node.process.cpu_time()? - before.0, of_sources()? - before.1);
    ensure!(tally.misses <= items / 100, "{} of {items} keys missed", tally.misses);
    let hits = tally.hits as f64;
    Ok((hits / own.as_secs_f64(), hits / (own + others).as_secs_f64()))
}

pub fn fetches(bench: &Bench, report: &mut Report) {
    let items = bench.pick(500_000, 100_000);
    for_each_source(bench, report, |source, report| {
        for count in [1, 3] {
            let rates = bench.alternate(
                Who::Judged,
                bench.rounds,
                |node| Ok((node.clone(), filled(source, count, items, 100)?)),
                |(node, sources)| fetch_all(node, sources, items),
            );
            let figure = format!("{} x {count}: fetched hits per CPU second", source.label);
            report.row(&figure, Unit::Count, rates.median(|rate| rate.0), &[at_least(100_000.0)]);
            let figure = format!("{figure}, with the sources' time");
            report.row(&figure, Unit::Count, rates.median(|rate| rate.1), &[]);
        }
    });
}

/// Megabytes of values for each second, and for each second of the node's processor time.
fn copy_all(node: &Contender, sources: &[Server], items: u64) -> Result<(f64, f64)> {
    let node = start_node(node, Launch::memory(1024), sources)?;
    let connection = &mut node.connect()?;
    let (start, before) = (Instant::now(), node.process.cpu_time()?);
    connection.send_line("warm copy 0 force")?;
    let reply = connection.receive_line()?;
    ensure!(reply == "OK", "`warm copy` answered {reply}");
    while connection.stat("warm_sources_needed")? > 0.0 {
        ensure!(start.elapsed() < Duration::from_secs(120), "the copy did not complete");
        sleep(Duration::from_millis(10));
    }
    let (wall, cpu) = (start.elapsed(), node.process.cpu_time()? - before);
    let hits = connection.fetch_all(data::items(0..items, 1000))?.hits;
    let fetched = connection.stat("warm_fetches")?;
    ensure!(hits == items && fetched == 0.0, "{hits} hits, of which {fetched} were not copied");
    let megabytes = items as f64 / 1000.0;
    Ok((megabytes / wall.as_secs_f64(), megabytes / cpu.as_secs_f64()))
}

pub fn copy(bench: &Bench, report: &mut Report) {
    let items = bench.pick(700_000, 150_000);
    for_each_source(bench, report, |source, report| {
        let rates = bench.alternate(
            Who::Judged,
            bench.rounds,
            |node| Ok((node.clone(), filled(source, 1, items, 1000)?)),
            |(node, sources)| copy_all(node, sources, items),
        );
        let (figure, unit) = (format!("{}: copied in a second", source.label), Unit::Of("MB"));
        report.row(&figure, unit, rates.median(|rate| rate.0), &[at_least(200.0)]);
        report.row(&format!("{figure} of CPU time"), unit, rates.median(|rate| rate.1), &[]);
    });
}
