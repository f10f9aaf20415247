//! One handle's counts of its reads.

use crate::counter::Counter;

pub(in crate::cache) const PROBE_LENGTHS: usize = 4;

#[derive(Default)]
pub(in crate::cache) struct ShardReads {
    pub(in crate::cache) hits: Counter,
    pub(in crate::cache) misses: Counter,
}

#[derive(Default)]
#[repr(align(128))]
pub(in crate::cache) struct ReadCounters {
    pub(in crate::cache) shards: Box<[ShardReads]>,
    pub(in crate::cache) probes: [Counter; PROBE_LENGTHS],
    pub(in crate::cache) expired: Counter,
    pub(in crate::cache) flushed: Counter,
    /// Misses on keys that were evicted a short while before.
    pub(in crate::cache) evicted: Counter,
    pub(in crate::cache) saved_micros: Counter,
    pub(in crate::cache) decompressed: Counter,
    pub(in crate::cache) decompressed_bytes: Counter,
}

impl ReadCounters {
    pub(in crate::cache) fn new(shards: usize) -> Self {
        // The spare entries keep another thread's counters out of the same cache line.
        Self { shards: (0..shards + 4).map(|_| ShardReads::default()).collect(), ..Self::default() }
    }

    pub(in crate::cache) fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.shards)
    }

    pub(in crate::cache) fn reset(&self) {
        let reads = self.shards.iter().flat_map(|reads| [&reads.hits, &reads.misses]);
        reads
            .chain(&self.probes)
            .chain([&self.expired, &self.flushed, &self.evicted, &self.saved_micros])
            .chain([&self.decompressed, &self.decompressed_bytes])
            .for_each(Counter::reset);
    }
}
