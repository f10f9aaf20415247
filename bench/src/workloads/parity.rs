//! Whether a full cache keeps what memcached keeps, in the same resident memory.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::Instant;

use anyhow::Result;

use crate::bench::{Bench, Outcome, Outcomes, Who, in_parallel};
use crate::connection::Connection;
use crate::data::{self, Item};
use crate::report::{Report, Unit, at_most};
use crate::server::{Contender, Kind, Launch};
use crate::traffic::{Request, Score, Script, Verb, cases, mixed};
use crate::wire::Reply;

/// Scripts are paced, so a few fit on two cores.
const SCRIPTS_AT_ONCE: usize = 3;
/// Less than a socket buffers, so that a send never waits for replies to be read.
const MOST_UNSENT_BYTES: usize = 32 << 10;

struct Run {
    scores: Vec<Score>,
    resident_mib: f64,
}

pub fn cases(bench: &Bench, report: &mut Report) {
    let overhead_mib = own_overhead_mib(bench);
    let runs = for_each(&cases::ALL, |case| {
        compare(bench, &(case.script)(bench.pick(1, 4)), overhead_mib)
    });
    for (case, runs) in cases::ALL.iter().zip(runs) {
        let misses = runs.map(|run| run.scores[0].miss_ratio());
        let bound = of_memcached(bench, &misses)
            .map(|&ratio| at_most(if ratio == 0.0 { 0.0 } else { ratio + 0.01 }));
        report.row(&format!("{}: misses", case.name), Unit::Percent, misses, bound.as_slice());
    }
}

pub fn mixed(bench: &Bench, report: &mut Report) {
    let overhead_mib = own_overhead_mib(bench);
    let seeds: Vec<u64> = bench.seeds.clone().take(bench.pick(usize::MAX, 10)).collect();
    let runs = for_each(&seeds, |&seed| {
        let script = mixed::script(seed);
        let runs = compare(bench, &script, overhead_mib);
        eprintln!("{}", describe(bench, seed, &script, &runs));
        runs
    });
    let Some(peer): Option<Vec<_>> = runs.iter().map(|runs| of_memcached(bench, runs)).collect()
    else {
        return report.not_run("memcached was not given, or failed on a seed");
    };

    // For each server but memcached, its runs beside memcached's.
    let pairs =
        Outcomes(Vec::from_iter(bench.contenders.iter().enumerate().map(|(column, own)| {
            let pairs =
                runs.iter().zip(&peer).map(|(runs, &peer)| Some((runs.0[column].done()?, peer)));
            match pairs.collect::<Option<Vec<_>>>() {
                _ if !own.kind.is_own() => Outcome::NotRun,
                pairs => pairs.map_or(Outcome::Failed("on a seed".into()), Outcome::Done),
            }
        })));
    let points = pairs.map(|pairs| {
        let ratio = |run: &Run| Score::total(&run.scores).miss_ratio();
        let mut points: Vec<_> =
            pairs.iter().map(|(own, peer)| (ratio(own) - ratio(peer)) * 100.0).collect();
        points.sort_by(f64::total_cmp);
        points
    });
    let last = seeds.len() - 1;
    for (name, rank) in [("best", 0), ("median", last / 2), ("worst", last)] {
        let figure = format!("misses over memcached's, {name} of {} seeds", seeds.len());
        report.row(&figure, Unit::Of("points"), points.map(|points| points[rank]), &[at_most(1.0)]);
    }
    let behind = points.map(|points| points.iter().filter(|&&points| points > 1.0).count() as f64);
    report.row("seeds more than a point behind", Unit::Count, behind, &[at_most(0.0)]);
    let lossy = pairs.map(|pairs| {
        let streams = pairs.iter().flat_map(|(own, peer)| own.scores.iter().zip(&peer.scores));
        streams.filter(|(own, peer)| own.misses > 0 && peer.misses == 0).count() as f64
    });
    report.row("streams with misses where memcached has none", Unit::Count, lossy, &[at_most(0.0)]);
}

fn describe(bench: &Bench, seed: u64, script: &Script, runs: &Outcomes<Run>) -> String {
    let mut lines =
        vec![format!("seed {seed}, -m {}: {}", script.memory_mib, script.streams.join("; "))];
    for (contender, outcome) in bench.contenders.iter().zip(&runs.0) {
        let result = match outcome {
            Outcome::NotRun => continue,
            Outcome::Failed(reason) => reason.clone(),
            Outcome::Done(Run { scores, resident_mib }) => {
                let misses = scores.iter().map(|score| format!("{}/{}", score.misses, score.reads));
                format!("{resident_mib:.1} MiB, misses {}", misses.collect::<Vec<_>>().join(" "))
            }
        };
        lines.push(format!("  {}: {result}", contender.label));
    }
    lines.join("\n")
}

fn for_each<I: Sync, T: Send>(inputs: &[I], run: impl Fn(&I) -> T + Sync) -> Vec<T> {
    let next = AtomicUsize::new(0);
    let lanes = in_parallel(&[(); SCRIPTS_AT_ONCE], |()| {
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        numbers.map_while(|number| Some((number, run(inputs.get(number)?)))).collect::<Vec<_>>()
    });
    let mut results: Vec<_> = lanes.into_iter().flatten().collect();
    results.sort_by_key(|&(number, _)| number);
    results.into_iter().map(|(_, result)| result).collect()
}

fn of_memcached<'a, T>(bench: &Bench, outcomes: &'a Outcomes<T>) -> Option<&'a T> {
    outcomes.0[bench.contenders.iter().position(|peer| peer.kind == Kind::Memcached)?].done()
}

/// How far a full ebbcache is resident beyond `-m`.
fn own_overhead_mib(bench: &Bench) -> f64 {
    const MEMORY_MIB: u64 = 32;
    let overheads = bench.in_turn(Who::Own, |contender| {
        let server = contender.start(Launch::memory(MEMORY_MIB))?;
        let items = data::overfill(MEMORY_MIB, |id| Item::log_uniform(id, 10, 100_000));
        server.connect()?.store_all(items)?;
        Ok(server.process.resident_mib()? - MEMORY_MIB as f64)
    });
    overheads.0.iter().filter_map(Outcome::done).copied().fold(0.0, f64::max)
}

/// memcached goes beyond `-m` by its index and by a page for each class in use. ebbcache gets the
/// `-m` with which it is no larger.
fn compare(bench: &Bench, script: &Script, overhead_mib: f64) -> Outcomes<Run> {
    let peers = bench.in_turn(Who::Memcached, |peer| play(peer, script, script.memory_mib));
    let memory_mib = of_memcached(bench, &peers)
        .filter(|run| run.resident_mib > script.memory_mib as f64)
        .map_or(script.memory_mib, |run| (run.resident_mib - overhead_mib) as u64);
    peers.or(bench.in_turn(Who::Own, |own| play(own, script, memory_mib)))
}

fn play(contender: &Contender, script: &Script, memory_mib: u64) -> Result<Run> {
    let flags = &["-I", &format!("{}m", script.largest_mib)];
    let server = contender.start(Launch { flags, ..Launch::memory(memory_mib) })?;
    let (mut connection, start) = (server.connect()?, Instant::now());
    let scores = script.play(|due, batch| {
        sleep(due.saturating_sub(start.elapsed()));
        serve(&mut connection, batch)
    })?;
    Ok(Run { scores, resident_mib: server.process.resident_mib()? })
}

fn serve(connection: &mut Connection, batch: &[Request]) -> Result<Vec<bool>> {
    let mut found = Vec::new();
    let mut note = |reply| found.push(matches!(reply, Reply::Hit(_) | Reply::Found(true)));
    for &Request { verb, id, size, ttl_seconds, .. } in batch {
        let is_write = matches!(verb, Verb::Set | Verb::Add | Verb::Contend);
        let bytes = connection.pipeline.unsent.len() + usize::from(is_write) * size as usize;
        if bytes > MOST_UNSENT_BYTES {
            connection.exchange(&mut note)?;
        }
        let (pipeline, item) =
            (&mut connection.pipeline, Item::new(id, size).expiring(ttl_seconds));
        match verb {
            Verb::Get | Verb::Load(_) => pipeline.get([item]),
            Verb::Set => pipeline.set(item),
            Verb::Add | Verb::Contend => pipeline.add(item),
            Verb::Touch => pipeline.ask("touch", item, &format!(" {ttl_seconds}")),
            Verb::Count => pipeline.ask("incr", item, " 1"),
            Verb::Prepend => pipeline.ask("prepend", item, " 0 0 0\r\n"),
            Verb::Delete => pipeline.ask("delete", item, ""),
        }
    }
    connection.exchange(note)?;
    Ok(found)
}
