//! Any bytes as a restart file, and any records under a header that vouches for them.

use std::cell::RefCell;

use ebbcache::internals::{MAX_KEY_BYTES, Protocol};

use crate::client::Client;
use crate::rig::{Medium, Rig};
use crate::splitting::show;
use crate::stretch::stretch;

const MOST_FILE_BYTES: usize = 3 << 20;
const HEADER_BYTES: usize = 96;
const MOST_ITEMS_READ: usize = 32;
pub const KINDS_OF_SERVER: u8 = 6;

/// The bits of an input's first byte. The rest of it chooses the server.
pub const IS_SEALED: u8 = 0x80;
pub const IS_ON_RAM_DISK: u8 = 0x40;

thread_local! {
    static RIGS: RefCell<[Rig; KINDS_OF_SERVER as usize]> = RefCell::new([
        Rig::new("-m 64 -t 2 --no-sizing"),
        Rig::new("-m 2 -I 512k --keep ^k --preserve 2"),
        Rig::new("-m 8 -I 2m --max-items 3 -M --no-sizing"),
        Rig::new("-m 2 -I 1k -C --eviction hits --no-sizing"),
        Rig::with_flash("-m 3 -I 512k"),
        Rig::with_flash("-m 8 --max-items 20 -M --no-sizing"),
    ]);
}

pub fn check(input: &[u8]) {
    let Some((&style, input)) = input.split_first() else { return };
    let mut file = stretch(input, MOST_FILE_BYTES);
    if style & IS_SEALED != 0 && file.len() >= HEADER_BYTES {
        seal(&mut file);
    }
    RIGS.with_borrow_mut(|rigs| {
        let rig = &mut rigs[usize::from((style & !(IS_SEALED | IS_ON_RAM_DISK)) % KINDS_OF_SERVER)];
        rig.reset();
        let medium = if style & IS_ON_RAM_DISK == 0 { Medium::Disk } else { Medium::RamDisk };
        let loaded = rig.load(&file, medium);
        let stored = rig.service.cache.report(rig.now()).flow.stored;
        let restored = *loaded.as_ref().unwrap_or(&0);
        assert_eq!((rig.items(), stored), (restored, restored));
        if loaded.is_err() {
            assert_eq!(rig.service.cache.pending_flush(rig.now()), None);
        }
        read_back(rig);
        rig.audit(false);
    });
}

/// A record may point anywhere in the flash file, which shows only when its value is wanted.
fn read_back(rig: &mut Rig) {
    let mut client = Client::new(Protocol::Ascii, false);
    let dump = client.send(rig, b"lru_crawler mgdump all\r\n");
    let gets = dump.split_inclusive(|&byte| byte == b'\n').filter(|line| line.starts_with(b"mg "));
    // As in memcached, the limit on a key counts before its base64 is decoded.
    let gets = gets
        .filter(|get| get.split(u8::is_ascii_whitespace).all(|word| word.len() <= MAX_KEY_BYTES));
    for get in gets.take(MOST_ITEMS_READ) {
        let reply = client.send(rig, &[&get[..get.len() - 2], b" v\r\n"].concat());
        // A record on flash that does not match, or a value that does not decompress, is a miss.
        assert!(
            reply.starts_with(b"VA ") || reply == b"EN\r\n",
            "{} for {}",
            show(&reply),
            show(get)
        );
    }
}

/// Makes the header agree with the records, by the layout in docs/restart.md.
fn seal(file: &mut [u8]) {
    let (header, body) = file.split_at_mut(HEADER_BYTES);
    let (mut records, mut position) = (0_u64, 0);
    if let (3, Some(&dictionaries)) = (header[12], body.first()) {
        position = 1;
        for _ in 0..dictionaries {
            let length = body.get(position + 1..).and_then(<[u8]>::first_chunk);
            position += 5 + length.map_or(0, |length| u32::from_le_bytes(*length) as usize);
        }
    }
    while let Some(fixed) = body.get(position..).and_then(<[u8]>::first_chunk::<23>) {
        let value_bytes = u32::from_le_bytes([fixed[0], fixed[1], fixed[2], fixed[3]]) as usize;
        let optional_bytes = usize::from(fixed[22] & 8)
            + usize::from(fixed[22] & 16 != 0) * 28
            + usize::from(fixed[22] & 32 != 0) * 5;
        position += fixed.len() + optional_bytes + usize::from(fixed[20]) + value_bytes;
        records += 1;
    }
    header[64..72].copy_from_slice(&records.to_le_bytes());
    header[80..88].copy_from_slice(&(body.len() as u64).to_le_bytes());
    header[88..92].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    let checksum = crc32fast::hash(&header[12..92]);
    header[92..].copy_from_slice(&checksum.to_le_bytes());
}
