//! What passes between a server and the process that replaces it, apart from the items.
//!
//! `messages` is the versioned conversation, and `channel` carries it with its file descriptors.
//! `server/upgrade` decides what is said when.

mod channel;
mod messages;

pub(super) use channel::{CHANNEL_VARIABLE, Channel, Parcel};
pub(super) use messages::{
    Go, Message, Offer, OfferedListener, PassedConnection, Ready, SegmentInUse, VERSION,
};
