//! `stats items` and `stats slabs`.

use super::table::{Table, count, figure};
use crate::cache::{ClassId, Count};
use crate::stats::Snapshot;
use crate::sys::memory::PAGE_BYTES;

pub(super) const ITEMS: Table = Table {
    label: "slab",
    rows: active_classes,
    figures: &[
        figure(
            "items:{}:number",
            "memcached_slab_current_items",
            "Items present.",
            |now, class| count(now.cache.classes[class].holdings.amount.items),
        ),
        figure(
            "items:{}:age",
            "memcached_slab_items_age_seconds",
            "Seconds since the next item in line for eviction was used.",
            |now, class| count(now.cache.classes[class].idle_seconds),
        ),
        figure(
            "items:{}:mem_requested",
            "memcached_slab_mem_requested_bytes",
            "The bytes of items that lie in this class. A large item begins in a smaller one.",
            |now, class| count(requested_bytes(now, class)),
        ),
        figure(
            "items:{}:evicted",
            "memcached_slab_items_evicted_total",
            "Live items pushed out.",
            |now, class| count(now.cache.classes[class].counts.get(Count::Evicted)),
        ),
        figure(
            "items:{}:evicted_nonzero",
            "memcached_slab_items_evicted_nonzero_total",
            "Evicted items that had a TTL.",
            |now, class| count(now.cache.classes[class].counts.get(Count::EvictedWithTtl)),
        ),
        figure(
            "items:{}:evicted_time",
            "memcached_slab_items_evicted_time_seconds",
            "Seconds for which the last evicted item had been idle.",
            |now, class| count(now.cache.classes[class].evicted_idle_seconds),
        ),
        figure(
            "items:{}:outofmemory",
            "memcached_slab_items_outofmemory_total",
            "Writes for which no room could be made.",
            |now, class| count(now.cache.classes[class].counts.get(Count::OutOfMemory)),
        ),
        figure(
            "items:{}:reclaimed",
            "memcached_slab_items_reclaimed_total",
            "Expired items that a write freed before the sweeper did.",
            |now, class| count(now.cache.classes[class].counts.get(Count::Reclaimed)),
        ),
        figure(
            "items:{}:expired_unfetched",
            "memcached_slab_items_expired_unfetched_total",
            "Items that expired without ever being read.",
            |now, class| count(now.cache.classes[class].counts.get(Count::ExpiredUnfetched)),
        ),
        figure(
            "items:{}:evicted_unfetched",
            "memcached_slab_items_evicted_unfetched_total",
            "Items that were evicted without ever being read.",
            |now, class| count(now.cache.classes[class].counts.get(Count::EvictedUnfetched)),
        ),
        figure(
            "items:{}:evicted_active",
            "",
            "Items that were evicted although they had been read lately.",
            |now, class| count(now.cache.classes[class].counts.get(Count::EvictedActive)),
        ),
        figure(
            "items:{}:direct_reclaims",
            "",
            "Writes that had to make room themselves.",
            |now, class| count(now.cache.classes[class].counts.get(Count::DirectReclaims)),
        ),
    ],
};

pub(super) const SLABS: Table = Table {
    label: "slab",
    rows: active_classes,
    figures: &[
        figure(
            "{}:chunk_size",
            "memcached_slab_chunk_size_bytes",
            "The size of a slot.",
            |_, class| count(id(class).slot_bytes()),
        ),
        figure(
            "{}:chunks_per_page",
            "memcached_slab_chunks_per_page",
            "Slots in a page.",
            |_, class| count(id(class).slots_per_page()),
        ),
        figure(
            "{}:total_pages",
            "memcached_slab_current_pages",
            "Pages of 16 KiB. The last class includes the whole pages of large values.",
            |now, class| count(pages(now, class)),
        ),
        figure(
            "{}:total_chunks",
            "memcached_slab_current_chunks",
            "Slots in those pages.",
            |now, class| count(slots(now, class)),
        ),
        figure("{}:used_chunks", "memcached_slab_chunks_used", "Slots in use.", |now, class| {
            count(slots(now, class) - now.cache.classes[class].free_slots)
        }),
        figure(
            "{}:free_chunks",
            "memcached_slab_chunks_free",
            "Slots that are free.",
            |now, class| count(now.cache.classes[class].free_slots),
        ),
        figure(
            "{}:free_chunks_end",
            "memcached_slab_chunks_free_end",
            "Always 0, as in memcached.",
            |_, _| count(0),
        ),
        figure(
            "{}:get_hits",
            r#"memcached_slab_commands_total{command="get",status="hit"}"#,
            "Keys asked for that were found.",
            |now, class| count(now.of_class(class, |class| &class.get_hits)),
        ),
        figure("{}:cmd_set", "", "Storage commands.", |now, class| {
            count(now.of_class(class, |class| &class.sets))
        }),
        figure(
            "",
            r#"memcached_slab_commands_total{command="set",status="hit"}"#,
            "Storage commands other than cas.",
            |now, class| count(plain_sets(now, class)),
        ),
        figure(
            "{}:delete_hits",
            r#"memcached_slab_commands_total{command="delete",status="hit"}"#,
            "Deletions that succeeded.",
            |now, class| count(now.of_class(class, |class| &class.delete_hits)),
        ),
        figure(
            "{}:incr_hits",
            r#"memcached_slab_commands_total{command="incr",status="hit"}"#,
            "Increments that succeeded.",
            |now, class| count(now.of_class(class, |class| &class.incr_hits)),
        ),
        figure(
            "{}:decr_hits",
            r#"memcached_slab_commands_total{command="decr",status="hit"}"#,
            "Decrements that succeeded.",
            |now, class| count(now.of_class(class, |class| &class.decr_hits)),
        ),
        figure(
            "{}:cas_hits",
            r#"memcached_slab_commands_total{command="cas",status="hit"}"#,
            "Conditional stores that succeeded.",
            |now, class| count(now.of_class(class, |class| &class.cas_hits)),
        ),
        figure(
            "{}:cas_badval",
            r#"memcached_slab_commands_total{command="cas",status="badval"}"#,
            "Conditional stores whose token did not match.",
            |now, class| count(now.of_class(class, |class| &class.cas_badval)),
        ),
        figure(
            "{}:touch_hits",
            r#"memcached_slab_commands_total{command="touch",status="hit"}"#,
            "Touches that succeeded.",
            |now, class| count(now.of_class(class, |class| &class.touch_hits)),
        ),
    ],
};

pub(super) const SLAB_TOTALS: Table = Table::single(&[
    figure("active_slabs", "", "The number of classes listed.", |now, _| {
        count(active_classes(now).len())
    }),
    figure("total_malloced", "memcached_malloced_bytes", "The size of their pages.", |now, _| {
        count((0..ClassId::COUNT).map(|class| pages(now, class) * PAGE_BYTES).sum::<usize>())
    }),
]);

/// The classes to list. An empty class stays listed if any of its counters is non-zero, so that the
/// classes add up to the totals.
fn active_classes(now: &Snapshot<'_>) -> Vec<(usize, String)> {
    let is_active = |class: &ClassId| {
        let report = &now.cache.classes[class.index()];
        report.holdings.amount.items > 0
            || report.pages > 0
            || report.counts.get(Count::Evicted) > 0
            || now.of_class(class.index(), |class| &class.sets) > 0
    };
    ClassId::all()
        .filter(is_active)
        .map(|class| (class.index(), class.number().to_string()))
        .collect()
}

fn id(class: usize) -> ClassId {
    ClassId::all().nth(class).unwrap_or(ClassId::LARGE)
}

fn pages(now: &Snapshot<'_>, class: usize) -> usize {
    now.cache.classes[class].pages
        + if id(class) == ClassId::LARGE { now.cache.value_pages } else { 0 }
}

fn slots(now: &Snapshot<'_>, class: usize) -> usize {
    pages(now, class) * id(class).slots_per_page()
}

/// The bytes in use in a class's slots. Dashboards subtract this from the slots' total size to show
/// waste, so each byte counts under the class whose slot holds it.
fn requested_bytes(now: &Snapshot<'_>, class: usize) -> u64 {
    let own = now.cache.classes[class].holdings.amount.bytes;
    if id(class) == ClassId::LARGE {
        own.saturating_sub((0..class).map(|smaller| lent_bytes(now, smaller)).sum())
    } else {
        own + lent_bytes(now, class)
    }
}

/// The size of the slots in a small class that hold the first part of a large item.
fn lent_bytes(now: &Snapshot<'_>, class: usize) -> u64 {
    let report = &now.cache.classes[class];
    let used = (slots(now, class) - report.free_slots) as u64;
    used.saturating_sub(report.holdings.amount.items) * id(class).slot_bytes() as u64
}

fn plain_sets(now: &Snapshot<'_>, class: usize) -> u64 {
    let cas = now.of_class(class, |class| &class.cas_hits)
        + now.of_class(class, |class| &class.cas_badval);
    now.of_class(class, |class| &class.sets).saturating_sub(cas)
}
