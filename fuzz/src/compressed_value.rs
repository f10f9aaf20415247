//! Any bytes as a compressed value and as its dictionary, and any bytes as a value to compress.

use std::sync::LazyLock;

use ebbcache::internals::{Decoder, Dictionary, Encoder, TrainingSample, record};

use crate::stretch::stretch;

const MOST_BYTES: usize = 2 << 20;
/// The decoder's context and two blocks.
const MOST_DECODER_BYTES: usize = 400 << 10;

/// The bits of an input's first byte. The next three bytes are the value's recorded length.
pub const HAS_DICTIONARY: u8 = 1;
/// The input goes on with a dictionary of its own, after two bytes for its length.
pub const HAS_OWN_DICTIONARY: u8 = 2;

pub static DICTIONARY: LazyLock<Dictionary> = LazyLock::new(|| {
    let mut sample = TrainingSample::default();
    (0..600).for_each(|seed| sample.add(&record(0, seed, 300)));
    sample.train().expect("the sample is large enough")
});

pub fn check(input: &[u8]) {
    let Some((&[style, a, b, c], mut input)) = input.split_first_chunk() else { return };
    let mut own = None;
    if style & HAS_OWN_DICTIONARY != 0 {
        let Some((length, rest)) = input.split_first_chunk() else { return };
        let bytes;
        (bytes, input) = rest.split_at(rest.len().min(u16::from_le_bytes(*length).into()));
        own = Dictionary::new(bytes);
    }
    let dictionary = own.as_ref().or((style & HAS_DICTIONARY != 0).then(|| &*DICTIONARY));
    let piece_bytes = 1 + usize::from(style) * 8;
    let mut decoder = Decoder::default();
    let mut decode = |stored: &[u8], value_bytes| {
        let mut value = Vec::new();
        let write = |block: &[u8]| value.extend_from_slice(block);
        let outcome = decoder.decode(
            dictionary,
            stored.chunks(piece_bytes),
            stored.len(),
            value_bytes,
            write,
        );
        assert!(value.len() <= value_bytes && (outcome.is_err() || value.len() == value_bytes));
        assert!(decoder.memory_bytes() <= MOST_DECODER_BYTES);
        outcome.map(|()| value)
    };
    _ = decode(input, u32::from_le_bytes([a, b, c, 0]) as usize);

    // A decoder that has met damage must still be right about the next value.
    let (value, mut stored) = (stretch(input, MOST_BYTES), Vec::new());
    let tables = dictionary.and_then(Dictionary::prepare);
    if value.len() <= 1 << 20
        && tables.is_some() == dictionary.is_some()
        && Encoder::default().encode(
            tables.as_ref(),
            value.chunks(piece_bytes),
            value.len(),
            &mut stored,
        )
    {
        assert!(stored.len() < value.len() && decode(&stored, value.len()) == Ok(value));
    }
}
