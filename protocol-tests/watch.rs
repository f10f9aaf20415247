//! `watch`: a live log of what other clients do.

use crate::support::binary::{Packet, opcode};
use crate::support::{Client, Conversation, Server, eventually, field};

fn watch(server: &Server, streams: &str) -> Client {
    let mut watcher = Client::connect_narrow(server.address());
    watcher.expect(format!("watch {streams}\r\n"), "OK\r\n");
    watcher
}

/// Expects the next event to have these `name=value` words, among others.
#[track_caller]
fn expect_event(watcher: &mut Client, words: &str) {
    let line = watcher.read_line();
    assert!(line.starts_with("ts=") && field(&line, "gid").parse::<u64>().is_ok(), "{line}");
    for word in words.split(' ') {
        assert!(line.split(' ').any(|found| found == word), "expected {word} in {line:?}");
    }
}

#[test]
fn fetchers_is_the_default_and_shows_hits_and_misses() {
    let mut cache = Conversation::start();
    let mut watchers = ["", "fetchers"].map(|streams| watch(&cache.server, streams));
    cache.expect_miss("a/b");
    for watcher in &mut watchers {
        expect_event(watcher, "type=item_get key=a%2Fb status=not_found");
    }
    let mut cache = Conversation::start();
    cache.set("a", "hello");
    let mut watcher = watch(&cache.server, "fetchers");
    cache.expect_value("a", "hello");
    expect_event(&mut watcher, "type=item_get key=a status=found size=5");
}

#[test]
fn mutations_shows_stores_in_every_protocol_and_no_fetches() {
    let mut cache = Conversation::start();
    let mut watcher = watch(&cache.server, "mutations");
    cache.expect_miss("a");
    cache.set("a", "hello");
    expect_event(&mut watcher, "type=item_store key=a status=stored cmd=set ttl=0 size=5");
    cache.expect("add a 0 0 1\r\nx\r\n", "NOT_STORED\r\n");
    expect_event(&mut watcher, "type=item_store key=a status=not_stored cmd=add");
    cache.expect("ms b 1\r\nx\r\n", "HD\r\n");
    expect_event(&mut watcher, "type=item_store key=b status=stored");
    cache.server.connect().expect_success(Packet::store(opcode::SET, "two\nlines", "x"));
    expect_event(&mut watcher, "type=item_store key=two%0Alines status=stored");
}

#[test]
fn deletions_shows_the_items_that_were_there() {
    let mut cache = Conversation::start();
    let mut watcher = watch(&cache.server, "deletions");
    cache.fill("key", 0..2, 5);
    cache.expect("delete missing\r\ndelete key0\r\nmd key1\r\n", "NOT_FOUND\r\nDELETED\r\nHD\r\n");
    expect_event(&mut watcher, "type=deleted key=key0 cmd=delete size=5");
    expect_event(&mut watcher, "type=deleted key=key1 cmd=md size=5");
}

#[test]
fn evictions_names_items_that_are_gone() {
    let mut cache = Conversation::with_flags("-m 4");
    let mut watcher = watch(&cache.server, "evictions");
    cache.fill("key", 0..500, 10_000);
    expect_event(&mut watcher, "type=eviction fetch=no ttl=-1");
    cache.expect_miss(field(&watcher.read_line(), "key"));
}

#[test]
fn connevents_shows_clients_come_and_go() {
    let server = Server::start("");
    let mut watcher = watch(&server, "connevents");
    let client = server.connect();
    let peer = format!("rip=127.0.0.1 rport={} transport=tcp", client.local_port());
    expect_event(&mut watcher, &format!("type=conn_new {peer}"));
    drop(client);
    expect_event(&mut watcher, &format!("type=conn_close {peer} reason=normal"));
}

#[test]
fn one_watcher_may_follow_several_streams() {
    let mut cache = Conversation::start();
    let mut watcher = watch(&cache.server, "mutations deletions");
    cache.set("a", "x");
    cache.expect("delete a\r\n", "DELETED\r\n");
    expect_event(&mut watcher, "type=item_store key=a");
    expect_event(&mut watcher, "type=deleted key=a");
}

#[test]
fn an_unknown_stream_is_an_error_that_keeps_the_connection() {
    let mut cache = Conversation::start();
    cache.expect("watch fetchers bogus\r\n", "ERROR\r\n");
    cache.expect_service();
}

#[test]
fn a_watcher_that_hangs_up_is_forgotten() {
    let mut cache = Conversation::start();
    let watcher = watch(&cache.server, "fetchers");
    cache.wait_for_stat("log_watchers", 1);
    drop(watcher);
    cache.wait_for_stat("log_watchers", 0);
    cache.wait_for_stat("curr_connections", 1);
}

#[test]
fn a_slow_watcher_loses_lines_is_told_so_and_delays_no_one() {
    let mut cache = Conversation::with_flags("-t 1");
    let mut watcher = watch(&cache.server, "fetchers");
    let long_prefix = "k".repeat(200);
    eventually("lines are skipped", || {
        assert_eq!(cache.fetch(&long_prefix, 0..10_000), 0);
        cache.stat("log_watcher_skipped") > 0
    });
    // The notice may wait for the next event, so each line that is read is paid for with one.
    let skipped = (0..1_000_000).find_map(|_| {
        cache.expect_miss("a");
        watcher.read_line().strip_prefix("skipped=")?.parse::<u64>().ok()
    });
    assert!(skipped.is_some_and(|count| count > 0));
}
