//! `flush_prefix`: adding a rule. `maintenance/prefix_walk.rs` frees the items that it matches.

use std::sync::atomic::Ordering::Relaxed;

use crate::cache::item::MAX_KEY_BYTES;
use crate::cache::state::Cache;
use crate::cache::time::Time;

/// The rules may take the memory limit divided by this, up to [`MOST_RULE_BYTES`].
const RULE_SHARE: usize = 16;
const MOST_RULE_BYTES: usize = 64 << 20;
/// How far the rules may exceed the memory limit when the cache is full and eviction is off.
const CREDIT_BYTES: usize = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Invalidated {
    Done,
    /// The prefix is empty, or longer than a key.
    BadPrefix,
    TooManyRules,
}

impl Cache {
    /// Invalidates every stored item whose key starts with `prefix`.
    pub fn invalidate(&self, prefix: &[u8], now: Time) -> Invalidated {
        if !(1..=MAX_KEY_BYTES).contains(&prefix.len()) {
            return Invalidated::BadPrefix;
        }
        let (rules, mut limit_bytes) = (&self.common.rules, self.rule_limit());
        if !self.common.options.evict && self.free_bytes() == 0 {
            limit_bytes = limit_bytes.min(CREDIT_BYTES);
        }
        let is_added = rules.add(prefix, limit_bytes);
        self.walker.is_wanted.store(true, Relaxed);
        if rules.bytes() > limit_bytes / 4 {
            self.walker.next_second.store(0, Relaxed);
        }
        if self.walker.next_second.load(Relaxed) <= now.second() {
            self.wake_sweeper();
        }
        self.after_write(0, now);
        if is_added { Invalidated::Done } else { Invalidated::TooManyRules }
    }

    pub(super) fn rule_limit(&self) -> usize {
        (self.memory_limit() / RULE_SHARE).min(MOST_RULE_BYTES)
    }
}
