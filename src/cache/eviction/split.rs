//! How one band's memory is split between its new items and its main queue.
//!
//! The split starts as memcached's and leaves it only on clear evidence.

use crate::cache::item::Queue;

/// A band's clock ticks this often while as much arrives as the band holds.
pub const TICKS_PER_TURNOVER: u32 = 128;

/// The least that memcached leaves to new items.
const USUAL_SHARE: f32 = 0.6;
/// What is left to new items that no one comes back for.
const SCAN_SHARE: f32 = 0.45;
/// What is left to loaded items where the main queue makes better use of the memory.
const LEAST_SHARE: f32 = 0.08;
/// Items that were read once may always fill this much, since it costs the others next to nothing.
const SPARE_SHARE: f32 = 0.03;
/// However small the main queue is, what lies unread this long leaves it.
const LONGEST_IDLE_TICKS: u32 = 8 * TICKS_PER_TURNOVER;

/// One queue, over all shards.
#[derive(Clone, Copy, Debug, Default)]
pub struct Standing {
    pub bytes: u64,
    /// Of the oldest item, in ticks. `None` if the queue is empty.
    pub age: Option<u32>,
}

/// What recent reads say of one queue.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Worth {
    /// The hits that one byte more or less would make.
    pub(super) hits_per_byte: f32,
    /// How many reads that rests on.
    pub(super) reads: f32,
    /// Whether enough of its items are read late for a longer stay to matter.
    pub(super) is_wanted: bool,
    /// Whether that is going on now, or has cost misses. One burst of late reads may be the last.
    pub(super) is_pressed: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Split {
    /// By [`Queue::NEW`]: the share of the band that it gets if all new items are of its kind.
    pub shares: [f32; 2],
    /// By [`Queue::ORDINARY`].
    is_wanted: [bool; 3],
}

impl Default for Split {
    fn default() -> Self {
        Self { shares: [USUAL_SHARE; 2], is_wanted: [false; 3] }
    }
}

impl Split {
    /// The queue to evict from, and the least age at which an item may go.
    pub fn choose(&self, queues: &[Standing; 3]) -> Option<(Queue, u32)> {
        let standing = |queue: Queue| queues[queue as usize];
        let new = Queue::NEW.into_iter().filter_map(|queue| Some((queue, standing(queue).age?)));
        let overdue = |&(queue, age): &(Queue, u32)| (age as f32 + 0.5) / self.share(queue);
        let new = new.max_by(|one, other| overdue(one).total_cmp(&overdue(other)));
        let new_age = new.map_or(0, |(_, age)| age);

        let filled = |queue: Queue| {
            let share = self.share(queue);
            let is_wanted = self.is_wanted[queue as usize];
            standing(queue).bytes as f32 / if is_wanted { share } else { share.min(SCAN_SHARE) }
        };
        let has_new_its_share =
            Queue::NEW.map(filled).iter().sum::<f32>() >= total_bytes(queues) && new.is_some();
        // An item that was read again never gets less time than a new one.
        let main_must_reach =
            if has_new_its_share { LONGEST_IDLE_TICKS.max(3 * new_age) } else { new_age };
        match standing(Queue::Main).age {
            // The main queue is in no exact order, so each lap takes a range of ages.
            Some(age) if age >= main_must_reach => {
                Some((Queue::Main, (age * 5 / 8).max(new_age - new_age / 8)))
            }
            _ => new.map(|(queue, age)| (queue, age.saturating_sub(1))),
        }
    }

    /// Whether one read is enough for an item of this queue to join the main one. Two always are.
    pub fn promotes_read_once(&self, queue: Queue, queues: &[Standing; 3]) -> bool {
        let main_share = queues[Queue::Main as usize].bytes as f32 / total_bytes(queues);
        let share = self.shares[queue as usize];
        // A main queue that has its share and is in use will not grow any further by this.
        let is_main_full = self.is_wanted[Queue::Main as usize] && main_share > 0.95 - USUAL_SHARE;
        share < USUAL_SHARE - 0.05
            || main_share < SPARE_SHARE
            || (is_main_full && share <= USUAL_SHARE)
    }

    /// Whether a key that is loaded again soon after its eviction starts in the main queue.
    pub fn promotes_returning(&self) -> bool {
        self.shares[Queue::Loaded as usize] <= USUAL_SHARE
    }

    /// No evidence cuts the stay of a written item: a lock that is lost once is lost for good.
    pub fn share(&self, queue: Queue) -> f32 {
        let share = self.shares[queue as usize];
        if queue == Queue::Written { share.max(USUAL_SHARE) } else { share }
    }

    /// `turnovers` is how much has arrived since the last call, as a multiple of the band.
    pub(super) fn steer(&mut self, worths: &[Worth; 3], turnovers: f32) {
        let main = worths[Queue::Main as usize];
        self.is_wanted = worths.map(|worth| worth.is_wanted);
        for (number, share) in self.shares.iter_mut().enumerate() {
            let new = worths[number];
            let outweighs = |one: Worth, other: Worth, factor: f32, reads: f32| {
                one.reads >= reads && one.hits_per_byte > factor * other.hits_per_byte
            };
            // The main queue looks about a third as good as it is: fewer than a quarter of its
            // items are late, and each that it loses has to prove itself again.
            let goal = if new.is_wanted && outweighs(new, main, 8.0, 2.0) {
                if new.is_pressed { 1.0 } else { share.max(USUAL_SHARE) }
            } else if outweighs(main, new, 0.3, 8.0) {
                LEAST_SHARE
            } else {
                USUAL_SHARE
            };
            // Giving new items more room is the safe way to be wrong, so it is the quick one.
            *share += (goal - *share).clamp(-turnovers, 4.0 * turnovers);
        }
    }
}

fn total_bytes(queues: &[Standing; 3]) -> f32 {
    queues.iter().map(|queue| queue.bytes).sum::<u64>() as f32
}
