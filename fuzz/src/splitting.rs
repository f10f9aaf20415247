//! Two servers get the same bytes, one all at once and one in pieces. Their replies must agree, also
//! where one has its values on flash.

use std::cell::RefCell;

use ebbcache::internals::{Deadline, Protocol};

use crate::client::{Client, MOST_REPLY_BYTES};
use crate::rig::{PASSWORD, Rig, resets_counters};

/// With one shard the two issue the same tokens, and no input is long enough to cause an eviction.
/// The sizing sample takes longer to flush than most inputs take to run.
const FLAGS: &str = "-m 15 -t 1 -I 64k -A -o track_sizes --no-sizing --wildcard-delete";
pub const MOST_INPUT_BYTES: usize = 100_000;
/// What these commands answer depends on the hash seed or on earlier inputs. The last is the
/// binary protocol's STAT.
const UNREPEATABLE: [&[u8]; 4] = [b"stats", b"dump", b"watch", b"\x80\x10"];

/// The bits of an input's first byte. The rest of it sizes the pieces.
pub const NEEDS_LOGIN: u8 = 1;
pub const WHOLE_MEETS_FLASH: u8 = 2;
pub const PIECES_MEET_FLASH: u8 = 4;

thread_local! {
    /// One pair of servers is enough, because each fuzz target uses only one protocol.
    static RIGS: RefCell<Option<[Rig; 2]>> = const { RefCell::new(None) };
}

/// Returns the replies.
pub fn compare(protocol: Protocol, style: u8, input: &[u8]) -> Vec<u8> {
    let client = || Client::new(protocol, style & NEEDS_LOGIN != 0);
    let piece_bytes = 1 + usize::from(style >> 3).pow(2) / 8 + input.len() / 500;
    let has = |word: &[u8]| memchr::memmem::find(input, word).is_some();
    let login = if protocol == Protocol::Binary { "-S" } else { "-Y passwords" };
    RIGS.with_borrow_mut(|rigs| {
        let rigs = rigs
            .get_or_insert_with(|| [(); 2].map(|()| Rig::with_flash(&format!("{FLAGS} {login}"))));
        rigs.iter_mut().for_each(Rig::reset);
        let [one, other] = rigs;
        let cas = one.service.cache.latest_cas().max(other.service.cache.latest_cas());
        [&one, &other].iter().for_each(|rig| rig.service.cache.issue_cas_above(cas));
        let has_flash = style & (WHOLE_MEETS_FLASH | PIECES_MEET_FLASH) != 0;
        if has_flash || style & NEEDS_LOGIN != 0 {
            stock(one, style & WHOLE_MEETS_FLASH != 0);
            stock(other, style & PIECES_MEET_FLASH != 0);
        }
        let is_shut_out = style & NEEDS_LOGIN != 0 && !has(PASSWORD.as_bytes());
        let before = is_shut_out.then(|| traces_of_use(one));

        let whole = client().send(one, input);
        let mut slow = client().slow();
        let mut split = Vec::new();
        for piece in input.chunks(piece_bytes) {
            split.extend(slow.send(other, piece));
            split.truncate(MOST_REPLY_BYTES);
        }
        drop(slow);
        if let Some(before) = before {
            assert_eq!(traces_of_use(one), before, "a client got in without the password");
        }
        // `me` tells where a value lies.
        if !(UNREPEATABLE.into_iter().any(has) || has_flash && has(b"me ")) {
            assert!(whole == split, "{}\nbut in pieces\n{}", show(&whole), show(&split));
            assert_eq!(one.items(), other.items());
        }
        rigs.iter_mut().for_each(|rig| rig.audit(resets_counters(input)));
        whole
    })
}

/// The counters and settings that reads, writes, removals, flushes and resizes change.
fn traces_of_use(rig: &mut Rig) -> ([u64; 3], Option<Deadline>, usize) {
    rig.sweep();
    let (cache, now) = (&rig.service.cache, rig.now());
    let report = cache.report(now);
    let counts = [report.probes.iter().sum(), report.flow.stored, report.holdings.amount.items];
    (counts, cache.pending_flush(now), cache.memory_limit())
}

/// Stores a counter, a value in pages and one with a binary key.
fn stock(rig: &mut Rig, moves_to_flash: bool) {
    let items =
        [("a", 200, "T100", "a"), ("b", 20_000, "F5", "b"), ("AAogDQ==", 1500, "b", "\0\n \r")];
    for (name, bytes, flag, key) in items {
        let request = format!("ms {name} {bytes} {flag}\r\n{:<bytes$}\r\n", 10);
        assert_eq!(Client::new(Protocol::Ascii, false).send(rig, request.as_bytes()), b"HD\r\n");
        assert!(!moves_to_flash || rig.service.cache.move_to_flash(key.as_bytes(), rig.now()));
    }
    rig.write_out_flash();
}

pub fn show(bytes: &[u8]) -> String {
    bytes[bytes.len().saturating_sub(1000)..].escape_ascii().to_string()
}
