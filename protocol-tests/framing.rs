//! Replies do not depend on how requests are cut into packets.

use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::binary::{Packet, opcode};
use crate::support::{Client, Conversation, Server, noise, seeded_random, set_request};

/// Text and meta requests with their replies. They leave the cache as they found it.
const SCRIPT: [(&str, &str); 15] = [
    ("set a 1 0 4\r\n\r\n\r\n\r\n", "STORED\r\n"),
    ("set n 0 0 1 noreply\r\n1\r\n", ""),
    ("get a  b n\r\n", "VALUE a 1 4\r\n\r\n\r\n\r\nVALUE n 0 1\r\n1\r\nEND\r\n"),
    ("incr n 41\n", "42\r\n"),
    ("gat 100 n\r\n", "VALUE n 0 2\r\n42\r\nEND\r\n"),
    ("bogus\r\n", "ERROR\r\n"),
    ("get\r\n", "CLIENT_ERROR bad command line format\r\n"),
    ("set a x 0 2\r\nmn\r\n", "CLIENT_ERROR bad command line format\r\n"),
    ("ms m 2 k Oab\r\nhi\r\n", "HD km Oab\r\n"),
    ("mg m s v\r\n", "VA 2 s2\r\nhi\r\n"),
    ("mg b v q\r\n", ""),
    ("md m q\r\n", ""),
    ("delete a\r\n", "DELETED\r\n"),
    ("delete n noreply\r\n", ""),
    ("mn\r\n", "MN\r\n"),
];

fn text_script() -> (String, String) {
    SCRIPT.into_iter().unzip()
}

/// Sends each piece in a packet of its own, pausing so that the server reads them one by one.
fn send_apart<'a>(client: &mut Client, pieces: impl IntoIterator<Item = &'a [u8]>) {
    for piece in pieces {
        client.send(piece);
        thread::sleep(Duration::from_micros(300));
    }
}

/// Runs `check` after sending the requests cut in two at every byte, and then a byte at a time.
fn after_every_split(requests: &[u8], check: impl Fn(&mut Client)) {
    let server = Server::start("");
    let halves = (0..requests.len()).map(|cut| vec![&requests[..cut], &requests[cut..]]);
    for pieces in halves.chain([requests.chunks(1).collect()]) {
        println!("{} pieces, the first of {} bytes", pieces.len(), pieces[0].len());
        // A new connection each time, so that detecting the protocol is split as well.
        let mut client = server.connect();
        send_apart(&mut client, pieces);
        check(&mut client);
    }
}

#[test]
fn text_and_meta_requests_may_be_split_at_any_byte() {
    let (requests, replies) = text_script();
    after_every_split(requests.as_bytes(), |client| client.expect_reply(&replies));
}

#[test]
fn binary_requests_may_be_split_at_any_byte() {
    let script: [(Packet, &[u8]); 5] = [
        (Packet::store(opcode::SET, "key", "41"), b""),
        (Packet::count(opcode::INCREMENT, "key", 1, 0, 0), &42_u64.to_be_bytes()),
        (Packet::keyed(0x7f, "key").value("swallowed"), b"Unknown command"),
        (Packet::keyed(opcode::GETK, "key"), b"42"),
        (Packet::keyed(opcode::DELETE, "key"), b""),
    ];
    let requests: Vec<u8> = script.iter().flat_map(|(request, _)| request.encode()).collect();
    after_every_split(&requests, |client| {
        for (request, value) in &script {
            assert_eq!(client.read_response_to(request).value, *value);
        }
    });
}

#[test]
fn a_deep_pipeline_cut_at_random_is_answered_in_order() {
    let mut random = seeded_random();
    let (mut requests, mut replies) = (Vec::new(), Vec::new());
    let (script_requests, script_replies) = text_script();
    for _ in 0..200 {
        let size_limit = 1 << random.u32(..18);
        let value = noise(random.usize(..size_limit));
        requests.extend(set_request("v", &value));
        requests.extend(format!("get v\r\n{script_requests}").bytes());
        replies.extend(format!("STORED\r\nVALUE v 0 {}\r\n", value.len()).bytes());
        replies.extend(value);
        replies.extend(format!("\r\nEND\r\n{script_replies}").bytes());
    }

    let mut cache = Conversation::start();
    let mut sender = cache.socket().try_clone().unwrap();
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut rest = &requests[..];
            while !rest.is_empty() {
                let length = random.usize(1..20_000).min(rest.len());
                std::io::Write::write_all(&mut sender, &rest[..length]).unwrap();
                rest = &rest[length..];
            }
        });
        cache.expect_reply(replies);
    });
}

#[test]
fn a_bare_line_feed_ends_a_command() {
    let mut cache = Conversation::start();
    cache.expect("set a 0 0 1\nx\r\n", "STORED\r\n");
    cache.expect("get a\n", "VALUE a 0 1\r\nx\r\nEND\r\n");
    cache.expect("mg a v\n", "VA 1\r\nx\r\n");
    cache.expect("version\n", "VERSION 1.6.45\r\n");
}

#[test]
fn requests_just_before_the_end_of_the_stream_are_answered() {
    let server = Server::start("");
    let (requests, replies) = text_script();
    for _ in 0..50 {
        let mut client = server.connect();
        client.send(&requests);
        client.finish_sending();
        client.expect_reply(&replies);
        client.expect_closed();
    }
}

#[test]
fn a_long_reply_is_finished_after_the_end_of_the_stream() {
    let mut cache = Conversation::start();
    cache.set("big", noise(500_000));
    let mut client = Client::connect_narrow(cache.server.address());
    client.send("get big big big\r\n");
    client.finish_sending();
    let items = client.read_items();
    assert_eq!(items.iter().filter(|item| item.value == noise(500_000)).count(), 3);
    client.expect_closed();
}

#[test]
fn stores_from_a_client_that_hangs_up_at_once_are_carried_out() {
    let mut cache = Conversation::start();
    let stores: String = (0..5000).map(|n| format!("set key{n} 0 0 1 noreply\r\nx\r\n")).collect();
    cache.server.connect().send(stores);
    cache.wait_for_stat("curr_items", 5000);
}

#[test]
fn a_request_cut_short_by_the_end_of_the_stream_is_dropped() {
    let mut cache = Conversation::start();
    cache.set("a", "old");
    for fragment in ["delete a", "set a 0 0 3\r\nne", "set a 0 0 3\r\nnew", "ms a 3\r\nnew\r"] {
        let mut client = cache.server.connect();
        client.send(fragment);
        client.finish_sending();
        client.expect_closed();
        cache.expect_value("a", "old");
    }
}

#[test]
fn readers_see_the_old_value_until_an_upload_is_complete() {
    let mut cache = Conversation::start();
    cache.set("a", "old");
    let request = set_request("a", &noise(300_000));
    let (start, end) = request.split_at(200_000);
    let mut uploader = cache.server.connect();
    uploader.send(start);
    cache.expect_value("a", "old");
    uploader.expect(end, "STORED\r\n");
    cache.expect_value("a", noise(300_000));
}

#[test]
fn an_urgent_byte_is_dropped_and_holds_up_nothing() {
    let cache = Conversation::start();
    let request = [&set_request("a", &noise(40_000))[..], b"mn\r\n"].concat();
    // In a line, in a value's pages, in its tail, and between two requests.
    for (cut, hangs_up) in
        [3, 20_000, 39_000, request.len() - 4].into_iter().zip([false, true].repeat(2))
    {
        let mut client = cache.server.connect();
        client.expect_service();
        // The server must find it all there at once.
        cache.server.signal(Signal::SIGSTOP);
        client.send(&request[..cut]);
        client.socket().send_out_of_band(b"!").unwrap();
        client.send(&request[cut..]);
        if hangs_up {
            client.finish_sending();
        }
        cache.server.signal(Signal::SIGCONT);
        client.expect_reply("STORED\r\nMN\r\n");
        cache.server.connect().expect_value("a", noise(40_000));
    }
}

#[test]
fn clients_that_are_served_together_each_get_their_own_replies() {
    let (mut cache, mut random) = (Conversation::with_flags("-t 1"), seeded_random());
    let values = [0, 100, 5000, 40_000, 300_000].map(noise);
    (0..).zip(&values).for_each(|(key, value)| cache.set(&key.to_string(), value));
    for _ in 0..10 {
        let connect = |_| {
            let mut client = Client::connect_narrow(cache.server.address());
            client.expect_service();
            client
        };
        let clients: Vec<_> = (0..40).map(connect).collect();
        // While it is stopped, all of them become ready at once.
        cache.server.signal(Signal::SIGSTOP);
        let mut awaited = Vec::new();
        for (number, mut client) in clients.into_iter().enumerate() {
            let (mut requests, mut replies) = (String::new(), Vec::new());
            for _ in 0..random.usize(..4) {
                let among = random.usize(1..=values.len());
                let key = random.usize(..among);
                requests += &format!("mg {key} v O{number}\r\n");
                let line = format!("VA {} O{number}\r\n", values[key].len());
                replies.extend([line.as_bytes(), &values[key], b"\r\n"].concat());
            }
            client.send(requests + "mg absent q\r\nm");
            if random.u8(..8) == 0 { client.reset() } else { awaited.push((client, replies)) }
        }
        cache.server.signal(Signal::SIGCONT);
        for (mut client, replies) in awaited {
            client.expect_reply(replies);
            client.expect("n\r\n", "MN\r\n");
        }
    }
    cache.wait_for_stat("transfer_bytes", 0);
}
