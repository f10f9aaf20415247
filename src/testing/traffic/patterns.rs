//! The ways in which one part of an application uses its keys.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::{Request, Verb, draw};

#[derive(Clone, Copy, Debug)]
pub enum Pattern {
    /// Look-aside, where some requests write without reading.
    Zipf {
        exponent: f64,
        writes: f64,
        write: Verb,
    },
    /// Look-aside, where new keys keep coming and popularity falls with age.
    Feed {
        reads_per_key: u64,
    },
    /// Look-aside, over the same keys in the same order.
    Loop,
    /// Each key is written, and read this often once `keys` more have been.
    HandOff {
        write: Verb,
        reads: u64,
    },
    /// Each key is written once, and then touched or read in turn.
    KeepAlive(Verb),
    /// The same keys are written and read at random.
    Rewrites,
    Counters,
    /// Each key is stored, read this often at once, and never again.
    Scan {
        write: Verb,
        reads: u64,
    },
    /// Each key is stored, and deleted once `keys` more have been.
    Jobs,
    /// Each key is written, and read once after an exponential lag with a mean of `keys` steps.
    /// `is_loaded` puts a miss before the write.
    Results {
        is_loaded: bool,
    },
    /// Each key is written once, and then read at random and never written again.
    Table,
}

#[derive(Clone, Copy, Debug)]
pub enum Ttl {
    Fixed(u32),
    /// Log-uniform between these, by key.
    Between(u32, u32),
}

#[derive(Clone, Debug)]
pub struct Stream {
    pub number: usize,
    pub pattern: Pattern,
    /// How many keys are in use at a time.
    pub keys: u64,
    /// Log-uniform between these, by key.
    pub sizes: (u32, u32),
    pub ttl: Ttl,
    /// Whether one key in five takes long to load.
    pub is_costly: bool,
    pub steps: u64,
    /// The keys that are still to be read, each after its step.
    pub due: BTreeSet<(u64, u64)>,
}

impl Stream {
    pub fn new(number: usize, pattern: Pattern, keys: u64, sizes: (u32, u32)) -> Self {
        let (keys, ttl) = (keys.max(1), Ttl::Fixed(0));
        Self { number, pattern, keys, sizes, ttl, is_costly: false, steps: 0, due: BTreeSet::new() }
    }

    /// Adds its next few requests.
    pub fn step(&mut self, random: &mut Rng, requests: &mut Vec<Request>) {
        let (step, keys) = (self.steps, self.keys);
        self.steps += 1;
        if let Pattern::Results { .. } = self.pattern {
            self.due.insert((step + 1 + draw::exponential(random, keys as f64), step));
        }
        let due: Vec<_> = self.due.extract_if(..(step + 1, 0), |_| true).collect();
        let mut ask = |verb, key| requests.push(self.request(verb, key));
        match self.pattern {
            Pattern::Zipf { exponent, writes, write } => {
                let verb = if random.f64() < writes { write } else { Verb::Load(0) };
                ask(verb, draw::zipf(random, exponent, keys));
            }
            Pattern::Feed { reads_per_key } => {
                let newest = 32 * keys + step / reads_per_key;
                ask(Verb::Load(0), newest.saturating_sub(draw::exponential(random, keys as f64)));
            }
            Pattern::Loop => ask(Verb::Load(0), step % keys),
            Pattern::HandOff { write, reads } => {
                ask(write, step);
                if let Some(due) = step.checked_sub(keys) {
                    (0..reads).for_each(|_| ask(Verb::Get, due));
                }
            }
            Pattern::KeepAlive(verb) => {
                ask(if step < keys { Verb::Set } else { verb }, step % keys)
            }
            Pattern::Rewrites if step < keys => ask(Verb::Set, step),
            Pattern::Rewrites => {
                ask(if random.bool() { Verb::Set } else { Verb::Get }, random.u64(..keys))
            }
            Pattern::Counters if step < keys => ask(Verb::Add, step),
            Pattern::Counters => ask(Verb::Count, random.u64(..keys)),
            Pattern::Scan { write, reads } => {
                ask(write, step);
                (0..reads).for_each(|_| ask(Verb::Get, step));
            }
            Pattern::Table if step < keys => ask(Verb::Set, step),
            Pattern::Table => ask(Verb::Get, random.u64(..keys)),
            Pattern::Results { is_loaded } => {
                due.into_iter().for_each(|(_, key)| ask(Verb::Get, key));
                ask(if is_loaded { Verb::Load(0) } else { Verb::Set }, step);
                // That miss is certain, so it says nothing of the cache.
                requests.last_mut().into_iter().for_each(|request| request.stream = None);
            }
            Pattern::Jobs => {
                ask(Verb::Set, step);
                if let Some(due) = step.checked_sub(keys) {
                    [Verb::Get, Verb::Delete].into_iter().for_each(|verb| ask(verb, due));
                }
            }
        }
    }

    pub fn request(&self, verb: Verb, key: u64) -> Request {
        let id = (self.number as u64) << 32 | key;
        let between = |property, least: u32, most: u32| {
            draw::log_uniform(&mut draw::by_key(id, property), least.into(), most.into()).round()
                as u32
        };
        let ttl_seconds = match self.ttl {
            Ttl::Fixed(seconds) => seconds,
            Ttl::Between(least, most) => between(1, least, most),
        };
        let verb = match verb {
            Verb::Load(0) if self.is_costly => Verb::Load(match draw::by_key(id, 2).u8(..100) {
                ..80 => 0,
                80..95 => 20,
                _ => 200,
            }),
            _ => verb,
        };
        let size = between(0, self.sizes.0, self.sizes.1);
        Request { ttl_seconds, ..Request::new(verb, id, size) }.counted(self.number)
    }
}
