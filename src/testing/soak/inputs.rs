//! Random values and deadlines.

use std::sync::LazyLock;
use std::time::Duration;

use fastrand::Rng;

use crate::cache::{Deadline, Time};

pub(super) const LARGEST_VALUE_BYTES: usize = 100_000;
const OFFSETS: usize = 1 << 16;

/// The bytes that values are cut from. No part of them reads as a number.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut random = Rng::with_seed(0);
    (0..OFFSETS + LARGEST_VALUE_BYTES).map(|_| random.u8(b'A'..)).collect()
});

/// A random value and its flags, which are zero for a counter.
pub(super) fn any_value(random: &mut Rng) -> (Vec<u8>, u32) {
    let most_bytes = match random.u16(..1000) {
        ..150 => return (format!("{:<1$}", random.u32(..), random.usize(..300)).into(), 0),
        150..850 => 400,
        850..990 => 4000,
        _ => LARGEST_VALUE_BYTES,
    };
    let (offset, bytes) = (random.usize(..OFFSETS), random.usize(..most_bytes));
    (NOISE[offset..][..bytes].into(), (offset + OFFSETS * bytes.min(usize::from(u16::MAX))) as u32)
}

/// Whether a value starts as the one that came with these flags.
pub(super) fn matches_flags(value: &[u8], flags: u32) -> bool {
    value.starts_with(&NOISE[flags as usize % OFFSETS..][..flags as usize / OFFSETS])
}

pub(super) fn any_deadline(random: &mut Rng, now: Time) -> Deadline {
    match random.u8(..32) {
        0 => Deadline::PAST,
        1..12 => Deadline::NEVER,
        _ => {
            let millis = 1000 + (random.u64(..1 << 27) >> random.u32(..18));
            Deadline::after(now, Duration::from_millis(millis))
        }
    }
}
