//! `warm copy` and `warm stop`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use super::{PATIENT, node_of, pair, relayed};
use crate::compression::Records;
use crate::support::{Client, Conversation, Weather, eventually};

#[track_caller]
fn wait_for_copy(node: &mut Client) -> String {
    eventually("the copy has ended", || node.stats().text("warm_copy_state") != "copying");
    node.stats().text("warm_copy_state").into()
}

#[test]
fn a_copy_brings_the_rest_and_overwrites_nothing() {
    let mut sources = [(); 2].map(|()| Conversation::start());
    sources[0].fill_with_ttl("key", 0..3000, 100, 500);
    sources[1].fill("key", 3000..5000, 100);
    sources[1].fill("gone:", 0..10, 100);
    sources.iter_mut().zip(["a", "b"]).for_each(|(source, value)| source.set("disputed", value));
    let mut node = node_of(&sources.each_ref(), "");
    node.set("key0", "new");
    node.expect("delete key1\r\nflush_prefix gone:\r\n", "DELETED\r\nOK\r\n");
    assert_eq!(node.stat("warm_sources_needed"), 1);
    node.expect("warm copy force\r\n", "OK\r\n");
    assert_eq!(wait_for_copy(&mut node), "done");
    node.stats().expect(&[("warm_copy_items", 4998), ("warm_sources_needed", 0), ("warm_hits", 1)]);
    node.expect("warm stop\r\n", "OK\r\n");
    drop(sources);
    node.expect_value("key0", "new");
    node.expect("get key1 gone:0 disputed\r\n", "END\r\n");
    node.expect_ttl("key2", 500);
    assert_eq!(node.fetch("key", 2..5000), 4998);
    node.expect("warm copy\r\n", "SERVER_ERROR warming has ended\r\n");
}

#[test]
fn keys_that_outgrow_their_memory_are_listed_again() {
    let (mut source, mut node) = pair("--transfer-budget 4m");
    let prefix = "long".repeat(50);
    source.fill(&prefix, 0..20_000, 1);
    node.expect("warm copy 0 force\r\n", "OK\r\n");
    assert_eq!(wait_for_copy(&mut node), "done");
    let stats = node.stats();
    assert_eq!(stats.number("warm_copy_listed"), source.stat("curr_items"));
    stats.expect(&[("warm_copy_items", 20_000)]);
    node.wait_for_stat("transfer_bytes", 0);
}

#[test]
fn a_copy_ends_if_it_cannot_get_past_items_that_are_too_large() {
    let (mut source, mut node) = pair("--transfer-budget 4m -I 1k");
    source.fill(&"long".repeat(50), 0..8000, 2000);
    node.expect("warm copy 0 force\r\n", "OK\r\n");
    assert_eq!(wait_for_copy(&mut node), "incomplete");
    node.server.wait_for_log("too large");
}

#[test]
fn a_copy_evicts_nothing() {
    for (flags, least) in [("", 4000), ("--max-items 2000", 900), ("--flash {dir}/flash:16m", 9000)]
    {
        let (mut source, mut node) = pair(&format!("-m 8 {flags}"));
        source.fill("old", 0..40_000, 1000);
        node.fill("own", 0..1000, 1000);
        node.expect("warm copy 0 force\r\n", "OK\r\n");
        assert_eq!(wait_for_copy(&mut node), "full", "{flags}");
        let stats = node.stats();
        assert!(
            stats.number("warm_copy_items") > least,
            "{flags}: {}",
            stats.text("warm_copy_items")
        );
        stats.expect(&[("evictions", 0), ("warm_sources_needed", 1)]);
        assert_eq!(node.fetch("own", 0..1000), 1000);
    }
}

#[test]
fn a_copy_waits_for_the_compressor_and_reads_compressed_values() {
    let (records, mut source) = (Records::USUAL, Conversation::with_flags("-m 16 --compress"));
    let count = records.count_in(32);
    source.store_records(records, 0..count);
    let mut node = node_of(&[&source], "-m 24 --compress");
    assert_eq!(node.count_records(records, 0..100), 100);
    // On a busy machine, the copy may give up while a dictionary is being trained.
    let is_done = (0..3).any(|_| {
        node.expect("warm copy 0 force\r\n", "OK\r\n");
        wait_for_copy(&mut node) == "done"
    });
    assert!(is_done);
    node.expect("warm stop\r\n", "OK\r\n");
    drop(source);
    node.stats().expect(&[("evictions", 0), ("curr_items", count as u64)]);
    assert_eq!(node.count_records(records, 0..count), count);
}

#[test]
fn a_copy_is_refused_while_other_clients_write_to_a_source() {
    let (mut source, mut node) = pair("");
    let is_switched = AtomicBool::new(false);
    let replies = thread::scope(|scope| {
        scope.spawn(|| {
            while !is_switched.load(Relaxed) {
                source.set("key", "x");
                thread::sleep(Duration::from_millis(20));
            }
        });
        let replies = ["warm copy\r\n", "warm copy force\r\n"].map(|command| node.ask(command));
        is_switched.store(true, Relaxed);
        replies
    });
    assert!(replies[0].contains("other clients still write") && replies[1] == "OK", "{replies:?}");
    wait_for_copy(&mut node);
    // The deletes of this node and of the other new ones do not count.
    let mut other = node_of(&[&source], "");
    other.expect_miss("connected");
    node.send("warm copy\r\n");
    other.fill("new", 0..1000, 1);
    node.expect_reply("OK\r\n");
}

#[test]
fn a_copy_keeps_to_its_rate_and_ends_with_warming() {
    let (mut source, mut node) = pair("");
    source.fill("key", 0..500, 100_000);
    node.expect("warm copy 1 force\r\n", "OK\r\n");
    node.expect("warm copy\r\n", "SERVER_ERROR a copy is already running\r\n");
    eventually("the copy has begun", || node.stat("warm_copy_items") > 0);
    node.expect("warm stop\r\n", "OK\r\n");
    assert_eq!(wait_for_copy(&mut node), "incomplete");
    assert!(node.stat("warm_copy_items") < 400);
}

#[test]
fn a_copy_that_loses_its_source_says_so() {
    let (mut source, relay, mut node) = relayed(PATIENT);
    source.fill("key", 0..500, 100_000);
    node.expect("warm copy 1 force\r\n", "OK\r\n");
    relay.set(Weather::Down);
    assert_eq!(wait_for_copy(&mut node), "incomplete");
    assert_eq!(node.stat("warm_sources_needed"), 1);
    assert!(node.ask("warm copy\r\n").starts_with("SERVER_ERROR cannot ask"));
}

#[test]
fn no_command_names_a_source() {
    let mut plain = Conversation::start();
    plain.expect(
        "warm copy\r\nwarm stop\r\n",
        "CLIENT_ERROR the server has no --warm-from\r\n".repeat(2),
    );
    assert!(!plain.stats().0.contains_key("warm_state"));
    let (_source, mut node) = pair("");
    node.expect("warm from 127.0.0.1:1\r\nwarm\r\n", "ERROR\r\nERROR\r\n");
    node.expect("warm copy 127.0.0.1:1\r\n", "CLIENT_ERROR bad command line format\r\n");
}
