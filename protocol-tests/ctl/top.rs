//! One reading of `ebbctl top`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use serde_json::Value;

use super::{ebbctl, json, names};
use crate::support::{Client, Server};

fn prefixes_after(fill: impl Fn(&mut Client)) -> Vec<String> {
    let pool = [(); 2].map(|()| Server::start(""));
    pool.iter().for_each(|server| fill(&mut server.connect()));
    let report = json(&ebbctl(&names(&pool), "top --interval 0.01 --json").expect_success());
    let rows = report["prefixes"].as_array().unwrap();
    let items: u64 = rows.iter().map(|row| row["items"].as_u64().unwrap()).sum();
    assert!(items.abs_diff(report["pool"]["items"].as_u64().unwrap()) < 20, "{report}");
    rows.iter().map(|row| row["prefix"].as_str().unwrap().into()).collect()
}

#[test]
fn it_goes_down_past_a_prefix_that_nearly_all_keys_share() {
    let prefixes = prefixes_after(|client| {
        client.fill(":1:user:", 0..3000, 100);
        client.fill(":1:page:", 0..2000, 100);
        client.fill(":1:token", 0..1000, 100);
        client.fill("stray:", 0..200, 100);
    });
    assert_eq!(prefixes, [":1:user:", ":1:page:", ":1:(none)", "stray:"]);
}

#[test]
fn it_stays_above_ids() {
    assert_eq!(prefixes_after(|client| client.fill("session:", 0..1000, 100)), ["session:"]);
    let for_each_user = |client: &mut Client| {
        (0..500).for_each(|user| client.fill(&format!("user:{user}:"), 0..2, 100));
    };
    assert_eq!(prefixes_after(for_each_user), ["user:"]);
}

#[test]
fn it_shows_each_nodes_rates_and_the_pools_hottest_key() {
    let pool = [Server::start("-m 64"), Server::start("-m 32 -X")];
    let (mut client, is_done) = (pool[0].connect(), AtomicBool::new(false));
    client.set("hot\x1b[2J", "x");
    let [report, text] = thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                client.ask_lines("get hot\x1b[2J hot\x1b[2J hot\x1b[2J absent\r\n", "END");
            }
        });
        let outcomes = ["top --json", "top"].map(|command| ebbctl(&names(&pool), command));
        is_done.store(true, Relaxed);
        outcomes.map(|outcome| outcome.expect_success())
    });
    let (report, number) = (json(&report), |value: &Value| value.as_f64().unwrap());
    let (busy, idle) = (&report["nodes"][0], &report["nodes"][1]);
    assert!((number(&busy["hit_ratio"]) - 0.75).abs() < 0.05, "{report}");
    assert!(number(&busy["gets_per_second"]) > 0.0 && number(&idle["gets_per_second"]) == 0.0);
    assert!(idle["hit_ratio"].is_null());
    assert_eq!(report["pool"]["limit_bytes"], 96 << 20);
    let hottest = &report["hot_keys"]["reads"][0];
    assert_eq!([&hottest["key"], &hottest["node"]], ["hot%1B[2J", &*names([&pool[0]])]);
    assert!((number(&hottest["share"]) - 0.75).abs() < 0.15, "{report}");
    assert!(text.contains("hot%1B[2J") && !text.contains('\x1b'), "{text}");
}
