//! How many pages memcached would have given to each class.
//!
//! Pages go to the classes that ask first. Once none is free, one page a second moves from the
//! class with the oldest items to an evicting class with much younger ones.

use std::collections::VecDeque;

use super::classes::Classes;
use super::tuning::{
    Automove, EVICTING_SHARE, FREE_PAGES_KEPT, LruTuning, PAGE_BYTES, PAGES_NEVER_MOVED,
};

/// What the page mover sees of a class, once a second.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    pub(super) held_bytes: u64,
    /// Of the next item to be evicted.
    pub(super) age_seconds: u32,
}

/// One second of a class's past.
#[derive(Clone, Copy)]
struct Second {
    age_seconds: u32,
    /// Its share of all evictions.
    evicted_share: f32,
    has_grown: bool,
}

#[derive(Default)]
struct ClassClaim {
    pages: u64,
    bytes_per_page: f64,
    is_movable: bool,
    /// These two are for the running second.
    evicted_items: f64,
    has_grown: bool,
    /// Newest last.
    window: VecDeque<Second>,
}

pub(super) struct PageClaims {
    classes: Vec<ClassClaim>,
    limit: u64,
    /// The pages of all classes. First pages may take it past the limit.
    given: u64,
    /// Some class has been refused a page.
    has_run_out: bool,
    /// The class that last gave up a page under [`Automove::OnEviction`].
    last_giver: usize,
    pub(super) tuning: LruTuning,
}

impl PageClaims {
    pub(super) fn new(classes: &Classes, tuning: LruTuning) -> Self {
        let class =
            |class| ClassClaim { is_movable: classes.is_movable(class), ..ClassClaim::default() };
        let classes = (0..classes.count()).map(class).collect();
        Self { classes, limit: 0, given: 0, has_run_out: false, last_giver: 0, tuning }
    }

    /// `scale` is below 1 for a miniature cache, whose pages hold only that share of the items.
    pub(super) fn resize(&mut self, classes: &Classes, memory_bytes: u64, scale: f64) {
        let limit = memory_bytes.div_ceil(PAGE_BYTES);
        let before = std::mem::replace(&mut self.limit, limit).min(self.given);
        for (number, class) in self.classes.iter_mut().enumerate() {
            class.bytes_per_page = classes.bytes_per_page(number) as f64 * scale;
            if limit < before {
                class.pages = (class.pages * limit).div_ceil(before);
            }
        }
        self.given = self.classes.iter().map(|class| class.pages).sum();
        self.has_run_out &= !self.has_free();
    }

    /// What one page of the class holds.
    pub(super) fn page_bytes(&self, class: usize) -> u64 {
        self.classes[class].bytes_per_page as u64
    }

    pub(super) fn capacity_bytes(&self, class: usize) -> u64 {
        (self.classes[class].pages as f64 * self.classes[class].bytes_per_page) as u64
    }

    /// Gives the class pages until it can hold `wanted_bytes`, as far as memcached would. Returns
    /// what it can then hold.
    pub(super) fn ask(&mut self, class: usize, wanted_bytes: u64) -> u64 {
        while self.capacity_bytes(class) < wanted_bytes && self.find_page_for(class) {
            self.classes[class].pages += 1;
            self.classes[class].has_grown = true;
        }
        self.capacity_bytes(class)
    }

    /// A class always gets its first page, even beyond the limit.
    fn find_page_for(&mut self, class: usize) -> bool {
        if self.has_free() || (self.classes[class].pages == 0 && self.limit > 0) {
            self.given += 1;
            return true;
        }
        self.has_run_out = true;
        let giver = self.giver_to_small(class).or_else(|| self.giver_on_eviction(class));
        giver.inspect(|&giver| self.classes[giver].pages -= 1).is_some()
    }

    /// With flash, the classes that stay in RAM take pages from those whose values can move.
    fn giver_to_small(&self, class: usize) -> Option<usize> {
        let movable = self.classes.iter().enumerate().filter(|(_, giver)| giver.is_movable);
        let (giver, largest) = movable.max_by_key(|(_, giver)| giver.pages)?;
        (!self.classes[class].is_movable && largest.pages > PAGES_NEVER_MOVED).then_some(giver)
    }

    fn giver_on_eviction(&mut self, class: usize) -> Option<usize> {
        if self.tuning.automove != Automove::OnEviction {
            return None;
        }
        let mut in_turn = (0..self.last_giver).rev().chain((0..self.classes.len()).rev());
        self.last_giver = in_turn.find(|&giver| giver != class && self.classes[giver].pages > 1)?;
        Some(self.last_giver)
    }

    pub(super) fn note_evictions(&mut self, class: usize, items: f64) {
        self.classes[class].evicted_items += items;
        self.has_run_out = true;
    }

    /// Whether any class has evicted in the running second.
    pub(super) fn is_contended(&self) -> bool {
        self.classes.iter().any(|class| class.evicted_items > 0.0)
    }

    /// The page mover's turn. `usage` is by class.
    pub(super) fn pass_second(&mut self, usage: &[Usage]) {
        let window = self.tuning.automove_window as usize;
        let evicted: f64 = self.classes.iter().map(|class| class.evicted_items).sum();
        for (class, usage) in self.classes.iter_mut().zip(usage) {
            let evicted_items = std::mem::take(&mut class.evicted_items);
            if class.pages > 0 {
                class.window.drain(..(class.window.len() + 1).saturating_sub(window));
                class.window.push_back(Second {
                    age_seconds: usage.age_seconds,
                    evicted_share: (evicted_items / evicted.max(f64::MIN_POSITIVE)) as f32,
                    has_grown: std::mem::take(&mut class.has_grown),
                });
            }
        }
        if self.tuning.automove != Automove::Never && self.has_run_out {
            self.take_back_free_pages(usage);
            self.move_page_by_age();
        }
    }

    fn take_back_free_pages(&mut self, usage: &[Usage]) {
        for (class, usage) in self.classes.iter_mut().zip(usage) {
            if class.window.iter().all(|second| second.evicted_share == 0.0 && !second.has_grown) {
                let kept = usage.held_bytes as f64 / class.bytes_per_page + FREE_PAGES_KEPT;
                let freed = class.pages.saturating_sub(kept as u64);
                class.pages -= freed;
                // What is handed back is free again, even if first pages have gone past the limit.
                self.given = if freed > 0 {
                    self.given.min(self.limit).saturating_sub(freed)
                } else {
                    self.given
                };
            }
        }
    }

    /// extstore has another mover, which never takes from the classes that stay in RAM.
    fn move_page_by_age(&mut self) -> Option<()> {
        let window = u64::from(self.tuning.automove_window);
        let has_flash = self.classes.iter().any(|class| class.is_movable);
        let ages = self.classes.iter().enumerate().map(|(number, class)| {
            let total: u64 = class.window.iter().map(|past| u64::from(past.age_seconds)).sum();
            (total / window, number, class)
        });
        let ages = ages.filter(|(.., class)| class.is_movable || !has_flash);
        let givers = ages.clone().filter(|(.., class)| class.pages > PAGES_NEVER_MOVED);
        let (oldest_age, giver, _) = givers.rev().max_by_key(|&(age, ..)| age)?;
        let takers = ages.filter(|(.., class)| {
            let shares = class.window.iter().map(|past| f64::from(past.evicted_share));
            shares.clone().filter(|&share| share > 0.0).count() as u64 > window / 2
                || shares.sum::<f64>() / window as f64 > EVICTING_SHARE
        });
        let (youngest_age, taker, class) = takers.min_by_key(|&(age, ..)| age)?;
        let is_evicting = class.window.back()?.evicted_share > 0.0;
        if is_evicting && (youngest_age as f64) < oldest_age as f64 * self.tuning.automove_ratio {
            self.classes[giver].pages -= 1;
            self.classes[taker].pages += 1;
        }
        Some(())
    }

    pub(super) fn has_free(&self) -> bool {
        self.given < self.limit
    }
}
