//! The server stays up and right when clients, the log or the system let it down.

use std::io::{self, Write};
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use rustls::ClientConnection;

use crate::support::binary::{Packet, opcode};
use crate::support::certificates::Authority;
use crate::support::{
    Client, Conversation, Launch, LogPipe, Server, noise, seeded_random, set_request,
    socket_allowance,
};

/// A thread that spins would take most of a core, even a shared one.
#[track_caller]
fn expect_no_spinning(server: &Server) {
    let used = server.processor_time_during(Duration::from_secs(1));
    assert!(used < Duration::from_millis(100), "{used:?} of processor time in one second");
}

#[test]
fn fifteen_thousand_connections_or_as_many_as_the_system_allows_are_served() {
    const WANTED: u64 = 15_000;
    let (_turn, allowed) = socket_allowance();
    let count = allowed.min(WANTED);
    if count < WANTED {
        // The harness would capture `eprintln!`.
        writeln!(
            io::stderr(),
            "REDUCED: the hard limit on open files allows only {count} of {WANTED} connections; \
             raise `ulimit -Hn` for the full test"
        )
        .expect("standard error");
    }
    let mut cache = Conversation::with_flags("-c 16384");
    cache.set("a", "x");
    let before = cache.server.resident_bytes();
    let mut clients = Vec::new();
    for number in 0..count {
        let mut client = cache.server.connect();
        // Waiting for an answer now and then keeps the listen backlog from overflowing.
        if number % 100 == 0 {
            client.expect_value("a", "x");
        }
        clients.push(client);
    }
    for batch in clients.chunks_mut(100) {
        batch.iter_mut().for_each(|client| client.send("mg a v\r\n"));
        batch.iter_mut().for_each(|client| client.expect_reply("VA 1\r\nx\r\n"));
    }
    assert_eq!(cache.stat("curr_connections"), count + 1);
    let growth = cache.server.resident_bytes().saturating_sub(before);
    assert!(growth < 1_000_000 + count * 1000, "idle connections hold {growth} bytes");
    clients.into_iter().for_each(Client::reset);
    cache.wait_for_stat("curr_connections", 1);
}

#[test]
fn running_out_of_file_descriptors_neither_spins_nor_lasts() {
    let server = Launch::new("-t 2").ulimit("-n 48").start();
    let mut early = server.connect();
    early.expect_service();
    let crowd: Vec<_> = (0..80).map(|_| server.connect()).collect();
    expect_no_spinning(&server);
    early.expect_service();
    assert!(early.stat("curr_connections") < 48);
    drop(crowd);
    server.expect_recovery();
    assert!(server.log().lines().count() < 20, "the log was flooded");
}

#[test]
fn no_accept_waits_for_the_table_of_descriptors_to_grow() {
    let server = Launch::new("-c 700").start();
    let entries: usize = server.proc_entry("status", "FDSize:")[0].parse().unwrap();
    assert!(entries > 700, "the table has {entries} entries");
}

#[test]
fn a_reset_in_the_middle_of_a_value_leaves_the_old_one_and_no_trace() {
    let mut random = seeded_random();
    let mut cache = Conversation::start();
    cache.set("a", "old");
    cache.set("big", noise(900_000));
    for value_bytes in [10, 20_000, 900_000].repeat(10) {
        let value = noise(value_bytes);
        for request in [set_request("a", &value), Packet::store(opcode::SET, "a", &value).encode()]
        {
            let mut client = cache.server.connect();
            client.send(&request[..random.usize(1..request.len())]);
            client.reset();
        }
        let mut reader = Client::connect_narrow(cache.server.address());
        reader.expect("get big big\r\n", "VALUE big 0 900000\r\n");
        reader.reset();
    }
    cache.wait_for_stat("curr_connections", 1);
    cache.expect_value("a", "old");
    cache.wait_for_stat("transfer_bytes", 0);
    assert_eq!(cache.stat("total_items"), 2);
}

#[test]
fn handshakes_that_stall_or_are_reset_delay_no_one() {
    let authority = Authority::new("ours");
    let server = authority.launch("-t 1").start();
    let mut hello = Vec::new();
    let tls = ClientConnection::new(authority.client(), "localhost".try_into().unwrap());
    tls.unwrap().write_tls(&mut hello).unwrap();
    let unfinished = [0, 1, 5, hello.len() / 2, hello.len() - 1, hello.len()].map(|length| {
        let mut client = server.connect();
        client.send(&hello[..length]);
        client
    });

    let mut client = Client::connect_tls(server.address(), &authority.client());
    client.expect_service();
    expect_no_spinning(&server);
    unfinished.into_iter().for_each(Client::reset);
    client.wait_for_stat("curr_connections", 1);
}

#[test]
fn random_bytes_harm_no_other_client() {
    let mut random = seeded_random();
    let mut cache = Conversation::start();
    cache.set("bystander", "x");
    for opening in [&b""[..], b"\x80", b"get ", b"ms a ", b"set a 0 0 "].repeat(20) {
        let mut client = cache.server.connect();
        // The server may hang up at any point.
        client.try_send([opening, &noise(random.usize(1..5000))].concat()).ok();
    }
    // Clients are accepted in order, so once this one is served the count can only fall.
    cache.server.connect().expect_service();
    cache.wait_for_stat("curr_connections", 1);
    cache.expect_value("bystander", "x");
}

#[test]
fn a_full_or_closed_log_pipe_stops_neither_service_nor_shutdown() {
    for log_pipe in [LogPipe::NeverRead, LogPipe::Closed] {
        let mut server = Launch::new("-vv --trace-keys .").log_pipe(log_pipe).start();
        // Megabytes of log, where a pipe holds 64 kB.
        server.connect().fill(&"k".repeat(200), 0..20_000, 10);
        server.connect().expect_service();
        server.signal(Signal::SIGTERM);
        assert!(server.wait_for_exit().success());
    }
}

#[test]
fn time_passes_while_the_process_is_stopped() {
    let mut cache = Conversation::start();
    cache.set("lasting", "x");
    cache.fill_with_ttl("brief", 0..1000, 10, 1);
    cache.server.signal(Signal::SIGSTOP);
    let mut newcomer = cache.server.connect();
    thread::sleep(Duration::from_millis(1100));
    cache.send("get brief999 lasting\r\n");
    cache.server.signal(Signal::SIGCONT);
    cache.expect_reply("VALUE lasting 0 1\r\nx\r\nEND\r\n");
    cache.wait_for_stat("curr_items", 1);
    newcomer.expect_service();
}

#[test]
fn memory_that_the_system_refuses_is_reported_at_start_up_or_done_without() {
    for ulimit in ["-v 262144", "-d 131072"] {
        let mut server = Launch::new("-m 1024 -t 1").ulimit(ulimit).spawn();
        if server.becomes_ready() {
            let mut client = server.connect();
            let value = noise(100_000);
            for number in 0..3000 {
                let reply = client.ask(set_request(&format!("key{number}"), &value));
                assert!(reply == "STORED" || reply.starts_with("SERVER_ERROR out of memory"));
            }
            assert!(client.fetch("key", 0..3000) > 0);
        } else {
            assert!(server.wait_for_exit().code().is_some_and(|code| code != 0));
            assert!(server.log().to_lowercase().contains("memory"));
        }
    }
}

#[test]
fn a_resize_beyond_what_the_system_allows_leaves_the_cache_working() {
    let server = Launch::new("-m 16 -t 1").ulimit("-v 2097152").start();
    let mut client = server.connect();
    client.set("a", "x");
    let reply = client.ask("cache_memlimit 100000\r\n");
    assert!(reply == "OK" || reply.starts_with("MEMLIMIT_ADJUST_FAILED"), "{reply}");
    client.expect_value("a", "x");
    client.fill("key", 0..300, 100_000);
}
