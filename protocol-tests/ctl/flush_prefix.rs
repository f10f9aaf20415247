//! `ebbctl flush-prefix`.

use super::{ebbctl, json, names};
use crate::support::Server;

fn filled_pool() -> [Server; 3] {
    [(); 3].map(|()| {
        let server = Server::start("");
        server.connect().fill("user:", 0..3000, 100);
        server.connect().fill("page:", 0..1000, 100);
        server
    })
}

#[test]
fn it_reaches_every_node() {
    let pool = filled_pool();
    let output = ebbctl(&names(&pool), "flush-prefix user:").expect_success();
    assert_eq!(output, "Flushed user: on 3 of 3 nodes.\n");
    for mut client in pool.iter().map(Server::connect) {
        assert_eq!([client.fetch("user:", 0..3000), client.fetch("page:", 0..1000)], [0, 1000]);
    }
}

#[test]
fn a_dry_run_estimates_and_removes_nothing() {
    let pool = filled_pool();
    let report =
        json(&ebbctl(&names(&pool), "flush-prefix user: --dry-run --json").expect_success());
    assert!(report["items"].as_u64().unwrap().abs_diff(9000) < 900, "{report}");
    let output = ebbctl(&names(&pool), "flush-prefix other: --dry-run").expect_success();
    assert!(output.contains("No sampled key starts with other:"), "{output}");
    pool.iter().for_each(|server| assert_eq!(server.connect().fetch("user:", 0..3000), 3000));
}

#[test]
fn a_prefix_is_taken_byte_for_byte_in_a_dry_run_too() {
    let server = Server::start("");
    let (pool, mut client) = (names([&server]), server.connect());
    client.fill("%41é\x1b", 0..10, 10);
    client.fill("Aé\x1b", 0..30, 10);
    let report = json(&ebbctl(&pool, "flush-prefix %41é\x1b --dry-run --json").expect_success());
    assert_eq!(report["items"], 10);
    let output = ebbctl(&pool, "flush-prefix %41é\x1b").expect_success();
    assert_eq!(output, "Flushed %2541%C3%A9%1B on 1 of 1 nodes.\n");
    assert_eq!([client.fetch("%41é\x1b", 0..10), client.fetch("Aé\x1b", 0..30)], [0, 30]);
}

#[test]
fn a_final_star_draws_a_warning() {
    let server = Server::start("");
    server.connect().set("b:1", "x");
    let outcome = ebbctl(&names([&server]), "flush-prefix b:*");
    assert!(outcome.status == Some(0) && outcome.errors.contains("* is not a wildcard"));
    server.connect().expect_value("b:1", "x");
}

#[test]
fn a_refusal_is_passed_on() {
    let server = Server::start("-F -X");
    let pool = names([&server]);
    let output = ebbctl(&pool, "flush-prefix a").expect_failure(&["flush_prefix not allowed"]);
    assert_eq!(output, "Flushed a on 0 of 1 nodes.\n");
    let output =
        ebbctl(&pool, "flush-prefix a --dry-run").expect_failure(&["cannot sample its keys"]);
    assert_eq!(output, "Nothing was removed.\n");
}
