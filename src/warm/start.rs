//! Starts warming from the sources, from the predecessor, or from both.

use std::sync::Arc;

use super::intake::{Clock, Intake};
use super::predecessor::{Estate, Predecessor, Taker};
use super::sources::{SourcePlan, Sources};
use super::warming::Warming;
use crate::cache::Cache;

/// The work of moving the predecessor's items here. Workers wait until some thread runs it.
pub(crate) struct Drain {
    warming: Arc<Warming>,
    taker: Taker,
}

impl Warming {
    pub(crate) fn start(
        cache: &Arc<Cache>,
        clock: Clock,
        sources: Option<SourcePlan>,
        estate: Option<Estate>,
    ) -> anyhow::Result<(Arc<Self>, Option<Drain>)> {
        let intake = Intake::new(cache, clock);
        let sources = sources.map(|plan| Sources::start(plan, &intake)).transpose()?;
        let predecessor = estate.as_ref().map(|estate| Predecessor::new(cache, estate.items));
        let warming = Arc::new(Self { intake, sources, predecessor });
        let Some(estate) = estate else { return Ok((warming, None)) };
        estate.flush_at.inspect(|&at| warming.flush_all(at, (warming.intake.clock)()));
        let taker = Taker::new(&warming.intake, estate)?;
        Ok((Arc::clone(&warming), Some(Drain { warming, taker })))
    }
}

impl Drain {
    /// Returns once the predecessor is empty or has failed, with the numbers of items that have been
    /// moved and lost.
    pub(crate) fn run(self) -> (u64, u64) {
        let warming = &*self.warming;
        let predecessor = warming.predecessor.as_ref().expect("a drain has a predecessor");
        self.taker.run(predecessor, |cache, flights| warming.end_takes(cache, flights));
        (predecessor.taken.get(), predecessor.lost.get())
    }
}
