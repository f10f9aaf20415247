//! Random values and deadlines.

use std::sync::LazyLock;
use std::time::Duration;

use fastrand::Rng;

use crate::cache::{Deadline, Time, record};

pub(super) const LARGEST_VALUE_BYTES: usize = 100_000;
const OFFSETS: usize = 1 << 16;
/// The offsets are divided into this many regions. The first holds noise, and each other one its
/// own kind of record. Most values come from one region, which changes every few seconds.
const REGIONS: usize = 8;
const SECONDS_PER_REGION: u32 = 2;

/// The bytes that values are cut from. No part of them reads as a number.
static SOURCE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut random = Rng::with_seed(0);
    let noise = (0..OFFSETS / REGIONS).map(|_| random.u8(b'A'..));
    let records = (1..).flat_map(|kind| record(kind, kind, OFFSETS / REGIONS));
    let letters = records.map(|byte| if byte < b'A' { byte + b'A' } else { byte });
    noise.chain(letters).take(OFFSETS + LARGEST_VALUE_BYTES).collect()
});

/// A random value and its flags, which are zero for a counter.
pub(super) fn any_value(random: &mut Rng, now: Time) -> (Vec<u8>, u32) {
    let most_bytes = match random.u16(..1000) {
        ..150 => return (format!("{:<1$}", random.u32(..), random.usize(..300)).into(), 0),
        150..850 => 400,
        850..990 => 4000,
        _ => LARGEST_VALUE_BYTES,
    };
    let usual = (now.second() / SECONDS_PER_REGION) as usize % REGIONS;
    let region = if random.u8(..8) == 0 { random.usize(..REGIONS) } else { usual };
    let offset = region * (OFFSETS / REGIONS) + random.usize(..OFFSETS / REGIONS);
    let bytes = random.usize(..most_bytes);
    (SOURCE[offset..][..bytes].into(), (offset + OFFSETS * bytes.min(usize::from(u16::MAX))) as u32)
}

/// Whether a value starts as the one that came with these flags.
pub(super) fn matches_flags(value: &[u8], flags: u32) -> bool {
    value.starts_with(&SOURCE[flags as usize % OFFSETS..][..flags as usize / OFFSETS])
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
