//! How the memory is shared between bands.
//!
//! As in memcached, a band has a claim on the memory that it got first, a flood of another size
//! cannot take that, and claims drift slowly from old items to young ones. Beyond memcached, a band
//! lends what it does not use to one whose items are wanted, until its own are.

use crate::cache::item::{Band, GRANT_BYTES};

/// Bands that are neither read nor written can hold this share of the memory even against one that is starved.
const SLEEPERS_SHARE: f32 = 0.36;
/// Denser storage leaves room for more claims than memcached has, which makes them a safe bound.
const CLAIMABLE_SHARE: f64 = 1.06;
/// One band's items count as older than another's from this factor on.
const OLDER: f32 = 1.25;
/// A claim that goes unused for between one and two of these is given up.
const PATIENCE_SECONDS: u32 = 10;

/// One band, as of now. Sizes are nominal.
#[derive(Clone, Copy, Default)]
pub(super) struct Demand {
    pub(super) held: u64,
    /// The part of that whose next read is on its way, going by the reads so far.
    pub(super) in_use: u64,
    /// Since the last review.
    pub(super) arrived: u64,
    /// The mean age of its items, in turnovers of the whole memory.
    pub(super) age: f32,
    /// That of its newest item.
    pub(super) least_age: f32,
    pub(super) hits_per_byte: f32,
    pub(super) is_read: bool,
    pub(super) is_wanted: bool,
    /// Whether memory that the cache has would end most of its misses.
    pub(super) is_starved: bool,
    /// Whether it has had to evict during the stay of its items.
    pub(super) has_overflowed: bool,
}

impl Demand {
    /// Never quite 0, so that it can scale a rank.
    pub(super) fn idle_share(&self) -> f32 {
        (1.0 - self.in_use as f32 / self.held.max(1) as f32).max(0.05)
    }

    fn is_weaker_than(&self, other: &Self) -> bool {
        self.age > OLDER * other.age && 2.0 * self.hits_per_byte < other.hits_per_byte
    }

    /// What is left of `bytes` after a safe margin over what is in use.
    fn idle_of(&self, bytes: u64) -> u64 {
        bytes.saturating_sub(self.in_use / 4 * 5)
    }
}

#[derive(Clone, Copy, Default)]
struct Claim {
    bytes: u64,
    lent: u64,
    /// The most that the band has held in the running span of [`PATIENCE_SECONDS`].
    peak: u64,
}

pub(super) struct Claims {
    memory_bytes: u64,
    claims: [Claim; Band::COUNT],
    seconds: u32,
}

impl Claims {
    pub(super) fn new(memory_bytes: u64) -> Self {
        Self { memory_bytes, claims: [Claim::default(); _], seconds: 0 }
    }

    /// What no other band can take at present.
    pub(super) fn of(&self, band: Band) -> u64 {
        self.firm(band.index())
    }

    /// What any band may claim, even in a full cache.
    pub(super) fn least(&self) -> u64 {
        (GRANT_BYTES as u64).min(self.memory_bytes / 16)
    }

    pub(super) fn resize(&mut self, memory_bytes: u64) {
        let factor = (memory_bytes as f64 / self.memory_bytes as f64).min(1.0);
        for claim in &mut self.claims {
            (claim.bytes, claim.lent) = ((claim.bytes as f64 * factor) as u64, 0);
        }
        self.memory_bytes = memory_bytes;
    }

    pub(super) fn review(&mut self, demands: &[Demand; Band::COUNT], is_full: bool) {
        let least = self.least();
        for (claim, demand) in self.claims.iter_mut().zip(demands) {
            claim.peak = claim.peak.max(demand.held);
            if demand.is_wanted {
                claim.lent = claim.lent.saturating_sub(2 * demand.arrived);
            }
            if demand.arrived > 0 {
                claim.bytes = claim.bytes.max(least);
            }
        }
        self.grant(demands);
        for borrower in (0..Band::COUNT).filter(|&band| is_full && demands[band].is_wanted) {
            self.borrow(borrower, demands);
        }
    }

    /// `is_evicting` is about the second that has passed.
    pub(super) fn pass_second(&mut self, demands: &[Demand; Band::COUNT], is_evicting: bool) {
        self.seconds += 1;
        if self.seconds.is_multiple_of(PATIENCE_SECONDS) {
            for (band, demand) in demands.iter().enumerate() {
                let peak = std::mem::replace(&mut self.claims[band].peak, demand.held);
                self.give_up(
                    band,
                    self.claims[band].bytes.saturating_sub(peak.next_multiple_of(self.least())),
                );
            }
        }
        if is_evicting && self.seconds > PATIENCE_SECONDS {
            self.drift(demands);
        }
    }

    /// Shares out what no band has claimed yet, in memcached's units.
    fn grant(&mut self, demands: &[Demand; Band::COUNT]) {
        let claimable = (self.memory_bytes as f64 * CLAIMABLE_SHARE) as u64;
        let unclaimed = claimable.saturating_sub(self.claims.iter().map(|claim| claim.bytes).sum());
        let lacks: [u64; Band::COUNT] = std::array::from_fn(|band| {
            demands[band]
                .held
                .next_multiple_of(self.least())
                .saturating_sub(self.claims[band].bytes)
        });
        let share = (unclaimed as f64 / lacks.iter().sum::<u64>().max(1) as f64).min(1.0);
        for (claim, lack) in self.claims.iter_mut().zip(lacks) {
            claim.bytes += (lack as f64 * share) as u64;
        }
    }

    /// At memcached's own pace, so that no band gets its memory later than it would there.
    fn drift(&mut self, demands: &[Demand; Band::COUNT]) {
        let by_age = |one: &usize, other: &usize| demands[*one].age.total_cmp(&demands[*other].age);
        let is_short = |&band: &usize| {
            demands[band].has_overflowed || demands[band].held > self.claims[band].bytes
        };
        let Some(to) = (0..Band::COUNT).filter(is_short).min_by(by_age) else { return };
        let can_give = |&band: &usize| {
            let (demand, bytes) = (&demands[band], self.claims[band].bytes);
            bytes > 2 * self.least()
                && demand.age > OLDER * demands[to].age
                && (demand.idle_of(bytes) > 0 || demand.is_weaker_than(&demands[to]))
        };
        if let Some(from) = (0..Band::COUNT).filter(can_give).max_by(by_age) {
            self.give_up(from, self.least());
            self.claims[to].bytes += self.least();
        }
    }

    /// Frees what the band is about to need, from one of less use that is no longer written to.
    fn borrow(&mut self, borrower: usize, demands: &[Demand; Band::COUNT]) {
        let own = &demands[borrower];
        let need = 2 * own.arrived;
        let weaker = (0..Band::COUNT).filter(|&band| demands[band].is_weaker_than(own));
        let unclaimed: u64 =
            weaker.clone().map(|band| demands[band].held.saturating_sub(self.firm(band))).sum();
        // The claims add up to more than the memory, so a band can overflow within its own.
        let has_room = !own.has_overflowed && own.held + need <= self.firm(borrower);
        if has_room || unclaimed >= need {
            return;
        }
        let protected = |band: usize| self.firm(band).min(demands[band].held);
        let idle = |band: usize| demands[band].idle_of(protected(band));
        let above =
            |band: usize, grants: u64| protected(band).saturating_sub(grants * self.least());
        // Unless a band has been dropping items and is read no more, it may be all locks and logins.
        let is_stale = |band: usize| demands[band].has_overflowed && !demands[band].is_read;
        let asleep =
            |band: usize| idle(band).min(if is_stale(band) { 2 * self.least() } else { u64::MAX });
        let allowed = (SLEEPERS_SHARE * self.memory_bytes as f32) as u64;
        let excess = weaker.clone().map(asleep).sum::<u64>().saturating_sub(allowed);
        let dormant = weaker.filter(|&band| demands[band].least_age > own.age);
        let stale = dormant
            .clone()
            .map(|band| ((idle(band) - asleep(band)).min(above(band, 1)), band))
            .max();
        // memcached never takes a class's last two pages.
        let sleeper = dormant
            .map(|band| (asleep(band).min(above(band, 2)), band))
            .max()
            .filter(|_| own.is_starved);
        let sleeper = sleeper.map(|(bytes, band)| (bytes.min(excess), band));
        if let Some((bytes, lender)) =
            [stale, sleeper].into_iter().flatten().find(|&(bytes, _)| bytes > 0)
        {
            let lent = self.firm(lender) - protected(lender) + bytes.min(need);
            self.claims[lender].lent += lent;
        }
    }

    /// A band that nothing has been written to yet has the least claim waiting for it.
    fn firm(&self, band: usize) -> u64 {
        let claim = self.claims[band];
        claim.bytes.saturating_sub(claim.lent).max(self.least())
    }

    /// The lent part goes first.
    fn give_up(&mut self, band: usize, bytes: u64) {
        let claim = &mut self.claims[band];
        (claim.bytes, claim.lent) = (claim.bytes - bytes, claim.lent.saturating_sub(bytes));
    }
}
