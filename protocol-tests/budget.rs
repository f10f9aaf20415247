//! The transfer budget holds bad clients back without harming good ones.

use std::mem::MaybeUninit;
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::certificates::Authority;
use crate::support::{
    Client, Conversation, Launch, Server, eventually, noise, set_request, socket_allowance,
};

const LARGE: usize = 1_000_000;

/// As long as a slow garbage collection.
const PAUSE: Duration = Duration::from_secs(3);

/// Clients that have each sent `bytes` of a large value, and the rest of what they must send.
fn uploads_in_progress(cache: &Conversation, count: usize, bytes: usize) -> Vec<(Client, Vec<u8>)> {
    let start = |number| {
        let mut request = set_request(&format!("upload{number}"), &noise(LARGE));
        let (mut client, rest) = (cache.server.connect(), request.split_off(bytes));
        client.send(request);
        (client, rest)
    };
    (0..count).map(start).collect()
}

#[test]
fn the_default_budget_grows_with_the_memory() {
    for (flags, mib) in [("-m 64", 32), ("-m 8192", 512), ("-m 8192 --transfer-budget 8m", 8)] {
        let settings = Conversation::with_flags(flags).stats_of("settings");
        assert_eq!(settings.number("transfer_budget"), mib << 20, "{flags}");
    }
}

#[test]
fn an_upload_is_charged_for_what_has_arrived() {
    let mut cache = Conversation::with_flags("--transfer-budget 8m");
    let uploads = uploads_in_progress(&cache, 40, 50_000);
    eventually("each has four pages", || {
        (40 * 65_536..40 * 70_000).contains(&cache.stat("transfer_bytes"))
    });
    cache.set("other", noise(LARGE));
    uploads.into_iter().for_each(|(mut client, rest)| client.expect(rest, "STORED\r\n"));
    cache.wait_for_stat("transfer_bytes", 0);
}

#[test]
fn uploads_beyond_the_budget_wait_their_turn_and_may_pause() {
    let authority = Authority::new("ours");
    let secure = authority.launch("--transfer-budget 5m").start();
    let plain = Server::start("--transfer-budget 5m");
    let connect = |number: usize| match number % 2 {
        0 => plain.connect(),
        _ => Client::connect_tls(secure.address(), &authority.client()),
    };
    thread::scope(|scope| {
        for number in 0..48 {
            let mut client = connect(number);
            scope.spawn(move || {
                let request = set_request(&format!("upload{number}"), &noise(LARGE));
                client.send(&request[..LARGE / 2]);
                thread::sleep(PAUSE);
                client.expect(&request[LARGE / 2..], "STORED\r\n");
            });
        }
    });
    assert_eq!([0, 1].map(|number| connect(number).fetch("upload", 0..48)), [24, 24]);
}

#[test]
fn readers_may_pause_in_large_values_and_wide_gets_while_the_budget_is_short() {
    let _turn = socket_allowance();
    let mut cache = Conversation::with_flags("--transfer-budget 5m");
    cache.fill("large", 0..10, LARGE);
    cache.fill("small", 0..1000, 1000);
    let wide: String = (0..1000).map(|number| format!(" small{number}")).collect();
    let address = cache.server.address();
    let ask = |number: usize| {
        let mut reader = Client::connect_narrow(address);
        let (keys, count) =
            if number < 10 { (format!(" large{number}"), 1) } else { (wide.clone(), 1000) };
        reader.send(format!("get{keys}\r\n"));
        reader.socket().peek(&mut [MaybeUninit::uninit()]).expect("the reply begins");
        (reader, count)
    };
    // What a reader leaves with the server depends on how much the kernel takes.
    let mut readers = Vec::new();
    while readers.len() < 20 || cache.stat("transfer_bytes") <= 5 << 19 {
        assert!(readers.len() < 500, "half of the budget is never in use");
        readers.push(ask(readers.len()));
    }
    // The readers now hold the only copies.
    cache.fill("large", 0..10, LARGE - 1);
    thread::sleep(PAUSE);
    readers
        .into_iter()
        .for_each(|(mut reader, count)| assert_eq!(reader.read_items().len(), count));
    assert_eq!(cache.stat("stalled_kicks"), 0);
}

#[test]
fn readers_that_ask_all_at_once_do_not_overdraw_the_budget() {
    let mut cache = Conversation::with_flags("--transfer-budget 4m");
    cache.set("a", noise(1000));
    let mut readers: Vec<_> =
        (0..64).map(|_| Client::connect_narrow(cache.server.address())).collect();
    readers.iter_mut().for_each(|reader| reader.expect("mn\r\n", "MN\r\n"));
    cache.server.signal(Signal::SIGSTOP);
    readers.iter_mut().for_each(|reader| reader.send(format!("get{}\r\n", " a".repeat(500))));
    cache.server.signal(Signal::SIGCONT);
    for reader in &readers {
        reader.socket().peek(&mut [MaybeUninit::uninit()]).expect("the reply begins");
    }
    assert!(cache.stat("transfer_bytes") < 5 << 19);
    readers.iter_mut().for_each(|reader| assert_eq!(reader.read_items().len(), 500));
    assert_eq!(cache.stat("stalled_kicks"), 0);
}

#[test]
fn long_lines_beyond_the_budget_wait_their_turn() {
    let mut cache = Conversation::with_flags("--transfer-budget 5m");
    cache.set("a", "x");
    let keys = format!(" {}", "k".repeat(199)).repeat(3000);
    thread::scope(|scope| {
        for _ in 0..20 {
            let (mut client, keys) = (cache.server.connect(), &keys);
            scope.spawn(move || {
                client.send(format!("get{keys}"));
                thread::sleep(Duration::from_millis(300));
                client.expect(" a\r\n", "VALUE a 0 1\r\nx\r\nEND\r\n");
            });
        }
    });
    cache.expect(
        format!("get{}\r\n", keys.repeat(10)),
        "SERVER_ERROR out of memory reading request\r\n",
    );
    cache.expect_value("a", "x");
}

#[test]
fn an_upload_that_waits_too_long_is_refused_and_its_connection_stays_in_step() {
    let mut cache = Conversation::with_flags("--transfer-budget 5m --stall-timeout 100 -t 1");
    // Three fill the share, and the fourth the reserve.
    let mut holders = [1, 2, 3, 4].map(|count| {
        let holder = uploads_in_progress(&cache, 1, 900_000);
        eventually("it is read", || cache.stat("transfer_bytes") > count * 900_000);
        holder
    });
    let (mut late, rest) = uploads_in_progress(&cache, 1, 20_000).remove(0);
    eventually("the upload is refused", || {
        for (holder, rest) in holders.iter_mut().flatten() {
            holder.send(rest.drain(..5000));
        }
        cache.advance_seconds(15);
        thread::sleep(Duration::from_millis(50));
        cache.stat("store_no_memory") == 1
    });
    late.expect(rest, "SERVER_ERROR out of memory storing object\r\n");
    late.expect_service();
}

#[test]
fn being_held_back_does_not_excuse_a_client_from_reading() {
    // A unix socket's buffer does not grow to take the whole reply.
    let flags = "-s {dir}/socket --transfer-budget 16m --stall-timeout 3 -I 7m -t 1";
    let server = Launch::exactly(flags).start();
    let connect = || Client::connect_unix(&server.path("socket"));
    let mut cache = connect();
    cache.set("a", noise(900_000));
    let begin = |client: &mut Client, before: &str, bytes| {
        client.send([format!("{before}set b 0 0 7000000\r\n").as_bytes(), &noise(bytes)].concat());
    };
    let mut holders = [connect(), connect()];
    holders.iter_mut().for_each(|holder| begin(holder, "", 1_900_000));
    eventually("they are read", || cache.stat("transfer_bytes") > 3_800_000);
    let mut deaf = connect();
    begin(&mut deaf, "get a\r\n", 1000);
    // The holders go on sending, so only the deaf client stalls.
    eventually("it is closed", || {
        holders.iter_mut().for_each(|holder| holder.send(noise(1500)));
        cache.stat("stalled_kicks") > 0
    });
    assert!(deaf.read_until_closed().len() < 900_000);
}

#[test]
fn a_crowd_of_stalled_uploads_holds_up_no_later_client() {
    let mut cache = Conversation::with_flags("--transfer-budget 16m --stall-timeout 100");
    let mut pausing = cache.server.connect();
    pausing.send("set a 0 0 5\r\nhe");
    let _uploads = uploads_in_progress(&cache, 200, 60_000);
    eventually("their share is full", || cache.stat("transfer_bytes") > 10 * LARGE as u64);
    cache.advance_seconds(3);
    let keys: String = (0..2500).map(|number| format!(" {number:040}")).collect();
    cache.expect(format!("get{keys}\r\n"), "END\r\n");
    cache.fill("large", 0..10, LARGE);
    pausing.expect("llo\r\n", "STORED\r\n");
    assert_eq!(cache.stat("stalled_kicks"), 0);
}

#[test]
fn when_buffers_take_the_whole_budget_the_longest_stalled_go_first() {
    let _turn = socket_allowance();
    let mut cache = Conversation::with_flags("--transfer-budget 4m --stall-timeout 100 -t 1");
    let request = set_request("a", &noise(16_000));
    let (start, rest) = request.split_at(15_000);
    let begin = |cache: &Conversation, count| -> Vec<_> {
        let clients = (0..count).map(|_| cache.server.connect());
        clients.map(|mut client| client.try_send(start).map(|()| client).unwrap()).collect()
    };
    let _early = begin(&cache, 200);
    eventually("they are read", || cache.stat("transfer_bytes") > 200 * 15_000);
    thread::sleep(Duration::from_millis(1100));
    let late = begin(&cache, 150);
    eventually("early ones are closed", || cache.stat("stalled_kicks") > 20);
    late.into_iter().for_each(|mut client| client.expect(rest, "STORED\r\n"));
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
