//! Which guaranteed items go when the memory runs out before memcached's would.
//!
//! That happens where items fill memcached's slots almost exactly, where memcached goes beyond `-m`,
//! and where pins, flash buffers or `--max-items` take a part of the cache.

use std::sync::atomic::Ordering::Relaxed;

use super::lru::{Pull, Pulled};
use super::pages::PageClaims;
use super::policy::Policy;
use super::tuning::{IDLE_CLASS_FULLNESS, RECENT_PART};
use crate::cache::time::Time;

/// Which class gives up guaranteed items when there is no spare memory.
#[derive(Clone, Copy, PartialEq)]
pub enum VictimClass {
    /// The one that has filled the most of its pages, so that all fall short alike.
    Fullest,
    /// The largest of those whose values can move to flash.
    Movable,
    /// The one with the oldest items. It is for `--max-items`, under which pages mean nothing.
    Oldest,
}

/// An order to take the guarantee from some items.
#[derive(Clone, Copy)]
pub struct Revocation {
    pub from: VictimClass,
    pub bytes: u64,
    /// The shard that goes first among equals.
    pub home: usize,
    /// Active items get no second chance.
    pub is_forced: bool,
}

impl Policy {
    /// For when memory has run out and none of it is spare. Returns whether any item has lost its
    /// guarantee yet, or `None` if no class has an item to give.
    pub fn revoke_guarantee(
        &self,
        order: Revocation,
        now: Time,
        run: &mut impl FnMut(&Pull) -> Pulled,
    ) -> Option<bool> {
        let Revocation { from, bytes, home, is_forced } = order;
        let (class, tuning) = {
            let pages = self.pages.lock();
            let classes =
                (0..self.gauges.len()).filter(|&class| self.gauges[class].held_bytes() > 0);
            let ranked = classes.filter_map(|class| Some((self.rank(class, from, &pages)?, class)));
            (ranked.max_by(|one, other| one.0.total_cmp(&other.0))?.1, pages.tuning)
        };
        // Items may move to the warm queue below, so it is held to its limit first.
        let overflow = self.overflow_pull(class, &tuning, home).filter(|_| !is_forced);
        let coldest = || self.coldest_pull(class, bytes, &tuning, home);
        let demoted = run(&Pull { is_forced, ..overflow.or_else(coldest)? }).demoted;
        if demoted > 0 && self.is_written_to(class) {
            self.note_evictions(class, demoted);
        }
        if from == VictimClass::Oldest {
            self.age_class(class, false, now, run);
        }
        Some(demoted > 0)
    }

    /// The class that ranks highest pays. `None` if this one must not.
    fn rank(&self, class: usize, from: VictimClass, pages: &PageClaims) -> Option<f64> {
        let gauge = &self.gauges[class];
        let fullness = gauge.held_bytes() as f64 / pages.capacity_bytes(class).max(1) as f64;
        match from {
            VictimClass::Movable => {
                self.classes.is_movable(class).then(|| gauge.held_bytes() as f64)
            }
            VictimClass::Oldest => {
                let items = gauge.items.load(Relaxed) as f64;
                Some(f64::from(gauge.age_seconds.load(Relaxed)) + items / (items + 1.0))
            }
            VictimClass::Fullest if self.has_one_item(class) && self.is_written_to(class) => {
                Some(0.0)
            }
            VictimClass::Fullest => {
                let is_idle = fullness <= 1.0 && !self.is_written_to(class);
                let share = fullness * if is_idle { IDLE_CLASS_FULLNESS } else { 1.0 };
                // A smaller memcached would still give each class its first page, so those go last.
                Some(share + f64::from(u8::from(gauge.held_bytes() > pages.page_bytes(class))))
            }
        }
    }

    fn is_written_to(&self, class: usize) -> bool {
        let since = self
            .grown_bytes
            .load(Relaxed)
            .saturating_sub(self.gauges[class].grown_at.load(Relaxed));
        since <= self.memory_bytes.load(Relaxed) / RECENT_PART
    }
}
