//! The cache without sockets or protocols, beside the `moka` and `concread` crates.
//!
//! A read copies the value out, one key at a time and with no prefetching. Every cache has room
//! for all the keys.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use concread::arcache::{ARCache, ARCacheBuilder};
use ebbcache::internals::{Cache, Deadline, Handle, Mode, Options, PendingReads, Store, Time};
use fastrand::Rng;

const KEYS: u64 = 500_000;
const VALUE: [u8; 100] = [b'v'; _];
const ROUND: Duration = Duration::from_millis(200);
const ROUNDS: usize = 9;

type Key = [u8; 20];

fn key(id: u64) -> Key {
    let mut key = [b'k'; _];
    key[12..].copy_from_slice(&id.to_le_bytes());
    key
}

/// One thread's use of a cache.
trait Client: Send {
    fn get(&mut self, key: &Key, value: &mut Vec<u8>);
    fn set(&mut self, key: &Key);
}

impl Client for Handle {
    fn get(&mut self, key: &Key, value: &mut Vec<u8>) {
        let key = self.key(key).expect("a short key");
        let reads = &mut PendingReads::default();
        Handle::get(self, key, None, reads, Time::default(), |found| found.copy_tail(value))
            .expect("no flash");
    }

    fn set(&mut self, key: &Key) {
        let (key, request) =
            (self.key(key).expect("a short key"), Store::new(Mode::Set, 0, Deadline::NEVER));
        let reads = &mut PendingReads::default();
        self.store(key, VALUE.as_slice().into(), &request, reads, Time::default())
            .expect("no flash");
    }
}

impl Client for moka::sync::Cache<Key, Arc<[u8]>> {
    fn get(&mut self, key: &Key, value: &mut Vec<u8>) {
        value.extend_from_slice(Self::get(self, key).as_deref().unwrap_or_default());
    }

    fn set(&mut self, key: &Key) {
        self.insert(*key, VALUE.into());
    }
}

/// A transaction for each operation, so that a read sees the latest write, as in the others.
impl Client for Arc<ARCache<Key, Arc<[u8]>>> {
    fn get(&mut self, key: &Key, value: &mut Vec<u8>) {
        value.extend_from_slice(self.read().get(key).map_or(&[], |found| found));
    }

    fn set(&mut self, key: &Key) {
        let mut transaction = self.write();
        transaction.insert(*key, VALUE.into());
        transaction.commit();
    }
}

#[derive(Clone, Copy)]
enum Work {
    UniformReads,
    HotKey,
    TenthWrites,
    Writes,
}

/// Runs one thread for each piece of work, and gives each one's operations a second.
fn run(clients: &mut [Box<dyn Client>; 2], work: &[Work]) -> Vec<f64> {
    let stop = &AtomicBool::new(false);
    thread::scope(|scope| {
        let threads: Vec<_> = clients
            .iter_mut()
            .zip(work)
            .map(|(client, &work)| scope.spawn(move || toil(client.as_mut(), work, stop)))
            .collect();
        thread::sleep(ROUND);
        stop.store(true, Relaxed);
        threads.into_iter().map(|thread| thread.join().expect("a thread panicked")).collect()
    })
}

fn toil(client: &mut dyn Client, work: Work, stop: &AtomicBool) -> f64 {
    let (mut random, mut value) = (Rng::new(), Vec::with_capacity(4096));
    let (start, mut operations) = (Instant::now(), 0_u64);
    while !stop.load(Relaxed) {
        let key = key(if let Work::HotKey = work { 0 } else { random.u64(..KEYS) });
        match work {
            Work::Writes => client.set(&key),
            Work::TenthWrites if operations.is_multiple_of(10) => client.set(&key),
            _ => {
                value.clear();
                client.get(&key, &mut value);
                assert_eq!(black_box(&value).len(), VALUE.len(), "a key was lost");
            }
        }
        operations += 1;
    }
    operations as f64 / start.elapsed().as_secs_f64()
}

/// In the order of [`FIGURES`].
fn round(clients: &mut [Box<dyn Client>; 2]) -> Vec<f64> {
    let mut figures = Vec::new();
    for work in [Work::UniformReads, Work::HotKey, Work::TenthWrites] {
        let alone = run(clients, &[work])[0];
        figures.extend([alone / 1e6, run(clients, &[work, work]).iter().sum::<f64>() / alone]);
    }
    let undisturbed = run(clients, &[Work::UniformReads])[0];
    let beside = run(clients, &[Work::UniformReads, Work::Writes]);
    figures.extend([beside[0] / 1e6, beside[0] / undisturbed, beside[1] / 1e6]);
    figures
}

const FIGURES: [&str; 9] = [
    "uniform reads: millions a second, one thread",
    "uniform reads: two threads over one",
    "one hot key: millions a second, one thread",
    "one hot key: two threads over one",
    "10% writes: millions a second, one thread",
    "10% writes: two threads over one",
    "reads beside a writer: millions a second",
    "reads beside a writer: over undisturbed reads",
    "that writer: millions a second",
];

fn main() {
    let ebbcache = Cache::new(Options::new(1 << 30, 2), None, Time::default());
    let moka = moka::sync::Cache::<Key, Arc<[u8]>>::new(4 * KEYS);
    let concread = ARCacheBuilder::new().set_size(4 * KEYS as usize, 0).build();
    let concread: Arc<ARCache<Key, Arc<[u8]>>> = Arc::new(concread.expect("a valid size"));
    let mut caches: [[Box<dyn Client>; 2]; 3] = [
        [0, 1].map(|thread| Box::new(Handle::new(&ebbcache, thread)) as _),
        [0, 1].map(|_| Box::new(moka.clone()) as _),
        [0, 1].map(|_| Box::new(Arc::clone(&concread)) as _),
    ];
    for clients in &mut caches {
        (0..KEYS).for_each(|id| clients[0].set(&key(id)));
    }

    let rounds: Vec<_> = (0..ROUNDS).map(|_| caches.each_mut().map(round)).collect();
    println!("| Figure | ebbcache | moka | concread |\n| --- | --- | --- | --- |");
    for (figure, name) in FIGURES.iter().enumerate() {
        let medians = [0, 1, 2].map(|cache| {
            let mut values: Vec<_> = rounds.iter().map(|round| round[cache][figure]).collect();
            values.sort_by(f64::total_cmp);
            format!("{:.2}", values[ROUNDS / 2])
        });
        println!("| {name} | {} |", medians.join(" | "));
    }
}
