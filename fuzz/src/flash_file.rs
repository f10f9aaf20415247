//! Any bytes at the start of the file of `--flash`, and any fields under a valid checksum.

use std::fs;
use std::time::Duration;

use ebbcache::internals::{Config, Flash, SEGMENT_BYTES};

use crate::text_file::TextFile;

pub const MAGIC: &[u8] = b"\x89ebbflash\r\n\x1a";
const CHECKSUM_AT: usize = 32;
const HEADER_BYTES: usize = 4096;

/// The first byte's lowest bit asks for a valid checksum, the next says that there is a restart
/// file, and the rest sizes the flash file.
pub fn check(input: &[u8]) {
    let Some((&style, input)) = input.split_first() else { return };
    let mut bytes = input.to_vec();
    if style & 1 != 0 && bytes.len() >= CHECKSUM_AT + 4 {
        let checksum = checksum(&bytes);
        bytes[CHECKSUM_AT..][..4].copy_from_slice(&checksum);
    }
    let (file, file_bytes) = (TextFile::new(), (8 + usize::from(style >> 2)) << 20);
    let path = file.holding(&bytes);
    let flag = format!("--flash={}:{}m", path.display(), file_bytes >> 20);
    let config = Config::from_flags(&[&flag, "--flash-buffered"]).expect("the flags are valid");

    let opened = Flash::open(&config, style & 2 != 0);
    if !bytes.is_empty() && !bytes.starts_with(MAGIC) {
        assert!(opened.is_err(), "someone else's file was taken");
        return assert!(fs::read(path).expect("it is still there") == bytes, "it was changed");
    }
    let flash = opened.expect("a damaged file of ours is used").expect("there is a flash file");
    let options = flash.tier_options(Duration::ZERO);
    let log_bytes = options.segments * options.segment_bytes;
    assert!(options.segment_bytes.is_power_of_two() && options.segments >= 16);
    assert!(SEGMENT_BYTES.contains(&(options.segment_bytes as u64)));
    assert!(HEADER_BYTES + log_bytes <= file_bytes, "the log is longer than the file");

    // A restart file may find its values only under a sound header, and in segments of their size.
    bytes.resize(HEADER_BYTES, 0);
    let number = |at: usize| u64::from_le_bytes(*bytes[at..].first_chunk().expect("a whole page"));
    let is_sound = bytes[MAGIC.len()..].starts_with(&1_u32.to_le_bytes())
        && bytes[CHECKSUM_AT..].starts_with(&checksum(&bytes))
        && bytes[CHECKSUM_AT + 4..].iter().all(|&byte| byte == 0);
    let is_kept = is_sound && number(24) == options.segment_bytes as u64;
    let expected = is_kept.then(|| (number(16), 0..log_bytes as u64));
    assert_eq!(flash.layout().0, expected.as_slice());
}

fn checksum(header: &[u8]) -> [u8; 4] {
    crc32fast::hash(&header[..CHECKSUM_AT]).to_le_bytes()
}
