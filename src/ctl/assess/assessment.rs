//! The steps of one node's assessment, and their result.

use anyhow::ensure;
use parking_lot::Mutex;

use super::census::{Census, Settings, Slabs};
use super::compression::Savings;
use super::values;
use crate::cache::{MemoryEstimate, TrainingSample};
use crate::ctl::figures::Figures;
use crate::ctl::flags::AssessFlags;
use crate::ctl::pool::Node;
use crate::ctl::prefixes::Listing;
use crate::ctl::progress::Progress;

/// How many keys are sampled for the shares of the prefixes.
const PREFIX_SAMPLE: usize = 20_000;

pub(super) struct Assessment {
    pub(super) server: String,
    /// Its `-m`.
    pub(super) limit_bytes: f64,
    pub(super) slabs: Slabs,
    pub(super) live_items: f64,
    /// As memcached counts them, with their headers.
    pub(super) live_bytes: f64,
    /// Its values on extstore are left out of every figure.
    pub(super) has_flash: bool,
    pub(super) prefixes: Listing,
    /// `None` if no value was read.
    pub(super) savings: Option<Savings>,
    /// The `-m` that ebbcache needs.
    pub(super) needed_mib: u64,
    pub(super) needed_compressed_mib: Option<u64>,
}

/// `listing` lets one node at a time be listed. Reading many listings at once could fall behind,
/// and would make their servers wait.
pub(super) fn assess(
    node: &Node,
    flags: &AssessFlags,
    progress: &Progress,
    listing: &Mutex<()>,
) -> anyhow::Result<Assessment> {
    let turn = listing.lock();
    let mut connection = node.connect()?;
    let general = Figures::read(&mut connection, "")?;
    ensure!(!general.is_ebbcache(), "it runs ebbcache already; `stats sizing` advises on its -m");
    let settings = Settings::read(&mut connection)?;
    let before = Slabs::read(&mut connection)?;

    let bar = progress.bar(&node.name, "listing keys", general.number_or_zero("curr_items") as u64);
    let sample_size = PREFIX_SAMPLE.max(flags.sample as usize);
    let census = Census::take(&mut connection, &settings, sample_size, &bar)?;
    drop((bar, turn));
    // A busy server changes during the listing, which sees it on average halfway.
    let slabs = before.mean_with(Slabs::read(&mut connection)?);

    let chosen = census.sample.best(flags.sample as usize);
    let bar = progress.bar(&node.name, "reading values", chosen.len() as u64);
    let values = values::read(&mut connection, chosen, flags.rate, &bar)?;
    drop(bar);
    let needed_mib = |estimate: &MemoryEstimate| estimate.limit_mib(settings.threads);
    let plain_mib = needed_mib(&census.memory);
    let compress_within = |limit_mib: u64| {
        let training_bytes = TrainingSample::wanted_bytes((limit_mib as usize) << 20);
        let savings = Savings::measure(&values, training_bytes)?;
        let memory = census.memory.compressed(savings.memory_share, savings.overhead_bytes);
        // A cache that would gain nothing compresses nothing.
        Some((savings, needed_mib(&memory).min(plain_mib)))
    };
    // A smaller cache trains on less, so the first result is the limit for a second try.
    let (savings, needed_compressed_mib) =
        compress_within(plain_mib).and_then(|(_, mib)| compress_within(mib)).unzip();
    Ok(Assessment {
        server: general.server(),
        limit_bytes: general.required("limit_maxbytes")?,
        slabs,
        live_items: census.items as f64,
        live_bytes: census.bytes as f64,
        has_flash: general.number("extstore_limit_maxbytes").is_some(),
        prefixes: census.prefixes(flags.delimiter.unwrap_or(settings.delimiter)),
        needed_mib: plain_mib,
        needed_compressed_mib,
        savings,
    })
}
