//! Two servers get the same bytes, one all at once and one in pieces. Their replies must agree.

use std::cell::RefCell;
use std::io::Write;

use ebbcache::internals::Protocol;

use crate::client::{Client, MOST_REPLY_BYTES};
use crate::rig::{Rig, resets_counters};

/// With one shard the two issue the same tokens, and no input is long enough to cause an eviction.
/// The sizing sample takes longer to flush than most inputs take to run.
const FLAGS: &str = "-m 15 -t 1 -I 64k -A -o track_sizes --no-sizing";
pub const MOST_INPUT_BYTES: usize = 100_000;
/// What these commands answer depends on the hash seed or on earlier inputs. The last is the
/// binary protocol's STAT.
const UNREPEATABLE: [&[u8]; 4] = [b"stats", b"dump", b"watch", b"\x80\x10"];

thread_local! {
    static RIGS: RefCell<[Rig; 2]> = RefCell::new([(); 2].map(|()| rig()));
}

fn rig() -> Rig {
    // The rig reads it again when it has to start anew.
    thread_local! {
        static PASSWORDS: tempfile::NamedTempFile = {
            let mut file = tempfile::NamedTempFile::new().expect("a temporary file");
            file.write_all(b"user:secret\n").expect("room for one line");
            file
        };
    }
    PASSWORDS.with(|file| Rig::new(&format!("{FLAGS} -Y {}", file.path().display())))
}

/// Returns the replies. The lowest bit of `style` asks for a login, and the rest sizes the pieces.
pub fn compare(protocol: Protocol, style: u8, input: &[u8]) -> Vec<u8> {
    let client = || Client::new(protocol, style & 1 == 1);
    let piece_bytes = 1 + usize::from(style >> 1) + input.len() / 500;
    RIGS.with_borrow_mut(|rigs| {
        rigs.iter_mut().for_each(Rig::reset);
        let [one, other] = rigs;
        let cas = one.service.cache.latest_cas().max(other.service.cache.latest_cas());
        [&one, &other].iter().for_each(|rig| rig.service.cache.issue_cas_above(cas));

        let whole = client().send(one, input);
        let mut slow = client().slow();
        let mut split = Vec::new();
        for piece in input.chunks(piece_bytes) {
            split.extend(slow.send(other, piece));
            split.truncate(MOST_REPLY_BYTES);
        }
        drop(slow);
        if UNREPEATABLE.iter().all(|word| memchr::memmem::find(input, word).is_none()) {
            assert!(whole == split, "{}\nbut in pieces\n{}", show(&whole), show(&split));
            assert_eq!(one.items(), other.items());
        }
        rigs.iter_mut().for_each(|rig| rig.audit(resets_counters(input)));
        whole
    })
}

pub fn show(bytes: &[u8]) -> String {
    bytes[bytes.len().saturating_sub(1000)..].escape_ascii().to_string()
}
