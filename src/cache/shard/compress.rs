//! A shard's part in compression: choosing items, exchanging a value for its other form, and
//! holding the dictionaries that its items need.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::found::Found;
use super::state::Shard;
use crate::cache::compression::{CompressedCopy, Encoding, SharedDictionary, SizeGroup};
use crate::cache::eviction::CompressionOrder;
use crate::cache::item::{Compressed, DictionaryId, Item, KeyHash, SlotRef};
use crate::cache::time::Time;

/// A batch ends once its values add up to this much.
const BATCH_BYTES: usize = 256 << 10;

/// Whether the item's value is plain, in RAM, and of a size that may be compressed.
pub fn is_compressible(item: Item<'_>) -> bool {
    !item.is_compressed() && !item.is_stub() && SizeGroup::of(item.value_bytes()).is_some()
}

impl Shard {
    /// Looks at no more than `budget` items that the compressor has not been offered yet, and adds
    /// the compressible ones to `batch`. Breaks if there may be more.
    pub fn next_to_compress(
        &mut self,
        order: CompressionOrder,
        round: usize,
        mut budget: usize,
        batch: &mut Vec<KeyHash>,
        now: Time,
    ) -> ControlFlow<()> {
        let (live, hasher, mut bytes) = (&self.live, &self.common.hasher, 0);
        self.queues.offer_for_compression(&live.slabs, order, round, now, |at| {
            let item = live.slabs.item(at);
            if is_compressible(item) {
                let hash = hasher.hash(item.key());
                live.index.prefetch(hash);
                batch.push(hash);
                bytes += item.value_bytes();
            }
            budget -= 1;
            let is_full = budget == 0 || bytes >= BATCH_BYTES;
            if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })
    }

    /// The live item whose key has this hash.
    pub fn find_by_hash(&self, hash: KeyHash, now: Time) -> Option<SlotRef> {
        let at = self.index().find(hash, |at| (self.hash_of(at) == hash).then_some(at)).0;
        at.filter(|&at| self.cause_of_death(self.item(at), now).is_none())
    }

    /// The live item of this key's hash, if it has not been written since it had `serial`.
    pub fn find_by_serial(&self, hash: KeyHash, serial: u64, now: Time) -> Option<SlotRef> {
        let is_it = |at| self.serial_of(self.item(at)) == serial;
        let at = self.index().find(hash, |at| is_it(at).then_some(at)).0;
        at.filter(|&at| self.cause_of_death(self.item(at), now).is_none())
    }

    /// Takes hold of the encoding's dictionary, and returns what an item's header is to record.
    /// Store that item without releasing the lock.
    pub fn adopt_encoding(&mut self, encoding: Encoding<'_>) -> Option<Compressed> {
        if let Some(dictionary) = encoding.dictionary {
            let (held, index) = (&mut self.live.dictionaries, dictionary.id.index());
            held.resize(held.len().max(index + 1), None);
            held[index].get_or_insert_with(|| Arc::clone(dictionary));
        }
        encoding.for_header()
    }

    pub fn has_unused_dictionaries(&self) -> bool {
        let mut held = self.live.dictionaries.iter().flatten();
        held.any(|dictionary| self.counters.items_using(dictionary.id) == 0)
    }

    pub fn release_unused_dictionaries(&mut self) {
        for held in &mut self.live.dictionaries {
            held.take_if(|dictionary| self.counters.items_using(dictionary.id) == 0);
        }
    }

    fn dictionary(&self, id: DictionaryId) -> Option<&Arc<SharedDictionary>> {
        self.live.dictionaries.get(id.index())?.as_ref()
    }
}

impl<'a> Found<'a> {
    /// `None` if the value is stored plain.
    pub fn encoding(self) -> Option<Encoding<'a>> {
        let compressed = self.item.compressed()?;
        let dictionary = self.shard.dictionary(compressed.dictionary());
        Some(Encoding { dictionary, value_bytes: compressed.value_bytes() })
    }

    /// `None` if the value is stored plain. One that is on flash must have been read.
    pub(in crate::cache) fn to_compressed_copy(self) -> Option<CompressedCopy> {
        let Encoding { dictionary, value_bytes } = self.encoding()?;
        Some(CompressedCopy {
            stored: self.to_value(),
            dictionary: dictionary.cloned(),
            value_bytes,
        })
    }
}
