//! What a new process is offered by the one that it replaces, and their agreement to switch.

use std::env;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use nix::unistd;

use crate::cache::{Deadline, Time};
use crate::config::kept_files;
use crate::flash::{Flash, FlashLocation};
use crate::protocol::Service;
use crate::server::control::Control;
use crate::server::handover::{
    CHANNEL_VARIABLE, Channel, Message, Offer, Parcel, Ready, SegmentInUse, VERSION,
};
use crate::server::listener::Address;
use crate::warm::{Estate, SourcePlan};

pub(crate) struct Inheritance {
    channel: Arc<Channel>,
    pub(in crate::server) offer: Offer,
    standard_error: OwnedFd,
    items: UnixStream,
    /// Each with the address that it was requested for.
    pub(in crate::server) listeners: Vec<(Address, OwnedFd)>,
    pub(in crate::server) http: Option<(std::net::SocketAddr, OwnedFd)>,
}

/// What is left to do once the new process serves.
pub(in crate::server) struct Handover {
    pub(super) channel: Arc<Channel>,
    /// The flash files, with the segments that are held for the items that are still to come.
    pub(super) flash: Option<(Arc<Flash>, Vec<usize>)>,
}

impl Inheritance {
    /// `None` unless a server has started this process to replace it. Call it before the
    /// configuration is read, which may need the files that come with the offer.
    pub(crate) fn receive() -> anyhow::Result<Option<Self>> {
        if env::var_os(CHANNEL_VARIABLE).is_none() {
            return Ok(None);
        }
        let channel = Arc::new(Channel::new(io::stdin().as_fd().try_clone_to_owned()?.into()));
        unistd::dup2_stdin(File::open("/dev/null")?)?;
        let parcel = channel.receive().context("cannot read the old process's offer")?;
        let Parcel { message: Message::Offer(offer), files, .. } = parcel else {
            bail!("the old process has made no offer");
        };
        let version = offer.version;
        ensure!(
            version == VERSION,
            "the running server is newer: it hands over in version {version}"
        );
        let count = 2 + offer.listeners.len() + offer.http.iter().len() + offer.kept_files.len();
        ensure!(files.len() == count, "the old process's files have not all arrived");
        let mut files = files.into_iter();
        let (standard_error, items) = files.next().zip(files.next()).expect("they were counted");
        let requested = offer.listeners.iter().map(|listener| listener.requested.clone());
        let listeners = requested.zip(&mut files).collect();
        let http = offer.http.into_iter().zip(&mut files).next();
        kept_files::inherit(offer.kept_files.iter().map(Into::into).zip(files.map(File::from)));
        Ok(Some(Self { channel, offer, standard_error, items: items.into(), listeners, http }))
    }

    /// Switches to the old process's standard error, which until now was a pipe that only the old
    /// process reads. Returns a function that tells the old process why the start has failed.
    pub(in crate::server) fn begin(&self) -> io::Result<impl FnOnce(&anyhow::Error) + use<>> {
        unistd::dup2_stderr(&self.standard_error)?;
        let channel = Arc::clone(&self.channel);
        // The old process notices the failure either way.
        Ok(move |error: &anyhow::Error| _ = channel.say(&Message::Failed(format!("{error:#}"))))
    }

    /// Says that this process is ready, and waits until the old one has stopped serving.
    pub(in crate::server) fn negotiate(
        self,
        service: &Service,
        control: &Control,
        flash: Option<&Arc<Flash>>,
        sources: &mut Option<SourcePlan>,
    ) -> anyhow::Result<(Handover, Estate)> {
        let (Self { channel, offer, items, .. }, cache) = (self, &service.cache);
        // The kernel pauses a process with threads each time its table of descriptors has to grow.
        // Making room for all the connections now keeps that out of the clients' wait.
        _ = rustix::io::fcntl_dupfd_cloexec(
            &items,
            (2 * offer.connections).try_into().unwrap_or(0),
        );
        channel.say(&Message::Ready(Ready {
            version: offer.version,
            release: env!("CARGO_PKG_VERSION").into(),
            memory_bytes: cache.memory_limit(),
            sources: sources.iter().flat_map(SourcePlan::addresses).collect(),
        }))?;
        let next = || channel.receive().context("the old process has called the upgrade off");
        let Message::Prepare(segments) = next()?.message else {
            bail!("it was not asked to prepare")
        };
        let layout = flash.map(|flash| flash.layout()).unwrap_or_default();
        let hold = |&SegmentInUse { run, offset, generation }| {
            let address =
                layout.address_of(FlashLocation { run, offset, generation, value_bytes: 0 })?;
            let tier = cache.tier().filter(|tier| tier.hold_earlier_segment(address))?;
            Some(tier.geometry.segment_of(address.stub.place))
        };
        let flash =
            flash.map(|flash| (Arc::clone(flash), segments.iter().filter_map(hold).collect()));
        channel.say(&Message::Prepared)?;

        let Message::Go(go) = next()?.message else { bail!("it was not told to serve") };
        control.clock.skip(Duration::from_micros(go.skipped_micros));
        let clock_lead = control.clock.lead_of(offer.clock_origin_nanos);
        cache.issue_cas_above(go.latest_cas);
        let flush_at = go.flush_at_micros.map(|micros| {
            Deadline::after(
                Time::default(),
                Duration::from_micros(micros).saturating_sub(clock_lead),
            )
        });
        if let Some(plan) = sources {
            plan.inherited = go.warming;
        }
        let estate = Estate {
            stream: items,
            clock_lead,
            flash: layout,
            flush_at,
            items: go.items,
            used_bytes: go.used_bytes,
            max_item_bytes: service.config.cache.max_item_bytes,
        };
        Ok((Handover { channel, flash }, estate))
    }
}
