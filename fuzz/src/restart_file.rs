//! Any bytes as a restart file, and any records under a header that vouches for them.

use std::cell::RefCell;

use crate::rig::Rig;
use crate::stretch::stretch;

const MOST_FILE_BYTES: usize = 3 << 20;
const HEADER_BYTES: usize = 96;
const FLAGS: [&str; 4] = [
    "-m 64 -t 2 --no-sizing",
    "-m 2 -I 512k --keep ^k --preserve 2",
    "-m 8 -I 2m --max-items 3 -M --no-sizing",
    "-m 2 -I 1k -C --eviction hits --no-sizing",
];

thread_local! {
    static RIGS: RefCell<[Rig; 4]> = RefCell::new(FLAGS.map(Rig::new));
}

/// The first byte's low two bits choose the flags, and the next one asks for valid checksums.
pub fn check(input: &[u8]) {
    let Some((&style, input)) = input.split_first() else { return };
    let mut file = stretch(input, MOST_FILE_BYTES);
    if style & 4 != 0 && file.len() >= HEADER_BYTES {
        seal(&mut file);
    }
    RIGS.with_borrow_mut(|rigs| {
        let rig = &mut rigs[usize::from(style & 3)];
        rig.reset();
        let loaded = rig.load(&file);
        let stored = rig.service.cache.report(rig.now()).flow.stored;
        let restored = *loaded.as_ref().unwrap_or(&0);
        assert_eq!((rig.items(), stored), (restored, restored));
        if loaded.is_err() {
            assert_eq!(rig.service.cache.pending_flush(rig.now()), None);
        }
        rig.audit(false);
    });
}

/// Makes the header agree with the records, by the layout in docs/restart.md.
fn seal(file: &mut [u8]) {
    let (header, body) = file.split_at_mut(HEADER_BYTES);
    let (mut records, mut position) = (0_u64, 0);
    while let Some(fixed) = body.get(position..).and_then(<[u8]>::first_chunk::<23>) {
        let value_bytes = u32::from_le_bytes([fixed[0], fixed[1], fixed[2], fixed[3]]) as usize;
        let optional_bytes = usize::from(fixed[22] & 8) + usize::from(fixed[22] & 16 != 0) * 28;
        position += fixed.len() + optional_bytes + usize::from(fixed[20]) + value_bytes;
        records += 1;
    }
    header[64..72].copy_from_slice(&records.to_le_bytes());
    header[80..88].copy_from_slice(&(body.len() as u64).to_le_bytes());
    header[88..92].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    let checksum = crc32fast::hash(&header[12..92]);
    header[92..].copy_from_slice(&checksum.to_le_bytes());
}
