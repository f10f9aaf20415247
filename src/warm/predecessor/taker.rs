//! The new process's side: it takes the keys that clients need, and drains the rest in between.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::RwLock;

use super::format::{Frame, ItemHead, Request, Tally};
use crate::cache::{
    Cache, Claim, Deadline, Handle, Imported, InheritedDictionaries, OwnedValue, Restored, Time,
    Value, Weight,
};
use crate::counter::Counter;
use crate::flash::Layout;
use crate::sys::memory::PAGE_BYTES;
use crate::warm::flushes::Flushes;
use crate::warm::intake::{Flight, Intake};
use crate::warm::mailbox::Mailbox;

/// Together, the two processes may exceed the memory limit by that limit divided by this. It is the
/// room for what clients store meanwhile.
const OVERLAP_SHARE: usize = 16;
/// The most keys in one request.
const REQUEST_KEYS: usize = 512;
/// The predecessor is given up after this many reads in a row have timed out. They are counted, so
/// that a pause of the whole machine is not held against it.
const SILENT_READS: u32 = 50;
const READ_TIMEOUT: Duration = Duration::from_millis(100);

/// What the predecessor leaves, and how to read it.
pub(crate) struct Estate {
    pub(crate) stream: UnixStream,
    /// How far its clock is ahead of this process's.
    pub(crate) clock_lead: Duration,
    pub(crate) flash: Layout,
    /// A pending `flush_all`.
    pub(crate) flush_at: Option<Deadline>,
    pub(crate) items: u64,
    pub(crate) used_bytes: usize,
    /// This process's `-I`.
    pub(crate) max_item_bytes: usize,
}

/// What workers and statistics see of the predecessor.
pub(crate) struct Predecessor {
    pub(in crate::warm) takes: Mailbox<Flight>,
    /// The flushes since the takeover, which cover all that the predecessor still has.
    pub(in crate::warm) flushes: RwLock<Flushes>,
    is_drained: AtomicBool,
    pub(crate) items_left: AtomicU64,
    pub(crate) taken: Counter,
    /// Items that did not fit, or that were left when the predecessor failed.
    pub(crate) lost: Counter,
}

impl Predecessor {
    pub(in crate::warm) fn new(cache: &Cache, items: u64) -> Self {
        Self {
            takes: Mailbox::polled(),
            flushes: RwLock::new(Flushes::new(cache)),
            is_drained: false.into(),
            items_left: items.into(),
            taken: Counter::default(),
            lost: Counter::default(),
        }
    }

    pub(crate) fn is_drained(&self) -> bool {
        self.is_drained.load(Acquire)
    }
}

/// A stream whose reads fail once the other side has been silent for too long.
struct Patient(UnixStream);

impl Read for Patient {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        for _ in 0..SILENT_READS {
            match self.0.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return outcome,
            }
        }
        Err(io::Error::new(ErrorKind::TimedOut, "it has stopped answering"))
    }
}

pub(in crate::warm) struct Taker {
    intake: Arc<Intake>,
    cache: Handle,
    input: BufReader<Patient>,
    clock_lead: Duration,
    flash: Layout,
    max_item_bytes: usize,
    /// The part of `-m` that the predecessor still occupies.
    occupied: Claim,
    small_value: Vec<u8>,
    dictionaries: InheritedDictionaries,
}

impl Taker {
    pub(in crate::warm) fn new(intake: &Arc<Intake>, estate: Estate) -> io::Result<Self> {
        let Estate { stream, clock_lead, flash, used_bytes, max_item_bytes, .. } = estate;
        stream.set_read_timeout(Some(READ_TIMEOUT))?;
        stream.set_write_timeout(Some(SILENT_READS * READ_TIMEOUT))?;
        let mut taker = Self {
            intake: Arc::clone(intake),
            cache: Handle::new(&intake.cache, 0),
            input: BufReader::with_capacity(128 << 10, Patient(stream)),
            clock_lead,
            flash,
            max_item_bytes,
            occupied: intake.cache.claim_memory(),
            small_value: Vec::new(),
            dictionaries: InheritedDictionaries::default(),
        };
        taker.leave_room_for(used_bytes);
        Ok(taker)
    }

    /// Keeps this cache from growing into the memory that the predecessor uses, apart from what it
    /// needs to store a value of any size.
    fn leave_room_for(&mut self, used_bytes: usize) {
        let (cache, limit) = (&self.intake.cache, self.intake.cache.memory_limit());
        let most_bytes = limit.saturating_sub(cache.least_memory() + 2 * self.max_item_bytes);
        self.occupied
            .resize_on_credit(used_bytes.saturating_sub(limit / OVERLAP_SHARE).min(most_bytes));
        cache.promise_memory(used_bytes - self.occupied.amount());
    }

    /// Runs until the predecessor is empty or has failed. Flights are passed to `end` once their keys
    /// have been taken.
    pub(in crate::warm) fn run(
        mut self,
        predecessor: &Predecessor,
        end: impl Fn(&Handle, Vec<Flight>),
    ) {
        let mut flights = VecDeque::new();
        if let Err(error) = self.drain(predecessor, &mut flights, &end) {
            let items = predecessor.items_left.load(Relaxed);
            let cause = if error.kind() == ErrorKind::TimedOut { "stalled" } else { "failed" };
            log::error!(
                "the old process has {cause}, and its last {items} items are lost: {error}"
            );
            predecessor.lost.add(items);
        }
        self.leave_room_for(0);
        predecessor.items_left.store(0, Relaxed);
        predecessor.is_drained.store(true, Release);
        end(&self.cache, flights.into_iter().chain(predecessor.takes.close()).collect());
    }

    fn drain(
        &mut self,
        predecessor: &Predecessor,
        flights: &mut VecDeque<Flight>,
        end: impl Fn(&Handle, Vec<Flight>),
    ) -> io::Result<()> {
        let mut arrivals = Vec::new();
        loop {
            predecessor.takes.take(&mut arrivals);
            flights.extend(arrivals.drain(..));
            let request = Request::draining(flights.iter().take(REQUEST_KEYS).map(|it| &*it.key));
            self.input.get_mut().0.write_all(&request.to_bytes())?;

            let tally = Tally::read(&mut self.input)?;
            self.leave_room_for(tally.used_bytes as usize);
            let now = (self.intake.clock)();
            self.read_frames(predecessor, now)?;
            self.cache.submit_queued(now);
            predecessor.items_left.store(tally.items_left, Relaxed);
            let taken = flights.len().min(tally.taken_keys as usize);
            end(&self.cache, flights.drain(..taken).collect());
            if tally.items_left == 0 || predecessor.flushes.read().cover_all(now) {
                return Ok(());
            }
        }
    }

    fn read_frames(&mut self, predecessor: &Predecessor, now: Time) -> io::Result<()> {
        loop {
            match Frame::read(&mut self.input)? {
                Frame::End => return Ok(()),
                Frame::Dictionary { number, bytes } => {
                    let installed = self.intake.cache.install_dictionary(&bytes);
                    self.dictionaries.set(number, installed);
                }
                Frame::Item(head) => match self.read_item(&head, predecessor, now)? {
                    Imported::Stored => predecessor.taken.add(1),
                    Imported::NoRoom => predecessor.lost.add(1),
                    Imported::Outdated => {}
                },
            }
        }
    }

    fn read_item(
        &mut self,
        head: &ItemHead,
        predecessor: &Predecessor,
        now: Time,
    ) -> io::Result<Imported> {
        let bytes = if head.on_flash.is_some() { 0 } else { head.stored_bytes as usize };
        let large = if bytes < PAGE_BYTES {
            self.small_value.resize(bytes, 0);
            self.input.read_exact(&mut self.small_value).map(|()| None)?
        } else {
            Some(self.read_large_value(bytes)?)
        };
        let value: Option<Value<'_>> = match &large {
            None => Some(self.small_value[..].into()),
            Some((value, _)) => value.as_ref().map(OwnedValue::as_value),
        };
        let address = head.on_flash.map(|location| self.flash.address_of(location));
        let encoding = head
            .compressed
            .map(|(number, value_bytes)| self.dictionaries.encoding(number, value_bytes));
        let lacks_dictionary =
            (head.compressed).is_some_and(|(number, _)| self.dictionaries.lacks(number));
        let value_bytes = encoding.map_or(head.stored_bytes as usize, |it| it.value_bytes);
        let fits = value_bytes <= self.max_item_bytes && address != Some(None) && !lacks_dictionary;
        let (Some(value), Some(key), true) = (value, self.cache.key(&head.key), fits) else {
            return Ok(Imported::NoRoom);
        };
        let own_time = |micros| Duration::from_micros(micros).saturating_sub(self.clock_lead);
        let item = Restored {
            value,
            encoding,
            address: address.flatten(),
            flags: head.flags,
            deadline: (head.deadline_micros)
                .map_or(Deadline::NEVER, |at| Deadline::after(Time::default(), own_time(at))),
            chosen_cas: head.has_chosen_cas.then_some(head.continuity.cas),
            weight: Weight::from_micros(head.weight_micros.into()),
            uses: head.uses,
            is_spare: head.is_spare,
            binary_key: head.binary_key,
            fetched: head.fetched,
            stale: head.stale,
        };
        let flushes = predecessor.flushes.read();
        Ok(match flushes.cover(&head.key, now) {
            true => Imported::Outdated,
            false => self.cache.inherit(key, (&item, head.continuity), now),
        })
    }

    /// The value is `None` if it is over `-I`, or if the system refuses memory.
    fn read_large_value(&mut self, bytes: usize) -> io::Result<(Option<OwnedValue>, Claim)> {
        let mut value = (bytes <= self.max_item_bytes).then(|| self.cache.start_value(bytes));
        let mut claim = Claim::empty(self.intake.cache.transfers());
        claim.resize_on_credit(value.as_ref().map_or(0, |value| value.cost_bytes_after(bytes)));
        let mut rest = (&mut self.input).take(bytes as u64);
        while rest.limit() > 0 {
            let part @ [_, ..] = rest.fill_buf()? else {
                return Err(ErrorKind::UnexpectedEof.into());
            };
            let count = value.as_mut().map_or(part.len(), |value| value.fill(part));
            rest.consume(count);
        }
        Ok((value.and_then(|value| value.finish()), claim))
    }
}
