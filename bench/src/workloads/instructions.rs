//! Instructions for a request, which show a change of 1% that the clock cannot.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

use crate::bench::{Bench, Who};
use crate::connection::Tally;
use crate::data::{self, Item};
use crate::report::{Report, Unit, at_most};
use crate::server::{Contender, Kind, Launch};
use crate::wire::Pipeline;

const KEYS: u64 = 50_000;
const DEPTH: u64 = 32;

type Request = fn(&mut Pipeline, Item);

/// What the server executes, in every thread, from its start to its end. The samplers are left out,
/// because they take more samples of a server that valgrind has slowed down.
fn count(contender: &Contender, request: Request, batches: u64) -> Result<f64> {
    let profile = NamedTempFile::new()?;
    let output = format!("--callgrind-out-file={}", profile.path().display());
    let sampler = "--toggle-collect=*Sampler::take*";
    let under = &["valgrind", "--tool=callgrind", sampler, "--collect-atstart=yes", &output];
    let flags = &["--no-sizing"];
    let server =
        contender.start(Launch { one_worker: true, under, flags, ..Launch::memory(64) })?;
    let (mut connection, mut rng, mut tally) =
        (server.connect()?, data::seeded(), Tally::default());
    connection.store_all(data::items(0..KEYS, 100))?;
    for _ in 0..batches {
        (0..DEPTH).for_each(|_| request(&mut connection.pipeline, Item::new(rng.u64(..KEYS), 100)));
        connection.exchange(|reply| tally.count(reply))?;
    }
    ensure!(tally.hits + tally.stored == batches * DEPTH, "some requests failed");
    server.stop()?;
    let profile = fs::read_to_string(profile.path())?;
    let total = profile.lines().find_map(|line| line.strip_prefix("totals: "));
    Ok(total.context("callgrind wrote no total")?.parse()?)
}

pub fn run(bench: &Bench, report: &mut Report) {
    if Command::new("valgrind").arg("--version").output().is_err() {
        return report.not_run("it needs valgrind");
    }
    let batches = bench.pick(6000, 3000);
    let requests: [(&str, Request); 2] =
        [("get", |pipeline, item| pipeline.get([item])), ("set", Pipeline::set)];
    for (name, request) in requests {
        let each = bench.in_turn(Who::Own, |contender| {
            let extra = count(contender, request, batches)? - count(contender, request, 0)?;
            Ok(extra / (batches * DEPTH) as f64)
        });
        let target = at_most(1.01).times(Kind::Baseline);
        report.row(&format!("for a {name} at depth 32"), Unit::Of(""), each, &[target]);
    }
}
