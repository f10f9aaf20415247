//! How the values of one size group are compressed, and when that choice is due for a review.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::cache::compression::{MatchTables, SharedDictionary};
use crate::cache::item::KeyHash;
use crate::cache::time::Time;

/// The most values in a sample.
const MOST_RECENT_KEYS: usize = 4096;
/// One value gives a sample at most this part of its bytes.
pub(super) const VALUE_PART: usize = 8;
/// A review is due when the compressed size of a window's values has changed by this factor.
const DRIFT: f32 = 1.15;
/// A review is also due after some windows. Their number grows while reviews change nothing.
const PATIENCE_GROWTH: u32 = 4;
const MOST_PATIENCE: u32 = 256;

pub(super) enum Method {
    WithoutDictionary,
    With(Arc<SharedDictionary>, MatchTables),
}

impl Method {
    pub(super) fn dictionary(&self) -> Option<&Arc<SharedDictionary>> {
        if let Self::With(dictionary, _) = self { Some(dictionary) } else { None }
    }

    pub(super) fn tables(&self) -> Option<&MatchTables> {
        if let Self::With(_, tables) = self { Some(tables) } else { None }
    }
}

/// A *window* is a run of the group's values that has as many bytes as a sample.
#[derive(Default)]
pub(super) struct Group {
    /// `None` until the group has had enough values to train on. They stay plain meanwhile.
    pub(super) method: Option<Method>,
    /// The keys of the latest values, each with the bytes that it gives to a sample.
    recent: VecDeque<(KeyHash, u32)>,
    recent_bytes: usize,
    /// The whole length of the values that have been remembered.
    pub(super) seen_bytes: usize,
    pub(super) used_at: Time,
    window_value_bytes: usize,
    window_stored_bytes: usize,
    /// What remained of the first window after the last review.
    expected_share: Option<f32>,
    has_drifted: bool,
    /// How many windows have passed since the last review, and how many are to.
    windows: u32,
    patience: u32,
}

impl Group {
    /// Remembers a value for the next sample, which is to have `sample_bytes`.
    pub(super) fn remember(&mut self, hash: KeyHash, bytes: usize, sample_bytes: usize, now: Time) {
        // Without a method nothing is forgotten, since these keys are to be compressed later.
        while self.method.is_some()
            && self.has_sample_of(sample_bytes)
            && let Some((_, bytes)) = self.recent.pop_front()
        {
            self.recent_bytes -= bytes as usize;
        }
        self.seen_bytes += bytes;
        let bytes = bytes.min(sample_bytes / VALUE_PART);
        self.recent.push_back((hash, bytes as u32));
        (self.recent_bytes, self.used_at) = (self.recent_bytes + bytes, now);
    }

    pub(super) fn has_sample_of(&self, bytes: usize) -> bool {
        self.recent_bytes >= bytes || self.recent.len() >= MOST_RECENT_KEYS
    }

    /// Oldest first.
    pub(super) fn recent_keys(&self) -> Vec<KeyHash> {
        self.recent.iter().map(|&(hash, _)| hash).collect()
    }

    pub(super) fn count(&mut self, value_bytes: usize, stored_bytes: usize, sample_bytes: usize) {
        self.window_value_bytes += value_bytes;
        self.window_stored_bytes += stored_bytes;
        if self.window_value_bytes >= sample_bytes {
            let share = self.window_stored_bytes as f32 / self.window_value_bytes as f32;
            let expected = *self.expected_share.get_or_insert(share);
            self.has_drifted |= share > expected * DRIFT || share < expected / DRIFT;
            self.windows = self.windows.saturating_add(1);
            (self.window_value_bytes, self.window_stored_bytes) = (0, 0);
        }
    }

    pub(super) fn is_due_for_review(&self) -> bool {
        self.has_drifted || self.windows >= self.patience
    }

    /// Ends a review. `method` is `None` if the group keeps the one that it has.
    pub(super) fn decide(&mut self, method: Option<Method>) {
        let patience = match method {
            Some(_) => 1,
            None => (self.patience * PATIENCE_GROWTH).min(MOST_PATIENCE),
        };
        let method = method.or(self.method.take());
        *self = Self { method, patience, used_at: self.used_at, ..Self::default() };
    }

    /// Lets go of the method. Keys that wait for one are kept.
    pub(super) fn retire(&mut self) {
        if self.method.is_some() {
            *self = Self::default();
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let tables = self.method.as_ref().and_then(Method::tables);
        self.recent.capacity() * size_of::<(KeyHash, u32)>()
            + tables.map_or(0, MatchTables::memory_bytes)
    }
}
