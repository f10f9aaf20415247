//! Any bytes at all, on a text connection.

use ebbcache::internals::Protocol;

use crate::client::MOST_REPLY_BYTES;
use crate::splitting::{MOST_INPUT_BYTES, compare};
use crate::stretch::stretch;

pub fn check(input: &[u8]) {
    let Some((&style, input)) = input.split_first() else { return };
    let replies = compare(Protocol::Ascii, style, &stretch(input, MOST_INPUT_BYTES));
    let is_cut_off = replies.len() == MOST_REPLY_BYTES;
    assert!(replies.is_empty() || replies.ends_with(b"\n") || is_cut_off, "a reply is unfinished");
}
