//! A warm restart, against copying its file.

use std::fs::{self, File};
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use crate::bench::{Bench, Who};
use crate::data::{self, Item, MIB};
use crate::report::{Report, Unit, at_most};
use crate::server::{Contender, Launch};

const VALUE_BYTES: u32 = 1000;

struct Seconds {
    save: f64,
    load: f64,
    copy: f64,
    /// The copy, and the wait until it is on the disk.
    synced_copy: f64,
}

pub fn run(bench: &Bench, report: &mut Report) {
    let data_mib = bench.pick(1024, 128);
    let rounds = bench.alternate(
        Who::Own,
        bench.rounds.div_ceil(2),
        |contender| Ok(contender.clone()),
        |contender| restart(contender, data_mib),
    );
    let seconds = Unit::Of("s");
    report.row(&format!("save {data_mib} MiB"), seconds, rounds.median(|run| run.save), &[]);
    report.row(&format!("load {data_mib} MiB"), seconds, rounds.median(|run| run.load), &[]);
    let target = [at_most(3.0)];
    report.row("save over a copy", Unit::Times, rounds.median(|run| run.save / run.copy), &target);
    let synced = rounds.median(|run| run.save / run.synced_copy);
    report.row("save over a copy with fsync", Unit::Times, synced, &[]);
    report.row("load over a copy", Unit::Times, rounds.median(|run| run.load / run.copy), &target);
}

fn restart(contender: &Contender, data_mib: u64) -> Result<Seconds> {
    let directory = tempfile::tempdir()?;
    let (file, copy_file) = (directory.path().join("items"), directory.path().join("copy"));
    let flags = ["-e", file.to_str().context("the temporary directory's name is not UTF-8")?];
    let launch = Launch { flags: &flags, ..Launch::memory(data_mib * 3 / 2) };
    let count = data_mib * MIB / Item::new(0, VALUE_BYTES).payload_bytes();
    let items = data::items(0..count, VALUE_BYTES);

    let server = contender.start(launch)?;
    server.connect()?.store_all(items.clone())?;
    let start = Instant::now();
    server.stop()?;
    let save = start.elapsed().as_secs_f64();

    let start = Instant::now();
    fs::copy(&file, &copy_file).context("cannot copy the saved file")?;
    let copy = start.elapsed().as_secs_f64();
    File::open(&copy_file)?.sync_all()?;
    let synced_copy = start.elapsed().as_secs_f64();
    fs::remove_file(&copy_file)?;

    let start = Instant::now();
    let server = contender.start(launch)?;
    let load = start.elapsed().as_secs_f64();
    let restored = server.connect()?.fetch_all(items)?.hits;
    ensure!(restored == count, "{restored} of {count} items came back");
    Ok(Seconds { save, load, copy, synced_copy })
}
