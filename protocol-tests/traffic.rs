//! `stats traffic`: the hottest key's share, and the time that requests take.

use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::{Conversation, Server};

#[test]
fn the_share_of_the_hottest_key_is_given_without_its_name_and_then_forgotten() {
    let mut cache = Conversation::with_flags("-X");
    cache.fill("other", 0..2000, 10);
    cache.fetch("other", 0..2000);
    cache.send("mg secret q\r\n".repeat(6000));
    let traffic = cache.stats_of("traffic");
    let share: f64 = traffic.text("reads:hottest_key_share").parse().unwrap();
    assert!((share - 0.75).abs() < 0.01, "{share}");
    assert_eq!(traffic.text("writes:hottest_key_share"), "0.000");
    assert!(!format!("{traffic:?}").contains("secret"));

    cache.advance_seconds(81);
    let traffic = cache.stats_of("traffic");
    assert_eq!(traffic.text("reads:hottest_key_share"), "0.000");
    assert_eq!(traffic.text("reads:per_second"), "0.000");
}

#[test]
fn one_request_in_sixteen_is_timed_and_a_pause_by_the_client_is_not() {
    let mut cache = Conversation::start();
    (0..3200).for_each(|_| cache.expect_miss("key"));
    let timed = cache.stats_of("traffic").number("timed_requests");
    assert!((150..250).contains(&timed), "{timed}");

    cache.expect("stats reset\r\n", "RESET\r\n");
    let mut slow: Vec<_> = (0..100).map(|_| cache.server.connect()).collect();
    slow.iter_mut().for_each(|client| client.send("set key 0 0 1\r\n"));
    thread::sleep(Duration::from_millis(1100));
    slow.iter_mut().for_each(|client| client.expect("x\r\n", "STORED\r\n"));
    let traffic = cache.stats_of("traffic");
    let timed = traffic.number("timed_requests");
    assert!((1..30).contains(&timed) && traffic.number("timed_us") > 0, "{traffic:?}");
    traffic.expect(&[("timed_within:1", timed), ("timed_within:+Inf", timed)]);
}

#[test]
fn the_time_of_a_request_includes_its_wait_for_a_source() {
    let source = Server::start("");
    let flags = format!("-t 1 --warm-from {} --warm-timeout 10000", source.address());
    let mut cache = Conversation::with_flags(&flags);
    cache.expect_miss("connects");
    let mut readers: Vec<_> = (0..100).map(|_| cache.server.connect()).collect();
    cache.expect("stats reset\r\n", "RESET\r\n");
    source.signal(Signal::SIGSTOP);
    for (number, reader) in readers.iter_mut().enumerate() {
        reader.send(format!("get key{number}\r\n"));
    }
    thread::sleep(Duration::from_millis(300));
    source.signal(Signal::SIGCONT);
    readers.iter_mut().for_each(|reader| reader.expect_reply("END\r\n"));
    let traffic = cache.stats_of("traffic");
    assert!(traffic.number("timed_requests") > traffic.number("timed_within:0.025"), "{traffic:?}");
}
