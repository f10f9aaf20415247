//! A sample of fixed size from a stream of items, in which larger items are likelier to be.
//!
//! This is the priority sampling of Duffield, Lund and Thorup. It gives unbiased sums over any
//! subset of the stream, and exact ones if the whole stream fits.

use std::cmp::Reverse;
use std::collections::BTreeMap;

pub(super) struct Sample<T> {
    /// Each item with its weight, by priority and then by its place in the stream. A priority is
    /// positive, so its bits sort as it does.
    items: BTreeMap<Reverse<(u64, u64)>, (T, f64)>,
    size: usize,
    offered: u64,
    random: fastrand::Rng,
}

impl<T> Sample<T> {
    pub(super) fn new(size: usize, random: fastrand::Rng) -> Self {
        Self { items: BTreeMap::new(), size, offered: 0, random }
    }

    /// `weight` must be positive.
    pub(super) fn offer(&mut self, item: T, weight: f64) {
        self.offered += 1;
        let priority = weight / (1.0 - self.random.f64());
        let key = Reverse((priority.to_bits(), self.offered));
        // One more than the size is kept, since its priority is the threshold.
        if self.items.len() > self.size {
            if self.items.last_key_value().is_some_and(|(lowest, _)| key > *lowest) {
                return;
            }
            self.items.pop_last();
        }
        self.items.insert(key, (item, weight));
    }

    /// A sample of at most `count` items. Each comes with the number of items that it stands for.
    pub(super) fn best(&self, count: usize) -> Vec<(&T, f64)> {
        let count = count.min(self.size);
        let threshold = self.items.keys().nth(count).map_or(0.0, |key| f64::from_bits(key.0.0));
        let items = self.items.values().take(count);
        items.map(|(item, weight)| (item, (threshold / weight).max(1.0))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sums_of_many_small_and_of_a_few_large_items_are_both_right() {
        let mut sample = Sample::new(4000, fastrand::Rng::with_seed(1));
        for number in 0..200_000 {
            let weight = if number % 10_000 == 0 { 1e6 } else { 100.0 };
            sample.offer(weight, weight);
        }
        for count in [1000, 4000] {
            let best = sample.best(count);
            let items_of =
                |size| best.iter().filter(|it| *it.0 == size).map(|it| it.1).sum::<f64>();
            assert_eq!((best.len(), items_of(1e6)), (count, 20.0));
            assert!((items_of(100.0) / 199_980.0 - 1.0).abs() < 0.1, "{}", items_of(100.0));
        }
    }

    #[test]
    fn a_stream_that_fits_is_counted_exactly() {
        let mut sample = Sample::new(10, fastrand::Rng::with_seed(1));
        (1..=10).for_each(|weight| sample.offer((), weight.into()));
        assert_eq!(sample.best(usize::MAX), [(&(), 1.0); 10]);
    }
}
