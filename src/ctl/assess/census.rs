//! Counts the live items of a memcached, from its listing of them.

use std::collections::HashMap;
use std::convert::Infallible;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use indicatif::ProgressBar;

use super::sample::Sample;
use crate::cache::{ItemSize, MemoryEstimate};
use crate::client::Connection;
use crate::ctl::figures::Figures;
use crate::ctl::prefixes::{Amount, Listing, NO_PREFIX};
use crate::stats::{decode_word, reversible_word};

/// memcached's item header, and the terminators of the key and of the value.
const OVERHEAD_BYTES: usize = 48 + 1 + 2;
const CAS_BYTES: usize = 8;
/// memcached runs one crawl at a time, and starts its own every so often.
const CRAWLER_PATIENCE: Duration = Duration::from_secs(60);
const CRAWLER_RETRY: Duration = Duration::from_millis(250);
/// As many as `stats keyspace` lists.
const MOST_PREFIXES: usize = 32;

/// The flags of the memcached that matter here.
pub(super) struct Settings {
    has_cas: bool,
    evicts: bool,
    pub(super) threads: usize,
    pub(super) delimiter: u8,
}

impl Settings {
    pub(super) fn read(connection: &mut Connection) -> anyhow::Result<Self> {
        let figures = Figures::read(connection, "settings")?;
        let delimiter = figures.text("stat_key_prefix").map(|word| decode_word(word.as_bytes()));
        Ok(Self {
            has_cas: !figures.is("cas_enabled", "no"),
            evicts: !figures.is("evictions", "off"),
            threads: (figures.number_or_zero("num_threads") as usize).clamp(1, 64),
            delimiter: delimiter.and_then(|bytes| bytes.first().copied()).unwrap_or(b':'),
        })
    }
}

/// How much of memcached's memory is in use. Each figure includes the next.
#[derive(Clone, Copy, Default)]
pub(super) struct Slabs {
    pub(super) page_bytes: f64,
    /// The slots that hold an item.
    pub(super) slot_bytes: f64,
    /// The items, live or not.
    pub(super) item_bytes: f64,
}

impl Slabs {
    pub(super) fn read(connection: &mut Connection) -> anyhow::Result<Self> {
        let item_bytes = Figures::read(connection, "")?.required("bytes")?;
        let slabs = Figures::read(connection, "slabs")?;
        let figure = |class, name| slabs.number_or_zero(&format!("{class}:{name}"));
        let used = |class| figure(class, "used_chunks") * figure(class, "chunk_size");
        let slot_bytes = slabs.rows_with(":chunk_size").map(used).sum();
        Ok(Self { page_bytes: slabs.required("total_malloced")?, slot_bytes, item_bytes })
    }

    pub(super) fn mean_with(self, other: Self) -> Self {
        Self {
            page_bytes: self.page_bytes.midpoint(other.page_bytes),
            slot_bytes: self.slot_bytes.midpoint(other.slot_bytes),
            item_bytes: self.item_bytes.midpoint(other.item_bytes),
        }
    }
}

pub(super) struct SampledItem {
    pub(super) key: Vec<u8>,
    /// Its size in memcached.
    bytes: usize,
    pub(super) size: ItemSize,
}

pub(super) struct Census {
    pub(super) items: u64,
    /// Their size in memcached.
    pub(super) bytes: u64,
    /// What they would take in ebbcache.
    pub(super) memory: MemoryEstimate,
    pub(super) sample: Sample<SampledItem>,
}

impl Census {
    /// The listing leaves out the items that have expired or been flushed. It is read without a
    /// pause, because memcached holds locks that its workers need while it waits for the reader.
    pub(super) fn take(
        connection: &mut Connection,
        settings: &Settings,
        sample_size: usize,
        bar: &ProgressBar,
    ) -> anyhow::Result<Self> {
        let start = Instant::now();
        while !connection.start_listing()? {
            ensure!(start.elapsed() < CRAWLER_PATIENCE, "its LRU crawler stays busy; try later");
            thread::sleep(CRAWLER_RETRY);
        }
        let sample = Sample::new(sample_size, fastrand::Rng::new());
        let mut census = Self { items: 0, bytes: 0, memory: MemoryEstimate::default(), sample };
        let overhead_bytes = OVERHEAD_BYTES + if settings.has_cas { CAS_BYTES } else { 0 };
        while let Some(item) = connection.next_listed().context("its listing broke off")? {
            let (key, bytes) = (item.key, item.size_bytes);
            // Client flags other than zero take four bytes in both servers, and count here as a
            // part of the value.
            let value_bytes = bytes.checked_sub(overhead_bytes + key.len());
            let size = ItemSize {
                key_bytes: key.len(),
                value_bytes: value_bytes
                    .context("it lists an item smaller than memcached's can be")?,
                may_expire: item.expiry.is_some() || !settings.evicts,
                is_compressed: false,
            };
            census.items += 1;
            census.bytes = census.bytes.saturating_add(bytes as u64);
            census.memory.add(size);
            census.sample.offer(SampledItem { key, bytes, size }, size.memory_bytes());
            bar.inc(1);
        }
        Ok(census)
    }

    pub(super) fn prefixes(&self, delimiter: u8) -> Listing {
        let sampled = self.sample.best(usize::MAX);
        // The sample gives each prefix's share, and the listing gives the total.
        let sampled_bytes: f64 = sampled.iter().map(|(it, count)| it.bytes as f64 * count).sum();
        let scale = self.bytes as f64 / sampled_bytes.max(1.0);
        let Ok(overview) = Listing::overview(|parent| {
            let parent = decode_word(parent.as_bytes());
            let (mut rows, mut total) = (HashMap::<&[u8], Amount>::new(), Amount::default());
            for (item, count) in &sampled {
                let Some(rest) = item.key.strip_prefix(&*parent) else { continue };
                let end = memchr::memchr(delimiter, rest).map_or(0, |at| parent.len() + at + 1);
                let items = count * scale;
                let amount = Amount { items, bytes: items * item.bytes as f64 };
                rows.entry(&item.key[..end]).or_default().add(amount);
                total.add(amount);
            }
            let mut rows = Vec::from_iter(rows);
            rows.sort_by(|(_, one), (_, other)| other.bytes.total_cmp(&one.bytes));
            let name =
                |it: &[u8]| if it.is_empty() { NO_PREFIX.into() } else { reversible_word(it) };
            let rows = rows.into_iter().take(MOST_PREFIXES).map(|(it, amount)| (name(it), amount));
            Ok::<_, Infallible>(Listing { rows: rows.collect(), total })
        });
        overview
    }
}
