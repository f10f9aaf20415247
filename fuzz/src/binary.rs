//! Any bytes at all, on a binary connection. Whatever comes back must be whole packets.

use ebbcache::internals::Protocol;

use crate::client::MOST_REPLY_BYTES;
use crate::splitting::{MOST_INPUT_BYTES, compare};
use crate::stretch::stretch;

pub fn check(input: &[u8]) {
    let Some((&style, input)) = input.split_first() else { return };
    let replies = compare(Protocol::Binary, style, &stretch(input, MOST_INPUT_BYTES));
    let mut rest = replies.as_slice();
    while !rest.is_empty() && replies.len() < MOST_REPLY_BYTES {
        let (header, after) = rest.split_first_chunk::<24>().expect("a whole header");
        let key_bytes = usize::from(u16::from_be_bytes([header[2], header[3]]));
        let body_bytes =
            u32::from_be_bytes([header[8], header[9], header[10], header[11]]) as usize;
        assert!(header[0] == 0x81 && key_bytes + usize::from(header[4]) <= body_bytes);
        rest = after.get(body_bytes..).expect("a whole body");
    }
}
