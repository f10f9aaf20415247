//! `ebbctl warm`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use super::{ebbctl, json, names};
use crate::support::Server;

fn warming_from(source: &Server) -> Server {
    Server::start(&format!("--warm-from {} --warm-timeout 10000", source.address()))
}

#[test]
fn it_drives_a_move_from_start_to_end() {
    let sources = [(); 2].map(|()| Server::start(""));
    sources.iter().for_each(|source| source.connect().fill("key", 0..2000, 1000));
    let nodes = sources.each_ref().map(warming_from);
    let pool = names(&nodes);
    assert!(ebbctl(&pool, "warm status").expect_success().ends_with("Keep the sources running.\n"));

    // At this rate the copy outlasts the command's answer by about two seconds.
    let report = json(&ebbctl(&pool, "warm copy --rate 1 --json").expect_success());
    assert_eq!(report["sources_needed"], false);
    for (node, source) in report["nodes"].as_array().unwrap().iter().zip(&sources) {
        assert!(node["copy_state"] == "done" && node["copy_items"] == 2000, "{node}");
        assert_eq!(node["sources"][0]["address"], names([source]));
    }

    let output = ebbctl(&pool, "warm stop").expect_success();
    assert!(output.contains("stopped") && output.ends_with("no longer need their sources.\n"));
    drop(sources);
    nodes.iter().for_each(|node| assert_eq!(node.connect().fetch("key", 0..2000), 2000));
    ebbctl(&pool, "warm copy").expect_failure(&["warming has ended"; 2]);
}

#[test]
fn a_copy_from_a_source_that_is_still_written_to_needs_force() {
    let (source, is_done) = (Server::start(""), AtomicBool::new(false));
    let (node, mut client) = (warming_from(&source), source.connect());
    let [refused, forced] = thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                client.set("key", "x");
            }
        });
        let outcomes =
            ["warm copy", "warm copy --force --no-wait"].map(|it| ebbctl(&names([&node]), it));
        is_done.store(true, Relaxed);
        outcomes
    });
    refused.expect_failure(&["force"]);
    forced.expect_success();
}

#[test]
fn a_node_that_is_not_warming_fails_and_the_sources_count_as_needed() {
    let source = Server::start("");
    let node = warming_from(&source);
    let outcome = ebbctl(&names([&node, &source]), "warm stop");
    let error = format!("{}: it does not run with --warm-from", source.address());
    assert!(outcome.expect_failure(&[&error]).ends_with("Keep the sources running.\n"));
}
