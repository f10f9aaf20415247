//! What an item is and where it lies: its key, its header, the slabs that hold it and the lists
//! that thread it.
//!
//! May import `memory` and `time`.

mod amount;
mod band;
mod class;
mod header;
mod key;
mod list;
mod marks;
mod slabs;
mod slot;
mod stub;
mod weight;

pub use amount::Amount;
pub use band::{Band, GRANT_BYTES};
pub use class::{ClassId, MAX_SLOT_BYTES, set_bits};
pub use header::{
    CHUNK_BYTES, Chunks, Content, Extent, Field, HEADER_BYTES, Item, Links, Shape, StubContent,
};
pub use key::{Key, KeyHash, KeyHasher, MAX_KEY_BYTES, MAX_SHARDS};
pub use list::List;
pub use marks::{Mark, Marks, Queue, Stamp};
pub use slabs::{MAX_SHARD_BYTES, Slabs};
pub use slot::SlotRef;
pub use stub::{Place, Stub};
pub use weight::Weight;
