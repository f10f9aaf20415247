//! Compressing values with zstd and trained dictionaries. docs/compression.md explains it to users.
//!
//! `screen` decides which values are worth trying, `training` makes a dictionary from a sample, and
//! `codec` compresses and decompresses. They work on plain bytes, and know nothing of the cache.
//!
//! May import `item`, `memory` and `time`.

mod codec;
#[cfg(test)]
mod records;
mod screen;
#[cfg(test)]
mod tests;
mod training;

pub use codec::{Damaged, Decoder, Dictionary, Encoder, MOST_DICTIONARY_BYTES, MatchTables};
pub use screen::{SizeGroup, looks_random};
pub use training::TrainingSample;
