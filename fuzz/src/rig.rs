//! A server without sockets or threads. It lasts from one input to the next, because the memory
//! of a cache is never unmapped.

use std::io::Cursor;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use arbitrary::Arbitrary;
use ebbcache::internals::{
    self, Boot, ClockReading, Config, Context, Deadline, Failure, Host, Layout, Now, Output,
    Protocol, Reason, Service, Session, Time,
};

use crate::flash::FakeFlash;
use crate::text_file::TextFile;

/// The wall time at which each input starts. Unix times on either side of it have ten digits.
const FIRST_WALL_TIME: Duration = Duration::from_secs(1_800_000_000);
/// Longer than the cache remembers a miss.
const BETWEEN_INPUTS: Duration = Duration::from_secs(12);
/// A sweeper that is still busy after this many rounds would spin for good.
const MOST_SWEEPS: usize = 100_000;
/// The password of `user`, with `-Y` or `-S`.
pub const PASSWORD: &str = "secret";

struct NoProcess;

impl Host for NoProcess {
    fn shut_down(&self, _: bool) {}

    fn advance_clock(&self, _: Duration) -> Now {
        unreachable!("no rig has --test-clock")
    }

    fn set_verbosity(&self, _: u32) {}

    fn refresh_certificates(&self) -> anyhow::Result<()> {
        anyhow::bail!("TLS is not enabled")
    }

    fn describe_connections(&self, _: Time) -> Vec<(String, String)> {
        Vec::new()
    }
}

/// Where the restart file lies.
#[derive(Arbitrary, Clone, Copy)]
pub enum Medium {
    Disk,
    RamDisk,
}

pub struct Rig {
    flags: String,
    memory_bytes: usize,
    flash: Option<FakeFlash>,
    /// The password file, which must exist for as long as the server may reload it.
    _passwords: TextFile,
    pub service: Arc<Service>,
    pub context: Context,
}

impl Rig {
    pub fn new(flags: &str) -> Self {
        Self::start(flags, None)
    }

    pub fn with_flash(flags: &str) -> Self {
        Self::start(flags, Some(FakeFlash::new()))
    }

    fn start(flags: &str, flash: Option<FakeFlash>) -> Self {
        let (file, passwords) = (TextFile::new(), TextFile::new());
        let logins = passwords.holding(format!("user:{PASSWORD}"));
        let config = Config::from_untrusted_file(file.holding(flags), logins);
        let (config, tier) = (config.expect("valid flags"), flash.as_ref().map(FakeFlash::options));
        let service = Service::new(config, tier, Arc::new(NoProcess), Time::default());
        let (memory_bytes, context) = (service.cache.memory_limit(), Context::new(&service, 0));
        Self { flags: flags.into(), memory_bytes, flash, _passwords: passwords, service, context }
    }

    /// Undoes what the last input did, as far as a client could tell.
    pub fn reset(&mut self) {
        if self.now().micros() > Time::MAX.micros() / 2 {
            self.service.cache.abandon(self.now());
            let flash = self.flash.take();
            *self = Self::start(&self.flags, flash.map(|_| FakeFlash::new()));
        }
        self.advance(BETWEEN_INPUTS);
        self.context.now.wall = FIRST_WALL_TIME;
        let (request, mut output) = (b"stats detail off\r\n", Output::default());
        output.set_limit(usize::MAX);
        Session::new(Protocol::Ascii, false).serve(&mut self.context, request, &mut output);
        assert_eq!(output.as_one_slice(), Some(&b"OK\r\n"[..]));
        self.empty();
    }

    /// Leaves the cache as a new server has it.
    pub fn empty(&mut self) {
        if self.service.cache.memory_limit() != self.memory_bytes {
            self.service.cache.set_memory_limit(self.memory_bytes);
        }
        self.service.cache.flush(Deadline::PAST, self.now());
        self.sweep();
        assert_eq!(self.write_out_flash(), 0, "a segment has leaked");
        self.service.cache.reset_counters();
    }

    pub fn now(&self) -> Time {
        self.context.now.time
    }

    pub fn advance(&mut self, by: Duration) {
        self.context.submit_queued();
        let time = Time::from_micros(self.now().micros() + by.as_micros() as u64);
        self.context.now = Now { time, wall: self.context.now.wall + by };
    }

    /// One round of the sweeper's and the cleaner's work. Returns whether there may be more.
    pub fn sweep_once(&mut self) -> bool {
        let (cache, now) = (&self.service.cache, self.context.now.time);
        cache.sweep(now)
            | self.flash.as_mut().is_some_and(|flash| flash.write_and_clean(cache, now))
    }

    pub fn sweep(&mut self) {
        // The reads of a client that has gone still hold their segments.
        self.read_from_flash();
        assert!((0..MOST_SWEEPS).any(|_| !self.sweep_once()), "the sweeper never rests");
    }

    pub fn read_from_flash(&mut self) {
        self.context.submit_queued();
        if let Some(flash) = &mut self.flash {
            flash.read(&self.service.cache, self.context.now.time);
        }
    }

    /// Returns how many segments are in use.
    pub fn write_out_flash(&self) -> usize {
        self.flash.as_ref().map_or(0, |flash| flash.write_out(&self.service.cache, self.now()))
    }

    pub fn items(&self) -> u64 {
        self.service.cache.report(self.now()).holdings.amount.items
    }

    pub fn save(&self) -> Vec<u8> {
        self.write_out_flash();
        let mut file = Cursor::new(Vec::new());
        internals::save(&self.service.cache, &self.layout(), self.moment(), &mut file, || Ok(()))
            .expect("a vector takes anything");
        file.into_inner()
    }

    /// Returns the number of items that came back.
    pub fn load(&self, file: &[u8], medium: Medium) -> Result<u64, Failure> {
        let (server, layout, moment) = (&self.service, &self.layout(), self.moment());
        let loaded = match medium {
            Medium::Disk => {
                internals::load(Cursor::new(file), server, layout, moment, &AtomicBool::new(false))
            }
            Medium::RamDisk => internals::load_from_ram_disk(file, server, layout, moment),
        };
        Ok(loaded?.restored)
    }

    fn layout(&self) -> Layout {
        self.flash.as_ref().map(FakeFlash::layout).unwrap_or_default()
    }

    fn moment(&self) -> ClockReading {
        let boot = Boot { id: 1, uptime: Duration::from_micros(self.now().micros()) };
        ClockReading { now: self.context.now, boot }
    }

    /// Checks the counters and the memory accounts, once every client has gone. `is_reset` says
    /// that a client may have sent `stats reset`.
    pub fn audit(&mut self, is_reset: bool) {
        self.sweep();
        let cache = &self.service.cache;
        let report = cache.report(self.now());
        let reasons = [
            Reason::Replaced,
            Reason::Deleted,
            Reason::Expired,
            Reason::Evicted,
            Reason::Flushed,
            Reason::Invalidated,
            Reason::Lost,
        ];
        let left: u64 = reasons.iter().map(|&reason| report.flow.left(reason).items).sum();
        let known = report.holdings.amount.items + left;
        assert!(known == report.flow.stored || is_reset, "{known} of {} items", report.flow.stored);
        assert_eq!(cache.transfers().used(), 0, "a part of the transfer budget was not returned");
        // The index may take a page or two on credit.
        assert!(report.memory_used_bytes <= cache.memory_limit() + (64 << 10), "over -m");
    }
}

/// Whether a client that sent this may have reset the counters.
pub fn resets_counters(input: &[u8]) -> bool {
    memchr::memmem::find(input, b"reset").is_some()
}
