//! Values that say whose they are and show any damage.
//!
//! ```text
//! | length: u32 | version: u64 | filler | CRC-32 of the key and all before: u32 |
//! ```
//!
//! A value is one record, or several after an append.

use fastrand::Rng;

use crate::support;

const HEADER_BYTES: usize = 12;
const CHECKSUM_BYTES: usize = 4;

/// With a `kind` the filler compresses, and otherwise it is random.
pub fn encode(
    key: &str,
    version: u64,
    (filler_bytes, kind): (usize, Option<u64>),
    random: &mut Rng,
) -> Vec<u8> {
    let length = HEADER_BYTES + filler_bytes + CHECKSUM_BYTES;
    let mut record = [&(length as u32).to_le_bytes()[..], &version.to_le_bytes()].concat();
    match kind {
        // Making records is slow, so a long filler repeats a short one.
        Some(kind) => {
            let text = support::record(kind, random.u64(..), filler_bytes.clamp(1, 2000));
            record.extend(text.repeat(filler_bytes.div_ceil(text.len())));
            record.truncate(HEADER_BYTES + filler_bytes);
        }
        None => {
            record.resize(HEADER_BYTES + filler_bytes, 0);
            random.fill(&mut record[HEADER_BYTES..]);
        }
    }
    record.extend(checksum(key, &record));
    record
}

/// The versions of a value's records, or nothing if it is torn or belongs to another key.
pub fn versions(key: &str, mut value: &[u8]) -> Option<Vec<u64>> {
    let mut versions = Vec::new();
    loop {
        let length = u32::from_le_bytes(*value.first_chunk()?);
        let (record, rest) = value.split_at_checked(length as usize)?;
        let (body, recorded) = record.split_last_chunk()?;
        if *recorded != checksum(key, body) {
            return None;
        }
        versions.push(u64::from_le_bytes(*body.get(4..)?.first_chunk()?));
        if rest.is_empty() {
            return Some(versions);
        }
        value = rest;
    }
}

fn checksum(key: &str, body: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key.as_bytes());
    hasher.update(body);
    hasher.finalize().to_le_bytes()
}

#[test]
fn a_torn_short_or_foreign_value_is_noticed() {
    let mut random = Rng::with_seed(1);
    let [first, second] = [1, 2].map(|version| encode("a", version, (100, None), &mut random));
    assert_eq!(versions("a", &[&first[..], &second].concat()), Some(vec![1, 2]));
    assert_eq!(versions("a", &[&first[..50], &second[50..]].concat()), None);
    assert_eq!(versions("a", &first[..50]), None);
    assert_eq!(versions("a", b""), None);
    assert_eq!(versions("b", &first), None);
}
