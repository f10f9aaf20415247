//! An upgrade within one process: both sides of the stream of items, with no client meanwhile.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crate::cache::{Cache, Time};
use crate::flash::Layout;
use crate::stats::Sources;
use crate::warm::{Estate, Warming, give_items};

/// Holds the segments that the old cache's values are in. Call it before the new cache writes any.
pub(super) fn hold_segments(old: &Cache, new: &Cache) -> Vec<usize> {
    let Some((old, new)) = old.tier().zip(new.tier()) else { return Vec::new() };
    let held = old.segments_in_use().inspect(|&start| assert!(new.hold_earlier_segment(start)));
    held.map(|start| new.geometry.segment_of(start.stub.place)).collect()
}

/// Moves every item, and returns how many found no room.
pub(super) fn move_items(old: &Cache, new: &Sources, layout: &Layout, now: Time) -> u64 {
    let (stream, old_end) = UnixStream::pair().unwrap();
    new.cache.issue_cas_above(old.latest_cas());
    let estate = Estate {
        stream,
        clock_lead: Duration::ZERO,
        flash: layout.clone(),
        flush_at: old.pending_flush(now),
        items: old.item_count() as u64,
        used_bytes: old.takeable_bytes(),
        max_item_bytes: new.config.cache.max_item_bytes,
    };
    let (_, drain) = Warming::start(&new.cache, Arc::new(move || now), None, Some(estate)).unwrap();
    let (_, lost) = thread::scope(|scope| {
        scope.spawn(|| give_items(&old_end, old, layout, || now).unwrap());
        drain.unwrap().run()
    });
    assert_eq!(old.item_count(), 0, "an item was left behind");
    lost
}
