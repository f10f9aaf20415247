//! A server without sockets or threads. It lasts from one input to the next, because the memory
//! of a cache is never unmapped.

use std::io::Cursor;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use ebbcache::internals::{
    self, Boot, Config, Context, Deadline, Failure, Host, Layout, Moment, Now, Protocol, Reason,
    Service, Time,
};

use crate::client::Client;

/// Unix times on either side of it have ten digits.
const FIRST_WALL_TIME: Duration = Duration::from_secs(1_800_000_000);
/// Longer than the cache remembers a miss.
const BETWEEN_INPUTS: Duration = Duration::from_secs(12);
/// A sweeper that is still busy after this many rounds would spin for good.
const MOST_SWEEPS: usize = 100_000;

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

pub struct Rig {
    flags: String,
    memory_bytes: usize,
    pub service: Arc<Service>,
    pub context: Context,
}

impl Rig {
    pub fn new(flags: &str) -> Self {
        let words: Vec<_> = flags.split_whitespace().collect();
        let config = Config::from_flags(&words).expect("the flags are valid");
        let service = Service::new(config, None, Arc::new(NoProcess), Time::default());
        let (memory_bytes, context) = (service.cache.memory_limit(), Context::new(&service, 0));
        Self { flags: flags.into(), memory_bytes, service, context }
    }

    /// Undoes what the last input did, as far as a client could tell.
    pub fn reset(&mut self) {
        if self.now().micros() > Time::MAX.micros() / 2 {
            *self = Self::new(&self.flags);
        }
        self.advance(BETWEEN_INPUTS);
        self.context.now.wall = FIRST_WALL_TIME;
        Client::new(Protocol::Ascii, false).send(self, b"stats detail off\r\n");
        self.empty();
    }

    /// Leaves the cache as a new server has it.
    pub fn empty(&mut self) {
        if self.service.cache.memory_limit() != self.memory_bytes {
            self.service.cache.set_memory_limit(self.memory_bytes);
        }
        self.service.cache.flush(Deadline::PAST, self.now());
        self.sweep();
        self.service.cache.reset_counters();
    }

    pub fn now(&self) -> Time {
        self.context.now.time
    }

    pub fn advance(&mut self, by: Duration) {
        self.context.settle();
        let time = Time::from_micros(self.now().micros() + by.as_micros() as u64);
        self.context.now = Now { time, wall: self.context.now.wall + by };
    }

    pub fn sweep(&mut self) {
        self.context.settle();
        let comes_to_rest = (0..MOST_SWEEPS).any(|_| !self.service.cache.sweep(self.now()));
        assert!(comes_to_rest, "the sweeper never rests");
    }

    pub fn items(&self) -> u64 {
        self.service.cache.report(self.now()).holdings.amount.items
    }

    pub fn save(&self) -> Vec<u8> {
        let mut file = Cursor::new(Vec::new());
        internals::save(&self.service.cache, &Layout::default(), self.moment(), &mut file, || {
            Ok(())
        })
        .expect("a vector takes anything");
        file.into_inner()
    }

    /// Returns the number of items that came back.
    pub fn load(&self, file: &[u8]) -> Result<u64, Failure> {
        let stop = AtomicBool::new(false);
        Ok(internals::load(
            Cursor::new(file),
            &self.service,
            &Layout::default(),
            self.moment(),
            &stop,
        )?
        .restored)
    }

    fn moment(&self) -> Moment {
        let boot = Boot { id: 1, uptime: Duration::from_micros(self.now().micros()) };
        Moment { now: self.context.now, boot }
    }

    /// For when every client has gone. `is_reset` says that one may have sent `stats reset`.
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
