//! Whether a full cache keeps what memcached keeps, with the same flags.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::Instant;

use anyhow::Result;

use crate::bench::{Bench, Outcome, Outcomes, Who, in_parallel};
use crate::connection::Connection;
use crate::data::Item;
use crate::report::{Report, Unit, at_most};
use crate::server::{Contender, Kind, Launch};
use crate::traffic::{Flags, Request, Score, Script, Verb, cases, memcached, mixed};
use crate::wire::Reply;

/// Scripts are paced, so a few fit on two cores.
const SCRIPTS_AT_ONCE: usize = 2;
/// Less than a socket buffers, so that a send never waits for replies to be read.
const MOST_UNSENT_BYTES: usize = 32 << 10;

struct Run {
    scores: Vec<Score>,
    resident_mib: f64,
    /// What it has taken for items, which for memcached may be more than `-m`.
    taken_mib: u64,
    /// For an ebbcache that has lost to a memcached which went beyond `-m`: its scores with that memory.
    with_equal_memory: Option<Vec<Score>>,
}

pub fn cases(bench: &Bench, report: &mut Report) {
    let runs = for_each(&cases::ALL, |case| {
        let script = (case.script)(bench.pick(1, 4));
        (compare(bench, &script), script.streams)
    });
    for (case, (runs, streams)) in cases::ALL.iter().zip(runs) {
        for (number, stream) in streams.iter().enumerate() {
            if runs.0.iter().filter_map(Outcome::done).all(|run| run.scores[number].reads == 0) {
                continue;
            }
            let misses = runs.map(|run| run.scores[number].miss_ratio());
            let bound = of_memcached(bench, &misses)
                .map(|&ratio| at_most(if ratio == 0.0 { 0.0 } else { ratio + 0.01 }));
            let figure = format!("{}, {stream}: misses", case.name);
            report.row(&figure, Unit::Percent, misses, bound.as_slice());
        }
    }
}

pub fn mixed(bench: &Bench, report: &mut Report) {
    by_seed(bench, report, mixed::script);
}

pub fn hard(bench: &Bench, report: &mut Report) {
    by_seed(bench, report, mixed::hard_script);
}

/// How far the model that `cargo test` judges the cache by is from memcached itself.
pub fn model(bench: &Bench, report: &mut Report) {
    let scripts = cases::ALL.iter().map(|case| (case.name, (case.script)(bench.pick(1, 4))));
    let scripts: Vec<_> = scripts.filter(|(_, script)| script.flags.flash_mib == 0).collect();
    let differences = for_each(&scripts, |(_, script)| {
        let (predicted, _) = memcached::play(script);
        bench.in_turn(Who::Memcached, |peer| play(peer, script, script.memory_mib)).map(|run| {
            let pairs = predicted.iter().zip(&run.scores);
            let points =
                pairs.map(|(model, real)| (model.miss_ratio() - real.miss_ratio()) * 100.0);
            points.map(f64::abs).fold(0.0, f64::max)
        })
    });
    for ((name, _), points) in scripts.iter().zip(differences) {
        report.row(
            &format!("{name}: the model's error in misses"),
            Unit::Of("points"),
            points,
            &[],
        );
    }
}

fn by_seed(bench: &Bench, report: &mut Report, script_of: fn(u64) -> Script) {
    let seeds: Vec<u64> = bench.seeds.clone().take(bench.pick(usize::MAX, 10)).collect();
    let runs = for_each(&seeds, |&seed| {
        let script = script_of(seed);
        let runs = compare(bench, &script);
        eprintln!("{}", describe(bench, seed, &script, &runs));
        runs
    });
    let Some(peer): Option<Vec<_>> = runs.iter().map(|runs| of_memcached(bench, runs)).collect()
    else {
        return report.not_run("memcached was not given, or failed on a seed");
    };

    // For each server but memcached, its runs beside memcached's.
    let runs =
        Outcomes(Vec::from_iter(bench.contenders.iter().enumerate().map(|(column, own)| {
            let pairs =
                runs.iter().zip(&peer).map(|(runs, &peer)| Some((runs.0[column].done()?, peer)));
            match pairs.collect::<Option<Vec<_>>>() {
                _ if !own.kind.is_own() => Outcome::NotRun,
                pairs => pairs.map_or(Outcome::Failed("on a seed".into()), Outcome::Done),
            }
        })));
    let pairs = runs.map(|runs| {
        let pairs = runs.iter().flat_map(|(own, peer)| own.scores.iter().zip(&peer.scores));
        Vec::from_iter(pairs.filter(|(own, _)| own.reads > 0))
    });
    let points = pairs.map(|pairs| {
        let points = pairs.iter().map(|(own, peer)| (own.miss_ratio() - peer.miss_ratio()) * 100.0);
        let mut points: Vec<_> = points.collect();
        points.sort_by(f64::total_cmp);
        points
    });
    let figure = format!("streams that read, in {} seeds", seeds.len());
    report.row(&figure, Unit::Count, points.map(|points| points.len() as f64), &[]);
    for (name, halves) in [("best", 0), ("median", 1), ("worst", 2)] {
        let points = points.map(|points| points[(points.len() - 1) * halves / 2]);
        let figure = format!("misses over memcached's, {name} stream");
        report.row(&figure, Unit::Of("points"), points, &[at_most(1.0)]);
    }
    let losing =
        pairs.map(|pairs| pairs.iter().filter(|(own, peer)| own.loses_to(**peer)).count() as f64);
    let figure = "streams over a point behind, or with misses where memcached has none";
    report.row(figure, Unit::Count, losing, &[at_most(0.0)]);
    let losing = runs.map(|runs| {
        let losing = runs.iter().map(|(own, peer)| {
            losing_streams(own.with_equal_memory.as_ref().unwrap_or(&own.scores), &peer.scores)
        });
        losing.sum::<usize>() as f64
    });
    let figure = "the same, with the memory that memcached took beyond `-m`";
    report.row(figure, Unit::Count, losing, &[at_most(0.0)]);
}

fn describe(bench: &Bench, seed: u64, script: &Script, runs: &Outcomes<Run>) -> String {
    let mut lines =
        vec![format!("seed {seed}, -m {}: {}", script.memory_mib, script.streams.join("; "))];
    for (contender, outcome) in bench.contenders.iter().zip(&runs.0) {
        let result = match outcome {
            Outcome::NotRun => continue,
            Outcome::Failed(reason) => reason.clone(),
            Outcome::Done(Run { scores, resident_mib, taken_mib, with_equal_memory }) => {
                let misses = |scores: &Vec<Score>| {
                    let misses =
                        scores.iter().map(|score| format!("{}/{}", score.misses, score.reads));
                    misses.collect::<Vec<_>>().join(" ")
                };
                let again = with_equal_memory.as_ref().map(misses);
                let again =
                    again.map_or(String::new(), |misses| format!("; with equal memory {misses}"));
                format!("{taken_mib} of {resident_mib:.1} MiB, misses {}{again}", misses(scores))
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

fn compare(bench: &Bench, script: &Script) -> Outcomes<Run> {
    let mut runs = bench
        .together(Who::AllButPogocache, |contender| play(contender, script, script.memory_mib));
    let peer = of_memcached(bench, &runs).map(|peer| (peer.scores.clone(), peer.taken_mib));
    for (contender, outcome) in bench.contenders.iter().zip(&mut runs.0) {
        if let (Kind::Ebbcache, Outcome::Done(run), Some((scores, taken_mib))) =
            (contender.kind, &mut *outcome, &peer)
            && *taken_mib > script.memory_mib
            && losing_streams(&run.scores, scores) > 0
        {
            match play(contender, script, *taken_mib) {
                Ok(again) => run.with_equal_memory = Some(again.scores),
                Err(error) => *outcome = Err(error).into(),
            }
        }
    }
    runs
}

fn losing_streams(own: &[Score], memcached: &[Score]) -> usize {
    own.iter().zip(memcached).filter(|(own, memcached)| own.loses_to(**memcached)).count()
}

/// With more than the script's `memory_mib`, the guarantee still stands for the script's.
fn play(contender: &Contender, script: &Script, memory_mib: u64) -> Result<Run> {
    let folder = tempfile::tempdir()?;
    let mut words = words_of(script.flags, &folder.path().join("flash").to_string_lossy());
    words.extend(["-I".into(), format!("{}m", script.largest_mib)]);
    if memory_mib > script.memory_mib {
        words.extend(["--guarantee".into(), script.guarantee_in(memory_mib).to_string()]);
    }
    let flags = &Vec::from_iter(words.iter().map(String::as_str));
    let server = contender.start(Launch { flags, ..Launch::memory(memory_mib) })?;
    let (mut connection, start) = (server.connect()?, Instant::now());
    let scores = script.play(|due, batch| {
        sleep(due.saturating_sub(start.elapsed()));
        serve(&mut connection, batch)
    })?;
    let taken_mib = connection.stats("stats slabs")?.number("total_malloced")? as u64 >> 20;
    Ok(Run {
        scores,
        resident_mib: server.process.resident_mib()?,
        taken_mib,
        with_equal_memory: None,
    })
}

fn words_of(flags: Flags, flash_path: &str) -> Vec<String> {
    let Flags { growth_factor, hot_percent, warm_percent, flash_mib, .. } = flags;
    let mut options = format!("hot_lru_pct={hot_percent},warm_lru_pct={warm_percent}");
    if !flags.moves_pages {
        options += ",slab_automove=0";
    }
    if flags.is_flat {
        options += ",no_lru_maintainer";
    }
    if flash_mib > 0 {
        options += &format!(",ext_path={flash_path}:{flash_mib}m,ext_page_size=16");
    }
    vec!["-f".into(), growth_factor.to_string(), "-o".into(), options]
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
