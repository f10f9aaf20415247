//! One test for each rule of the policy, on items that are only headers.

use std::sync::Arc;

use super::classes::Classes;
use super::pages::{PageClaims, Usage};
use super::tuning::PAGE_BYTES;
use super::*;
use crate::cache::item::{Marks, Queue, Stamp, Weight};
use crate::cache::time::Time;

const MIB: usize = 1 << 20;
/// Ten items of this payload fill one of memcached's pages.
const TENTH: usize = 100_000;

/// A cache whose memory never runs out. Keys take turns among the shards.
struct Rig {
    policy: Arc<Policy>,
    shards: Vec<Queues>,
    items: BareItems,
    stored: usize,
    now: Time,
}

impl Rig {
    fn new(memory_mib: usize, shards: usize, guarantee: Guarantee) -> Self {
        let policy = Arc::new(Policy::new(&guarantee, shards, 0));
        policy.resize(memory_mib * MIB, 1.0);
        policy.set_trust(1.0);
        let shards = (0..shards).map(|shard| Queues::new(&policy, shard)).collect();
        Self { policy, shards, items: BareItems::new(5000), stored: 0, now: Time::default() }
    }

    /// One page, and so ten items of [`TENTH`].
    fn of_ten() -> Self {
        Self::new(1, 1, Guarantee::default())
    }

    fn tuned(self, change: impl FnOnce(&mut LruTuning)) -> Self {
        self.policy.tune(change);
        self
    }

    fn with<R>(&mut self, act: impl FnOnce(&Policy, &mut dyn FnMut(&Pull) -> Pulled) -> R) -> R {
        let Self { policy, shards, items, now, .. } = self;
        act(policy, &mut |pull| shards[pull.shard].pull(items, pull, *now, |_, _| Queue::Spare))
    }

    /// Stores new keys, which are numbered from 0.
    fn store_weighted(&mut self, count: usize, payload_bytes: usize, weight: Weight) {
        for _ in 0..count {
            let (key, marks) = (self.stored, Marks::default().accessed(self.now));
            self.stored += 1;
            self.items.put(key, payload_bytes as u32, weight, marks, Stamp::default());
            let shard = key % self.shards.len();
            self.shards[shard].add(&mut self.items, BareItems::slot_of(key));
            self.with(|policy, mut run| policy.enforce_limits(shard, &mut run));
        }
    }

    fn store(&mut self, count: usize, payload_bytes: usize) {
        self.store_weighted(count, payload_bytes, Weight::UNKNOWN);
    }

    fn read(&mut self, keys: impl IntoIterator<Item = usize>, times: usize) {
        for key in keys {
            let item = self.items.header(BareItems::slot_of(key));
            (0..times).for_each(|_| self.shards[key % self.shards.len()].note_read(item, self.now));
        }
    }

    fn pass_seconds(&mut self, seconds: u32) {
        self.now = Time::from_second(self.now.second() + seconds);
        let now = self.now;
        self.with(|policy, mut run| policy.pass_second(now, &mut run));
    }

    fn queue_of(&self, key: usize) -> Queue {
        self.items.header(BareItems::slot_of(key)).marks().queue()
    }

    fn keys_in(&self, queue: Queue) -> Vec<usize> {
        self.shards.iter().for_each(|shard| drop(shard.audit(&self.items)));
        (0..self.stored).filter(|&key| self.queue_of(key) == queue).collect()
    }

    /// Evicts the next item of spare memory.
    fn evict(&mut self) -> Option<usize> {
        loop {
            let shard = &mut self.shards[self.policy.shard_with_spare(0)?];
            if let Victim::Evict(at) = shard.next_spare(&mut self.items, false) {
                shard.remove(&mut self.items, at);
                return Some(BareItems::key_of(at));
            }
        }
    }

    fn revoke_guarantee(&mut self, from: VictimClass, is_forced: bool) -> Option<bool> {
        let (order, now) = (Revocation { from, bytes: 1, home: 0, is_forced }, self.now);
        self.with(|policy, mut run| policy.revoke_guarantee(order, now, &mut run))
    }
}

mod classes {
    use super::*;

    fn sizes(guarantee: Guarantee) -> Vec<u64> {
        let classes = Classes::new(&guarantee);
        (0..classes.count()).map(|class| classes.slot_bytes(class)).collect()
    }

    /// The numbers are those that `memcached -vv` prints.
    #[test]
    fn they_are_memcacheds() {
        let usual = sizes(Guarantee::default());
        assert_eq!([usual[0], usual[11], usual[37], usual[38]], [96, 1184, 394_840, 524_288]);
        assert_eq!(usual.len(), 39);
    }

    #[test]
    fn they_follow_the_growth_factor_and_the_least_size_and_are_at_most_63() {
        let fine =
            sizes(Guarantee { growth_factor: 1.05, min_chunk_bytes: 64, ..Guarantee::default() });
        assert_eq!((&fine[..3], fine.len(), fine[62]), (&[112, 120, 128][..], 63, 524_288));
    }

    #[test]
    fn chosen_sizes_replace_the_growth_factor() {
        let guarantee =
            Guarantee { slab_sizes: vec![100, 200], max_chunk_bytes: 1024, ..Guarantee::default() };
        assert_eq!(sizes(guarantee), [104, 200, 1024]);
    }

    #[test]
    fn an_item_takes_59_bytes_beyond_its_payload_or_51_without_cas() {
        for (cas, largest) in [(true, 37), (false, 45)] {
            let classes = Classes::new(&Guarantee { cas, ..Guarantee::default() });
            assert_eq!([largest, largest + 1].map(|bytes| classes.slot_for(bytes).class), [0, 1]);
        }
    }

    #[test]
    fn an_item_beyond_the_largest_slot_takes_whole_slots_and_one_for_the_rest() {
        let slot = Classes::new(&Guarantee::default()).slot_for(MIB + 1000);
        assert_eq!((slot.class, slot.bytes), (38, PAGE_BYTES + 1184));
    }
}

mod lru {
    use super::*;

    #[test]
    fn the_newest_fifth_is_hot_and_the_oldest_lose_their_guarantee() {
        let mut rig = Rig::of_ten();
        rig.store(13, TENTH);
        assert_eq!(rig.keys_in(Queue::Hot), [11, 12]);
        assert_eq!(rig.keys_in(Queue::Spare), [0, 1, 2]);
    }

    #[test]
    fn one_read_earns_nothing_and_two_earn_the_warm_queue() {
        for hot_or_cold in [[8, 9], [2, 3]] {
            let mut rig = Rig::of_ten();
            rig.store(10, TENTH);
            rig.read([hot_or_cold[0]], 1);
            rig.read([hot_or_cold[1]], 2);
            rig.store(30, TENTH);
            assert_eq!(hot_or_cold.map(|key| rig.queue_of(key)), [Queue::Spare, Queue::Warm]);
        }
    }

    #[test]
    fn the_warm_queue_holds_two_fifths_and_keeps_those_that_are_read_again() {
        let mut rig = Rig::of_ten();
        rig.store(10, TENTH);
        rig.read(0..4, 2);
        rig.store(10, TENTH);
        rig.read([0], 1);
        rig.read([19], 2);
        rig.store(2, TENTH);
        assert_eq!((rig.keys_in(Queue::Warm), rig.queue_of(1)), (vec![0, 2, 3, 19], Queue::Cold));
    }

    #[test]
    fn a_promoted_item_counts_as_warm_before_it_has_moved() {
        let mut rig = Rig::new(10, 1, Guarantee::default());
        rig.store(100, TENTH);
        rig.read(0..40, 2);
        rig.store(100, TENTH);
        rig.read([170], 2);
        rig.store(1, TENTH);
        assert_eq!(
            [0, 1, 170].map(|key| rig.queue_of(key)),
            [Queue::Cold, Queue::Warm, Queue::Promoted]
        );
    }

    #[test]
    fn many_promoted_items_move_before_their_turn() {
        let mut rig = Rig::new(10, 1, Guarantee::default());
        rig.store(100, TENTH);
        rig.read(40..70, 2);
        rig.store(1, TENTH);
        assert!(rig.keys_in(Queue::Warm).len() >= 20);
    }

    #[test]
    fn a_warm_item_becomes_cold_once_it_is_twice_as_old_as_the_coldest() {
        let mut rig = Rig::of_ten();
        rig.store(10, TENTH);
        rig.read([0], 2);
        for expected in [Queue::Warm, Queue::Warm, Queue::Cold] {
            rig.store(20, TENTH);
            rig.pass_seconds(10);
            assert_eq!(rig.queue_of(0), expected);
        }
    }

    #[test]
    fn a_hot_item_becomes_cold_once_it_is_a_fifth_as_old_as_the_coldest() {
        for (seconds, hot) in [(20, 2), (30, 0)] {
            let mut rig = Rig::of_ten();
            rig.store(9, TENTH);
            rig.pass_seconds(100);
            rig.store(2, TENTH);
            rig.pass_seconds(seconds);
            assert_eq!(rig.keys_in(Queue::Hot).len(), hot);
        }
    }

    #[test]
    fn the_shares_follow_the_tuning() {
        let mut rig = Rig::of_ten().tuned(|lru| (lru.hot_percent, lru.warm_percent) = (50, 10));
        rig.store(10, TENTH);
        rig.read(0..4, 2);
        rig.store(10, TENTH);
        assert_eq!([Queue::Hot, Queue::Warm].map(|queue| rig.keys_in(queue).len()), [5, 1]);
    }

    #[test]
    fn in_a_flat_lru_only_a_read_after_a_minute_moves_an_item() {
        let mut rig = Rig::of_ten().tuned(|lru| lru.is_segmented = false);
        rig.store(10, TENTH);
        rig.pass_seconds(30);
        rig.read([0], 3);
        rig.pass_seconds(40);
        rig.read([1], 1);
        rig.store(2, TENTH);
        assert_eq!(rig.keys_in(Queue::Spare), [0, 2]);
    }

    #[test]
    fn in_a_flat_lru_a_late_write_is_not_taken_for_a_read() {
        let mut rig = Rig::of_ten().tuned(|lru| lru.is_segmented = false);
        rig.store(1, TENTH);
        rig.pass_seconds(100);
        rig.store(14, TENTH);
        assert_eq!(rig.keys_in(Queue::Spare), [0, 1, 2, 3, 4]);
    }

    #[test]
    fn an_increment_does_not_keep_a_guaranteed_item_longer() {
        let mut rig = Rig::of_ten();
        rig.store(10, TENTH);
        (0..3)
            .for_each(|_| rig.shards[0].note_use(rig.items.header(BareItems::slot_of(0)), rig.now));
        rig.store(1, TENTH);
        assert_eq!(rig.keys_in(Queue::Spare), [0]);
    }

    #[test]
    fn shards_give_up_their_items_in_one_order() {
        let mut rig = Rig::new(1, 7, Guarantee::default());
        rig.store(35, TENTH);
        assert_eq!(rig.keys_in(Queue::Spare), Vec::from_iter(0..25));
    }

    #[test]
    fn the_newest_item_keeps_its_place_however_large() {
        let mut rig = Rig::of_ten();
        rig.store(2, 5 * MIB);
        assert_eq!(rig.keys_in(Queue::Spare), [0]);
    }

    #[test]
    fn a_write_moves_a_bounded_number_of_items_whatever_has_been_read() {
        let mut rig = Rig::of_ten();
        rig.store(4000, 150);
        rig.read(0..4000, 3);
        rig.store(400, 150);
        rig.policy.resize(MIB, 0.1);
        let mut moved = 0;
        rig.with(|policy, run| {
            policy.enforce_limits(0, &mut |pull| {
                Some(run(pull)).inspect(|pulled| moved += pulled.moved).unwrap()
            });
        });
        assert!(moved <= 1024 && rig.policy.has_limits_to_enforce(), "{moved}");
    }

    #[test]
    fn the_guarantee_is_a_share_of_the_memory() {
        for (percent, spare) in [(100, 0), (30, 70), (0, 99)] {
            let mut rig = Rig::new(10, 1, Guarantee { percent, ..Guarantee::default() });
            rig.store(100, TENTH);
            assert_eq!(rig.keys_in(Queue::Spare).len(), spare);
        }
    }
}

mod pages {
    use super::*;

    /// Class 0 has ten pages, all there are, and class 30 one beyond the limit.
    fn taken(guarantee: Guarantee) -> (PageClaims, Classes) {
        let classes = Classes::new(&guarantee);
        let mut pages = PageClaims::new(&classes, guarantee.lru);
        pages.resize(&classes, 10 * PAGE_BYTES, 1.0);
        pages.ask(0, 10 * classes.bytes_per_page(0));
        pages.ask(30, 1);
        (pages, classes)
    }

    fn counts((pages, classes): &(PageClaims, Classes)) -> [u64; 2] {
        [0, 30].map(|class| pages.capacity_bytes(class) / classes.bytes_per_page(class))
    }

    /// Class 30 evicts, and class 0 has `held_pages` of items.
    fn contend(pages: &mut PageClaims, seconds: u32, ages: [u32; 2], held_pages: u64) {
        let mut usage = [Usage::default(); 39];
        usage[0] = Usage { held_bytes: held_pages * PAGE_BYTES, age_seconds: ages[0] };
        usage[30] = Usage { held_bytes: 10 * PAGE_BYTES, age_seconds: ages[1] };
        for _ in 0..seconds {
            pages.note_evictions(30, 1.0);
            pages.pass_second(&usage);
        }
    }

    fn tuned(automove: Automove) -> Guarantee {
        Guarantee { lru: LruTuning { automove, ..LruTuning::default() }, ..Guarantee::default() }
    }

    #[test]
    fn they_go_to_the_class_that_asks_first_and_every_class_gets_one() {
        let mut state = taken(Guarantee::default());
        state.0.ask(0, u64::MAX);
        state.0.ask(30, u64::MAX);
        assert_eq!(counts(&state), [10, 1]);
    }

    #[test]
    fn one_a_second_moves_to_a_young_class_from_its_third_second_of_evictions_but_two_stay() {
        let mut state = taken(Guarantee::default());
        for (seconds, expected) in [(2, [10, 1]), (3, [7, 4]), (20, [2, 9])] {
            contend(&mut state.0, seconds, [100, 1], 10);
            assert_eq!(counts(&state), expected);
        }
    }

    #[test]
    fn none_moves_between_classes_of_like_age() {
        let mut state = taken(Guarantee::default());
        contend(&mut state.0, 30, [100, 81], 10);
        assert_eq!(counts(&state), [10, 1]);
    }

    #[test]
    fn an_idle_class_gives_back_all_but_two_of_its_free_pages() {
        let mut state = taken(Guarantee::default());
        contend(&mut state.0, 11, [0, 0], 3);
        state.0.ask(30, u64::MAX);
        assert_eq!(counts(&state), [5, 6]);
    }

    #[test]
    fn none_moves_without_automove() {
        let mut state = taken(tuned(Automove::Never));
        contend(&mut state.0, 30, [100, 1], 3);
        assert_eq!(counts(&state), [10, 1]);
    }

    #[test]
    fn at_the_highest_level_they_move_whenever_a_class_would_evict() {
        let mut state = taken(tuned(Automove::OnEviction));
        state.0.ask(30, u64::MAX);
        assert_eq!(counts(&state), [1, 10]);
    }

    #[test]
    fn with_flash_small_items_take_pages_from_large_ones_and_never_lose_any() {
        let classes =
            Classes::new(&Guarantee { flash_item_bytes: Some(512), ..Guarantee::default() });
        let mut state = (PageClaims::new(&classes, LruTuning::default()), classes);
        state.0.resize(&state.1, 10 * PAGE_BYTES, 1.0);
        state.0.ask(30, u64::MAX);
        state.0.ask(0, u64::MAX);
        contend(&mut state.0, 30, [100, 1], 9);
        assert_eq!(counts(&state), [9, 2]);
    }

    #[test]
    fn a_lower_limit_shrinks_all_classes_alike() {
        let mut state = taken(Guarantee::default());
        state.0.resize(&state.1, 5 * PAGE_BYTES, 1.0);
        assert_eq!(counts(&state), [5, 1]);
    }
}

mod spare {
    use super::*;

    /// Only the newest item of each class is guaranteed.
    fn rig() -> Rig {
        Rig::new(1, 2, Guarantee { percent: 0, ..Guarantee::default() })
    }

    /// How many cheap, unread items of 1,000 bytes are evicted before key 0.
    fn stay_of_first(mut rig: Rig) -> usize {
        rig.store(21, 1000);
        (0..4000).position(|_| (rig.store(1, 1000), rig.evict()).1 == Some(0)).unwrap()
    }

    fn stay(payload_bytes: usize, micros: u64, reads: usize) -> usize {
        let mut rig = rig();
        rig.store_weighted(1, payload_bytes, Weight::from_micros(micros));
        rig.read([0], reads);
        rig.store(1, payload_bytes);
        stay_of_first(rig)
    }

    #[test]
    fn a_stay_is_in_proportion_to_the_load_time() {
        assert!((6..=10).contains(&(stay(1000, 64_000, 0) / stay(1000, 8000, 0))));
    }

    #[test]
    fn a_stay_is_in_inverse_proportion_to_the_size() {
        assert!((6..=10).contains(&(stay(1000, 64_000, 0) / stay(8300, 64_000, 0))));
    }

    #[test]
    fn a_miss_and_each_read_lengthen_the_stay() {
        let stays = [stay(1000, 0, 0), stay(1000, 500, 0), stay(1000, 500, 1), stay(1000, 500, 3)];
        assert!(stays.is_sorted_by(|shorter, longer| shorter < longer), "{stays:?}");
    }

    #[test]
    fn load_times_count_only_as_far_as_they_are_trusted() {
        let mut rig = rig();
        rig.policy.set_trust(0.0);
        rig.store_weighted(1, 1000, Weight::from_micros(64_000));
        assert!(stay_of_first(rig) < 2 * stay(1000, 500, 0));
    }

    #[test]
    fn a_read_there_renews_the_stay_and_not_the_guarantee() {
        let mut rig = rig();
        rig.store(5, 1000);
        rig.read([0], 1);
        let order: Vec<_> = std::iter::from_fn(|| rig.evict()).collect();
        assert_eq!((order.len(), order[3], rig.queue_of(0)), (4, 0, Queue::Spare));
    }
}

mod shortfall {
    use super::*;

    #[test]
    fn the_fullest_class_that_is_written_to_pays_with_its_coldest_item() {
        let mut rig = Rig::new(3, 1, Guarantee::default());
        rig.store(10, TENTH);
        rig.store(80, 10_000);
        rig.store(10, 1000);
        assert_eq!(rig.revoke_guarantee(VictimClass::Fullest, false), Some(true));
        assert_eq!(rig.keys_in(Queue::Spare), [10]);
    }

    #[test]
    fn first_pages_go_last() {
        let mut rig = Rig::new(3, 1, Guarantee::default());
        rig.store(11, TENTH);
        rig.store(90, 10_000);
        for expected in [vec![0], vec![0, 11]] {
            rig.revoke_guarantee(VictimClass::Fullest, false);
            assert_eq!(rig.keys_in(Queue::Spare), expected);
        }
    }

    #[test]
    fn an_active_item_is_passed_over_unless_the_write_cannot_wait() {
        for (is_forced, lost) in [(false, 1), (true, 0)] {
            let mut rig = Rig::of_ten();
            rig.store(10, TENTH);
            rig.read([0], 2);
            while rig.revoke_guarantee(VictimClass::Fullest, is_forced) == Some(false) {}
            assert_eq!(rig.keys_in(Queue::Spare), [lost]);
        }
    }

    #[test]
    fn under_a_limit_on_items_the_oldest_class_pays() {
        let mut rig = Rig::new(3, 1, Guarantee::default());
        rig.store(2, 1000);
        rig.pass_seconds(10);
        rig.store(10, TENTH);
        rig.pass_seconds(1);
        rig.store(5, 1000);
        for _ in 0..4 {
            while rig.revoke_guarantee(VictimClass::Oldest, false) == Some(false) {}
        }
        assert_eq!(rig.keys_in(Queue::Spare), [0, 1, 2, 3]);
    }

    #[test]
    fn an_empty_cache_has_nothing_to_give() {
        assert_eq!(Rig::of_ten().revoke_guarantee(VictimClass::Fullest, true), None);
    }
}
