//! Compressing values with zstd and trained dictionaries. docs/compression.md explains it to users.
//!
//! `screen` decides which values are worth trying, `training` makes a dictionary from a sample, and
//! `codec` compresses and decompresses. They work on plain bytes, and know nothing of the cache.
//!
//! `shared` holds the cache's dictionaries, and `inherited` finds them by another process's numbers.
//! `decompressor` is what one thread needs to read compressed values, and `popularity` finds those
//! that are read often.
//!
//! May import `item`, `memory` and `time`.

mod codec;
mod decompressor;
mod inherited;
mod popularity;
#[cfg(any(test, feature = "internals"))]
mod records;
mod screen;
mod shared;
#[cfg(test)]
mod tests;
mod training;

pub use crate::sys::zstd::MatchTables;
#[cfg(any(test, feature = "internals"))]
pub use codec::{Damaged, Decoder};
pub use codec::{Dictionary, Encoder, MOST_DICTIONARY_BYTES};
pub use decompressor::{CompressedCopy, DecompressError, Decompressor};
pub use inherited::InheritedDictionaries;
#[cfg(any(test, feature = "internals"))]
pub use records::record;
pub use screen::{SizeGroup, looks_random};
pub use shared::{Compression, CompressionCounters, Encoding, Overhead, SharedDictionary};
pub use training::TrainingSample;
