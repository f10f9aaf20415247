//! Ordinary traffic on which a policy that favours hits can lose what memcached keeps.
//!
//! The first stream of each script is the one in question, and the second is the other traffic.
//! `scale` divides the memory and the counts, and leaves the sizes alone unless they are huge.

use std::ops::Range;

use fastrand::Rng;

use super::patterns::{Pattern, Stream};
use super::{Request, Script, Verb};

pub struct Case {
    pub name: &'static str,
    pub script: fn(u64) -> Script,
}

const fn case(name: &'static str, script: fn(u64) -> Script) -> Case {
    Case { name, script }
}

pub const ALL: [Case; 30] = [
    case("hand-off", |scale| hand_off(scale, 2000, 5000)),
    case("late hand-off", |scale| hand_off(scale, 2000, 26_000)),
    case("frames", frames),
    case("held lock", |scale| held_lock(scale, 1, 4200)),
    case("held lock, among items read thrice", |scale| held_lock(scale, 3, 10_000)),
    case("logins of 300 B", |scale| logins(scale, 300)),
    case("logins of 2,000 B", |scale| logins(scale, 2000)),
    case("feed", feed),
    case("kept alive", kept_alive),
    case("small among large", small_among_large),
    case("hot rewrites", hot_rewrites),
    case("queue clock", queue_clock),
    case("always read", always_read),
    case("huge values", huge_values),
    case("only huge values", only_huge_values),
    case("false cost", false_cost),
    case("stale cost", stale_cost),
    case("dead pins", dead_pins),
    case("shift to large, from read items", |scale| shift(scale, 100, 3000)),
    case("shift to small, from read items", |scale| shift(scale, 3000, 100)),
    case("shift in one size, from read items", |scale| shift(scale, 1000, 1000)),
    case("hot table", hot_table),
    case("results", results),
    case("polled", polled),
    case("pause", pause),
    case("logins after a miss", logins_after_a_miss),
    case("night", night),
    case("small beside flash", small_beside_flash),
    case("no page moves", no_page_moves),
    case("finer classes", finer_classes),
];

/// Builds a script. Keys come in groups, and group 0 is the one in question.
struct Author {
    script: Script,
    random: Rng,
    fresh_keys: u64,
}

impl Author {
    fn new(memory_mib: u64) -> Self {
        let streams = vec!["in question".into(), "other traffic".into()];
        let script = Script { streams, ..Script::new(memory_mib) };
        Self { script, random: Rng::with_seed(1), fresh_keys: 0 }
    }

    fn ask(&mut self, verb: Verb, group: u64, keys: Range<u64>, size: u32) {
        let requests = keys.map(|key| Request::new(verb, group << 32 | key, size));
        let counted = |request: Request| request.counted(usize::from(group != 0));
        self.script.requests.extend(requests.map(counted));
    }

    /// Stores new keys, and then reads them all this often.
    fn flood(&mut self, count: u64, size: u32, reads: u64) {
        let keys = self.fresh_keys..self.fresh_keys + count;
        self.fresh_keys = keys.end;
        self.ask(Verb::Set, 255, keys.clone(), size);
        (0..reads).for_each(|_| self.ask(Verb::Get, 255, keys.clone(), size));
    }

    fn run(&mut self, stream: &mut Stream, steps: u64) {
        (0..steps).for_each(|_| stream.step(&mut self.random, &mut self.script.requests));
    }

    /// Leaves the reads so far uncounted.
    fn end_warm_up(&mut self) {
        self.script.requests.iter_mut().for_each(|request| request.stream = None);
    }

    /// Takes `rounds` turns in which each stream makes its number of steps. The first third warms up.
    fn interleave(mut self, streams: &mut [(Stream, u64)], rounds: u64) -> Script {
        for round in 0..rounds {
            if round == rounds / 3 {
                self.end_warm_up();
            }
            streams.iter_mut().for_each(|(stream, steps)| self.run(stream, *steps));
        }
        self.script
    }

    /// Stores some values, floods the cache with others, and reads the first ones.
    fn outlast(
        mut self,
        (count, size): (u64, u32),
        (flood_count, flood_size): (u64, u32),
    ) -> Script {
        self.ask(Verb::Set, 0, 0..count, size);
        self.flood(flood_count, flood_size, 0);
        self.ask(Verb::Get, 0, 0..count, size);
        self.script
    }

    fn then(mut self, pattern: Pattern, keys: u64, size: u32, steps: u64) -> Script {
        self.run(&mut Stream::new(0, pattern, keys, (size, size)), steps);
        self.script
    }

    fn with_huge_values(memory_mib: u64, scale: u64) -> Self {
        let mut author = Self::new(memory_mib / scale);
        author.script.largest_mib = 32 / scale;
        author
    }
}

const READ_ONCE: Pattern = Pattern::HandOff { write: Verb::Set, reads: 1 };

const fn look_aside(exponent: f64) -> Pattern {
    Pattern::Zipf { exponent, writes: 0.0, write: Verb::Set }
}

fn hand_off(scale: u64, size: u32, lag: u64) -> Script {
    Author::new(64 / scale).then(READ_ONCE, lag / scale, size, 100_000 / scale)
}

fn frames(scale: u64) -> Script {
    Author::with_huge_values(128, scale).then(READ_ONCE, 20, 1_300_000 / scale as u32, 600)
}

fn only_huge_values(scale: u64) -> Script {
    Author::with_huge_values(256, scale).then(READ_ONCE, 4, 20_000_000 / scale as u32, 60)
}

/// The lock is as large as the other values, so that no class of its own protects it.
fn held_lock(scale: u64, reads: u64, later_sets: u64) -> Script {
    let mut author = Author::new(64 / scale);
    (0..90).for_each(|_| author.flood(400 / scale, 2000, reads));
    for (verb, sets) in [(Verb::Add, later_sets / scale), (Verb::Contend, 0)] {
        author.ask(verb, 0, 0..1, 10);
        author.ask(verb, 0, 1..2, 2000);
        author.flood(sets, 2000, 0);
    }
    author.script
}

/// About 24 MB are loaded between a login and its first read.
fn logins(scale: u64, size: u32) -> Script {
    let mut author = Author::new(64 / scale);
    let mut pages = Stream::new(1, look_aside(0.9), 400_000 / scale, (2000, 2000));
    let mut logins = Stream::new(0, READ_ONCE, 70, (size, size));
    author.run(&mut pages, 150_000 / scale);
    for _ in 0..669 {
        author.run(&mut logins, 1);
        author.run(&mut pages, 400 / scale);
    }
    author.script
}

fn feed(scale: u64) -> Script {
    Author::new(32 / scale).then(
        Pattern::Feed { reads_per_key: 3 },
        7500 / scale,
        1000,
        600_000 / scale,
    )
}

fn kept_alive(scale: u64) -> Script {
    let mut author = Author::new(64 / scale);
    let mut sessions = Stream::new(0, Pattern::KeepAlive(Verb::Touch), 6000 / scale, (800, 800));
    author.run(&mut sessions, 6000 / scale);
    for _ in 0..80_000 / scale {
        author.run(&mut sessions, 1);
        author.flood(5, 800, 3);
    }
    author.script
}

fn small_among_large(scale: u64) -> Script {
    let mut author = Author::new(64 / scale);
    author.ask(Verb::Add, 0, 0..1000, 10);
    author.ask(Verb::Add, 0, 1000..2000, 1);
    author.ask(Verb::Count, 0, 1000..2000, 1);
    author.flood(4000 / scale, 400_000, 0);
    author.ask(Verb::Contend, 0, 0..1000, 10);
    author.ask(Verb::Count, 0, 1000..2000, 1);
    author.script
}

fn hot_rewrites(scale: u64) -> Script {
    let mut author = Author::new(64 / scale);
    let mut hot = Stream::new(1, Pattern::Rewrites, 80 / scale, (100_000, 100_000));
    let mut new = Stream::new(0, READ_ONCE, 2000 / scale, (800, 800));
    author.run(&mut hot, 80 / scale);
    author.flood(100_000 / scale, 800, 1);
    for _ in 0..4000 / scale {
        author.run(&mut hot, 2);
        author.run(&mut new, 10);
    }
    author.script
}

fn queue_clock(scale: u64) -> Script {
    let mut author = Author::new(64 / scale);
    author.flood(300_000 / scale, 200, 0);
    for token in 0..2000 / scale {
        author.ask(Verb::Set, 1, token % 2 * 20..token % 2 * 20 + 20, 50_000);
        author.ask(Verb::Set, 0, token..token + 1, 20);
        author.flood(8, 200, 0);
    }
    author.ask(Verb::Get, 0, 0..2000 / scale, 20);
    author.script
}

fn always_read(scale: u64) -> Script {
    let mut author = Author::new(64 / scale);
    author.ask(Verb::Set, 0, 0..100_000 / scale, 200);
    for _ in 0..10 {
        author.ask(Verb::Touch, 0, 0..100_000 / scale, 200);
        author.flood(30_000 / scale, 200, 0);
    }
    author.script
}

fn huge_values(scale: u64) -> Script {
    let mut author = Author::with_huge_values(256, scale);
    author.ask(Verb::Set, 0, 0..115_000 / scale, 850);
    for _ in 0..10 {
        author.flood(4, 20_000_000 / scale as u32, 0);
        author.ask(Verb::Get, 0, 0..115_000 / scale, 850);
    }
    author.script
}

fn false_cost(scale: u64) -> Script {
    let mut author = Author::new(64 / scale);
    let mut pages = Stream::new(0, look_aside(0.9), 200_000 / scale, (1000, 1000));
    for poll in 0..70_000 / scale {
        author.run(&mut pages, 13);
        author.ask(Verb::Load(2000 / scale as u16), 1, poll..poll + 1, 1000);
    }
    author.script
}

fn stale_cost(scale: u64) -> Script {
    let mut author = Author::new(64 / scale);
    author.ask(Verb::Load(200), 1, 0..60_000 / scale, 800);
    // Time for the last of those to be stored.
    author.ask(Verb::Get, 2, 0..20_000, 800);
    author.then(Pattern::Loop, 60_000 / scale, 800, 300_000 / scale)
}

fn dead_pins(scale: u64) -> Script {
    let mut author = Author::with_huge_values(128, scale);
    author.ask(Verb::Load(200), 1, 0..10, 10_000_000 / scale as u32);
    author.ask(Verb::Get, 2, 0..30_000, 1);
    author.then(look_aside(0.0), 20_000 / scale, 4000, 300_000 / scale)
}

/// The new keys need 60% of the memory.
fn shift(scale: u64, old_size: u32, new_size: u32) -> Script {
    let mut author = Author::new(64 / scale);
    let filling = |percent, size| (64 << 20) / scale * percent / 100 / u64::from(size + 80);
    (0..150).for_each(|_| author.flood(filling(1, old_size), old_size, 2));
    author.then(look_aside(0.0), filling(60, new_size), new_size, 300_000 / scale)
}

/// About 70 seconds at 4,000 requests a second.
fn hot_table(scale: u64) -> Script {
    let mut author = Author::new(32 / scale);
    author.script.slowness = 12;
    let mut table = Stream::new(0, Pattern::Table, 2000 / scale, (3600, 3600));
    author.run(&mut table, 2000 / scale);
    let pages = Stream::new(1, look_aside(0.9), 31_000 / scale, (8000, 8000));
    author.interleave(&mut [(pages, 1), (table, 4)], 56_000 / scale)
}

fn results_stream(number: usize, scale: u64) -> Stream {
    Stream::new(number, Pattern::Results { is_loaded: false }, 4000 / scale, (2000, 2000))
}

fn results(scale: u64) -> Script {
    let pages = Stream::new(1, look_aside(0.9), 20_000 / scale, (2000, 2000));
    Author::new(32 / scale)
        .interleave(&mut [(pages, 1), (results_stream(0, scale), 1)], 200_000 / scale)
}

fn polled(scale: u64) -> Script {
    let mut author = Author::new(32 / scale);
    let mut polled = Stream::new(0, Pattern::Loop, 1250 / scale, (2000, 2000));
    author.run(&mut polled, 3 * (1250 / scale));
    author.interleave(&mut [(polled, 1), (results_stream(1, scale), 12)], 16_000 / scale)
}

fn pause(scale: u64) -> Script {
    let mut author = Author::new(32 / scale);
    let (sets, lag) = (25_000 / scale, 7000 / scale);
    author.run(&mut Stream::new(0, READ_ONCE, lag, (2000, 2000)), sets);
    author
        .run(&mut Stream::new(1, look_aside(0.5), 3000 / scale, (10_000, 10_000)), 10_000 / scale);
    author.ask(Verb::Get, 0, sets - lag..sets, 2000);
    author.script
}

fn logins_after_a_miss(scale: u64) -> Script {
    let logins = Stream::new(0, Pattern::Results { is_loaded: true }, 50 / scale, (2000, 2000));
    let pages = Stream::new(1, look_aside(0.9), 125_000 / scale, (2000, 2000));
    Author::new(32 / scale).interleave(&mut [(pages, 100), (logins, 1)], 6000 / scale)
}

/// Slow enough that memcached's clock, which counts whole seconds, sees the day's items grow old.
fn night(scale: u64) -> Script {
    let mut author = Author::new(32 / scale);
    author.script.slowness = 6;
    author.run(&mut Stream::new(1, look_aside(0.9), 25_000 / scale, (2000, 2000)), 100_000 / scale);
    let lag = 10_000 / scale;
    for key in 0..85_000 / scale {
        if key == 50_000 / scale {
            author.end_warm_up();
        }
        author.ask(Verb::Set, 0, key..key + 1, 2000);
        if key > lag && key % 250 == 0 {
            author.ask(Verb::Get, 0, key - lag..key - lag + 1, 2000);
        }
    }
    author.script
}

fn small_beside_flash(scale: u64) -> Script {
    let mut author = Author::new(64 / scale);
    author.script.flags.flash_mib = 256;
    author.script.slowness = 4;
    author.outlast((20_000 / scale, 300), (70_000, 8000))
}

/// Slow enough that memcached would otherwise move pages.
fn no_page_moves(scale: u64) -> Script {
    let mut author = Author::new(32 / scale);
    author.script.flags.moves_pages = false;
    author.script.slowness = 16;
    author.outlast((8000 / scale, 900), (30_000 / scale, 8000))
}

fn finer_classes(scale: u64) -> Script {
    let mut author = Author::new(32 / scale);
    author.script.flags.growth_factor = 1.05;
    author.outlast((1000 / scale, 1900), (20_000 / scale, 2000))
}
