//! A histogram of how long a sample of requests took to serve.

use std::time::Duration;

use crate::counter::Counter;

/// The upper bound of each bucket but the last, which has none.
pub(super) const BOUNDS_MICROS: [u64; 15] = [
    10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000,
    1_000_000,
];
const BUCKETS: usize = BOUNDS_MICROS.len() + 1;

/// One worker's histogram. Only that worker adds to it.
#[derive(Default)]
pub(crate) struct RequestTimes {
    buckets: [Counter; BUCKETS],
    nanos: Counter,
}

impl RequestTimes {
    pub(crate) fn add(&self, time: Duration) {
        let bucket = BOUNDS_MICROS.partition_point(|&bound| Duration::from_micros(bound) < time);
        self.buckets[bucket].add(1);
        self.nanos.add(time.as_nanos() as u64);
    }

    pub(super) fn reset(&self) {
        self.buckets.iter().chain([&self.nanos]).for_each(Counter::reset);
    }
}

/// The histograms of all workers, added up.
#[derive(Default)]
pub(super) struct RequestTimeTotals {
    /// The requests in each bucket and in all those before it, as Prometheus counts them.
    pub(super) within: [u64; BUCKETS],
    pub(super) time: Duration,
}

impl RequestTimeTotals {
    pub(super) fn of<'a>(workers: impl Iterator<Item = &'a RequestTimes>) -> Self {
        let mut totals = Self::default();
        for worker in workers {
            let mut so_far = 0;
            for (within, bucket) in totals.within.iter_mut().zip(&worker.buckets) {
                so_far += bucket.get();
                *within += so_far;
            }
            totals.time += Duration::from_nanos(worker.nanos.get());
        }
        totals
    }

    pub(super) fn requests(&self) -> u64 {
        self.within[BUCKETS - 1]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_bound_and_all_faster_requests() {
        let workers = [RequestTimes::default(), RequestTimes::default()];
        [10_000, 10_001]
            .map(Duration::from_nanos)
            .into_iter()
            .for_each(|time| workers[0].add(time));
        workers[1].add(Duration::from_secs(2));
        let totals = RequestTimeTotals::of(workers.iter());
        assert_eq!([totals.within[0], totals.within[1], totals.within[BUCKETS - 2]], [1, 2, 2]);
        assert_eq!((totals.requests(), totals.time), (3, Duration::new(2, 20_001)));
    }
}
