//! Which guaranteed items go when the memory runs out before memcached's would.
//!
//! That happens where items fill memcached's slots almost exactly, where memcached goes beyond `-m`,
//! and where pins, flash buffers or `--max-items` take a part of the cache.

use std::sync::atomic::Ordering::Relaxed;

use super::lru::{Pull, Pulled};
use super::pages::PageClaims;
use super::policy::Policy;
use super::tuning::{IDLE_CLASS_FULLNESS, RECENT_PART};

/// Which class gives up guaranteed items when there is no spare memory.
#[derive(Clone, Copy, PartialEq)]
pub enum Payer {
    /// The one that has filled the most of its pages, so that all fall short alike.
    Fullest,
    /// The largest of those whose values can move to flash.
    Movable,
    /// The one with the oldest items. It is for `--max-items`, under which pages mean nothing.
    Oldest,
}

impl Policy {
    /// For when memory has run out and none of it is spare: takes the guarantee from `bytes` of
    /// items. Returns whether any item has lost it yet, or `None` if no class has an item to give.
    pub fn give_up(
        &self,
        payer: Payer,
        bytes: u64,
        home: usize,
        is_forced: bool,
        run: &mut impl FnMut(&Pull) -> Pulled,
    ) -> Option<bool> {
        let (class, tuning) = {
            let pages = self.pages.lock();
            let classes =
                (0..self.gauges.len()).filter(|&class| self.gauges[class].held_bytes() > 0);
            let ranked =
                classes.filter_map(|class| Some((self.rank(class, payer, &pages)?, class)));
            (ranked.max_by(|one, other| one.0.total_cmp(&other.0))?.1, pages.tuning)
        };
        // Items may move to the warm queue below, so it is held to its limit first.
        let overflow = self.overflow_pull(class, &tuning, home).filter(|_| !is_forced);
        let coldest = || self.coldest_pull(class, bytes, &tuning, home);
        let demoted = run(&Pull { is_forced, ..overflow.or_else(coldest)? }).demoted;
        if demoted > 0 && self.is_written_to(class) {
            self.note_evictions(class, demoted);
        }
        Some(demoted > 0)
    }

    /// The class that ranks highest pays. `None` if this one must not.
    fn rank(&self, class: usize, payer: Payer, pages: &PageClaims) -> Option<f64> {
        let gauge = &self.gauges[class];
        let fullness = gauge.held_bytes() as f64 / pages.capacity_bytes(class).max(1) as f64;
        match payer {
            Payer::Movable => self.classes.is_movable(class).then(|| gauge.held_bytes() as f64),
            Payer::Oldest => {
                let items = gauge.items.load(Relaxed) as f64;
                Some(f64::from(gauge.age_seconds.load(Relaxed)) + items / (items + 1.0))
            }
            Payer::Fullest if self.is_lone(class) && self.is_written_to(class) => Some(0.0),
            Payer::Fullest => {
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
