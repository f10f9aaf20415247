//! Compresses sampled values as `--compress` would: with a dictionary for each group of sizes.

use super::values::SampledValue;
use crate::cache::{Encoder, ItemSize, MatchTables, SizeGroup, TrainingSample, looks_random};

/// At least one value in this many is left out of the training. The dictionary is judged only on
/// those, because it holds parts of the others.
const HELD_OUT_PART: usize = 3;
/// One value gives the training at most this part of its bytes.
const VALUE_PART: usize = 8;
/// The server keeps this much room for training, as a multiple of the sample.
const TRAINING_ROOM: f64 = 2.5;

#[derive(Clone, Copy)]
pub(super) struct Savings {
    /// How many values were read.
    pub(super) values: usize,
    /// The length of all the server's values, and what remains of it. These two are estimates.
    pub(super) value_bytes: f64,
    pub(super) stored_bytes: f64,
    /// The share of the items' memory that remains, with their keys, headers and index.
    pub(super) memory_share: f64,
    /// What compression takes out of `-m`: dictionaries, tables and working memory.
    pub(super) overhead_bytes: usize,
}

/// The length of some values, and the memory of their items.
#[derive(Clone, Copy, Default)]
struct Sum {
    value_bytes: f64,
    memory_bytes: f64,
}

impl Sum {
    fn of(items: impl Iterator<Item = (ItemSize, f64)>) -> Self {
        items.fold(Self::default(), |sum, (size, count)| Self {
            value_bytes: sum.value_bytes + size.value_bytes as f64 * count,
            memory_bytes: sum.memory_bytes + size.memory_bytes() * count,
        })
    }

    fn plain<'a>(values: impl IntoIterator<Item = &'a SampledValue>) -> Self {
        Self::of(values.into_iter().map(|value| (value.size, value.count)))
    }
}

impl Savings {
    /// `training_bytes` is how much the server would train each dictionary on.
    pub(super) fn measure(values: &[SampledValue], training_bytes: usize) -> Option<Self> {
        let all = Sum::plain(values);
        let (mut remaining, mut dictionary_bytes) = (all, 0);
        let mut encoder = Encoder::default();
        for number in 0..SizeGroup::COUNT {
            let is_in_group = |sampled: &&SampledValue| {
                let group = sampled.value.as_ref().and_then(|value| SizeGroup::of(value.len()));
                group.is_some_and(|group| group.index() == number)
            };
            let group: Vec<_> = values.iter().filter(is_in_group).collect();
            let (training, held_out) = split(&group, training_bytes);
            let dictionary = training.train();
            let tables = dictionary.as_ref().and_then(|dictionary| dictionary.prepare());
            let [without, with] = [None, tables.as_ref()].map(|tables| {
                let sizes =
                    held_out.iter().map(|it| (compress(it, tables, &mut encoder), it.count));
                Sum::of(sizes)
            });
            let after = if with.memory_bytes < without.memory_bytes {
                dictionary_bytes += dictionary.map_or(0, |dictionary| dictionary.memory_bytes());
                dictionary_bytes += tables.map_or(0, |tables| tables.memory_bytes());
                with
            } else {
                without
            };
            // The whole group is taken to shrink as its held-out values do.
            let (before, whole) = (Sum::plain(held_out.iter().copied()), Sum::plain(group.clone()));
            if !held_out.is_empty() {
                remaining.value_bytes -=
                    whole.value_bytes * (1.0 - after.value_bytes / before.value_bytes);
                remaining.memory_bytes -=
                    whole.memory_bytes * (1.0 - after.memory_bytes / before.memory_bytes);
            }
        }
        (!values.is_empty()).then(|| Self {
            values: values.iter().filter(|sampled| sampled.value.is_some()).count(),
            value_bytes: all.value_bytes,
            stored_bytes: remaining.value_bytes,
            memory_share: remaining.memory_bytes / all.memory_bytes,
            overhead_bytes: dictionary_bytes
                + encoder.memory_bytes()
                + (training_bytes as f64 * TRAINING_ROOM) as usize,
        })
    }
}

/// Divides a group into a sample to train on and the values that are held out.
fn split<'a, 'b>(
    group: &'a [&'b SampledValue],
    training_bytes: usize,
) -> (TrainingSample, &'a [&'b SampledValue]) {
    let (mut training, mut held_out) = (TrainingSample::default(), group);
    while training.bytes() < training_bytes
        && held_out.len() > group.len().div_ceil(HELD_OUT_PART)
        && let Some(next) = held_out.split_off_first()
    {
        if let Some(value) = promising(next) {
            training.add(&value[..value.len().min(training_bytes / VALUE_PART)]);
        }
    }
    (training, held_out)
}

/// The value, unless it seems to be compressed or encrypted already.
fn promising(sampled: &SampledValue) -> Option<&[u8]> {
    sampled.value.as_deref().filter(|&value| !looks_random([value].into_iter(), value.len()))
}

fn compress(
    sampled: &SampledValue,
    tables: Option<&MatchTables>,
    encoder: &mut Encoder,
) -> ItemSize {
    let mut stored = Vec::new();
    match promising(sampled) {
        Some(value) if encoder.encode(tables, [value].into_iter(), value.len(), &mut stored) => {
            // The listed length may differ, by the client's flags or by a write since the listing.
            let value_bytes = sampled.size.value_bytes * stored.len() / value.len();
            ItemSize { value_bytes, is_compressed: true, ..sampled.size }
        }
        _ => sampled.size,
    }
}
