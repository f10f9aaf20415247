//! A disk that is damaged, full or stalled, and things that happen in the middle of a read.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::disk::Stall;
use super::{FLAGS, overflowing};
use crate::support::{Client, Conversation, MIB, OVERHEAD_BYTES, Server, eventually, noise};

fn open(server: &Server) -> File {
    File::options().write(true).open(server.path("flash")).unwrap()
}

/// Reads everything, which checks each value. Returns how many are missing.
fn expect_losses_to_be_counted_and_logged(cache: &mut Conversation, complaint: &str) -> u64 {
    let missing = 20_000 - cache.fetch("key", 0..20_000) as u64;
    cache.stats().expect(&[("miss_from_extstore", missing)]);
    cache.server.wait_for_log(complaint);
    cache.expect_losses(missing);
    assert!(cache.server.log().matches("flash: ").count() <= 4);
    missing
}

#[test]
fn a_damaged_record_is_a_miss() {
    let mut cache = overflowing("");
    let file = open(&cache.server);
    (0..100).for_each(|spot| file.write_all_at(b"damage", 4200 + spot * 10_240).unwrap());
    file.sync_all().unwrap();
    let missing = expect_losses_to_be_counted_and_logged(&mut cache, "damaged records");
    assert!((95..=105).contains(&missing), "{missing}");
    assert_eq!(cache.stat("badcrc_from_extstore"), missing);
}

#[test]
fn a_short_read_is_a_miss_and_the_key_is_then_free() {
    let mut cache = overflowing("");
    open(&cache.server).set_len(4096).unwrap();
    cache.expect("append key0 0 0 1\r\nx\r\nadd key0 0 0 0\r\n\r\n", "NOT_STORED\r\nSTORED\r\n");
    cache.expect("delete key0\r\n", "DELETED\r\n");
    assert!(expect_losses_to_be_counted_and_logged(&mut cache, "has been cut short") > 5000);
}

#[test]
fn a_disk_that_takes_no_more_leaves_a_cache_in_memory() {
    let mut cache = overflowing("");
    let limit = format!("--fsize={}", 20 * MIB);
    let pid = cache.server.pid().to_string();
    assert!(
        std::process::Command::new("prlimit")
            .args([&limit, "--pid", &pid])
            .status()
            .unwrap()
            .success()
    );
    cache.fill("more", 0..40_000, 1000);
    cache.server.wait_for_log("failed writes");
    cache.fill("latest", 0..500, 1000);
    assert_eq!(cache.fetch("latest", 0..500), 500);
    cache.fetch("more", 0..40_000);
    assert!(cache.stat("flash_disk_write_errors") > 0);
    // The values that could not be written are still in the write buffers.
    assert_eq!(cache.stat("lost_items"), 0);
    assert!(cache.server.peak_resident_bytes() < 8 * MIB + OVERHEAD_BYTES);
    cache.expect_counters_to_add_up();
}

#[test]
fn a_stalled_disk_leaves_a_cache_in_memory_and_is_used_again_afterwards() {
    let mut cache = overflowing("-t 1");
    let stall = Stall::begin(&cache.server);
    let mut waiting = cache.server.connect();
    waiting.send("get key1\r\n");
    cache.fill("more", 0..20_000, 1000);
    assert_eq!(cache.fetch("more", 19_500..20_000), 500);
    waiting.expect_reply("END\r\n");
    cache.server.wait_for_log("the disk has stalled");
    assert!(cache.stat("flash_unwritten") > 10_000 && cache.stat("extstore_io_queue") < 100);
    assert!(cache.server.peak_resident_bytes() < 8 * MIB + OVERHEAD_BYTES);

    drop(stall);
    cache.wait_for_stat("flash_failing", 0);
    cache.fill_gently("after", 10_000, 1000, 0);
    assert_eq!(cache.fetch("after", 0..10_000), 10_000);
    cache.expect_counters_to_add_up();
}

#[test]
fn the_time_of_a_request_includes_its_wait_for_the_disk() {
    let mut cache = overflowing("-t 1");
    let mut readers: Vec<_> = (0..100).map(|_| cache.server.connect()).collect();
    cache.expect("stats reset\r\n", "RESET\r\n");
    let stall = Stall::begin(&cache.server);
    for (number, reader) in readers.iter_mut().enumerate() {
        reader.send(format!("get key{number}\r\n"));
    }
    std::thread::sleep(std::time::Duration::from_millis(300));
    drop(stall);
    readers.iter_mut().for_each(|reader| _ = reader.read_line());
    let traffic = cache.stats_of("traffic");
    assert!(traffic.number("timed_requests") > traffic.number("timed_within:0.025"), "{traffic:?}");
}

#[test]
fn what_changes_during_a_read_does_not_come_back() {
    let changes = [
        ("set key1 0 0 3\r\nnew\r\n", "STORED\r\n", "VALUE key1 0 3\r\nnew\r\nEND\r\n"),
        ("delete key1\r\n", "DELETED\r\n", "END\r\n"),
        ("touch key1 5\r\ndebugtime 6\r\n", "TOUCHED\r\nOK\r\n", "END\r\n"),
        ("flush_prefix key1\r\n", "OK\r\n", "END\r\n"),
        ("flush_all\r\n", "OK\r\n", "END\r\n"),
    ];
    for (change, confirmation, reply) in changes {
        let mut cache = Conversation::with_flags(FLAGS);
        cache.fill_gently("key", 1000, 10_000, 0);
        let (mut reader, stall) = (cache.server.connect(), Stall::begin(&cache.server));
        reader.send("get key1\r\n");
        cache.wait_for_stat("get_extstore", 1);
        cache.expect(change, confirmation);
        drop(stall);
        reader.expect_reply(reply);
        cache.expect("get key1\r\n", reply);
        cache.stats().expect(&[("lost_items", 0), ("flash_hits", 0)]);
    }
}

#[test]
fn clients_that_leave_during_their_reads_leak_nothing() {
    let mut cache = overflowing("");
    let stall = Stall::begin(&cache.server);
    for client in 0..20 {
        let mut leaving = cache.server.connect();
        leaving.send(format!(
            "get{}\r\n",
            (0..50).map(|key| format!(" key{}", client * 50 + key)).collect::<String>()
        ));
        cache.wait_for_stat("get_extstore", 50 * (client + 1));
        leaving.reset();
    }
    drop(stall);
    for (name, value) in [("curr_connections", 1), ("transfer_bytes", 0), ("extstore_io_queue", 0)]
    {
        cache.wait_for_stat(name, value);
    }
    cache.expect_value("key5000", noise(1000));
    cache.expect("flush_all\r\n", "OK\r\n");
    eventually("only open segments are in use", || cache.stat("extstore_pages_used") <= 1);
}

#[test]
fn appends_that_fill_the_budget_still_get_their_values() {
    let mut cache = Conversation::with_flags("-m 16 --flash {dir}/flash:128m --transfer-budget 1m");
    cache.fill_gently("key", 80, 900_000, 0);
    cache.stats().expect(&[("curr_items", 80)]);
    let mut writers: Vec<_> = (0..60).map(|_| cache.server.connect()).collect();
    for (number, writer) in writers.iter_mut().enumerate() {
        writer.send(
            [format!("append key{number} 0 0 100000\r\n").as_bytes(), &[b'x'; 99_999]].concat(),
        );
    }
    writers.iter_mut().for_each(|writer| writer.send("x\r\n"));
    let refusals = writers.iter_mut().map(Client::read_line).filter(|line| line != "STORED");
    let refusals: Vec<_> = refusals.collect();
    let losses = ["miss_from_extstore", "evictions"].map(|name| (name, cache.stat(name)));
    assert!(refusals.is_empty(), "{refusals:?} with {losses:?}");
    cache.wait_for_stat("transfer_bytes", 0);
}
