//! A `--warm-from` that has been left in place must not bring old values back.

use nix::sys::signal::Signal;

use super::{PATIENT, node_of, pair, wait_for_source};
use crate::support::{Client, Conversation, Launch, Relay, Weather, eventually, unix_time};

const OUTDATED: &str = "ebbcache:warm:outdated";

#[test]
fn a_source_is_refused_after_a_node_has_let_go_of_it_or_flushed() {
    for command in ["warm stop", "flush_all", "flush_prefix k"] {
        let (mut source, mut node) = pair("");
        source.set("key", "old");
        let mut running = node_of(&[&source], "");
        wait_for_source(&mut running, "trusted");
        node.expect(format!("{command}\r\n"), "OK\r\n");
        eventually("the source is marked", || source.holds(OUTDATED));
        drop(node);

        let mut later = node_of(&[&source], "");
        later.expect_miss("key");
        later.server.wait_for_log("so it may hold old values");
        // The other nodes of the same move go on, and the mark is not theirs to serve.
        running.expect_value("key", "old");
        running.expect_miss(OUTDATED);

        source.expect(format!("delete {OUTDATED}\r\n"), "DELETED\r\n");
        node_of(&[&source], "").expect_value("key", "old");
    }
}

#[test]
fn a_node_goes_on_warming_only_if_it_had_delivered_its_deletes() {
    for (signal, is_cut_off) in
        [(Signal::SIGTERM, false), (Signal::SIGTERM, true), (Signal::SIGKILL, true)]
    {
        let mut source = Conversation::start();
        source.fill("key", 0..2, 10);
        let (relay, folder) = (Relay::to(source.server.address()), tempfile::tempdir().unwrap());
        // A node is known by its address, so it has to get the same one again.
        let socket = folder.path().join("socket");
        let flags = format!("-s {} --warm-from {} {PATIENT}", socket.display(), relay.address);
        let start = || {
            let server = Launch::exactly(&flags).start();
            (Client::connect_unix(&socket), server)
        };
        let (mut node, mut server) = start();
        wait_for_source(&mut node, "trusted");
        if is_cut_off {
            relay.set(Weather::Down);
        }
        node.set("key0", "new");
        server.signal(signal);
        server.wait_for_exit();
        relay.set(Weather::Clear);

        let (mut node, _server) = start();
        assert_eq!(node.fetch("key", 0..2), usize::from(!is_cut_off), "{signal}");
        node.expect_miss("key0");
    }
}

#[test]
fn a_crash_is_not_forgotten_by_a_start_that_stops_before_the_source_has_answered() {
    let mut source = Conversation::start();
    let (relay, folder) = (Relay::to(source.server.address()), tempfile::tempdir().unwrap());
    let socket = folder.path().join("socket");
    let flags = format!("-s {} --warm-from {} {PATIENT}", socket.display(), relay.address);
    let mut crashed = Launch::exactly(&flags).start();
    wait_for_source(&mut Client::connect_unix(&socket), "trusted");
    crashed.signal(Signal::SIGKILL);
    crashed.wait_for_exit();

    relay.set(Weather::HoldingReplies);
    let mut brief = Launch::exactly(&flags).start();
    let mut node = Client::connect_unix(&socket);
    brief.signal(Signal::SIGTERM);
    node.expect_closed();
    // Long enough for the node to begin its farewell, and well short of that farewell's end.
    std::thread::sleep(std::time::Duration::from_millis(300));
    relay.set(Weather::Clear);
    brief.wait_for_exit();
    assert!(source.stat("curr_items") > 0, "one mark or the other has to stay");
}

#[test]
fn warming_ends_at_the_given_time_and_does_not_start_after_it() {
    let mut source = Conversation::start();
    source.fill("key", 0..2, 10);
    let mut late = node_of(&[&source], &format!("--warm-until {}", unix_time() - 1));
    late.expect_miss("key0");
    late.server.wait_for_log("ignoring --warm-from");

    let mut node = node_of(&[&source], &format!("--warm-until {}", unix_time() + 1000));
    assert_eq!(node.fetch("key", 0..1), 1);
    node.advance_seconds(1001);
    eventually("warming has ended", || node.stats().text("warm_state") == "stopped");
    assert_eq!(node.fetch("key", 0..2), 1);
}

#[test]
fn a_mark_that_the_source_has_lost_is_written_again() {
    let (mut source, mut node) = pair("");
    wait_for_source(&mut node, "trusted");
    source.expect("flush_all\r\n", "OK\r\n");
    source.wait_for_stat("curr_items", 1);
}
