//! A fault costs only the items that it destroys.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::thread;

use super::disk::{Injection, Stall};
use super::overflowing;
use crate::support::{Conversation, eventually, field, noise};

impl Conversation {
    /// Expects both `stats` and the log to count this many lost items.
    #[track_caller]
    pub(super) fn expect_losses(&mut self, count: u64) {
        self.wait_for_stat("lost_items", count);
        eventually("the log has counted the losses", || {
            let log = self.server.log();
            let counts = log.lines().filter_map(|line| {
                line.split_once("flash: ")?.1.split_once(" items lost")?.0.parse::<u64>().ok()
            });
            counts.reduce(|sum, count| sum + count) == Some(count)
        });
        self.expect_counters_to_add_up();
    }
}

#[test]
fn reads_during_a_stall_are_misses_and_their_items_stay() {
    for flags in ["", "-M"] {
        let mut cache = overflowing(flags);
        let stall = Stall::begin(&cache.server);
        assert_eq!(cache.fetch("key", 0..5000), 0);
        cache.expect("mg key1 v N30\r\ngat 500 key2\r\ngat -1 key3\r\n", "EN\r\nEND\r\nEND\r\n");
        cache.stats().expect(&[("miss_from_extstore", 5003), ("get_misses", 5001)]);
        cache.server.wait_for_log("the disk has stalled");

        drop(stall);
        cache.wait_for_stat("flash_failing", 0);
        cache.expect_ttl("key2", 500);
        cache.expect_miss("key3");
        assert_eq!(cache.fetch("key", 0..20_000), 19_999);
        cache.expect_losses(0);
    }
}

#[test]
fn a_change_waits_out_a_short_stall() {
    let mut cache = overflowing("");
    let (mut writer, stall) = (cache.server.connect(), Stall::begin(&cache.server));
    writer.send("append key1 0 0 3\r\nend\r\n");
    cache.expect_miss("key2");
    drop(stall);
    writer.expect_reply("STORED\r\n");
    cache.expect_value("key1", [&noise(1000)[..], b"end"].concat());
}

#[test]
fn a_change_that_outwaits_a_stall_removes_its_item() {
    let mut cache = overflowing("");
    let stall = Stall::begin(&cache.server);
    cache.expect("append key1 0 0 3\r\nend\r\n", "NOT_STORED\r\n");
    drop(stall);
    cache.wait_for_stat("flash_failing", 0);
    cache.expect_miss("key1");
    assert_eq!(cache.fetch("key", 0..20_000), 19_999);
    cache.expect_losses(1);
}

#[test]
fn time_in_a_busy_disks_queue_is_no_failure() {
    let mut cache = overflowing("");
    // Four readers take 12 s over these 2,400 reads.
    let slow = Injection::into_reads(&cache.server, "delay_enter=20ms");
    thread::scope(|scope| {
        for first in (0..2400).step_by(100) {
            let mut client = cache.server.connect();
            scope.spawn(move || assert_eq!(client.fetch("key", first..first + 100), 100));
        }
    });
    drop(slow);
    assert!(cache.stat("flash_disk_read_us") > 2400 * 20_000);
    cache.stats().expect(&[("miss_from_extstore", 0), ("curr_items", 20_000)]);
}

#[test]
fn failed_reads_remove_only_what_a_command_had_to_change() {
    let mut cache = Conversation::with_flags(&format!("{} -o ext_item_size=150", super::FLAGS));
    cache.set("counter", format!("{:<200}", 7));
    cache.fill_gently("counter", 10_000, 200, 0);
    cache.fill_gently("key", 20_000, 1000, 0);
    assert!(cache.is_on_flash("counter"));
    let failing = Injection::into_reads(&cache.server, "error=EIO");
    assert_eq!(cache.fetch("key", 0..500), 0);
    cache.expect("prepend key1 0 0 1\r\nx\r\nincr counter 1\r\n", "NOT_STORED\r\nNOT_FOUND\r\n");
    drop(failing);
    cache.expect("get key1 counter\r\n", "END\r\n");
    assert_eq!(cache.fetch("key", 0..20_000), 19_999);
    cache.expect_losses(2);
}

#[test]
fn a_read_that_fails_once_is_tried_again() {
    let mut cache = overflowing("");
    let _failing = Injection::into_reads(&cache.server, "error=EIO:when=1+2");
    assert_eq!(cache.fetch("key", 0..500), 500);
    assert!(cache.stat("flash_disk_read_errors") >= 500);
}

const SURVIVORS: usize = 2000;

/// A cache whose file is nearly full. Only the even keys are left, so each segment is half dead.
fn due_for_compaction(flags: &str) -> Conversation {
    let mut cache = Conversation::with_flags(&format!("-m 8 --flash {{dir}}/flash:16m {flags}"));
    cache.fill_gently("key", 2 * SURVIVORS, 4000, 0);
    for number in (1..2 * SURVIVORS).step_by(2) {
        cache.expect(format!("delete key{number}\r\n"), "DELETED\r\n");
    }
    cache.stats().expect(&[("extstore_compact_rescues", 0), ("evictions", 0)]);
    cache
}

/// Overwrites values until the cleaner has moved `key0`'s neighbours, and never fills the file.
fn compact_the_first_segment(cache: &mut Conversation) {
    let first_segment = |cache: &mut Conversation| {
        let lines = cache.ask_lines("lru_crawler metadump all\r\n", "END");
        let old = lines.iter().filter(|line| line.starts_with("key=key"));
        old.filter(|line| line.contains(" ext_page=0 "))
            .map(|line| field(line, "key").to_owned())
            .collect()
    };
    let mut keys: Vec<_> = first_segment(cache);
    assert!(keys.len() > 60);
    // With a few more gaps than the others, it is the first to be compacted.
    keys.retain(|key| key[3..].parse::<usize>().unwrap() > 50);
    for key in &keys[..10] {
        cache.set(key, noise(4000));
    }
    cache.fill_gently("more", 1600, 4000, 0);
    eventually("the cleaner has caught up", || cache.stat("extstore_pages_free") >= 3);
    assert!(cache.stat("extstore_compact_rescues") > 50);
}

#[test]
fn compaction_loses_one_item_for_one_damaged_record() {
    // A record's checksum, value length, key length, key and value.
    for (offset, flags) in [(0, ""), (5, ""), (8, "-M"), (10, ""), (500, "-M")] {
        let mut cache = due_for_compaction(flags);
        let lines = cache.ask_lines("lru_crawler metadump all\r\n", "END");
        let line = lines.iter().find(|line| line.starts_with("key=key20 ")).unwrap();
        assert_eq!(field(line, "ext_page"), "0");
        let start = 4096 + field(line, "ext_offset").parse::<u64>().unwrap();
        let file = File::options().read(true).write(true).open(cache.server.path("flash")).unwrap();
        // The record that follows is dead, and its length is damaged too.
        for spot in [start + offset, start + 4016 + 5] {
            let mut byte = [0];
            file.read_exact_at(&mut byte, spot).unwrap();
            file.write_all_at(&[byte[0] ^ 0x40], spot).unwrap();
        }
        file.sync_all().unwrap();

        compact_the_first_segment(&mut cache);
        cache.expect_losses(1);
        cache.stats().expect(&[("extstore_compact_lost", 1), ("badcrc_from_extstore", 1)]);
        assert_eq!(cache.fetch("key", 0..2 * SURVIVORS), SURVIVORS - 1);
    }
}

#[test]
fn compaction_loses_nothing_to_failed_reads() {
    // The second outlasts the prompt retries, so the cleaner has to come back to the segment.
    for calls in ["2..4", "2..20"] {
        let mut cache = due_for_compaction("");
        let fault = format!("error=EIO:when={calls}");
        let _failing = Injection::begin(&cache.server, "flash-clean", "pread64", &fault);
        compact_the_first_segment(&mut cache);
        assert!(cache.stat("flash_disk_read_errors") >= 3);
        assert_eq!(cache.fetch("key", 0..2 * SURVIVORS), SURVIVORS);
        cache.expect_losses(0);
    }
}

#[test]
fn a_failed_write_is_tried_again() {
    let mut cache = overflowing("");
    let _failing = Injection::begin(&cache.server, "flash-write", "pwritev", "error=EIO:when=1+5");
    cache.fill_gently("more", 10_000, 1000, 0);
    assert!(cache.stat("flash_disk_write_errors") > 5);
    assert_eq!((cache.fetch("key", 0..20_000), cache.fetch("more", 0..10_000)), (20_000, 10_000));
    cache.expect_losses(0);
}
