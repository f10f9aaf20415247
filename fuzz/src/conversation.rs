//! Several clients of a small cache, with clock jumps, sweeps, moves to flash and restarts between
//! their requests. One client knows what it has stored, and must never be given anything else.

use std::cell::RefCell;
use std::time::Duration;

use arbitrary::{Arbitrary, Unstructured};
use ebbcache::internals::{Protocol, Reason};

use crate::client::Client;
use crate::rig::{Medium, Rig, resets_counters};
use crate::splitting::show;
use crate::stretch::stretch;

const MOST_STEPS: usize = 64;
const KEYS: usize = 8;
/// The first byte of every checked key. No other client may send it.
const OWN_BYTE: u8 = b'~';

thread_local! {
    static RIGS: RefCell<[Rig; 6]> = RefCell::new([
        Rig::new("-m 2 -t 1 -I 128k"),
        Rig::new("-m 2 -t 1 -I 128k --keep ^~[01] --preserve 2 --sweep-batch 1"),
        Rig::new("-m 2 -t 1 -I 128k -M -C --no-sizing"),
        Rig::new("-m 32 -t 2 -I 128k --max-items 20 -o track_sizes --no-sizing"),
        Rig::with_flash("-m 3 -t 1 -I 128k --no-sizing --wildcard-delete"),
        Rig::with_flash("-m 3 -t 1 -I 128k --no-sizing -M"),
    ]);
}

#[derive(Arbitrary, Clone, Copy)]
struct Key(u8);

impl Key {
    fn index(self) -> usize {
        usize::from(self.0) % KEYS
    }

    fn name(self) -> String {
        format!("{}{}", char::from(OWN_BYTE), self.index())
    }
}

/// A number of any magnitude, up to that of the largest values and of month-long TTLs.
#[derive(Arbitrary, Clone, Copy)]
struct Scaled(u8, u8);

impl Scaled {
    fn below_bits(self, bits: u8) -> usize {
        usize::from(self.0) << (self.1 % (bits - 7))
    }
}

#[derive(Arbitrary)]
enum Step<'a> {
    Set {
        key: Key,
        size: Scaled,
        ttl: Scaled,
    },
    Append {
        key: Key,
        size: Scaled,
    },
    Touch {
        key: Key,
        ttl: Scaled,
    },
    Delete(Key),
    Get(Key),
    Flush {
        delay: u8,
    },
    /// Other items, to cause evictions and page moves.
    Crowd {
        count: u8,
        size: Scaled,
        ttl: u8,
        is_read: bool,
    },
    /// Another client sends something, which may end in the middle of a request.
    OtherClient {
        is_second: bool,
        bytes: &'a [u8],
    },
    HangUp {
        is_second: bool,
    },
    AdvanceMillis(u16),
    AdvanceSeconds(Scaled),
    SetWallClock(u32),
    SweepOnce,
    Restart(Medium),
    MoveToFlash(Key),
    /// Without a key, it flushes all the checked keys.
    FlushPrefix(Option<Key>),
}

#[derive(Clone)]
struct Expected {
    value: Vec<u8>,
    /// In microseconds on the cache's clock.
    dies_at: u64,
}

struct Conversation<'a> {
    rig: &'a mut Rig,
    client: Client,
    other_clients: [Client; 2],
    expected: [Option<Expected>; KEYS],
    steps: usize,
    /// All that the other clients have sent.
    heard: [Vec<u8>; 2],
}

pub fn check(input: &[u8]) {
    let Some((&style, input)) = input.split_first() else { return };
    RIGS.with_borrow_mut(|rigs| {
        let rig = &mut rigs[usize::from(style) % rigs.len()];
        rig.reset();
        let mut conversation = Conversation {
            rig,
            client: Client::new(Protocol::Ascii, false).slow(),
            other_clients: [other_client(), other_client()],
            expected: Default::default(),
            steps: 0,
            heard: Default::default(),
        };
        let mut input = Unstructured::new(input);
        while !input.is_empty()
            && conversation.steps < MOST_STEPS
            && let Ok(step) = input.arbitrary()
        {
            conversation.take(step);
        }
        (0..KEYS as u8).for_each(|key| _ = conversation.get(Key(key)));
        let is_reset = conversation.heard.iter().any(|bytes| resets_counters(bytes));
        drop(conversation);
        rig.audit(is_reset);
        expect_no_loss_from_flash(rig);
    });
}

/// The model accepts any miss as an eviction, so this checks that none was due to the disk.
fn expect_no_loss_from_flash(rig: &Rig) {
    assert_eq!(rig.service.cache.report(rig.now()).flow.left(Reason::Lost).items, 0);
}

fn other_client() -> Client {
    Client::new(Protocol::Auto, false)
}

impl Conversation<'_> {
    fn take(&mut self, step: Step<'_>) {
        self.steps += 1;
        match step {
            Step::Set { key, size, ttl } => self.set(key, size, ttl.below_bits(21)),
            Step::Append { key, size } => {
                let more = self.value(size);
                if self.store("append", &key.name(), 0, &more) {
                    self.known(key).value.extend(more);
                }
            }
            Step::Touch { key, ttl } => {
                let ttl = ttl.below_bits(21);
                if self.ask(format!("touch {} {ttl}\r\n", key.name())) == b"TOUCHED\r\n" {
                    self.known(key).dies_at = self.deadline(ttl);
                }
            }
            Step::Delete(key) => {
                self.ask(format!("delete {}\r\n", key.name()));
                self.expected[key.index()] = None;
            }
            Step::Get(key) => _ = self.get(key),
            Step::Flush { delay } => {
                assert_eq!(self.ask(format!("flush_all {delay}\r\n")), b"OK\r\n");
                // The model ignores a delayed flush, since another client's flush may replace it.
                if delay == 0 {
                    self.expected = Default::default();
                }
            }
            Step::Crowd { count, size, ttl, is_read } => {
                let value = self.value(size);
                for number in 0..usize::from(count).min((1 << 20) / value.len().max(1)) {
                    let name = format!("{}-{number}", self.steps);
                    if self.store("set", &name, ttl.into(), &value) && is_read {
                        self.ask(format!("mg {name}\r\n"));
                    }
                }
            }
            Step::OtherClient { is_second, bytes } => {
                let mut bytes = stretch(bytes, 20_000);
                bytes.retain(|&byte| byte != OWN_BYTE);
                self.other_clients[usize::from(is_second)].send(self.rig, &bytes);
                self.heard[usize::from(is_second)].extend(bytes);
            }
            Step::HangUp { is_second } => {
                self.other_clients[usize::from(is_second)] = other_client()
            }
            Step::AdvanceMillis(millis) => self.rig.advance(Duration::from_millis(millis.into())),
            Step::AdvanceSeconds(seconds) => {
                self.rig.advance(Duration::from_secs(seconds.below_bits(21) as u64));
            }
            Step::SetWallClock(seconds) => {
                self.rig.context.now.wall = Duration::from_secs(seconds.into());
            }
            Step::SweepOnce => _ = self.rig.sweep_once(),
            Step::Restart(medium) => self.restart(medium),
            Step::MoveToFlash(key) => {
                self.rig.service.cache.move_to_flash(key.name().as_bytes(), self.rig.now());
            }
            Step::FlushPrefix(key) => {
                let prefix = key.map_or(char::from(OWN_BYTE).into(), Key::name);
                if self.ask(format!("flush_prefix {prefix}\r\n")) == b"OK\r\n" {
                    let keys = key.map_or(0..KEYS, |key| key.index()..key.index() + 1);
                    self.expected[keys].fill(None);
                }
            }
        }
    }

    fn set(&mut self, key: Key, size: Scaled, ttl: usize) {
        let value = self.value(size);
        let is_stored = self.store("set", &key.name(), ttl, &value);
        // A set that fails must not leave the outdated value behind.
        self.expected[key.index()] =
            is_stored.then(|| Expected { value, dies_at: self.deadline(ttl) });
        // Reading every item back would leave none unread.
        if self.steps.is_multiple_of(2) {
            assert_eq!(self.get(key), is_stored);
        }
    }

    /// Whether it was a hit.
    fn get(&mut self, key: Key) -> bool {
        let reply = self.ask(format!("get {}\r\n", key.name()));
        if reply == b"END\r\n" {
            return false;
        }
        let value = &self.known(key).value;
        let line = format!("VALUE {} 0 {}\r\n", key.name(), value.len());
        let expected = [line.as_bytes(), value, b"\r\nEND\r\n"].concat();
        assert!(reply == expected, "a wrong value: {}", show(&reply));
        true
    }

    fn restart(&mut self, medium: Medium) {
        self.other_clients = [other_client(), other_client()];
        let file = self.rig.save();
        expect_no_loss_from_flash(self.rig);
        self.rig.empty();
        let restored = self.rig.load(&file, medium).expect("a saved file loads");
        assert_eq!(restored, self.rig.items());
    }

    /// The model's entry for a key that the server has just shown to be present.
    fn known(&mut self, key: Key) -> &mut Expected {
        let expected = self.expected[key.index()].as_mut().expect("a removed item is back");
        assert!(self.rig.now().micros() < expected.dies_at, "an expired item is served");
        expected
    }

    fn deadline(&self, ttl: usize) -> u64 {
        if ttl == 0 { u64::MAX } else { self.rig.now().micros() + ttl as u64 * 1_000_000 }
    }

    /// A value that differs from step to step. Its pattern's period divides no chunk or page.
    fn value(&self, size: Scaled) -> Vec<u8> {
        let (bytes, unit) = (size.below_bits(17), format!("<{:05}>", self.steps));
        let mut value = unit.repeat(bytes.div_ceil(unit.len())).into_bytes();
        value.truncate(bytes);
        value
    }

    fn store(&mut self, verb: &str, name: &str, ttl: usize, value: &[u8]) -> bool {
        let line = format!("{verb} {name} 0 {ttl} {}\r\n", value.len());
        self.ask([line.as_bytes(), value, b"\r\n"].concat()) == b"STORED\r\n"
    }

    /// Each request arrives in two pieces.
    fn ask(&mut self, request: impl AsRef<[u8]>) -> Vec<u8> {
        let request = request.as_ref();
        let (first, second) = request.split_at(self.steps * 7919 % request.len());
        [first, second].map(|piece| self.client.send(self.rig, piece)).concat()
    }
}
