//! What a broken server sends reaches neither the terminal nor a panic.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::thread;

use super::{Outcome, ebbctl, json};
use crate::support::seeded_random;

/// Runs a command against a server that answers each line of its first client with `answer`.
fn against(command: &str, mut answer: impl FnMut(&str) -> String + Send + 'static) -> Outcome {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let name = listener.local_addr().unwrap().to_string();
    let server = thread::spawn(move || {
        let (stream, _) = listener.accept().unwrap();
        for line in BufReader::new(&stream).lines().map_while(Result::ok) {
            // The client may have given up by now.
            _ = (&stream).write_all(answer(line.trim_end()).as_bytes());
        }
    });
    let outcome = ebbctl(&name, &format!("{command} --timeout 5"));
    server.join().unwrap();
    outcome
}

#[test]
fn odd_figures_and_escape_sequences_do_no_harm() {
    const VALUES: [&str; 9] =
        ["0", "1", "77", "-5", "NaN", "1e308", "18446744073709551615", "\x1b[2J\u{9b}", ""];
    const NAMES: &str = "bytes limit_maxbytes version curr_items cmd_get get_hits num_threads \
        stat_key_prefix total_malloced 1:chunk_size 1:used_chunks 1:prefix 1:bytes 1:items \
        total:items total:bytes other:bytes reads:per_second reads:1:key reads:1:per_second \
        warm_state warm_hits warm_fetches warm_copy_state 0:address 0:state";
    let mut seeds = seeded_random();
    for command in ["top --interval 0.01", "assess", "flush-prefix a --dry-run", "warm status"] {
        let mut successes = 0;
        for round in 0..40 {
            let mut random = seeds.fork();
            let command = format!("{command}{}", if round % 2 == 0 { " --json" } else { "" });
            let kind = if command.starts_with("assess") { "pid" } else { "ebbcache_version" };
            let outcome = against(&command, move |line| {
                // The first rounds have only numbers that are valid, so that some get to the end.
                let values = if round < 4 { &VALUES[..3] } else { &VALUES[..] };
                let mut value = || values[random.usize(..values.len())];
                if line.starts_with("lru_crawler") {
                    let sizes = [70, 300, 5000, u32::MAX];
                    let items = sizes.map(|size| format!("key=%1B[2J:{size} exp=-1 size={size}\n"));
                    items.concat() + "END\r\n"
                } else if line.starts_with("mg") {
                    format!("VA {0}\r\n{1}\r\n", round * 3, "abc".repeat(round))
                } else {
                    let names = NAMES.split_whitespace().chain([kind]);
                    names.map(|name| format!("STAT {name} {}\r\n", value())).collect::<String>()
                        + "END\r\n"
                }
            });
            let text = format!("{}{}", outcome.output, outcome.errors);
            assert!(matches!(outcome.status, Some(0 | 1)), "{command}: {text}");
            assert!(text.chars().all(|it| it == '\n' || !it.is_control()), "{text:?}");
            assert!(round % 2 == 1 || json(&outcome.output).is_object());
            successes += usize::from(outcome.status == Some(0));
        }
        assert!(successes >= 4, "{command}");
    }
}

#[test]
fn an_error_is_quoted_as_plain_text() {
    let outcome = against("flush-prefix a", |_| "SERVER_ERROR \x1b]0;title\x07\r\n".into());
    outcome.expect_failure(&["SERVER_ERROR \\x1b]0;title\\x07"]);
}

#[test]
fn a_flush_is_sent_again_while_too_many_are_pending() {
    let mut refusals = 0..3;
    let outcome = against("flush-prefix a", move |_| match refusals.next() {
        Some(_) => "SERVER_ERROR too many prefixes are waiting to be flushed\r\n".into(),
        None => "OK\r\n".into(),
    });
    outcome.expect_success();
}

#[test]
fn a_listing_is_asked_for_again_while_memcached_is_busy_or_grows_its_hash_table() {
    let listed = "OK\r\nkey=a exp=-1 size=70\nEND\r\n";
    let mut replies = ["BUSY\r\n", "OK\r\nERROR locked try again later\r\n", listed].into_iter();
    let outcome = against("assess --json", move |line| match line {
        "lru_crawler metadump hash" => replies.next().unwrap().into(),
        _ => "STAT bytes 70\r\nSTAT total_malloced 1\r\nSTAT limit_maxbytes 1\r\nEND\r\n".into(),
    });
    assert_eq!(json(&outcome.expect_success())["nodes"][0]["live_items"], 1);
}

#[test]
fn an_incomplete_copy_is_a_failure() {
    let outcome = against("warm copy", |line| match line {
        "warm copy" => "OK\r\n".into(),
        _ => "STAT ebbcache_version 1\r\nSTAT warm_state warming\r\n\
              STAT warm_copy_state incomplete\r\nEND\r\n"
            .into(),
    });
    assert!(outcome.expect_failure(&["the copy is incomplete"]).contains("Keep the sources"));
}
