//! The flash tier: what it holds, and that clients cannot tell where a value lies.

mod disk;
mod faults;
mod files;
mod large;
mod losses;
mod reads;
mod tuning;

use std::collections::HashSet;
use std::thread;
use std::time::{Duration, Instant};

use crate::support::binary::{Packet, opcode};
use crate::support::{Client, Conversation, MIB, OVERHEAD_BYTES, eventually, field, noise};

const FLAGS: &str = "-m 8 --flash {dir}/flash:128m";
const CLEANER_PATIENCE: Duration = Duration::from_secs(5);

impl Client {
    /// Like [`Client::fill`], but no faster than the disk takes it and the cleaner frees segments.
    /// So no value is evicted just because this machine is slow.
    #[track_caller]
    pub fn fill_gently(
        &mut self,
        prefix: &str,
        count: usize,
        value_bytes: usize,
        ttl_seconds: u64,
    ) {
        let batch = ((64 << 10) / value_bytes).max(1);
        let mut is_cleaning = true;
        for start in (0..count).step_by(batch) {
            self.fill_with_ttl(prefix, start..count.min(start + batch), value_bytes, ttl_seconds);
            let started = Instant::now();
            eventually("the disk catches up", || {
                let stats = self.stats();
                // The last two free segments are the cleaner's own.
                let lacks_segments = stats.number("extstore_pages_free") <= 2;
                // Under `-M`, or with a failing disk, the cleaner may have nothing to free.
                is_cleaning &= !lacks_segments || started.elapsed() < CLEANER_PATIENCE;
                stats.number("extstore_io_queue") == 0 && !(lacks_segments && is_cleaning)
            });
        }
    }

    #[track_caller]
    pub fn keys_on_flash(&mut self) -> HashSet<String> {
        let lines = self.ask_lines("lru_crawler metadump all\r\n", "END");
        let on_flash = lines.iter().filter(|line| line.contains(" ext_page="));
        on_flash.map(|line| field(line, "key").into()).collect()
    }

    #[track_caller]
    pub fn is_on_flash(&mut self, key: &str) -> bool {
        self.keys_on_flash().contains(key)
    }
}

/// A cache in which the first thousands of `key0` to `key19999` are on flash.
fn overflowing(flags: &str) -> Conversation {
    let mut cache = Conversation::with_flags(&format!("{FLAGS} {flags}"));
    cache.fill_gently("key", 20_000, 1000, 0);
    assert!(cache.is_on_flash("key0") && cache.is_on_flash("key5000"));
    cache
}

#[test]
fn what_does_not_fit_in_memory_is_still_served() {
    for (count, value_bytes) in [(40_000, 200), (30_000, 1000), (4000, 8000), (100, 300_000)] {
        let mut cache = Conversation::with_flags(FLAGS);
        cache.fill_gently("key", count, value_bytes, 0);
        assert_eq!(cache.fetch("key", 0..count), count);
        let stats = cache.stats();
        stats.expect(&[("evictions", 0), ("miss_from_extstore", 0), ("get_hits", count as u64)]);
        assert!(stats.number("flash_hits") > count as u64 / 2);
        assert_eq!(stats.number("flash_hits") + stats.number("ram_hits"), count as u64);
        assert_eq!(stats.text("flash_limit"), "none");
        assert!(cache.server.resident_bytes() < 8 * MIB + OVERHEAD_BYTES);
        cache.wait_for_stat("transfer_bytes", 0);
    }
}

#[test]
fn data_that_fits_in_memory_stays_there() {
    let mut cache = Conversation::with_flags("-m 32 --flash {dir}/flash:64m");
    (0..10).for_each(|_| cache.fill("key", 0..10_000, 1000));
    cache.stats().expect(&[("extstore_objects_written", 0), ("curr_items", 10_000)]);
}

/// `K` stands for the key. Each item has the token 77 and the flags 5.
const TEXT_REQUESTS: &[&str] = &[
    "get K",
    "gets K absent K",
    "gat 500 absent K",
    "gats 0 K",
    "touch K 500",
    "append K 0 0 3\r\nend",
    "prepend K 0 0 5\r\nstart",
    "append K 0 0 3 noreply\r\nend",
    "add K 0 0 1\r\nx",
    "replace K 0 0 1\r\nx",
    "cas K 0 0 1 77\r\nx",
    "cas K 0 0 1 78\r\nx",
    "incr K 5",
    "decr K 50 noreply",
    "delete K",
    "mg K v c f s k h Oopaque",
    "mg K s c f",
    "mg K v q T0 t",
    "mg K v N30 R30",
    "mg K v c C77",
    "ms K 3 MA s\r\nend",
    "ms K 3 MP C77 E90 c\r\nnew",
    "ms K 3 MA C1\r\nend",
    "ms K 3 I C1 E91\r\nold",
    "md K I E92 T0",
    "md K x",
    "md K C1",
    "ma K v D9 MD",
    "ma K C77 E93 c q",
];

fn binary_requests(key: &str) -> [Packet; 7] {
    [
        Packet::keyed(opcode::GETK, key),
        Packet::keyed(opcode::GAT, key).extras(&[500]),
        Packet::keyed(opcode::TOUCH, key).extras(&[500]),
        Packet::keyed(opcode::APPEND, key).value("end"),
        Packet::keyed(opcode::PREPEND, key).value(noise(40_000)),
        Packet::count(opcode::INCREMENT, key, 5, 0, 0),
        Packet::keyed(opcode::DELETE, key).cas(77),
    ]
}

fn exchange(client: &mut Client, requests: &[u8]) -> Vec<u8> {
    client.send([requests, b"mn\r\n"].concat());
    let mut replies = Vec::new();
    while !replies.ends_with(b"MN\r\n") {
        replies.extend(client.read_bytes(1));
    }
    replies
}

#[test]
fn every_command_answers_as_it_does_from_memory() {
    let long_append = format!("append K 0 0 40000\r\n{}", "x".repeat(40_000));
    let texts = [TEXT_REQUESTS, &[long_append.as_str()]].concat();
    let keys = texts.len() + binary_requests("").len();
    for value_bytes in [200, 3000, 70_000] {
        let value = format!("1234{}", " ".repeat(value_bytes - 4));
        // Small values too are among the first to move.
        let flags = format!("{FLAGS} -o ext_item_size=150");
        let mut both = [&flags, "-m 64"].map(Conversation::with_flags);
        for (cache, number) in (0..2).flat_map(|cache| (0..keys).map(move |number| (cache, number)))
        {
            both[cache]
                .expect(format!("ms k{number} {value_bytes} E77 F5\r\n{value}\r\n"), "HD\r\n");
        }
        both[0].fill_gently("filler", (8 << 20) / value_bytes, value_bytes, 0);

        let moved = both[0].keys_on_flash();
        for number in 0..keys {
            let key = format!("k{number}");
            assert!(moved.contains(&key));
            let [on_flash, in_memory] = both.each_mut().map(|cache| {
                let reply = match texts.get(number) {
                    Some(text) => {
                        exchange(cache, format!("{text}\r\n").replace('K', &key).as_bytes())
                    }
                    None => {
                        let request = &binary_requests(&key)[number - texts.len()];
                        let reply = cache.server.connect().call(request);
                        [&reply.status.to_be_bytes()[..], &reply.extras, &reply.key, &reply.value]
                            .concat()
                    }
                };
                [reply, exchange(cache, format!("mg {key} v f s\r\n").as_bytes())]
            });
            assert!(on_flash == in_memory, "request {number} on {value_bytes} bytes");
        }
    }
}

#[test]
fn moving_changes_neither_token_nor_deadline_and_a_value_in_use_returns() {
    let mut cache = Conversation::with_flags(FLAGS);
    cache.fill_with_ttl("first", 0..1, 1000, 5000);
    let cas = cache.cas_of("first0");
    cache.fill_gently("key", 10_000, 1000, 0);
    for is_on_flash in [true, true, false] {
        assert_eq!((cache.is_on_flash("first0"), cache.cas_of("first0")), (is_on_flash, cas));
        cache.expect_ttl("first0", 5000);
        cache.expect_value("first0", noise(1000));
    }
    cache.stats().expect(&[("flash_hits", 2), ("recache_from_extstore", 1)]);
}

#[test]
fn what_needs_no_value_never_reads_the_disk() {
    let mut cache = overflowing("");
    cache.expect_miss("absent");
    cache.expect("touch key1 10\r\ndelete key2\r\n", "TOUCHED\r\nDELETED\r\n");
    cache.expect("add key3 0 0 1\r\nx\r\nset key4 0 0 1\r\nx\r\n", "NOT_STORED\r\nSTORED\r\n");
    cache.expect("mg key5 s\r\nmd key6 I\r\nflush_prefix key7\r\n", "HD s1000\r\nHD\r\nOK\r\n");
    cache.expect_miss("key70");
    cache.advance_seconds(11);
    cache.wait_for_stat("expired_items", 1);
    cache.wait_for_stat("invalidated_items", 1111);
    cache.stats().expect(&[("get_extstore", 0), ("flash_disk_reads", 0)]);
}

#[test]
fn a_pipeline_keeps_its_order_and_sees_its_own_writes() {
    let mut cache = overflowing("");
    let (mut requests, mut replies) = (Vec::new(), Vec::new());
    for number in 0..100 {
        let (key, next) = (format!("key{number}"), format!("key{}", number + 100));
        requests.extend(format!("get {key}\r\nset {next} 0 0 1\r\nx\r\nmg {next} v\r\n").bytes());
        replies.extend([format!("VALUE {key} 0 1000\r\n").as_bytes(), &noise(1000)].concat());
        replies.extend(b"\r\nEND\r\nSTORED\r\nVA 1\r\nx\r\n");
    }
    cache.expect(requests, replies);
}

#[test]
fn expired_space_is_reused_without_copying_or_dropping() {
    let mut cache = Conversation::with_flags("-m 8 --flash {dir}/flash:32m");
    cache.fill_gently("lasting", 3000, 4000, 0);
    for round in 0..6 {
        cache.fill_gently(&format!("brief{round}-"), 3000, 4000, 100);
        cache.advance_seconds(101);
        cache.wait_for_stat("curr_items", 3000);
    }
    assert_eq!(cache.fetch("lasting", 0..3000), 3000);
    let stats = cache.stats();
    stats.expect(&[("evictions", 0), ("extstore_compact_rescues", 0)]);
    assert!(stats.number("extstore_bytes_written") > 32 * MIB);
}

#[test]
fn the_limit_is_named_and_a_flush_frees_the_whole_file() {
    for (file, count, value_bytes, limit) in
        [("8m", 4000, 8000, "file"), ("64m", 120_000, 150, "keys")]
    {
        let mut cache = Conversation::with_flags(&format!("-m 8 --flash {{dir}}/flash:{file}"));
        cache.fill_gently("key", count, value_bytes, 0);
        eventually("the limit is named", || cache.stats().text("flash_limit") == limit);
        assert_eq!(cache.fetch("key", count - 500..count), 500);
        cache.expect_counters_to_add_up();
        cache.expect("flush_all\r\n", "OK\r\n");
        cache.wait_for_stat("extstore_bytes_used", 0);
        assert_eq!(cache.stats_of("extstore").sum("bytes"), 0);
    }
}

#[test]
fn memcacheds_options_are_honoured_or_accepted() {
    let mut cache = Conversation::with_flags(
        "-m 8 -o ext_path={dir}/one:16M,ext_path={dir}/two:16m:compact,ext_item_size=2000 \
         -o ext_threads=2,ext_recache_rate=0,ext_wbuf_size=16,ext_drop_unread,ext_max_frag=0.5",
    );
    cache.server.wait_for_log("no effect in ebbcache: -o ext_wbuf_size, -o ext_drop_unread");
    cache.stats_of("settings").expect(&[("ext_item_size", 2000), ("ext_threads", 2)]);
    cache.fill("small", 0..1000, 1000);
    cache.fill_gently("large", 6000, 4000, 0);
    (0..3).for_each(|_| assert_eq!(cache.fetch("large", 0..6000), 6000));
    assert!(cache.is_on_flash("large0") && !cache.is_on_flash("small0"));
    assert!(cache.stat("extstore_bytes_used") > 16 * MIB);
}

#[test]
fn sizing_counts_the_file_in() {
    let mut cache = Conversation::with_flags(FLAGS);
    cache.fill_gently("key", 20_000, 2000, 0);
    assert_eq!(cache.fetch("key", 0..20_000), 20_000);
    let sizing = cache.stats_of("sizing");
    assert_eq!((sizing.text("100:hit_ratio"), sizing.text("50:hit_ratio")), ("1.000", "1.000"));
}

#[test]
fn an_idle_tier_uses_next_to_no_processor_time() {
    let cache = overflowing("");
    thread::sleep(Duration::from_millis(500));
    assert!(cache.server.processor_time_during(Duration::from_secs(1)) < Duration::from_millis(50));
}
