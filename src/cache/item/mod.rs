//! Items in memory: their keys, their header layout, the slabs that hold them and the lists that
//! link them.
//!
//! May import `memory` and `time`.

mod amount;
mod class;
mod compressed;
mod content;
mod header;
mod key;
mod list;
mod marks;
mod slabs;
mod slot;
mod stub;
mod weight;
mod writer;

pub use amount::Amount;
pub use class::{ClassId, MAX_SLOT_BYTES, set_bits};
pub use compressed::{Compressed, DictionaryId};
pub use content::{Content, Shape, StubContent};
pub use header::{
    CHUNK_BYTES, Chunks, EXPIRY_BYTES, Extent, Field, HEADER_BYTES, Item, Link, Links,
};
pub use key::{Key, KeyHash, KeyHasher, MAX_KEY_BYTES, MAX_SHARDS, share_hash_seed};
pub use list::{Linked, List, ListCursor, Run};
pub use marks::{Mark, Marks, Queue, Stamp};
pub use slabs::{MAX_SHARD_BYTES, Slabs};
pub use slot::SlotRef;
pub use stub::{Place, Stub};
pub use weight::{Weight, doublings};
