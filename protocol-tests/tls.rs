//! TLS listeners, client certificates and replacing certificates while running.

use std::fs;

use rustls::version::{TLS12, TLS13};

use crate::support::binary::{Packet, opcode};
use crate::support::certificates::Authority;
use crate::support::{Client, Conversation, Launch, noise};

#[test]
fn every_protocol_is_served_over_both_versions() {
    let authority = Authority::new("ours");
    let server = authority.launch("").start();
    for version in [&TLS12, &TLS13] {
        let connect = || Client::connect_tls(server.address(), &authority.client_speaking(version));
        let mut text = connect();
        text.set("a", "x");
        text.expect("mg a v\r\n", "VA 1\r\nx\r\n");
        assert_eq!(text.stats_of("settings").text("ssl_enabled"), "yes");
        assert_eq!(connect().expect_success(Packet::keyed(opcode::GET, "a")).value, b"x");
    }
}

#[test]
fn values_and_pipelines_may_span_many_records() {
    let authority = Authority::new("ours");
    let server = authority.launch("").start();
    let mut client = Client::connect_tls(server.address(), &authority.client());
    for value_bytes in [16_000, 16_384, 70_000, 1_000_000] {
        client.fill("big", 0..5, value_bytes);
        assert_eq!(client.fetch("big", 0..5), 5);
    }
    client.expect("mn\r\n".repeat(10_000), "MN\r\n".repeat(10_000));
    client.expect("mn\r\nquit\r\n", "MN\r\n");
    client.expect_closed();
}

#[test]
fn plain_text_on_a_tls_listener_changes_nothing() {
    let authority = Authority::new("ours");
    let server = authority.launch("").start();
    let mut plain = server.connect();
    plain.send("set a 0 0 1\r\nx\r\n");
    assert!(!plain.read_until_closed().starts_with(b"STORED"));
    Client::connect_tls(server.address(), &authority.client()).expect_miss("a");
}

#[test]
fn a_notls_listener_serves_the_same_cache_in_plain_text() {
    let authority = Authority::new("ours");
    let server = authority.launch("-l notls:127.0.0.1:0").start();
    let [secure, plain] = server.addresses()[..] else { panic!("expected two listeners") };
    Client::connect(plain).set("a", noise(50_000));
    Client::connect_tls(secure, &authority.client()).expect_value("a", noise(50_000));
}

#[test]
fn the_verify_mode_decides_which_clients_are_served() {
    let (ours, theirs) = (Authority::new("ours"), Authority::new("theirs"));
    let known = ours.client_presenting(&ours.issue());
    let foreign = ours.client_presenting(&theirs.issue());
    let anonymous = ours.client();
    for (mode, expected) in
        [(0, [true, true, true]), (1, [true, false, true]), (2, [true, false, false])]
    {
        let flags = format!("-o ssl_verify_mode={mode},ssl_ca_cert={{dir}}/ca.pem");
        let server = ours.launch(&flags).start();
        let served = [&known, &foreign, &anonymous]
            .map(|config| Client::connect_tls(server.address(), config).is_answered());
        assert_eq!(served, expected, "mode {mode}");
    }
}

#[test]
fn the_minimum_version_turns_older_clients_away() {
    let authority = Authority::new("ours");
    let server = authority.launch("-o ssl_min_version=3").start();
    let served = [&TLS12, &TLS13].map(|version| {
        Client::connect_tls(server.address(), &authority.client_speaking(version)).is_answered()
    });
    assert_eq!(served, [false, true]);
}

#[test]
fn refresh_certs_gives_new_connections_the_new_certificate() {
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let server = old.launch("").start();
    let trusting =
        |authority: &Authority| Client::connect_tls(server.address(), &authority.client());
    let mut operator = trusting(&old);
    operator.set("a", "x");
    let identity = new.issue();
    fs::write(server.path("chain.pem"), identity.certificate.pem()).unwrap();
    fs::write(server.path("key.pem"), identity.key.serialize_pem()).unwrap();
    assert!(!trusting(&new).is_answered());

    operator.expect("refresh_certs\r\n", "OK\r\n");
    trusting(&new).expect_value("a", "x");
    assert!(!trusting(&old).is_answered());
    operator.expect_value("a", "x");
}

#[test]
fn a_failed_refresh_keeps_the_old_certificate() {
    let authority = Authority::new("ours");
    let server = authority.launch("").start();
    let connect = || Client::connect_tls(server.address(), &authority.client());
    fs::write(server.path("chain.pem"), "not a certificate").unwrap();
    let reply = connect().ask("refresh_certs\r\n");
    assert!(reply.to_lowercase().contains("error"), "{reply}");
    connect().expect_service();
}

#[test]
fn refresh_certs_without_tls_is_an_error() {
    Conversation::start().expect("refresh_certs\r\n", "Error TLS not enabled\r\n");
}

#[test]
fn unusable_certificates_stop_start_up() {
    let authority = Authority::new("ours");
    Launch::new("-Z").expect_refusal("ssl_chain_cert");
    authority.launch("-o ssl_chain_cert={dir}/absent.pem").expect_refusal("absent.pem");
    authority.launch("").file("chain.pem", "not a certificate").expect_refusal("chain.pem");
    let other_key = authority.issue().key.serialize_pem();
    authority.launch("").file("key.pem", other_key).expect_refusal("key");
}
