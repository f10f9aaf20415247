//! The flash tier beside extstore, with the same flags. The file goes in `TMPDIR`.

use std::fs::File;
use std::io::{self, BufReader};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::Result;
use fastrand::Rng;
use tempfile::TempDir;

use super::latency::tail_micros;
use crate::bench::{Bench, Who};
use crate::connection::{Connection, Tally};
use crate::data::{self, FRESH_IDS, Item, MIB};
use crate::lookaside::Pace;
use crate::report::{Report, Unit, at_least, at_most};
use crate::server::{Contender, Kind, Launch, Server};

const MEMORY_MIB: u64 = 64;
const FILE_MIB: u64 = 1024;
const HOUR: u32 = 3600;
const SAMPLE: u64 = 20_000;
const READERS: usize = 8;

struct Tiered {
    server: Server,
    connection: Connection,
    set_bytes: u64,
    folder: TempDir,
    uses_page_cache: bool,
}

impl Tiered {
    /// extstore always uses the page cache. ebbcache uses direct I/O unless `is_buffered`.
    fn start(
        contender: &Contender,
        memory_mib: u64,
        file_mib: u64,
        is_buffered: bool,
    ) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let path = format!("ext_path={}/flash:{file_mib}m", folder.path().display());
        // 0.2.0 has no `--flash-direct`, and uses direct I/O unless it is told otherwise.
        let choice = match (contender.kind, is_buffered) {
            (Kind::Ebbcache, false) => Some("--flash-direct"),
            (Kind::Baseline, true) => Some("--flash-buffered"),
            _ => None,
        };
        let flags = &Vec::from_iter(["-o", &path].into_iter().chain(choice));
        let server = contender.start(Launch { flags, ..Launch::memory(memory_mib) })?;
        let uses_page_cache = is_buffered || contender.kind == Kind::Memcached;
        Ok(Self { connection: server.connect()?, server, set_bytes: 0, folder, uses_page_cache })
    }

    /// Some machines drop idle pages from the page cache. That would count against the server that
    /// was filled first.
    fn warm_page_cache(&self) -> Result<()> {
        if self.uses_page_cache {
            let file = File::open(self.folder.path().join("flash"))?;
            io::copy(&mut BufReader::with_capacity(MIB as usize, file), &mut io::sink())?;
        }
        Ok(())
    }

    fn write(&mut self, items: impl Iterator<Item = Item>, mib_per_second: u64) -> Result<()> {
        let (pace, mut bytes) = (Pace::new(mib_per_second * MIB), 0);
        for item in items {
            self.connection.pipeline.set(item);
            bytes += item.payload_bytes();
            if self.connection.pipeline.unsent.len() >= 64 << 10 {
                pace.wait_for(bytes as usize);
                self.connection.exchange(drop)?;
            }
        }
        self.set_bytes += bytes;
        self.connection.exchange(drop)
    }

    /// Returns the number of keys.
    fn fill(&mut self, size: u32, data_mib: u64, mib_per_second: u64) -> Result<u64> {
        let keys = data_mib * MIB / Item::new(0, size).payload_bytes();
        self.write(data::items(0..keys, size).map(|item| item.expiring(HOUR)), mib_per_second)?;
        sleep(Duration::from_secs(1));
        Ok(keys)
    }

    fn written_share(&mut self) -> Result<f64> {
        Ok(self.connection.stat("extstore_bytes_written")? / self.set_bytes as f64)
    }

    /// Hits on flash, for each second of the server's processor time.
    fn hits_per_cpu_second(&mut self, keys: u64, size: u32) -> Result<f64> {
        self.warm_page_cache()?;
        let counts = |tiered: &mut Self| {
            anyhow::Ok((tiered.connection.stat("get_extstore")?, tiered.server.process.cpu_time()?))
        };
        let (before, end) = (counts(self)?, Instant::now() + Duration::from_millis(500));
        saturate(&self.server, keys, size, || Instant::now() >= end)?;
        let after = counts(self)?;
        Ok((after.0 - before.0) / (after.1 - before.1).as_secs_f64())
    }
}

fn ask_for_sixteen(connection: &mut Connection, random: &mut Rng, keys: u64, size: u32) {
    connection.pipeline.get((0..16).map(|_| Item::new(random.u64(..keys), size)));
}

fn saturate(server: &Server, keys: u64, size: u32, is_over: impl Fn() -> bool) -> Result<()> {
    let mut connections = (0..READERS).map(|_| server.connect()).collect::<Result<Vec<_>>>()?;
    let mut random = Rng::new();
    while !is_over() {
        for connection in &mut connections {
            ask_for_sixteen(connection, &mut random, keys, size);
            connection.send()?;
        }
        connections.iter_mut().try_for_each(|connection| connection.exchange(drop))?;
    }
    Ok(())
}

pub fn capacity(bench: &Bench, report: &mut Report) {
    let cases = [
        ("200 B", 200, 300, 25, 0, 0.45),
        ("1,000 B", 1000, 700, 25, 0, 0.99),
        ("8,000 B", 8000, 700, 25, 0, 1.0),
        ("200 kB", 200_000, 700, 25, 0, 1.0),
        ("8,000 B, overwritten", 8000, 700, 50, 2, 0.99),
        ("8,000 B at 400 MiB/s", 8000, 700, 400, 0, 0.99),
    ];
    for (name, size, data_mib, rate, overwrites, wanted) in cases {
        let runs = bench.in_turn(Who::AllButPogocache, |contender| {
            let mut tiered = Tiered::start(contender, MEMORY_MIB, FILE_MIB, false)?;
            let keys = tiered.fill(size, data_mib / bench.pick(1, 4), rate)?;
            let (mut random, mut tally) = (data::seeded(), Tally::default());
            let again =
                (0..overwrites * keys).map(|_| Item::new(random.u64(..keys), size).expiring(HOUR));
            tiered.write(again, rate)?;
            let written = tiered.written_share()?;
            for _ in 0..SAMPLE.min(keys) / 16 {
                ask_for_sixteen(&mut tiered.connection, &mut random, keys, size);
                tiered.connection.exchange(|reply| tally.count(reply))?;
            }
            Ok((1.0 - tally.miss_ratio(), tiered.server.process.peak_resident_mib()?, written))
        });
        report.row(
            &format!("{name}: still readable"),
            Unit::Percent,
            runs.map(|run| run.0),
            &[at_least(wanted)],
        );
        report.row(&format!("{name}: peak resident"), Unit::MIB, runs.map(|run| run.1), &[]);
        report.row(&format!("{name}: written over set"), Unit::Times, runs.map(|run| run.2), &[]);
    }
}

/// Whatever has yet to expire fills 70% of the file.
pub fn mixed_lifetimes(bench: &Bench, report: &mut Report) {
    const SIZE: u32 = 8000;
    const MIB_PER_SECOND: u64 = 50;
    const TTLS: [u32; 5] = [3, 6, 11, 20, 32];
    let runs = bench.in_turn(Who::AllButPogocache, |contender| {
        let mut tiered = Tiered::start(contender, MEMORY_MIB, FILE_MIB, false)?;
        let keys = bench.pick(90, 40) * MIB_PER_SECOND * MIB / u64::from(SIZE);
        let ttl = |id| TTLS[data::seeded_by_key(id).usize(..TTLS.len())];
        tiered.write(
            data::items(0..keys, SIZE).map(|item| item.expiring(ttl(item.id))),
            MIB_PER_SECOND,
        )?;
        let written = tiered.written_share()?;
        let last_25_seconds = keys - 25 * MIB_PER_SECOND * MIB / u64::from(SIZE)..keys;
        let lasting =
            data::items(last_25_seconds, SIZE).filter(|item| ttl(item.id) == 32).step_by(8);
        Ok((written, 1.0 - tiered.connection.fetch_all(lasting)?.miss_ratio()))
    });
    report.row("mixed TTLs: written over set", Unit::Times, runs.map(|run| run.0), &[at_most(1.1)]);
    report.row("mixed TTLs: still readable", Unit::Percent, runs.map(|run| run.1), &[]);
}

pub fn reads(bench: &Bench, report: &mut Report) {
    const SIZE: u32 = 4000;
    let prepare = |contender: &Contender, is_buffered| {
        let mut tiered = Tiered::start(contender, MEMORY_MIB, FILE_MIB, is_buffered)?;
        let keys = tiered.fill(SIZE, bench.pick(500, 150), 50)?;
        Ok((tiered, keys))
    };
    let rates = bench.alternate(
        Who::AllButPogocache,
        bench.rounds * 2,
        |contender| prepare(contender, true),
        |(tiered, keys)| tiered.hits_per_cpu_second(*keys, SIZE),
    );
    let target = [at_least(1.2).times(Kind::Memcached)];
    report.row(
        "flash hits per CPU second, buffered",
        Unit::Count,
        rates.median(|&rate| rate),
        &target,
    );

    let rounds = bench.alternate(
        Who::AllButPogocache,
        bench.rounds,
        |contender| prepare(contender, false),
        |(tiered, keys)| {
            let hot = Item::new(FRESH_IDS, 10);
            tiered.connection.store_all([hot])?;
            tiered.warm_page_cache()?;
            let mut p99 =
                || tail_micros(&mut tiered.connection, 1000, 0.99, |pipeline| pipeline.get([hot]));
            let (quiet, is_over) = (p99()?, AtomicBool::new(false));
            let busy = thread::scope(|scope| {
                let load =
                    scope.spawn(|| saturate(&tiered.server, *keys, SIZE, || is_over.load(Relaxed)));
                let busy = p99();
                is_over.store(true, Relaxed);
                load.join().expect("a measurement panicked").and(busy)
            })?;
            Ok((quiet, busy, tiered.hits_per_cpu_second(*keys, SIZE)?))
        },
    );
    let micros = Unit::Of("µs");
    report.row(
        "flash hits per CPU second, with direct I/O",
        Unit::Count,
        rounds.median(|round| round.2),
        &[],
    );
    report.row("p99 of RAM hits: quiet", micros, rounds.median(|round| round.0), &[]);
    report.row("p99 of RAM hits: beside flash reads", micros, rounds.median(|round| round.1), &[]);
    let growth = rounds.median(|round| round.1 / round.0);
    report.row("p99 of RAM hits: busy over quiet", Unit::Times, growth, &[at_most(2.0)]);
}

pub fn scale(bench: &Bench, report: &mut Report) {
    const SIZE: u32 = 4000;
    for factor in [1, bench.pick(10, 2)] {
        let runs = bench.in_turn(Who::Own, |contender| {
            let mut tiered =
                Tiered::start(contender, MEMORY_MIB * factor, FILE_MIB * factor, false)?;
            let keys = tiered.fill(SIZE, 700 * factor, 150)?;
            let set_micros = tiered.server.process.cpu_time()?.as_secs_f64() * 1e6 / keys as f64;
            let stats = tiered.connection.stats("stats")?;
            let item_bytes = stats.number("flash_key_bytes")?
                / stats.number("extstore_objects_used")?
                + stats.number("hash_bytes")? / stats.number("curr_items")?;
            Ok((item_bytes, set_micros, 1e6 / tiered.hits_per_cpu_second(keys, SIZE)?))
        });
        let name = |figure| format!("{factor} GiB: {figure}");
        report.row(&name("RAM for an item on flash"), Unit::Of("B"), runs.map(|run| run.0), &[]);
        report.row(&name("CPU for a set"), Unit::Of("µs"), runs.map(|run| run.1), &[]);
        report.row(&name("CPU for a flash hit"), Unit::Of("µs"), runs.map(|run| run.2), &[]);
    }
}
