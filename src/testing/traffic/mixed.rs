//! Seeded mixes of patterns, sizes and TTLs, which change from phase to phase.

use fastrand::Rng;

use super::patterns::{Pattern, Stream, Ttl};
use super::{Flags, Script, Verb, draw};

const LARGEST_VALUE: f64 = 1_000_000.0;
/// A key, and about what a server adds to it.
const OVERHEAD_BYTES: f64 = 80.0;
const MOST_STEPS_PER_MIB: f64 = 8000.0;
const LONGEST_BURST: u64 = 30_000;

/// From the published statistics of Twitter's clusters 52, 18, 4, 12, 29 and 53: the bytes of
/// value, and of key beyond 20; the skew; the share and kind of writes; the TTL.
const CLUSTERS: [(u32, f64, f64, Verb, Ttl); 6] = [
    (273, 1.21, 0.0, Verb::Set, Ttl::Fixed(0)),
    (35, 2.10, 0.0, Verb::Set, Ttl::Fixed(0)),
    (2486, 1.10, 0.0, Verb::Set, Ttl::Between(60, 86_400)),
    (1054, 0.30, 0.8, Verb::Set, Ttl::Fixed(300)),
    (815, 1.23, 0.0, Verb::Set, Ttl::Fixed(0)),
    (9229, 1.21, 0.09, Verb::Prepend, Ttl::Fixed(0)),
];

struct Source {
    stream: Stream,
    /// Steps in a unit of time, of which `burst` come together.
    rate: f64,
    burst: u64,
    due: f64,
}

pub fn script(seed: u64) -> Script {
    mix(&mut Rng::with_seed(seed), false)
}

/// A mix on which a policy that guesses is likely to be wrong. It has small streams among large
/// ones, streams that pause and go on, reads that nothing refills, and other flags.
pub fn hard_script(seed: u64) -> Script {
    mix(&mut Rng::with_seed(!seed), true)
}

fn mix(random: &mut Rng, is_hard: bool) -> Script {
    let mut script = Script::new(pick(random, [16, 16, 32, 32, 64]));
    if is_hard {
        script.memory_mib = pick(random, [32, 64]);
        script.flags = any_flags(random);
    }
    // A few last long enough for memcached to move pages between its classes.
    script.slowness = if random.u8(..10) == 0 { 4 } else { 1 };
    let memory_bytes = (script.memory_mib << 20) as f64;
    // Streams of one size compete within a class, and the others between classes.
    let common_sizes = any_sizes(random);
    let (mut streams, mut paused): (Vec<Source>, Vec<Source>) = Default::default();
    for _ in 0..random.u8(1..=3) + u8::from(is_hard) {
        let ending: Vec<_> = streams.extract_if(.., |_| !random.bool()).collect();
        streams.extend(std::mem::replace(&mut paused, ending).into_iter().filter(|_| is_hard));
        for _ in 0..random.u8(1..=3) {
            let sizes = if random.bool() { common_sizes } else { any_sizes(random) };
            let mut stream = any_stream(random, script.streams.len(), sizes, memory_bytes);
            if is_hard && random.bool() {
                let results = Pattern::Results { is_loaded: random.bool() };
                stream.pattern = pick(random, [results, results, Pattern::Table]);
                let bytes = draw::log_uniform(random, 0.003, 0.4) * memory_bytes;
                stream.keys = ((bytes / mean_bytes(&stream)) as u64).max(1);
            }
            let Stream { pattern, keys, sizes, ttl, is_costly, .. } = stream;
            let cost = if is_costly { ", costly" } else { "" };
            let burst =
                pick(random, [1, 1, 1, 100.min(keys), keys.div_ceil(10), keys]).min(LONGEST_BURST);
            script.streams.push(format!(
                "{pattern:.2?}, {keys} keys of {sizes:?} B, {ttl:?}{cost}, {burst} at a time"
            ));
            let rate = draw::log_uniform(random, if is_hard { 0.005 } else { 0.05 }, 1.0)
                / mean_bytes(&stream).powf(0.7);
            streams.push(Source { stream, rate, burst, due: 0.0 });
        }

        let rates: f64 = streams.iter().map(|source| source.rate).sum();
        let bytes: f64 =
            streams.iter().map(|source| mean_bytes(&source.stream) * source.rate).sum();
        let mut steps = (draw::log_uniform(random, 3.0, 12.0) * memory_bytes * rates / bytes)
            .min(MOST_STEPS_PER_MIB * script.memory_mib as f64) as u64;
        streams.iter_mut().for_each(|source| source.due = 0.0);
        while steps > 0
            && let Some(source) =
                streams.iter_mut().min_by(|one, other| one.due.total_cmp(&other.due))
        {
            let burst = source.burst.min(steps);
            (0..burst).for_each(|_| source.stream.step(random, &mut script.requests));
            source.due += (0.5 + random.f64()) * burst as f64 / source.rate;
            steps -= burst;
        }
    }
    script
}

fn pick<T: Copy, const N: usize>(random: &mut Rng, choices: [T; N]) -> T {
    choices[random.usize(..N)]
}

fn any_flags(random: &mut Rng) -> Flags {
    match random.u8(..12) {
        0 => Flags { growth_factor: pick(random, [1.15, 1.5, 2.0]), ..Flags::DEFAULT },
        1 => Flags { moves_pages: false, ..Flags::DEFAULT },
        2 => Flags { is_flat: true, ..Flags::DEFAULT },
        3 => Flags {
            hot_percent: random.u32(5..30),
            warm_percent: random.u32(5..50),
            ..Flags::DEFAULT
        },
        _ => Flags::DEFAULT,
    }
}

fn any_sizes(random: &mut Rng) -> (u32, u32) {
    let most = pick(random, [3000.0, 3000.0, 30_000.0, LARGEST_VALUE]);
    let least = draw::log_uniform(random, most / 300.0, most);
    (least as u32, (least * pick(random, [1.0, 1.0, 2.0, 20.0])).min(LARGEST_VALUE) as u32)
}

fn mean_bytes(stream: &Stream) -> f64 {
    let (least, most) = (f64::from(stream.sizes.0), f64::from(stream.sizes.1));
    OVERHEAD_BYTES + if least == most { least } else { (most - least) / (most / least).ln() }
}

fn any_stream(random: &mut Rng, number: usize, mut sizes: (u32, u32), memory_bytes: f64) -> Stream {
    let mut ttl = pick(random, [0, 0, 0, 0, 3600, 3600, 2]);
    ttl = if ttl == 2 { random.u32(2..6) } else { ttl };
    let mut ttl = Ttl::Fixed(ttl);
    let write = pick(random, [Verb::Set, Verb::Set, Verb::Add, Verb::Load(0)]);
    // With each pattern, the least and the most of the memory that its keys need.
    let (pattern, least, most) = match random.u8(..16) {
        0..3 => {
            let (exponent, writes) = (0.4 + 0.8 * random.f64(), pick(random, [0.0, 0.0, 0.1, 0.5]));
            (Pattern::Zipf { exponent, writes, write: Verb::Set }, 0.3, 20.0)
        }
        3..5 => {
            let (size, exponent, writes, write, cluster_ttl) = pick(random, CLUSTERS);
            (sizes, ttl) = (pick(random, [(size, size), (size / 2, size * 2)]), cluster_ttl);
            (Pattern::Zipf { exponent, writes, write }, 1.0, 50.0)
        }
        5 => (Pattern::Feed { reads_per_key: random.u64(2..12) }, 0.03, 0.6),
        6 => (Pattern::Loop, 0.1, 1.5),
        7..10 => {
            let write = if write == Verb::Load(0) { Verb::Set } else { write };
            (Pattern::HandOff { write, reads: pick(random, [1, 1, 1, 2, 3]) }, 0.01, 1.0)
        }
        10 => (Pattern::KeepAlive(pick(random, [Verb::Touch, Verb::Get])), 0.01, 0.5),
        11 => (Pattern::Rewrites, 0.01, 0.8),
        12 => {
            sizes = (1, 1);
            (Pattern::Counters, 0.005, 0.1)
        }
        13 => (Pattern::Jobs, 0.01, 0.6),
        _ => {
            let reads = if write == Verb::Load(0) { 0 } else { pick(random, [0, 0, 1, 3]) };
            (Pattern::Scan { write, reads }, 1.0, 1.0)
        }
    };
    let is_costly = matches!(pattern, Pattern::Zipf { .. } | Pattern::Feed { .. } | Pattern::Loop)
        && random.u8(..4) == 0;
    let stream = Stream { ttl, is_costly, ..Stream::new(number, pattern, 1, sizes) };
    let keys = draw::log_uniform(random, least, most) * memory_bytes / mean_bytes(&stream);
    Stream { keys: (keys as u64).max(1), ..stream }
}
