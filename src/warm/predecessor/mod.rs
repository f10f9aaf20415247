//! Moving the items of a running server to the process that replaces it. `server/upgrade` moves
//! everything else.
//!
//! The old process, the *predecessor*, serves no client any more. The new one *takes* a key from it
//! before any command finds that key absent, even a `set`, and drains the other keys in between. A
//! key that has been taken is gone from the predecessor. So no key is ever in both processes, and
//! nothing that the new one changes can be overwritten by an older value.
//!
//! `format` is what passes between them, `giver` runs in the old process and `taker` in the new one.

mod format;
mod giver;
mod taker;

#[cfg(feature = "internals")]
pub use format::{Frame, ItemHead};
pub(crate) use giver::give_items;
pub(super) use taker::Taker;
pub(crate) use taker::{Estate, Predecessor};
