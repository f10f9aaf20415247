//! The figures of the upgrade that started this process. They are absent after any other start.

use std::sync::atomic::Ordering::Relaxed;

use super::table::{StatValue, Table, count, figure};
use crate::stats::Snapshot;
use crate::warm::Predecessor;

fn of_predecessor(now: &Snapshot<'_>, read: fn(&Predecessor) -> u64) -> StatValue {
    now.sources.predecessor().map(read).map_or(StatValue::Absent, count)
}

pub(super) const UPGRADE: Table = Table::single(&[
    figure(
        "upgrade_pending_items",
        "ebbcache_upgrade_pending_items",
        "After SIGUSR2: the items that the old process still holds. They are served, but are not in curr_items.",
        |now, _| of_predecessor(now, |old| old.items_left.load(Relaxed)),
    ),
    figure(
        "upgrade_moved_items",
        "ebbcache_upgrade_moved_items_total",
        "The items that have come from it.",
        |now, _| of_predecessor(now, |old| old.taken.get()),
    ),
    figure(
        "upgrade_lost_items",
        "ebbcache_upgrade_lost_items_total",
        "Its items that the new flags have no place for, or that it still held when it failed.",
        |now, _| of_predecessor(now, |old| old.lost.get()),
    ),
]);
