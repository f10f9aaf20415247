//! Records as docs/flash.md describes them, with any damage, for the readers and the cleaner.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::sync::Arc;
use std::time::Duration;

use arbitrary::Arbitrary;
use ebbcache::internals::{
    Cache, Deadline, Disk, FlashAddress, Handle, Options, PendingReads, Place, ReadBuffer, Reason,
    Restored, Scan, Stub, TierOptions, Time, Value, Weight,
};

const SEGMENT_BYTES: usize = 256 << 10;
/// So few segments that the cleaner always has work.
const SEGMENTS: usize = 3;
const GENERATION: u64 = 7;

#[derive(Arbitrary, Debug)]
pub struct Input {
    records: Vec<Record>,
    /// Offsets, and what is written over them.
    damage: Vec<(u32, Vec<u8>)>,
    cleans_first: bool,
}

#[derive(Arbitrary, Debug)]
struct Record {
    key_padding: u8,
    seed: u8,
    /// The value's length is the product of these.
    factors: (u16, u8),
    is_live: bool,
    is_of_earlier_generation: bool,
}

struct Memory(RefCell<Vec<u8>>);

impl Disk for Memory {
    fn read_cached(&self, offset: u64, [start, value]: [&mut [u8]; 2]) -> bool {
        let value_offset = offset + start.len() as u64;
        self.read(offset, start).and_then(|()| self.read(value_offset, value)).is_ok()
    }

    fn most_reads_together(&self) -> usize {
        4
    }

    fn read_together(
        &self,
        reads: &mut [(u64, &mut [u8])],
        on_end: &mut dyn FnMut(usize, Option<&[u8]>),
    ) {
        for (nth, (offset, buffer)) in reads.iter_mut().enumerate() {
            let is_filled = self.read(*offset, buffer).is_ok();
            on_end(nth, is_filled.then_some(buffer));
        }
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        buffer.copy_from_slice(&self.0.borrow()[offset as usize..][..buffer.len()]);
        Ok(())
    }

    fn write(&self, offset: u64, slices: &mut [IoSlice<'_>]) -> io::Result<()> {
        let bytes = slices.iter().map(|slice| &**slice).collect::<Vec<_>>().concat();
        self.0.borrow_mut()[offset as usize..][..bytes.len()].copy_from_slice(&bytes);
        Ok(())
    }

    fn read_alignment_bytes(&self) -> usize {
        512
    }
}

fn encode(key: &[u8], value: &[u8], offset: usize, generation: u64) -> Vec<u8> {
    let rest = [&(value.len() as u32).to_le_bytes()[..], &[key.len() as u8], key, value].concat();
    let salt = crc32fast::hash([offset as u64, generation].map(u64::to_le_bytes).as_flattened());
    [&(crc32fast::hash(&rest) ^ salt).to_le_bytes()[..], &rest].concat()
}

thread_local! {
    static CACHE: Arc<Cache> = {
        let flash = TierOptions {
            segment_bytes: SEGMENT_BYTES,
            segments: SEGMENTS,
            least_item_bytes: 0,
            max_item_bytes: SEGMENT_BYTES,
            readers: 1,
            most_compacted_share: 0.95,
            recache_rate: 0,
            first_generation: 1,
        };
        Cache::new(Options { flash: Some(flash), ..Options::new(16 << 20, 1) }, None, Time::default())
    };
}

/// A record that has been harmed is a miss. Any other is served, unless the cleaner has dropped
/// its segment.
pub fn check(input: &Input) {
    let (cache, now) = (CACHE.with(Arc::clone), Time::default);
    let (mut handle, mut log, mut live) = (Handle::new(&cache, 0), Vec::new(), Vec::new());
    for (number, record) in input.records.iter().enumerate() {
        let key = format!("{number:k<0$}", usize::from(record.key_padding).min(250)).into_bytes();
        let value_bytes = usize::from(record.factors.0) * usize::from(record.factors.1 % 5);
        let value: Vec<_> = (record.seed..=u8::MAX).cycle().take(value_bytes).collect();
        let (offset, generation) =
            (log.len(), GENERATION - u64::from(record.is_of_earlier_generation));
        let sound = encode(&key, &value, offset, GENERATION);
        if offset + sound.len() > SEGMENT_BYTES {
            break;
        }
        log.extend(encode(&key, &value, offset, generation));
        log.resize(log.len().next_multiple_of(8), 0);
        if record.is_live {
            restore(&mut handle, &key, Stub { place: Place(offset as u64), value_bytes });
            live.push((key, value, offset, sound));
        }
    }
    let used_bytes = log.len().max(1);
    log.resize(SEGMENTS * SEGMENT_BYTES, 0);
    for (offset, bytes) in &input.damage {
        log[*offset as usize % used_bytes..]
            .iter_mut()
            .zip(bytes)
            .for_each(|(old, new)| *old = *new);
    }
    let is_sound: Vec<_> =
        live.iter().map(|(.., offset, sound)| log[*offset..].starts_with(sound)).collect();

    let disk = Memory(log.into());
    let write = |_| while cache.write_blocks(&disk, Duration::ZERO, now) {};
    let evictions_before = cache.report(now()).flow.left(Reason::Evicted).items;
    for _ in 0..2 * u8::from(input.cleans_first) {
        cache.clean(&disk, &mut Scan::default(), now, write);
    }
    let has_dropped = cache.report(now()).flow.left(Reason::Evicted).items > evictions_before;
    let (mut buffer, mut reads) = (ReadBuffer::default(), PendingReads::default());
    for ((key, value, ..), is_sound) in live.iter().zip(is_sound) {
        let key = handle.key(key).expect("a valid key");
        let found = loop {
            if let Ok(found) = handle.get(key, None, &mut reads, now(), |found| found.to_value()) {
                break found;
            }
            handle.submit_queued(now());
            cache.serve_flash_reads(&disk, &mut buffer, Duration::ZERO, now);
        };
        match found {
            Some(found) => assert!(
                is_sound && found.as_value().slices().collect::<Vec<_>>().concat() == *value
            ),
            None => assert!(!is_sound || has_dropped, "a sound record was a miss"),
        }
    }

    drop((handle, reads));
    cache.flush(Deadline::PAST, now());
    while cache.sweep(now()) {}
    let tier = cache.tier().expect("there is a tier");
    tier.write_out(Duration::ZERO, now());
    write(Duration::ZERO);
    assert_eq!((tier.free_segments(), cache.transfers().used()), (SEGMENTS, 0));
}

fn restore(handle: &mut Handle, key: &[u8], stub: Stub) {
    let item = Restored {
        encoding: None,
        value: Value::default(),
        address: Some(FlashAddress { stub, generation: GENERATION }),
        flags: 0,
        deadline: Deadline::NEVER,
        chosen_cas: None,
        weight: Weight::default(),
        uses: 0,
        is_spare: false,
        binary_key: false,
        fetched: false,
        stale: false,
    };
    let key = handle.key(key).expect("a valid key");
    assert!(handle.restore(key, &item, Time::default()));
}
