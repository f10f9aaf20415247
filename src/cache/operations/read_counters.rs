//! One handle's counts of its reads.

use crate::counter::Counter;

pub(super) const PROBE_LENGTHS: usize = 4;

#[derive(Default)]
pub(super) struct ShardReads {
    pub(super) hits: Counter,
    pub(super) misses: Counter,
}

#[derive(Default)]
#[repr(align(128))]
pub(super) struct ReadCounters {
    pub(super) shards: Box<[ShardReads]>,
    pub(super) probes: [Counter; PROBE_LENGTHS],
    pub(super) expired: Counter,
    pub(super) flushed: Counter,
    /// Misses on keys that were evicted a short while before.
    pub(super) evicted: Counter,
    pub(super) saved_micros: Counter,
}

impl ReadCounters {
    pub(super) fn new(shards: usize) -> Self {
        // The spare entries keep another thread's counters out of the same cache line.
        Self { shards: (0..shards + 4).map(|_| ShardReads::default()).collect(), ..Self::default() }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.shards)
    }

    pub(super) fn reset(&self) {
        let reads = self.shards.iter().flat_map(|reads| [&reads.hits, &reads.misses]);
        reads
            .chain(&self.probes)
            .chain([&self.expired, &self.flushed, &self.evicted, &self.saved_micros])
            .for_each(Counter::reset);
    }
}
