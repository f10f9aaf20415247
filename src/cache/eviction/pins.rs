//! The cache-wide tally behind `--preserve`.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::tuning::PRESERVED_PART;
use crate::cache::item::Weight;

/// The items that are set aside as the heaviest.
///
/// Nothing is ranked until it is about to be evicted. It is then set aside unless items at least
/// as heavy have used up the count or the share, so the heaviest are never the ones to go.
pub struct Pins {
    most_items: u64,
    tally: Mutex<Tally>,
    /// The weight to beat.
    weight_to_beat: AtomicU8,
    /// The weight of an item that has lost its place, or 0.
    displaced: AtomicU8,
}

struct Tally {
    /// The number of items and their bytes, by weight.
    levels: [(u64, u64); Weight::LEVELS],
    most_bytes: u64,
}

impl Pins {
    pub(super) fn new(most_items: usize) -> Self {
        let tally = Tally { levels: [(0, 0); _], most_bytes: 0 };
        let pins = Self {
            most_items: most_items as u64,
            tally: tally.into(),
            weight_to_beat: 0.into(),
            displaced: 0.into(),
        };
        pins.publish(&pins.tally.lock());
        pins
    }

    #[inline]
    pub fn admits(&self, weight: Weight, bytes: u64) -> bool {
        weight.level() > self.weight_to_beat.load(Relaxed) && {
            let tally = self.tally.lock();
            let as_heavy = tally.levels[weight.level().into()..].iter().map(|&(_, bytes)| bytes);
            as_heavy.sum::<u64>() + bytes <= tally.most_bytes
        }
    }

    pub fn is_empty(&self) -> bool {
        self.tally.lock().levels.iter().all(|&(items, _)| items == 0)
    }

    /// The lightest weight, while too much is set aside.
    #[inline]
    pub fn displaced(&self) -> Option<Weight> {
        Some(Weight::from_level(self.displaced.load(Relaxed)))
            .filter(|&weight| weight != Weight::UNKNOWN)
    }

    /// `change` is 1 or -1.
    pub fn count(&self, weight: Weight, bytes: u64, change: i64) {
        let mut tally = self.tally.lock();
        let level = &mut tally.levels[usize::from(weight.level())];
        *level =
            (level.0.strict_add_signed(change), level.1.strict_add_signed(change * bytes as i64));
        self.publish(&tally);
    }

    pub(super) fn resize(&self, memory_bytes: u64) {
        let mut tally = self.tally.lock();
        tally.most_bytes = memory_bytes / PRESERVED_PART;
        self.publish(&tally);
    }

    fn publish(&self, tally: &Tally) {
        let mut weight_to_beat = if self.most_items == 0 { u8::MAX } else { Weight::NOISE.level() };
        let (mut items, mut bytes, mut displaced) = (0, 0, 0);
        for (level, amount) in
            tally.levels.iter().enumerate().rev().filter(|(_, amount)| amount.0 > 0)
        {
            if items < self.most_items && items + amount.0 >= self.most_items {
                weight_to_beat = level as u8;
            }
            (items, bytes) = (items + amount.0, bytes + amount.1);
            if items > self.most_items || bytes > tally.most_bytes {
                displaced = level as u8;
            }
        }
        self.weight_to_beat.store(weight_to_beat, Relaxed);
        self.displaced.store(displaced, Relaxed);
    }
}
