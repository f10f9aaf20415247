//! What the shards publish about one class, so that their queues can be treated as one.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};

use super::tuning::TICKS_PER_TURNOVER;
use crate::cache::item::{Queue, Stamp};

/// In place of the tick of an empty queue's oldest item.
const EMPTY: u16 = u16::MAX;
/// A clock waits while its queue has an item this old, so that no stamp wraps.
const OLDEST_TICKS: u16 = Stamp::TICKS / 4 * 3;
/// The second of every so many ticks of the cold queue is remembered, for two turnovers.
const TICKS_PER_DATE: u64 = 8;
const DATES: usize = (2 * TICKS_PER_TURNOVER / TICKS_PER_DATE) as usize;

/// One queue of the class, over all shards. Sizes are in memcached's bytes.
pub(super) struct QueueGauge {
    pub(super) bytes: AtomicU64,
    clock: AtomicU64,
    /// What has joined the queue since the clock last ticked.
    joined_bytes: AtomicU64,
    /// By shard, the tick at which its oldest item joined.
    tails: Box<[AtomicU16]>,
}

impl QueueGauge {
    #[inline]
    pub(super) fn clock(&self) -> u64 {
        self.clock.load(Relaxed)
    }

    /// `tick` is `None` if the shard's queue is empty.
    #[inline]
    pub(super) fn set_tail(&self, shard: usize, tick: Option<u16>) {
        if self.tails[shard].load(Relaxed) != tick.unwrap_or(EMPTY) {
            self.tails[shard].store(tick.unwrap_or(EMPTY), Relaxed);
        }
    }

    /// The shard that has the oldest item, and that item's tick. Ties go to the first shard from
    /// `first` on.
    pub(super) fn oldest(&self, first: usize) -> Option<(usize, u16)> {
        let shards = (first..self.tails.len()).chain(0..first).rev();
        let tails = shards.map(|shard| (shard, self.tails[shard].load(Relaxed)));
        let clock = self.clock();
        tails.filter(|&(_, tick)| tick != EMPTY).max_by_key(|&(_, tick)| Stamp::age(tick, clock))
    }

    /// Returns the new tick, if the clock has moved on.
    fn advance(&self, joined_bytes: u64) -> Option<u64> {
        let joined_bytes = self.joined_bytes.fetch_add(joined_bytes, Relaxed) + joined_bytes;
        let is_due = joined_bytes * TICKS_PER_TURNOVER >= self.bytes.load(Relaxed)
            && self.oldest(0).is_none_or(|(_, tick)| Stamp::age(tick, self.clock()) < OLDEST_TICKS);
        is_due.then(|| {
            self.joined_bytes.store(0, Relaxed);
            self.clock.fetch_add(1, Relaxed) + 1
        })
    }
}

pub(super) struct ClassGauge {
    /// By [`Queue::GUARANTEED`].
    queues: [QueueGauge; 3],
    pub(super) items: AtomicU64,
    /// The part of the cold queue that is [promoted](Queue::Promoted), and so counts as warm.
    pub(super) promoted_bytes: AtomicU64,
    /// The number of scans for such items, for which the shards take turns.
    pub(super) scans: AtomicU32,
    /// How much the whole cache had grown by when this class last grew.
    pub(super) grown_at: AtomicU64,
    /// The most that a shard may grow by unannounced. While pages are free it falls as the class
    /// fills its own, so that the classes ask for pages in the order in which they need them.
    pub(super) allowance_bytes: AtomicU64,
    /// The age of the oldest cold item, and the cold queue's clock when that was measured.
    pub(super) age_seconds: AtomicU32,
    pub(super) aged_at: AtomicU64,
    dates: [AtomicU32; DATES],
}

impl ClassGauge {
    pub(super) fn new(shards: usize) -> Self {
        Self {
            queues: std::array::from_fn(|_| QueueGauge {
                bytes: 0.into(),
                clock: 0.into(),
                joined_bytes: 0.into(),
                tails: (0..shards).map(|_| EMPTY.into()).collect(),
            }),
            items: 0.into(),
            promoted_bytes: 0.into(),
            scans: 0.into(),
            grown_at: 0.into(),
            allowance_bytes: 0.into(),
            age_seconds: 0.into(),
            aged_at: 0.into(),
            dates: Default::default(),
        }
    }

    #[inline]
    pub(super) fn queue(&self, queue: Queue) -> &QueueGauge {
        &self.queues[queue.segment()]
    }

    pub(super) fn bytes(&self, queue: Queue) -> u64 {
        self.queue(queue).bytes.load(Relaxed)
    }

    pub(super) fn held_bytes(&self) -> u64 {
        Queue::GUARANTEED.into_iter().map(|queue| self.bytes(queue)).sum()
    }

    /// Moves a queue's clock on by what has joined the queue.
    pub(super) fn advance(&self, queue: Queue, joined_bytes: u64, second: u32) {
        if let Some(tick) = self.queue(queue).advance(joined_bytes)
            && queue == Queue::Cold
            && (tick - 1).is_multiple_of(TICKS_PER_DATE)
        {
            self.dates[(tick / TICKS_PER_DATE) as usize % DATES].store(second, Relaxed);
        }
    }

    /// About when a cold item was written, if it came straight through the hot queue. A read has
    /// overwritten that time in the item's own header.
    pub(super) fn written_second(&self, tick: u16) -> u32 {
        let clock = self.queue(Queue::Cold).clock();
        let hot_ticks =
            TICKS_PER_TURNOVER * self.bytes(Queue::Hot) / self.bytes(Queue::Cold).max(1);
        let remembered_ticks = (DATES as u64 - 1) * TICKS_PER_DATE;
        let age = (u64::from(Stamp::age(tick, clock)) + hot_ticks).clamp(1, remembered_ticks);
        self.dates[(clock.saturating_sub(age) / TICKS_PER_DATE) as usize % DATES].load(Relaxed)
    }
}
