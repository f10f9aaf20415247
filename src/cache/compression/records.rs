//! Made-up values that compress as real records do, for tests.

use std::io::Write;

use fastrand::Rng;

const FIELDS: u64 = 12;
const CHOICES: u64 = 16;

/// A value of exactly `bytes`. Values of one `kind` share their field names and most of their
/// words, so a dictionary that suits one kind is of little use for another.
pub fn record(kind: u64, seed: u64, bytes: usize) -> Vec<u8> {
    let word = |number: u64| {
        let mut random = Rng::with_seed(kind << 32 | number);
        String::from_iter((0..random.usize(8..20)).map(|_| random.lowercase()))
    };
    let (mut random, mut value) = (Rng::with_seed(seed), Vec::with_capacity(bytes + 64));
    for field in (0..FIELDS).cycle() {
        if value.len() >= bytes {
            break;
        }
        let choice = word(FIELDS + field * CHOICES + random.u64(..CHOICES));
        write!(value, "\"{}\":\"{choice} {}\",", word(field), random.u8(..100))
            .expect("a vector takes anything");
    }
    value.truncate(bytes);
    value
}
