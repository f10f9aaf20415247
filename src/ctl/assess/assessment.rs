//! The steps of one node's assessment, and their result.

use anyhow::ensure;

use super::census::{Census, Settings, Slabs};
use super::compression::Savings;
use super::pace::Pace;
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

pub(super) fn assess(
    node: &Node,
    flags: &AssessFlags,
    progress: &Progress,
) -> anyhow::Result<Assessment> {
    let mut connection = node.connect()?;
    let general = Figures::read(&mut connection, "")?;
    ensure!(!general.is_ebbcache(), "it runs ebbcache already; `stats sizing` advises on its -m");
    let settings = Settings::read(&mut connection)?;
    let before = Slabs::read(&mut connection)?;

    let mut pace = Pace::new(flags.rate);
    let bar = progress.bar(&node.name, "listing keys", general.number_or_zero("curr_items") as u64);
    let sample_size = PREFIX_SAMPLE.max(flags.sample as usize);
    let census = Census::take(&mut connection, &settings, sample_size, &mut pace, &bar)?;
    drop(bar);
    // A busy server changes during the listing, which sees it on average halfway.
    let slabs = before.mean_with(Slabs::read(&mut connection)?);

    let chosen = census.sample.best(flags.sample as usize);
    let bar = progress.bar(&node.name, "reading values", chosen.len() as u64);
    let values = values::read(&mut connection, chosen, &mut pace, &bar)?;
    drop(bar);
    let needed_mib = |estimate: &MemoryEstimate| estimate.limit_mib(settings.threads);
    let plain_mib = needed_mib(&census.memory);
    let training_bytes = TrainingSample::wanted_bytes((plain_mib as usize) << 20);
    let savings = Savings::measure(&values, training_bytes);
    let compressed = |savings: &Savings| {
        needed_mib(&census.memory.compressed(savings.memory_share, savings.dictionary_bytes))
    };
    Ok(Assessment {
        server: general.server(),
        limit_bytes: general.required("limit_maxbytes")?,
        slabs,
        live_items: census.items as f64,
        live_bytes: census.bytes as f64,
        has_flash: general.number("extstore_limit_maxbytes").is_some(),
        prefixes: census.prefixes(flags.delimiter.unwrap_or(settings.delimiter)),
        needed_mib: plain_mib,
        // A cache that gains nothing from it compresses nothing.
        needed_compressed_mib: savings.as_ref().map(|it| compressed(it).min(plain_mib)),
        savings,
    })
}
