//! The transfer budget holds bad clients back without harming good ones.

use std::thread;
use std::time::Duration;

use crate::support::certificates::Authority;
use crate::support::{Client, Conversation, eventually, noise, set_request};

const LARGE: usize = 1_000_000;

/// Clients that have each sent the start of a large value, and the rest of what they must send.
fn uploads_in_progress(cache: &Conversation, count: usize) -> Vec<(Client, Vec<u8>)> {
    let start = |number| {
        let mut request = set_request(&format!("upload{number}"), &noise(LARGE));
        let (mut client, rest) = (cache.server.connect(), request.split_off(20_000));
        client.send(request);
        (client, rest)
    };
    (0..count).map(start).collect()
}

#[test]
fn uploads_beyond_the_budget_wait_their_turn() {
    let mut cache = Conversation::with_flags("--transfer-budget 5m");
    thread::scope(|scope| {
        for (mut client, rest) in uploads_in_progress(&cache, 12) {
            scope.spawn(move || client.expect(rest, "STORED\r\n"));
        }
    });
    assert_eq!(cache.count_held("upload", 0..12), 12);
}

#[test]
fn an_upload_that_waits_too_long_is_refused_and_its_connection_stays_in_step() {
    let mut cache = Conversation::with_flags("--transfer-budget 5m -t 1");
    let mut holders = uploads_in_progress(&cache, 4);
    eventually("the budget is claimed", || cache.stat("transfer_bytes") > 4 * LARGE as u64);
    let (mut late, rest) = uploads_in_progress(&cache, 1).remove(0);
    eventually("the upload is refused", || {
        for (holder, rest) in &mut holders {
            holder.send(rest.drain(..5000));
        }
        cache.advance_seconds(1);
        thread::sleep(Duration::from_millis(20));
        cache.stat("store_no_memory") == 1
    });
    late.expect(rest, "SERVER_ERROR out of memory storing object\r\n");
    late.expect_service();
}

#[test]
fn waiting_uploads_leave_multi_gets_and_small_requests_alone() {
    let mut cache = Conversation::with_flags("--transfer-budget 5m");
    let mut pausing = cache.server.connect();
    pausing.send("set a 0 0 5\r\nhe");
    let _uploads = uploads_in_progress(&cache, 30);
    let keys: String = (0..250).map(|number| format!(" {number:040}")).collect();
    eventually("stalled uploads are closed", || {
        cache.expect(format!("get{keys}\r\n"), "END\r\n");
        cache.stat("stalled_kicks") > 4
    });
    pausing.expect("llo\r\n", "STORED\r\n");
}

#[test]
fn a_client_is_not_idle_while_it_downloads() {
    let mut cache = Conversation::with_flags("-o idle_timeout=3 -I 16m");
    cache.set("a", noise(15 * LARGE));
    let mut reader = Client::connect_narrow(cache.server.address());
    reader.expect("get a\r\n", format!("VALUE a 0 {}\r\n", 15 * LARGE));
    for piece in noise(15 * LARGE).chunks(3 * LARGE) {
        reader.expect_reply(piece);
        cache.advance_seconds(1);
        thread::sleep(Duration::from_millis(300));
    }
    reader.expect_reply("\r\nEND\r\n");
}

#[test]
fn a_handshake_is_charged_and_timed_even_if_it_never_starts() {
    let authority = Authority::new("ours");
    let server = authority.launch("--stall-timeout 2").start();
    let mut client = Client::connect_tls(server.address(), &authority.client());
    let (mut silent, mut unfinished) = (server.connect(), server.connect());
    // The start of a record of 16,000 bytes.
    unfinished.send([&[0x16, 3, 1, 0x3e, 0x80][..], &[0; 15_000]].concat());
    eventually("the record is charged", || client.stat("transfer_bytes") > 15_000);
    silent.read_until_closed();
    unfinished.read_until_closed();
    client.wait_for_stat("stalled_kicks", 2);
}
