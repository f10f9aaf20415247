//! A sample of all the items in proportion to their memory, in a bounded time.

use super::cache::Cache;
use crate::cache::shard::{Shard, Specimen, Stratum};
use crate::sys::memory::PAGE_BYTES;

/// About as many of each stratum. A smaller cache is counted exactly.
const SPECIMENS: usize = 8192;
/// Items in one page are often alike, so the sample is spread over this many.
const PAGES: usize = 2048;
/// Of each stratum. A place's size is far quicker to learn than what it holds.
const MOST_PLACES_MEASURED: usize = 1 << 18;
const PLACES_PER_LOCK: usize = 256;

/// Picks one byte at random out of each `quantum`, and with it the place that it lies in.
struct Draw {
    quantum: usize,
    /// The bytes before the next pick, and those of its quantum that follow it.
    before: usize,
    after: usize,
}

impl Draw {
    fn new(quantum: usize, luck: usize) -> Self {
        let quantum = quantum.max(1);
        Self { quantum, before: luck % quantum, after: quantum - luck % quantum }
    }

    /// How many places like itself the next place stands for. Zero if it is passed over.
    fn weight(&mut self, bytes: usize, mut luck: impl FnMut() -> usize) -> f64 {
        if bytes >= self.quantum {
            return 1.0;
        }
        let mut weight = 0.0;
        while self.before < bytes {
            let next = Self::new(self.quantum, luck());
            *self = Self { before: self.before + self.after + next.before, ..next };
            weight += self.quantum as f64 / bytes as f64;
        }
        self.before -= bytes;
        weight
    }
}

impl Cache {
    /// `visit` is called under a shard's shared lock. `luck` gives random numbers, and `item_bytes`
    /// is about what all the items take.
    pub fn census(
        &self,
        item_bytes: usize,
        mut luck: impl FnMut() -> usize,
        mut visit: impl FnMut(Specimen<'_>),
    ) {
        let pages: usize = self.of_each_shard(Shard::slab_pages).sum();
        let most = SPECIMENS.div_ceil(pages.clamp(1, PAGES));
        let quanta = [pages * PAGE_BYTES / PAGES, item_bytes / SPECIMENS];
        for (stratum, quantum) in [Stratum::Slabs, Stratum::Paged].into_iter().zip(quanta) {
            let places: Vec<_> = self.of_each_shard(|shard| shard.places(stratum)).collect();
            let step = places.iter().sum::<usize>().div_ceil(MOST_PLACES_MEASURED).max(1);
            let mut draw = Draw::new(quantum / step, luck());
            let mut look_at = |shard: &Shard, first: usize| {
                let place = if step == 1 { first } else { first + luck() % step };
                let weight = draw.weight(shard.bytes_in(stratum, place), &mut luck) * step as f64;
                if weight > 0.0 {
                    let specimens = shard.specimens(stratum, place, most, luck());
                    specimens.into_iter().for_each(|specimen| visit(specimen.times(weight)));
                }
            };
            for (member, places) in self.shards.iter().zip(places) {
                let mut firsts = (0..places).step_by(step);
                while firsts.len() > 0 {
                    let batch = firsts.by_ref().take(PLACES_PER_LOCK);
                    member.lock.read(0, |shard| batch.for_each(|first| look_at(shard, first)));
                }
            }
        }
    }
}
