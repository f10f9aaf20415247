//! A sample of values, from which a dictionary is trained and on which dictionaries are compared.

use super::codec::{Dictionary, Encoder, MOST_DICTIONARY_BYTES};
use crate::sys::zstd::{self, MatchTables};

/// A long value is cut into pieces of this size, since the trainer needs several samples.
const PIECE_BYTES: usize = 16 << 10;
/// One piece in this many is left out of the training, so that the dictionary is judged on bytes
/// that it has not seen.
const HELD_OUT_PART: usize = 8;
/// A dictionary is at most this part of the bytes that it is trained on.
const DICTIONARY_PART: usize = 8;

#[derive(Default)]
struct Pieces {
    bytes: Vec<u8>,
    sizes: Vec<usize>,
}

#[derive(Default)]
pub struct TrainingSample {
    training: Pieces,
    held_out: Pieces,
}

impl TrainingSample {
    /// How many bytes of values to sample, for a cache of this size.
    pub fn wanted_bytes(memory_bytes: usize) -> usize {
        (memory_bytes / 64).clamp(128 << 10, 1 << 20)
    }

    pub fn add(&mut self, value: &[u8]) {
        for piece in value.chunks(PIECE_BYTES) {
            let number = self.training.sizes.len() + self.held_out.sizes.len();
            let is_held_out = number.is_multiple_of(HELD_OUT_PART);
            let pieces = if is_held_out { &mut self.held_out } else { &mut self.training };
            pieces.bytes.extend_from_slice(piece);
            pieces.sizes.push(piece.len());
        }
    }

    pub fn bytes(&self) -> usize {
        self.training.bytes.len() + self.held_out.bytes.len()
    }

    /// Takes about 25 ms for each megabyte. `None` if the sample is too small.
    pub fn train(&self) -> Option<Dictionary> {
        let Pieces { bytes, sizes } = &self.training;
        let most_bytes = (bytes.len() / DICTIONARY_PART).min(MOST_DICTIONARY_BYTES);
        Dictionary::new(&zstd::train(bytes, sizes, most_bytes)?)
    }

    /// The share of the held-out bytes that remains after compression, from 0 to 1.
    pub fn remaining_share(&self, encoder: &mut Encoder, tables: Option<&MatchTables>) -> f32 {
        let (mut rest, mut stored) = (&self.held_out.bytes[..], Vec::new());
        let pieces = self.held_out.sizes.iter().filter_map(|&size| rest.split_off(..size));
        let stored_bytes = pieces.map(|piece| {
            stored.clear();
            let is_smaller = encoder.encode(tables, [piece].into_iter(), piece.len(), &mut stored);
            if is_smaller { stored.len() } else { piece.len() }
        });
        (stored_bytes.sum::<usize>() + 1) as f32 / (self.held_out.bytes.len() + 1) as f32
    }
}
