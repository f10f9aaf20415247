//! The figures of `flush_prefix`.

use super::table::{Table, count, figure};
use crate::cache::Reason;

pub(super) const RULES: Table = Table::single(&[
    figure(
        "cmd_flush_prefix",
        "ebbcache_prefix_flushes_total",
        "flush_prefix commands and wildcard deletes.",
        |now, _| count(now.of_workers(|worker| &worker.prefix_flushes)),
    ),
    figure(
        "flush_prefix_refused",
        "ebbcache_prefix_flushes_refused_total",
        "Of those, the ones refused because the pending rules were at their limit.",
        |now, _| count(now.of_workers(|worker| &worker.prefix_flushes_refused)),
    ),
    figure(
        "prefix_rules",
        "ebbcache_prefix_rules",
        "Flushed prefixes whose items the sweeper has yet to free.",
        |now, _| count(now.cache.rules),
    ),
    figure(
        "prefix_rule_bytes",
        "ebbcache_prefix_rule_bytes",
        "The part of -m that those rules take.",
        |now, _| count(now.cache.rule_bytes),
    ),
    figure(
        "prefix_rule_limit_bytes",
        "ebbcache_prefix_rule_limit_bytes",
        "The most that they may take.",
        |now, _| count(now.cache.rule_limit_bytes),
    ),
    figure(
        "invalidated_items",
        "ebbcache_items_invalidated_total",
        "Items that left because a prefix of their key was flushed.",
        |now, _| count(now.cache.flow.left(Reason::Invalidated).items),
    ),
]);
