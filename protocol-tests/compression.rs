//! `--compress`: what it holds, and that clients cannot tell a compressed value from a plain one.

use std::ops::Range;
use std::time::Duration;

use crate::support::binary::{Packet, opcode};
use crate::support::certificates::Authority;
use crate::support::{
    Client, Conversation, MIB, OVERHEAD_BYTES, eventually, field, record, set_request,
};

/// Values of one kind and size, under a prefix and a number.
#[derive(Clone, Copy)]
pub struct Records {
    pub kind: u64,
    pub bytes: usize,
}

impl Records {
    pub const USUAL: Self = Self { kind: 0, bytes: 1500 };

    pub fn key(self, number: usize) -> String {
        format!("kind{}:{}:{number}", self.kind, self.bytes)
    }

    pub fn value(self, number: usize) -> Vec<u8> {
        record(self.kind, number as u64, self.bytes)
    }

    /// How many of them make this many megabytes.
    pub fn count_in(self, megabytes: usize) -> usize {
        (megabytes << 20) / self.bytes
    }
}

impl Client {
    /// Stores records no faster than the compressor takes them. It has caught up when it has freed
    /// some memory, or has left few values plain.
    #[track_caller]
    pub fn store_records(&mut self, records: Records, numbers: Range<usize>) {
        for batch in numbers.collect::<Vec<_>>().chunks(((64 << 10) / records.bytes).max(1)) {
            let set = |&number| set_request(&records.key(number), &records.value(number));
            let requests: Vec<_> = batch.iter().flat_map(set).collect();
            self.expect(requests, "STORED\r\n".repeat(batch.len()));
            eventually("the compressor catches up", || {
                let stats = self.stats();
                let limit = stats.number("limit_maxbytes");
                let plain_items = stats.number("curr_items") - stats.number("compressed_items");
                stats.number("memory_used_bytes") < limit - limit / 20
                    || plain_items * (records.bytes as u64) < limit / 8
            });
        }
    }

    /// How many of the records are there. Each must have the right value.
    #[track_caller]
    pub fn count_records(&mut self, records: Records, numbers: Range<usize>) -> usize {
        let is_hit = |&number: &usize| {
            let value = self.get(&records.key(number));
            value.inspect(|value| assert!(*value == records.value(number), "{number}")).is_some()
        };
        numbers.filter(is_hit).count()
    }

    /// Whether reading the key decompresses its value. Eight reads make a value plain again.
    #[track_caller]
    fn is_compressed(&mut self, key: &str) -> bool {
        let before = self.stat("decompressions");
        assert!(self.get(key).is_some(), "{key} is gone");
        self.stat("decompressions") > before
    }
}

/// Writes enough for every earlier value to be compressed, in a cache of 16 MiB.
fn crowd(cache: &mut Client, records: Records) {
    cache.store_records(records, 0..records.count_in(24));
}

fn start(flags: &str) -> Conversation {
    Conversation::with_flags(&format!("-m 16 --compress {flags}"))
}

#[test]
fn compressed_values_are_served_over_tls() {
    let authority = Authority::new("ours");
    for bytes in [1500, 300_000] {
        let server = authority.launch("-m 16 --compress").start();
        let mut client = Client::connect_tls(server.address(), &authority.client());
        let records = Records { bytes, kind: 0 };
        let count = records.count_in(24);
        client.store_records(records, 0..count);
        assert_eq!(client.count_records(records, 0..count), count, "{bytes} bytes");
        assert!(client.stat("decompressions") > 0);
    }
}

#[test]
fn twice_the_memory_is_held_whatever_the_size_of_the_values() {
    for bytes in [400, 1500, 13_000, 300_000] {
        let (mut cache, records) = (start(""), Records { bytes, kind: 0 });
        let count = records.count_in(32);
        cache.store_records(records, 0..count);
        assert_eq!(cache.count_records(records, 0..count), count, "{bytes} bytes");
        let stats = cache.stats();
        stats.expect(&[("evictions", 0), ("decompression_failures", 0)]);
        let [items, plain, stored] = ["items", "value_bytes", "stored_bytes"]
            .map(|name| stats.number(&format!("compressed_{name}")));
        assert!(plain == items * bytes as u64 && stored < plain / 3, "{stored} of {plain}");
        assert_eq!(stats.text("compression_ratio"), format!("{:.3}", plain as f64 / stored as f64));
        assert_eq!(stats.number("compression_saved_bytes"), plain - stored - 4 * items);
        assert!(stats.text("compression_seconds").parse::<f64>().unwrap() > 0.0);
        assert!(cache.server.peak_resident_bytes() <= 16 * MIB + OVERHEAD_BYTES);
        cache.wait_for_stat("transfer_bytes", 0);
    }
}

#[test]
fn every_command_answers_as_if_the_value_were_plain() {
    let mut cache = start("");
    let names = ["get", "meta", "binary", "gat", "append", "prepend", "cas", "stale", "token"];
    let keys = [300, 5000, 70_000].map(|bytes| (bytes, names.map(|name| format!("{name}{bytes}"))));
    let value = |bytes| record(0, 1, bytes);
    // The size, class, token and deadline. The fields in between change with time.
    let describe = |cache: &mut Client| {
        let mut lines = cache.ask_lines("lru_crawler metadump all\r\n", "END");
        lines.retain(|line| line.starts_with("key=") && !line.starts_with("key=kind"));
        lines.sort();
        let fields = |line| ["key", "exp", "cas", "cls", "size", "flags"].map(|it| field(line, it));
        lines.iter().map(|line| fields(line).join(" ")).collect::<Vec<_>>()
    };
    for (bytes, keys) in &keys {
        for key in keys {
            let line = format!(
                "set {key} 7 {} {bytes}\r\n",
                if key.starts_with("gat") { 0 } else { 9000 }
            );
            cache.expect([line.as_bytes(), &value(*bytes), b"\r\n"].concat(), "STORED\r\n");
        }
    }
    cache.set("counter", format!("{:<200}", 41));
    let before = describe(&mut cache);
    // The newest items of a class are not compressed until they have been idle for a moment.
    cache.advance_seconds(10);
    for bytes in [100, 400, 3000, 9000] {
        let records = Records { bytes, kind: 0 };
        cache.store_records(records, 0..records.count_in(if bytes == 100 { 1 } else { 9 }));
    }
    assert_eq!(describe(&mut cache), before);

    let decompressions = cache.stat("decompressions");
    for (bytes, [get, meta, binary, gat, append, prepend, cas, stale, token]) in &keys {
        let value = value(*bytes);
        let with_value =
            |head: String, tail: &str| [head.as_bytes(), &value, tail.as_bytes()].concat();
        let number = cache.cas_of(get);
        let head = format!("VALUE {get} 7 {bytes} {number}\r\n");
        cache.expect(format!("gets {get}\r\n"), with_value(head, "\r\nEND\r\n"));
        cache.expect(format!("mg {meta} s\r\n"), format!("HD s{bytes}\r\n"));
        let head = format!("VA {bytes} s{bytes} f7\r\n");
        cache.expect(format!("mg {meta} s f v\r\n"), with_value(head, "\r\n"));
        assert!(cache.server.connect().call(&Packet::keyed(opcode::GET, binary)).value == value);
        let head = format!("VALUE {gat} 7 {bytes}\r\n");
        cache.expect(format!("gat 500 {gat}\r\n"), with_value(head, "\r\nEND\r\n"));
        cache.expect_ttl(gat, 500);
        cache.expect(format!("append {append} 0 0 1\r\n>\r\n"), "STORED\r\n");
        assert!(cache.get(append).unwrap() == with_value(String::new(), ">"));
        cache.expect(format!("prepend {prepend} 0 0 1\r\n<\r\n"), "STORED\r\n");
        assert!(cache.get(prepend).unwrap() == with_value("<".into(), ""));
        let number = cache.cas_of(cas);
        cache.expect(format!("cas {cas} 0 0 1 {number}\r\nx\r\n"), "STORED\r\n");
        cache.expect(format!("md {stale} I\r\nmd {token} I E77\r\n"), "HD\r\nHD\r\n");
        cache
            .expect(format!("mg {stale} v\r\n"), with_value(format!("VA {bytes} X W\r\n"), "\r\n"));
        let head = format!("VA {bytes} c77 X W\r\n");
        cache.expect(format!("mg {token} c v\r\n"), with_value(head, "\r\n"));
    }
    cache.expect("incr counter 1\r\n", "42\r\n");
    cache.expect_value("counter", format!("{:<200}", 42));
    // All but `cas` and the `mg` without a value have met a compressed value.
    assert_eq!(cache.stat("decompressions") - decompressions, 3 * 8 + 1);
    cache.expect_counters_to_add_up();
}

#[test]
fn nothing_is_compressed_while_there_is_room_and_then_the_coldest_go_first() {
    let (mut cache, records) = (start(""), Records::USUAL);
    let (roomy, short) = (records.count_in(11), records.count_in(15));
    cache.store_records(records, 0..roomy);
    cache.advance_seconds(5);
    assert!(
        cache.server.processor_time_during(Duration::from_millis(1200))
            < Duration::from_millis(300)
    );
    cache.stats().expect(&[("compressions", 0), ("compression_dictionaries", 0)]);
    cache.store_records(records, roomy..short);
    eventually("the oldest are compressed", || cache.stat("compressions") > 500);
    assert!(cache.is_compressed(&records.key(0)) && !cache.is_compressed(&records.key(roomy)));
}

#[test]
fn random_values_stay_plain_and_take_no_memory_for_compression() {
    let mut cache = start("");
    cache.fill("key", 0..20_000, 1000);
    eventually("the compressor has looked", || cache.stat("compression_skips") > 1000);
    let stats = cache.stats();
    stats.expect(&[("compressions", 0), ("compression_trainings", 0)]);
    assert!(stats.number("compression_overhead_bytes") < 20_000 && stats.number("evictions") > 0);
}

#[test]
fn a_few_records_among_random_values_reserve_no_room_for_training() {
    let (mut cache, records) = (Conversation::with_flags("-m 64 --compress"), Records::USUAL);
    cache.store_records(records, 0..200);
    cache.fill("key", 0..6000, 10_000);
    eventually("the records are compressed", || cache.stat("compressed_items") == 200);
    assert!(cache.stat("compression_overhead_bytes") < MIB / 2);
}

#[test]
fn a_value_that_is_read_often_is_plain_until_it_is_no_longer_read() {
    let (mut cache, records) = (start(""), Records::USUAL);
    crowd(&mut cache, records);
    let key = records.key(0);
    assert!(cache.is_compressed(&key));
    eventually("the value is plain", || !cache.is_compressed(&key));
    for round in 0..8 {
        cache.store_records(records, 100_000 + round * 500..100_500 + round * 500);
        assert!(!cache.is_compressed(&key));
    }
    assert_eq!(cache.stat("compression_reverts"), 1);
    let compressions = cache.stat("compressions");
    cache.advance_seconds(30);
    eventually("it is compressed again", || cache.stat("compressions") > compressions);
    assert!(cache.is_compressed(&key));
}

#[test]
fn new_data_gets_a_new_dictionary_and_the_old_one_goes_with_its_last_item() {
    let mut cache = start("");
    let [old, new] = [1, 2].map(|kind| Records { kind, bytes: 400 });
    cache.store_records(old, 0..old.count_in(16));
    let old_dictionaries = cache.stat("compression_dictionaries");
    cache.store_records(new, 0..new.count_in(18));
    let dictionaries = cache.stat("compression_dictionaries");
    assert!(old_dictionaries >= 1 && dictionaries > old_dictionaries);
    assert_eq!(cache.count_records(old, 0..1000), 1000);
    cache.expect("flush_prefix kind1:\r\n", "OK\r\n");
    eventually("an old dictionary goes", || cache.stat("compression_dictionaries") < dictionaries);
    assert!(cache.stats().text("compression_ratio").parse::<f64>().unwrap() > 3.0);
    assert_eq!(cache.count_records(new, 0..1000), 1000);
}

#[test]
fn flush_all_drops_the_dictionaries_and_compression_starts_anew() {
    let (mut cache, records) = (start(""), Records::USUAL);
    for flush in ["flush_all\r\n", "flush_all 3\r\n"] {
        crowd(&mut cache, records);
        assert!(cache.stat("compression_dictionaries") > 0 && cache.stat("evictions") == 0);
        cache.expect(flush, "OK\r\n");
        cache.advance_seconds(4);
        for name in ["compression_dictionaries", "compressed_items", "compression_overhead_bytes"] {
            cache.wait_for_stat(name, 0);
        }
    }
}

#[test]
fn it_works_with_the_other_flags() {
    for flags in ["-M", "--keep ^kind --keep-share 90", "--guarantee 0", "-o no_lru_maintainer"] {
        let (mut cache, records) = (start(flags), Records::USUAL);
        let count = records.count_in(30);
        cache.store_records(records, 0..count);
        assert_eq!(cache.count_records(records, 0..count), count, "{flags}");
    }
}

#[test]
fn a_value_above_one_mebibyte_stays_plain() {
    let mut cache = start("-I 4m");
    let [largest, larger] = [0, 1].map(|more| Records { kind: 0, bytes: MIB as usize + more });
    cache.store_records(largest, 0..1);
    cache.store_records(larger, 0..1);
    cache.advance_seconds(5);
    crowd(&mut cache, Records::USUAL);
    assert!(cache.is_compressed(&largest.key(0)) && !cache.is_compressed(&larger.key(0)));
    assert_eq!(cache.count_records(largest, 0..1) + cache.count_records(larger, 0..1), 2);
}

#[test]
fn flash_gets_the_compressed_values() {
    let mut cache = Conversation::with_flags("-m 8 --compress --flash {dir}/flash:64m");
    let records = Records { kind: 0, bytes: 20_000 };
    let count = records.count_in(60);
    for number in (0..count).step_by(3) {
        cache.store_records(records, number..count.min(number + 3));
        eventually("the disk catches up", || cache.stat("extstore_io_queue") == 0);
    }
    assert_eq!(cache.count_records(records, 0..count), count);
    let stats = cache.stats();
    assert!(stats.number("flash_hits") > count as u64 / 3);
    let bytes_each =
        stats.number("extstore_bytes_written") / stats.number("extstore_objects_written");
    assert!(bytes_each < records.bytes as u64 / 2, "{bytes_each}");
    cache.expect(format!("append {} 0 0 1\r\n!\r\n", records.key(0)), "STORED\r\n");
    cache.expect_value(&records.key(0), [records.value(0), b"!".into()].concat());
    cache.wait_for_stat("transfer_bytes", 0);
}

#[test]
fn clients_that_stop_reading_large_values_neither_block_others_nor_exceed_the_budget() {
    // Once they are plain again, such large values would be the first to leave spare memory.
    let mut cache = start("--transfer-budget 8m --keep :900000: --keep-share 50");
    let records = Records { kind: 0, bytes: 900_000 };
    cache.store_records(records, 0..4);
    cache.advance_seconds(5);
    crowd(&mut cache, Records::USUAL);
    let stall = |nth: usize| {
        let mut client = Client::connect_narrow(cache.server.address());
        client.send(format!("get {}\r\n", records.key(nth % 3)).repeat(20));
        client
    };
    let stalled: Vec<_> = (0..60).map(stall).collect();
    eventually("each has had a reply", || cache.stat("get_hits") >= 60);
    assert_eq!(cache.count_records(records, 0..4), 4);
    assert!(cache.stat("compression_reverts") >= 1);
    assert!(cache.server.peak_resident_bytes() <= (16 + 8) * MIB + OVERHEAD_BYTES);
    drop(stalled);
    cache.wait_for_stat("transfer_bytes", 0);
}

#[test]
fn without_the_flag_there_are_no_figures_of_compression() {
    let mut cache = Conversation::start();
    assert!(cache.stats().0.keys().all(|name| !name.contains("compress")));
    assert_eq!(cache.stats_of("settings").text("compress"), "no");
}
