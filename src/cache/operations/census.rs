//! A sample of all the items, in a time that does not grow with their number.

use super::cache::Cache;
use crate::cache::shard::{Specimen, Stratum};

/// About as many of each stratum. A smaller cache is counted exactly.
const SPECIMENS: usize = 8192;
/// Items in one page are often alike, so the sample is spread over this many.
const PAGES: usize = 2048;

impl Cache {
    /// `visit` is called under a shard's shared lock. `luck` gives random numbers.
    pub fn census(&self, mut luck: impl FnMut() -> usize, mut visit: impl FnMut(Specimen<'_>)) {
        for (stratum, most_places) in [(Stratum::Slabs, PAGES), (Stratum::Paged, SPECIMENS)] {
            let places =
                self.shards.iter().map(|member| member.lock.read(0, |shard| shard.places(stratum)));
            let places: Vec<_> = places.collect();
            let total = places.iter().sum::<usize>().max(1);
            let step = total.div_ceil(most_places);
            let most = SPECIMENS.div_ceil(total.div_ceil(step));
            for (member, places) in self.shards.iter().zip(places) {
                for first in (0..places).step_by(step) {
                    let (place, luck) = (first + luck() % step, luck());
                    member.lock.read(0, |shard| {
                        for Specimen { key, items, bytes } in
                            shard.specimens(stratum, place, most, luck)
                        {
                            visit(Specimen {
                                key,
                                items: items * step as f64,
                                bytes: bytes * step as f64,
                            });
                        }
                    });
                }
            }
        }
    }
}
