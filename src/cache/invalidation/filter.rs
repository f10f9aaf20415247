//! A lock-free Bloom filter that tells which prefixes of a key may have a rule. It has two halves,
//! so that one can be cleared while the other takes new rules.
//!
//! A key is processed in words of eight bytes. If rules of several lengths end within one word, a
//! second filter narrows down the lengths to try. That filter is indexed by the *stem*: the key up
//! to and including the first byte of that word.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::cache::item::MAX_KEY_BYTES;

const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

pub(super) struct Filter {
    seed: u64,
    /// Bit `n` is set if some rule's prefix is `n + 1` bytes long.
    lengths: [[AtomicU64; 2]; MAX_KEY_BYTES.div_ceil(64)],
    /// The Bloom filter itself. A prefix sets three bits of one cell. The number of cells is a
    /// power of two.
    cells: Box<[[AtomicU32; 2]]>,
    /// The second filter, of the same size. A prefix sets the bit for its length at two positions
    /// in the cell of its stem.
    endings: Box<[[AtomicU32; 2]]>,
}

impl Filter {
    pub(super) fn new(memory_bytes: usize, seed: u64) -> Self {
        // A larger filter would not stay in the processor's cache.
        let cells = (memory_bytes >> 14).clamp(64, 16_384).next_power_of_two();
        let table = || (0..cells).map(|_| Default::default()).collect();
        Self { seed, lengths: Default::default(), cells: table(), endings: table() }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.cells) + size_of_val(&*self.endings)
    }

    /// Returns the prefix's hash.
    pub(super) fn insert(&self, half: usize, prefix: &[u8]) -> u64 {
        let (mut hasher, last) = (PrefixHasher::new(self.seed, prefix), prefix.len() - 1);
        let (cell, turns) = self.place_of_endings(hasher.hash_stem(last / 8 * 8));
        let [one, other] = turns.map(|turn| (1_u32 << (last % 8)).rotate_left(turn));
        cell[half].fetch_or(one | other, Relaxed);
        let hash = hasher.hash(prefix.len());
        let (cell, bits) = self.place(hash);
        cell[half].fetch_or(bits, Relaxed);
        let (lengths, length) = (&self.lengths[last / 64][half], 1 << (last % 64));
        // Every read loads this cache line, so write to it only if the bit is new.
        if lengths.load(Relaxed) & length == 0 {
            lengths.fetch_or(length, Relaxed);
        }
        hash
    }

    pub(super) fn clear(&self, half: usize) {
        self.lengths.iter().for_each(|lengths| lengths[half].store(0, Relaxed));
        self.cells.iter().chain(&self.endings).for_each(|cell| cell[half].store(0, Relaxed));
    }

    /// Calls `accepts` with each prefix of `key` that may have been inserted, and with its hash.
    /// Returns true as soon as `accepts` does.
    #[inline]
    pub(super) fn any(&self, key: &[u8], mut accepts: impl FnMut(&[u8], u64) -> bool) -> bool {
        let mut hasher = PrefixHasher::new(self.seed, key);
        for (nth, [one, other]) in self.lengths.iter().enumerate().take(key.len().div_ceil(64)) {
            let mut lengths = one.load(Relaxed) | other.load(Relaxed);
            while lengths != 0 {
                let offset = lengths.trailing_zeros() / 8 * 8;
                let (start, mut ends) = (64 * nth + offset as usize, (lengths >> offset) as u8);
                if start >= key.len() {
                    break;
                }
                lengths &= !(0xff << offset);
                if ends & (ends - 1) != 0 {
                    ends &= self.endings_of(hasher.hash_stem(start));
                }
                while ends != 0
                    && let Some(prefix) = key.get(..=start + ends.trailing_zeros() as usize)
                {
                    let hash = hasher.hash(prefix.len());
                    let (cell, bits) = self.place(hash);
                    if both_halves(cell) & bits == bits && accepts(prefix, hash) {
                        return true;
                    }
                    ends &= ends - 1;
                }
            }
        }
        false
    }

    /// A bit mask of the positions in the stem's word at which a prefix may end.
    #[inline]
    fn endings_of(&self, stem: u64) -> u8 {
        let (cell, [one, other]) = self.place_of_endings(stem);
        let bits = both_halves(cell);
        (bits.rotate_right(one) & bits.rotate_right(other)) as u8
    }

    /// The stem's cell, and the two bit positions in it at which the stem's eight-bit mask starts.
    #[inline]
    fn place_of_endings(&self, stem: u64) -> (&[AtomicU32; 2], [u32; 2]) {
        let cell = &self.endings[(stem >> 32) as usize & (self.endings.len() - 1)];
        (cell, [stem as u32 & 31, stem as u32 >> 5 & 31])
    }

    #[inline]
    fn place(&self, hash: u64) -> (&[AtomicU32; 2], u32) {
        let bits = 1 << (hash & 31) | 1 << (hash >> 5 & 31) | 1 << (hash >> 10 & 31);
        (&self.cells[(hash >> 32) as usize & (self.cells.len() - 1)], bits)
    }
}

#[inline]
fn both_halves([one, other]: &[AtomicU32; 2]) -> u32 {
    one.load(Relaxed) | other.load(Relaxed)
}

/// Hashes ever longer prefixes of one key, in one pass over it.
struct PrefixHasher<'a> {
    key: &'a [u8],
    /// The hash of the first `absorbed` bytes, which are whole words.
    state: u64,
    absorbed: usize,
}

impl<'a> PrefixHasher<'a> {
    #[inline]
    fn new(seed: u64, key: &'a [u8]) -> Self {
        Self { key, state: seed, absorbed: 0 }
    }

    #[inline]
    fn hash(&mut self, length: usize) -> u64 {
        self.absorb_words_before(length - 1);
        fold(fold(self.state ^ self.word_before(length)) ^ length as u64)
    }

    /// Hashes the whole words before `start`, and the byte at `start`.
    #[inline]
    fn hash_stem(&mut self, start: usize) -> u64 {
        self.absorb_words_before(start);
        fold(self.state ^ u64::from(self.key[start]))
    }

    #[inline]
    fn absorb_words_before(&mut self, end: usize) {
        while self.absorbed + 8 <= end {
            self.absorbed += 8;
            self.state = fold(self.state ^ self.word_before(self.absorbed));
        }
    }

    /// The eight bytes that end at `end`, or as many as there are.
    #[inline]
    fn word_before(&self, end: usize) -> u64 {
        match (self.key[..end].last_chunk(), self.key.first_chunk()) {
            (Some(&word), _) => u64::from_le_bytes(word),
            (None, Some(&word)) => u64::from_be_bytes(word) >> (64 - 8 * end),
            (None, None) => self.key[..end].iter().fold(0, |word, &byte| word << 8 | byte as u64),
        }
    }
}

#[inline]
fn fold(word: u64) -> u64 {
    let product = u128::from(word) * u128::from(MULTIPLIER);
    product as u64 ^ (product >> 64) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_of_any_length_is_found_in_a_key_of_any_length() {
        let mut key = [0; MAX_KEY_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut key);
        for length in 1..=MAX_KEY_BYTES {
            let filter = Filter::new(0, 1);
            let hash = filter.insert(length % 2, &key[..length]);
            for end in 0..=MAX_KEY_BYTES {
                let is_it = |prefix: &[u8], found| prefix.len() == length && found == hash;
                assert_eq!(filter.any(&key[..end], is_it), end >= length);
            }
            filter.clear(length % 2);
            assert!(!filter.any(&key, |_, _| true));
        }
    }

    #[test]
    fn among_many_lengths_each_prefix_is_found_and_few_other_keys_pass() {
        let (filter, mut random) = (Filter::new(64 << 20, 1), fastrand::Rng::with_seed(1));
        let mut keys = vec![[0; 80]; 20_000];
        keys.iter_mut().for_each(|key| random.fill(key));
        let (flushed, others) = keys.split_at(10_000);
        let length = |nth: usize| 4 + nth % 70;
        for (nth, key) in flushed.iter().enumerate() {
            filter.insert(nth % 2, &key[..length(nth)]);
        }
        for (nth, key) in flushed.iter().enumerate() {
            assert!(filter.any(key, |prefix, _| prefix.len() == length(nth)));
        }
        let passed = others.iter().filter(|key| filter.any(&key[..], |_, _| true)).count();
        assert!(passed < 1000, "{passed} passed");
    }

    #[test]
    fn few_other_keys_pass() {
        let filter = Filter::new(64 << 20, 1);
        for user in 10_000..20_000 {
            filter.insert(0, format!("user:{user}:").as_bytes());
        }
        let passes = |user: &u32| filter.any(format!("user:{user}:name").as_bytes(), |_, _| true);
        assert!((20_000..100_000).filter(passes).count() < 80_000 / 40);
    }
}
