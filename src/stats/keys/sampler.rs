//! Samples a worker's requests: all of them under light traffic, and a falling share as traffic
//! grows.
//!
//! Reads, writes and bytes are sampled separately, so that a flood of one does not hide the others.

use std::sync::Arc;

use super::traffic::{BYTES, RequestKind, Strides, Traffic};
use crate::cache::Time;

pub(crate) struct Sampler {
    /// How many reads, writes and bytes may pass before the next sample.
    gaps: [i64; 3],
    strides: Strides,
    second: u32,
    random: fastrand::Rng,
    traffic: Arc<Traffic>,
}

impl Sampler {
    pub(crate) fn new(traffic: &Arc<Traffic>) -> Self {
        let (random, traffic) = (fastrand::Rng::new(), Arc::clone(traffic));
        Self { gaps: [0; 3], strides: [1; 3], second: 0, random, traffic }
    }

    #[inline(always)]
    pub(crate) fn note(&mut self, key: &[u8], request: RequestKind, value_bytes: usize, now: Time) {
        self.gaps[request.measure()] -= 1;
        self.gaps[BYTES] -= value_bytes as i64;
        if (self.gaps[request.measure()] | self.gaps[BYTES]) < 0 {
            self.take(key, request, now);
        }
    }

    #[cold]
    fn take(&mut self, key: &[u8], request: RequestKind, now: Time) {
        // A large value may cover several strides.
        let crossed = self.gaps.map(|gap| gap.min(0).unsigned_abs());
        let amounts = [0, 1, BYTES].map(|nth| crossed[nth].next_multiple_of(self.strides[nth]));
        for nth in (0..=BYTES).filter(|&nth| amounts[nth] > 0) {
            // Jitter keeps a periodic pattern of requests from lining up with the sampling
            // interval.
            let jitter = self.strides[nth] as i64 / 2;
            self.gaps[nth] += amounts[nth] as i64 + self.random.i64(-jitter..=jitter);
        }
        let strides = self.traffic.add(key, request, amounts, now);
        self.follow(strides);
    }

    /// Refreshes the sampling intervals once a second. Otherwise the long intervals of a busy
    /// period would delay the next sample after traffic drops.
    #[inline]
    pub(crate) fn settle(&mut self, now: Time) {
        if std::mem::replace(&mut self.second, now.second()) != now.second() {
            self.follow(self.traffic.strides(now));
        }
    }

    /// Adopts new sampling intervals, and scales the remaining gaps to match.
    fn follow(&mut self, strides: Strides) {
        for ((gap, before), after) in self.gaps.iter_mut().zip(self.strides).zip(strides) {
            if after != before {
                *gap = (*gap as f64 * after as f64 / before as f64).round() as i64;
            }
        }
        self.strides = strides;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::cache::Deadline;

    fn seeded() -> (Arc<Traffic>, Sampler) {
        let traffic = Arc::new(Traffic::new(b':'));
        let sampler = Sampler { random: fastrand::Rng::with_seed(1), ..Sampler::new(&traffic) };
        (traffic, sampler)
    }

    /// Simulates nine evenly spaced keys with 1% of the reads each. The other keys are skewed or
    /// all distinct. Returns the largest relative error in the nine reported rates.
    fn worst_error(per_second: u64, seconds: u64, is_skewed: bool) -> f64 {
        let (traffic, mut sampler) = seeded();
        let (mut random, mut now) = (fastrand::Rng::with_seed(2), Time::default());
        for number in 0..per_second * seconds {
            now = Time::from_micros(number * 1_000_000 / per_second);
            let key = match number % 100 {
                hot @ 0..9 => hot,
                _ if is_skewed => 10 + (1 << random.u32(..20)) + random.u64(..4),
                _ => number + 10,
            };
            sampler.note(&key.to_le_bytes(), RequestKind::Hit, 100, now);
            sampler.settle(now);
        }
        let (_, [reads, _, bytes]) = traffic.rankings(now);
        let errors = (0..9_u64).flat_map(|hot| {
            [(&reads, 1.0), (&bytes, 100.0)].map(|(ranking, each)| {
                let listed = ranking.keys.iter().find(|(key, _)| **key == hot.to_le_bytes());
                (listed.expect("a hot key is listed").1 / each / (per_second as f64 / 100.0) - 1.0)
                    .abs()
            })
        });
        errors.fold(0.0, f64::max)
    }

    #[test]
    fn a_key_with_a_hundredth_of_the_traffic_is_listed_with_its_rate() {
        for (per_second, seconds) in [(100, 30), (100, 200), (20_000, 81), (1_000_000, 2)] {
            for is_skewed in [false, true] {
                let error = worst_error(per_second, seconds, is_skewed);
                assert!(error < 0.2, "{error} off at {per_second} a second for {seconds} s");
            }
        }
    }

    #[test]
    fn rare_writes_are_not_lost_among_reads() {
        let (traffic, mut sampler) = seeded();
        let now = Time::default();
        for write in 0..2000_u32 {
            (0..500).for_each(|_| sampler.note(b"read", RequestKind::Hit, 0, now));
            let key = if write % 100 == 0 { 0 } else { write };
            sampler.note(&key.to_le_bytes(), RequestKind::Change, 0, now);
        }
        let (_, [_, writes, _]) = traffic.rankings(now);
        assert_eq!(writes.total, 2000.0);
        assert_eq!(writes.keys.len(), 1);
        assert!((writes.keys[0].1 - 20.0).abs() < 4.0);
    }

    #[test]
    fn one_huge_store_among_many_gives_its_prefix_a_ttl() {
        let (traffic, mut sampler) = seeded();
        let (now, store) = (Time::default(), RequestKind::Store(Deadline::NEVER));
        let prefixes: Vec<_> = (0..20).map(|number| format!("{number}:")).collect();
        for prefix in &prefixes {
            (0..50_000).for_each(|_| sampler.note(b"tiny:", store, 10, now));
            sampler.note(prefix.as_bytes(), store, 700_000, now);
        }
        let activities = traffic.activities(b"", prefixes.iter().map(String::as_bytes));
        let ttls: Vec<_> = activities.iter().flatten().map(|each| each.median_ttl()).collect();
        assert_eq!(ttls, [Some(u32::MAX); 20]);
    }

    #[test]
    fn a_few_large_stores_do_not_decide_the_typical_ttl() {
        let (traffic, mut sampler) = seeded();
        let now = Time::default();
        let soon = Deadline::after(now, Duration::from_secs(60));
        for store in 0..2_000_000 {
            let (deadline, bytes) =
                if store % 20 == 0 { (Deadline::NEVER, 20_000) } else { (soon, 10) };
            sampler.note(b"a:key", RequestKind::Store(deadline), bytes, now);
            if store % 100_000 == 99_999 {
                let activity = traffic.activities(b"", [&b"a:"[..]].into_iter()).remove(0);
                assert_eq!(activity.unwrap().median_ttl(), Some(60));
            }
        }
    }
}
