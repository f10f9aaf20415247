//! Reads the values of sampled items, without marking them as used.

use anyhow::{Context, ensure};
use indicatif::ProgressBar;

use super::census::SampledItem;
use super::pace::Pace;
use crate::cache::{ItemSize, SizeGroup};
use crate::client::{self, Connection, Garbage, Reply};

/// Reading ends once the values add up to this much.
const MOST_BYTES: usize = 64 << 20;
/// A larger value counts as several against the rate.
const BYTES_PER_VALUE: usize = 5000;

pub(super) struct SampledValue {
    pub(super) size: ItemSize,
    /// How many items it stands for.
    pub(super) count: f64,
    /// `None` if ebbcache never compresses a value of this size, which is then not read.
    pub(super) value: Option<Vec<u8>>,
}

/// The result is in random order, and lacks the items that have gone since they were listed.
pub(super) fn read(
    connection: &mut Connection,
    mut items: Vec<(&SampledItem, f64)>,
    values_per_second: u32,
    bar: &ProgressBar,
) -> anyhow::Result<Vec<SampledValue>> {
    // So that an early end leaves a fair sample.
    fastrand::shuffle(&mut items);
    let (mut values, mut read_bytes, mut pace) = (Vec::new(), 0, Pace::new(values_per_second));
    for (item, count) in items {
        bar.inc(1);
        let mut value = None;
        if SizeGroup::of(item.size.value_bytes).is_some() && client::can_name(&item.key) {
            value = fetch(connection, &item.key).context("cannot read a value (try --sample 0)")?;
            let bytes = value.as_ref().map_or(0, Vec::len);
            pace.spend(1 + bytes / BYTES_PER_VALUE);
            read_bytes += bytes;
            if value.is_none() {
                continue;
            }
        }
        values.push(SampledValue { size: item.size, count, value });
        if read_bytes >= MOST_BYTES {
            break;
        }
    }
    Ok(values)
}

fn fetch(connection: &mut Connection, key: &[u8]) -> anyhow::Result<Option<Vec<u8>>> {
    let mut request = Vec::new();
    client::write_meta("mg", key, &mut request);
    // `u` leaves the item's place in the LRU, its access time and its fetched mark as they are.
    request.extend(b" u c v\r\n");
    connection.send(&request)?;
    let line = connection.read_line()?;
    let header = match Reply::parse(line)? {
        Reply::Value(header) => header,
        Reply::Missing => return Ok(None),
        _ => return Err(Garbage::of(line).into()),
    };
    let cas = line.split(|&byte| byte == b' ').find_map(|word| word.strip_prefix(b"c"));
    let cas = cas.and_then(|digits| str::from_utf8(digits).ok()?.parse::<u64>().ok());
    ensure!(header.bytes <= MOST_BYTES, "it sends a value far larger than it has listed");
    let value = connection.read_value(header.bytes)?.to_vec();
    if header.is_stale && !header.is_leased {
        return_lease(connection, key, cas.unwrap_or(0))?;
    }
    Ok(Some(value))
}

/// The first reader of a stale item is told to recompute it, and no later reader is. Marking the
/// item as stale again passes that task on to the application's next read.
fn return_lease(connection: &mut Connection, key: &[u8], cas: u64) -> anyhow::Result<()> {
    let mut request = Vec::new();
    client::write_meta("md", key, &mut request);
    request.extend(format!(" I C{cas}\r\n").as_bytes());
    connection.send(&request)?;
    connection.read_line().map(drop)
}
