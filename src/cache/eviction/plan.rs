//! What the policy has settled on, and its review from the gauges and the evidence.

use std::sync::atomic::Ordering::Relaxed;

use super::claims::{Claims, Demand};
use super::evidence::{Evidence, Witness, fade, late_age};
use super::gauges::Gauges;
use super::history::Regret;
use super::payoff::doubled;
use super::split::{Split, TICKS_PER_TURNOVER};
use crate::cache::item::{Band, Queue};

/// Evidence loses half its say in this long. What tells of idle bands lasts a whole turnover.
const HALF_LIFE_TURNOVERS: f32 = 0.25;

/// What room is being made for.
#[derive(Clone, Copy)]
pub enum Purpose {
    Store {
        size_bytes: usize,
    },
    Reserve,
    /// `--max-items`, under which claims on memory mean nothing.
    FewerItems,
}

impl Purpose {
    /// The size of the item that is about to join this band.
    pub(super) fn arriving_in(self, band: Band) -> Option<usize> {
        match self {
            Self::Store { size_bytes } if Band::holding(size_bytes) == band => Some(size_bytes),
            _ => None,
        }
    }
}

/// Claims can add up to more than there is, so there is an order beyond them too.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Exposure {
    /// A lone value, which may well be larger than its band's claim.
    JustStored,
    /// Within the least claim.
    Small,
    /// It has lost nothing so far.
    Whole,
    Overflowing,
    OverClaim,
}

#[derive(Clone, Copy, Default)]
pub(super) struct BandPlan {
    pub(super) split: Split,
    /// By queue: from which age on a read is late.
    pub(super) late_ages: [u32; 3],
    /// Among the bands that exceed their claims, the highest gives way.
    expendability: f32,
    /// The gauges' counts at the last review.
    arrived: [u64; 2],
    evictions: u64,
    clock: u64,
    /// Faded like the evidence.
    recent_bytes: [f32; 2],
    /// The ticks that have passed, times the items that were there.
    item_ticks: f32,
    /// The band's clock when it last had to evict of its own accord.
    overflowed_at: Option<u64>,
}

pub(super) struct Plan {
    pub(super) memory_bytes: u64,
    pub(super) bands: [BandPlan; Band::COUNT],
    pub(super) claims: Claims,
    demands: [Demand; Band::COUNT],
    pub(super) evidence: Evidence,
    arrived: u64,
    has_evicted_this_second: bool,
}

impl Plan {
    pub(super) fn new(memory_bytes: u64) -> Self {
        Self {
            memory_bytes,
            bands: [BandPlan::default(); _],
            claims: Claims::new(memory_bytes),
            demands: [Demand::default(); _],
            evidence: Evidence::new(),
            arrived: 0,
            has_evicted_this_second: false,
        }
    }

    /// The highest gives way. `None` if the band has no items.
    pub(super) fn rank(
        &self,
        gauges: &Gauges,
        band: Band,
        purpose: Purpose,
    ) -> Option<(Exposure, f32)> {
        let gauge = gauges.band(band);
        let mut items = Some(gauge.items.load(Relaxed)).filter(|&items| items > 0)?;
        let mut bytes = gauge.total_bytes();
        if let Some(size_bytes) = purpose.arriving_in(band) {
            (items, bytes) = (items + 1, bytes + size_bytes as u64);
        }
        let (held, claim) = (band.nominal_bytes(items, bytes), self.claims.of(band));
        let demand = &self.demands[band.index()];
        let fullness = held as f32 / claim.max(self.claims.least()) as f32;
        Some(match purpose {
            Purpose::FewerItems => (Exposure::OverClaim, demand.age),
            _ if items == 1 && gauges.since_arrival(band) < self.memory_bytes / 2 => {
                (Exposure::JustStored, 0.0)
            }
            _ if held > claim => (Exposure::OverClaim, self.bands[band.index()].expendability),
            _ if held <= self.claims.least() => (Exposure::Small, fullness),
            _ if demand.has_overflowed => (Exposure::Overflowing, fullness * demand.idle_share()),
            _ => (Exposure::Whole, fullness / demand.age.max(1e-6)),
        })
    }

    pub(super) fn review<'a>(
        &mut self,
        gauges: &Gauges,
        witnesses: &(impl Iterator<Item = &'a Witness> + Clone),
        regrets: &[[Regret; 3]; Band::COUNT],
        free_bytes: u64,
    ) {
        let arrived = gauges.arrived.load(Relaxed);
        let turnovers = (arrived - std::mem::replace(&mut self.arrived, arrived)) as f32
            / self.memory_bytes as f32;
        let kept = (doubled(-turnovers / HALF_LIFE_TURNOVERS), doubled(-turnovers));
        self.evidence.gather(witnesses, regrets, kept);
        let evictions = |plan: &Self| plan.bands.iter().map(|band| band.evictions).sum::<u64>();
        let evictions_before = evictions(self);
        let fullness = 1.0 - free_bytes.min(self.memory_bytes) as f32 / self.memory_bytes as f32;
        Band::all().for_each(|band| self.review_band(gauges, band, turnovers, kept, fullness));
        let has_evicted = evictions(self) > evictions_before;
        self.has_evicted_this_second |= has_evicted;
        self.claims.review(&self.demands, has_evicted || free_bytes <= self.memory_bytes / 64);
    }

    pub(super) fn pass_second(&mut self) {
        self.claims.pass_second(&self.demands, std::mem::take(&mut self.has_evicted_this_second));
    }

    fn review_band(
        &mut self,
        gauges: &Gauges,
        band: Band,
        turnovers: f32,
        (kept, kept_long): (f32, f32),
        fullness: f32,
    ) {
        let (gauge, own) = (gauges.band(band), &mut self.bands[band.index()]);
        let (items, bytes) = (gauge.items.load(Relaxed), gauge.total_bytes());
        let mut arrived = 0;
        for number in 0..Queue::NEW.len() {
            let total = gauge.arrived[number].load(Relaxed);
            let news = total - std::mem::replace(&mut own.arrived[number], total);
            own.recent_bytes[number] = fade(own.recent_bytes[number], kept) + news as f32;
            arrived += news;
        }
        let evictions = gauge.evictions.load(Relaxed);
        let has_evicted = std::mem::replace(&mut own.evictions, evictions) != evictions;
        if items == 0 || bytes == 0 {
            (own.overflowed_at, own.late_ages) = (None, [u32::MAX; _]);
            return self.demands[band.index()] = Demand::default();
        }
        // Items age even in a band that nothing is written to, or reads could not show their use.
        gauges.advance(band, (turnovers / 2.0 - arrived as f32 / bytes as f32).max(0.0));
        let clock = gauges.clock(band);
        let ticks = clock - std::mem::replace(&mut own.clock, clock);
        own.item_ticks = fade(own.item_ticks, kept_long) + ticks as f32 * items as f32;
        if has_evicted && arrived > 0 {
            own.overflowed_at = Some(clock);
        }

        let has_overflowed =
            own.overflowed_at.is_some_and(|tick| clock - tick < TICKS_PER_TURNOVER.into());
        let standings = gauges.standings(band);
        own.late_ages =
            Queue::ORDINARY.map(|queue| late_age(queue, &standings, !has_overflowed, fullness));
        let worths = Queue::ORDINARY.map(|queue| {
            let standing = standings[queue as usize];
            let recent_bytes = own.recent_bytes.get(queue as usize).unwrap_or(&own.recent_bytes[1]);
            self.evidence.worth(
                band,
                queue,
                standing.bytes,
                recent_bytes * items as f32 / bytes as f32,
            )
        });
        own.split.steer(&worths, arrived as f32 / bytes as f32);

        let held = band.nominal_bytes(items, bytes);
        let hits = worths
            .iter()
            .zip(standings)
            .map(|(worth, queue)| worth.hits_per_byte * queue.bytes as f32);
        let hits_per_byte = hits.sum::<f32>() / bytes as f32;
        let share_in_use = self.evidence.waited_ticks(band) / own.item_ticks.max(1.0);
        let recent_items = own.recent_bytes.iter().sum::<f32>() * items as f32 / bytes as f32;
        let renewed = (arrived as f32 / bytes as f32).min(1.0);
        let demand = &mut self.demands[band.index()];
        *demand = Demand {
            held,
            in_use: (held as f32 * share_in_use) as u64,
            arrived: (arrived as f64 * held as f64 / bytes as f64) as u64,
            age: (demand.age + turnovers) * (1.0 - renewed) + turnovers / 2.0 * renewed,
            least_age: gauges.since_arrival(band) as f32 / self.memory_bytes as f32,
            hits_per_byte,
            is_read: self.evidence.is_read(band),
            is_wanted: worths.iter().any(|worth| worth.is_wanted),
            is_starved: hits_per_byte * self.memory_bytes as f32 > 0.5 * recent_items,
            has_overflowed,
        };
    }

    /// What no band has a claim on goes to the young, the useful and the costly.
    pub(super) fn rank_surplus(&mut self, gauges: &Gauges, trust: f32) {
        let hits: f32 =
            self.demands.iter().map(|demand| demand.hits_per_byte * demand.held as f32).sum();
        let mean = hits.max(1.0) / self.memory_bytes as f32;
        for ((band, own), demand) in Band::all().zip(&mut self.bands).zip(&self.demands) {
            let cost = f32::from_bits(gauges.band(band).typical_cost.load(Relaxed));
            // A band with no hits is not taken to be worthless: they may be yet to come.
            let worth = demand.hits_per_byte / mean * doubled(cost * trust / 2.0) + 0.25;
            own.expendability = demand.age * demand.idle_share() / worth;
        }
    }

    pub(super) fn mean_split(&self) -> Split {
        let total: u64 = self.demands.iter().map(|demand| demand.held).sum();
        let largest = self.bands.iter().zip(&self.demands).max_by_key(|(_, demand)| demand.held);
        let mut mean = largest.map_or_else(Split::default, |(band, _)| band.split);
        if total > 0 {
            mean.shares = std::array::from_fn(|number| {
                let bands = self.bands.iter().zip(&self.demands);
                bands
                    .map(|(band, demand)| band.split.shares[number] * demand.held as f32)
                    .sum::<f32>()
                    / total as f32
            });
        }
        mean
    }
}
