//! Look-aside where a miss takes time to load, and is stored only after that time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use fastrand::Rng;

use crate::bench::{Bench, Who, in_parallel};
use crate::data::{self, Item};
use crate::lookaside::Pace;
use crate::report::{Report, Unit, at_most};
use crate::server::{Contender, Kind, Launch};
use crate::wire::Reply;

const PER_SECOND: u64 = 60_000;
/// Half a millisecond of requests, which is also the most that a set waits past its time.
const BATCH: usize = 30;

#[derive(Clone, Copy)]
enum LoadTimes {
    ByKey,
    Equal,
    ByRequest,
}

impl LoadTimes {
    fn of(self, item: Item, rng: &mut Rng) -> Duration {
        let percentile = match self {
            LoadTimes::ByKey => data::seeded_by_key(item.id).u32(..100),
            LoadTimes::ByRequest => rng.u32(..100),
            LoadTimes::Equal => return Duration::from_millis(20),
        };
        Duration::from_millis(match percentile {
            ..80 => 1,
            80..95 => 20,
            _ => 200,
        })
    }
}

struct Spent {
    load_ms_per_request: f64,
    miss_ratio: f64,
}

pub fn by_key(bench: &Bench, report: &mut Report) {
    let sizes = [("400 B", (400, 400), (1.0, 0.45)), ("100 to 1,000 B", (100, 1000), (0.7, 0.4))];
    for (name, sizes, (default, low)) in sizes {
        let traffic = Traffic::new(bench, sizes);
        let run = |contender: &Contender| traffic.run(contender, LoadTimes::ByKey, &[]);
        // ebbcache times the gaps between requests, so the peers must not compete with it for cores.
        let runs = bench.together(Who::Own, run).or(bench.together(Who::Peers, run));
        let target = [at_most(bench.by_guarantee(default, low)).times(Kind::Memcached)];
        let load = runs.map(|run| run.load_ms_per_request);
        report.row(&format!("{name}: load time per request"), Unit::Of("ms"), load, &target);
        report.row(&format!("{name}: misses"), Unit::Percent, runs.map(|run| run.miss_ratio), &[]);
    }
}

pub fn controls(bench: &Bench, report: &mut Report) {
    let traffic = Traffic::new(bench, (400, 400));
    for (name, times) in [("equal", LoadTimes::Equal), ("random", LoadTimes::ByRequest)] {
        let runs = bench.together(Who::Own, |contender| {
            let policies = [&[][..], &["--eviction", "hits"]];
            let runs = in_parallel(&policies, |flags| traffic.run(contender, times, flags));
            runs.into_iter().collect::<Result<Vec<_>>>()
        });
        let misses = runs.map(|pair| pair[0].miss_ratio);
        report.row(&format!("{name} load times: misses"), Unit::Percent, misses, &[]);
        report.row(
            &format!("{name} load times: misses over those of `--eviction hits`"),
            Unit::Times,
            runs.map(|pair| pair[0].miss_ratio / pair[1].miss_ratio),
            &[at_most(1.03)],
        );
    }
}

struct Traffic {
    memory_mib: u64,
    requests: Vec<Item>,
}

impl Traffic {
    fn new(bench: &Bench, (least_bytes, most_bytes): (u32, u32)) -> Self {
        let divisor = bench.pick(1, 4);
        let ids = data::zipf(0.8, 600_000 / divisor).take(2_400_000 / divisor as usize);
        Traffic {
            memory_mib: 64 / divisor,
            requests: ids.map(|id| Item::log_uniform(id, least_bytes, most_bytes)).collect(),
        }
    }

    fn run(&self, contender: &Contender, times: LoadTimes, flags: &[&str]) -> Result<Spent> {
        let server = contender.start(Launch { flags, ..Launch::memory(self.memory_mib) })?;
        let mut connection = server.connect()?;
        let mut rng = data::seeded_by_key(data::FRESH_IDS);
        let mut loading = BTreeMap::new();
        let first_counted = self.requests.len() * 6 / 10;
        let (mut misses, mut load_time) = (0u64, Duration::ZERO);

        let pace = Pace::new(PER_SECOND);
        for (batch, position) in self.requests.chunks(BATCH).zip((0..).step_by(BATCH)) {
            pace.wait_for(position);
            let now = Instant::now();
            for (_, item) in loading.extract_if(..(now, 0), |_, _| true) {
                connection.pipeline.set(item);
            }
            batch.iter().for_each(|&item| connection.pipeline.get([item]));
            connection.exchange(|reply| {
                let Reply::Miss(item) = reply else { return };
                let time = times.of(item, &mut rng);
                loading.insert((now + time, item.id), item);
                if position >= first_counted {
                    misses += 1;
                    load_time += time;
                }
            })?;
        }
        let counted = (self.requests.len() - first_counted) as f64;
        Ok(Spent {
            load_ms_per_request: load_time.as_secs_f64() * 1000.0 / counted,
            miss_ratio: misses as f64 / counted,
        })
    }
}
