//! One thread's means to decompress values into the form in which the cache passes them around.

use std::sync::Arc;

use super::codec::{Damaged, Decoder};
use super::shared::{Compression, Encoding, Overhead, SharedDictionary};
use crate::cache::memory::{DescriptorPool, OwnedValue, ValueBuilder};
use crate::sys::memory::PAGE_BYTES;

#[derive(Clone, Copy, PartialEq)]
pub enum DecompressError {
    Damaged,
    /// The system has refused memory for the value's pages.
    NoMemory,
}

/// A copy of a compressed value, which can be decompressed with no shard locked.
pub struct CompressedCopy {
    pub stored: OwnedValue,
    pub dictionary: Option<Arc<SharedDictionary>>,
    pub value_bytes: usize,
}

/// It takes no memory until it is first used.
pub struct Decompressor {
    decoder: Option<Box<Decoder>>,
    descriptors: Arc<DescriptorPool>,
    overhead: Overhead,
}

impl Decompressor {
    pub fn new(compression: &Compression, descriptors: &Arc<DescriptorPool>) -> Self {
        let (descriptors, overhead) = (Arc::clone(descriptors), compression.new_overhead());
        Self { decoder: None, descriptors, overhead }
    }

    /// Replaces `to` with the plain value. Any whole pages of it are not charged to an account.
    pub fn decompress<'a>(
        &mut self,
        Encoding { dictionary, value_bytes }: Encoding<'_>,
        stored: impl Iterator<Item = &'a [u8]>,
        stored_bytes: usize,
        to: &mut OwnedValue,
    ) -> Result<(), DecompressError> {
        let decoder = self.decoder.get_or_insert_default();
        let dictionary = dictionary.map(|shared| &shared.dictionary);
        let mut builder =
            (value_bytes >= PAGE_BYTES).then(|| ValueBuilder::new(&self.descriptors, value_bytes));
        to.pages = None;
        to.tail.clear();
        let write = |block: &[u8]| match &mut builder {
            Some(builder) => _ = builder.fill(block),
            None => to.tail.extend_from_slice(block),
        };
        let outcome = decoder.decode(dictionary, stored, stored_bytes, value_bytes, write);
        self.overhead.set(decoder.memory_bytes());
        outcome.map_err(|Damaged| DecompressError::Damaged)?;
        if let Some(builder) = builder {
            *to = builder.finish().ok_or(DecompressError::NoMemory)?;
        }
        Ok(())
    }

    pub fn decompress_copy(
        &mut self,
        copy: &CompressedCopy,
        to: &mut OwnedValue,
    ) -> Result<(), DecompressError> {
        let (stored, dictionary) = (copy.stored.as_value(), copy.dictionary.as_ref());
        let encoding = Encoding { dictionary, value_bytes: copy.value_bytes };
        self.decompress(encoding, stored.slices(), stored.bytes(), to)
    }
}
