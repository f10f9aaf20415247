//! A warm restart, against copying its file, and through a RAM disk.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::unistd::Pid;

use crate::bench::{Bench, Who};
use crate::data::{self, Item, MIB};
use crate::process::Process;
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

/// With small items, the work for each item counts and the disk does not.
pub fn small_items(bench: &Bench, report: &mut Report) {
    let memory_mib = bench.pick(4096, 256);
    let runs = bench.in_turn(Who::Own, |contender| {
        let directory = tempfile::tempdir()?;
        let file = directory.path().join("items");
        let flags = ["-e", &file.to_string_lossy()];
        let launch = Launch { flags: &flags, ..Launch::memory(memory_mib) };
        let server = contender.start(launch)?;
        server.connect()?.store_all(data::overfill(memory_mib, |id| Item::new(id, 100)))?;
        let start = Instant::now();
        server.stop()?;
        let save = start.elapsed().as_secs_f64();
        let server = contender.start(launch)?;
        let load = start.elapsed().as_secs_f64() - save;
        let processor = server.process.cpu_time()?.as_secs_f64();
        Ok([save, load, processor, server.connect()?.stat("curr_items")? / 1e6])
    });
    for (nth, name) in ["save", "load", "load, processor time"].into_iter().enumerate() {
        report.row(name, Unit::Of("s"), runs.map(|run| run[nth]), &[]);
    }
    report.row("items that come back", Unit::Of("million"), runs.map(|run| run[3]), &[]);
}

pub fn ram_disk(bench: &Bench, report: &mut Report) {
    let memory_mib = bench.pick(1024, 256);
    let runs = bench.in_turn(Who::Own, |contender| {
        let directory = tempfile::tempdir_in("/dev/shm")?;
        let (file, pid_file) = (directory.path().join("items"), directory.path().join("pid"));
        let [name, pid_name] = [&file, &pid_file].map(|path| path.to_string_lossy());
        let launch =
            Launch { flags: &["-e", &name, "-P", &pid_name], ..Launch::memory(memory_mib) };
        let server = contender.start(launch)?;
        let mut connection = server.connect()?;
        connection.store_all(data::overfill(memory_mib, |id| Item::log_uniform(id, 20, 40_000)))?;
        let items = connection.stat("curr_items")?;

        // The load has a process before it has a port, and a file after that has lost its name.
        let file = File::open(file.with_extension("saving"))?;
        let taken_mib = || {
            let pid = fs::read_to_string(&pid_file).ok()?.trim().parse().ok()?;
            let file_mib = || Some((file.metadata().ok()?.blocks() * 512) as f64 / MIB as f64);
            let before = file_mib()?;
            Some(Process(Pid::from_raw(pid)).resident_mib().ok()? + before.min(file_mib()?))
        };
        let (stopped, saving) = peak_during(taken_mib, || server.stop());
        stopped?;
        let (server, loading) = peak_during(taken_mib, || contender.start(launch));
        let restored = server?.connect()?.stat("curr_items")?;
        Ok([saving / memory_mib as f64, loading / memory_mib as f64, restored / items])
    });
    for (nth, name) in ["save", "load"].into_iter().enumerate() {
        let figure = format!("{name}: peak of server and file over `-m {memory_mib}`");
        report.row(&figure, Unit::Times, runs.map(|run| run[nth]), &[at_most(1.1)]);
    }
    report.row("items that come back", Unit::Percent, runs.map(|run| run[2]), &[]);
}

fn peak_during<R>(measure: impl Fn() -> Option<f64> + Send, work: impl FnOnce() -> R) -> (R, f64) {
    let is_done = &AtomicBool::new(false);
    thread::scope(|scope| {
        let watcher = scope.spawn(move || {
            let mut peak = 0.0_f64;
            while !is_done.load(Relaxed) {
                peak = peak.max(measure().unwrap_or(0.0));
                thread::sleep(Duration::from_millis(20));
            }
            peak
        });
        let outcome = work();
        is_done.store(true, Relaxed);
        (outcome, watcher.join().expect("the watcher does not panic"))
    })
}
