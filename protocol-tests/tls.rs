//! TLS listeners, client certificates and replacing certificates while running.

use std::fs;

use rcgen::{
    BasicConstraints, CertificateParams, ExtendedKeyUsagePurpose, IsCa, KeyUsagePurpose,
    date_time_ymd,
};
use rustls::version::{TLS12, TLS13};

use crate::support::binary::{Packet, opcode};
use crate::support::certificates::{Authority, Identity};
use crate::support::{Client, Conversation, Launch, Server, noise};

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
fn without_an_authority_only_clients_that_present_no_certificate_are_served() {
    let ours = Authority::new("ours");
    let server = ours.launch("-o ssl_verify_mode=1 -l mtls:127.0.0.1:0,btls:127.0.0.1:0").start();
    let [optional, required, ignored] = server.addresses()[..] else { panic!("three listeners") };
    let clients =
        [ours.client_speaking(&TLS12), ours.client(), ours.client_presenting(&ours.issue())];
    let served =
        |address| clients.each_ref().map(|to| Client::connect_tls(address, to).is_answered());
    assert_eq!(served(optional), [true, true, false]);
    assert_eq!(served(required), [false; 3]);
    assert_eq!(served(ignored), [true; 3]);
    server.wait_for_log("there is no -o ssl_ca_cert");
    Client::connect_tls(optional, &ours.client()).expect("refresh_certs\r\n", "OK\r\n");
    assert_eq!(served(optional), [true, true, false]);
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

/// A server that requires a certificate from one of the authorities in `file`.
struct Gate {
    own: Authority,
    server: Server,
}

impl Gate {
    fn trusting(file: impl AsRef<[u8]>) -> Self {
        let own = Authority::new("server");
        let launch = own.launch("-o ssl_verify_mode=2,ssl_ca_cert={dir}/clients.pem");
        Self { server: launch.file("clients.pem", file).start(), own }
    }

    fn admits(&self, client: &Identity) -> bool {
        Client::connect_tls(self.server.address(), &self.own.client_presenting(client))
            .is_answered()
    }

    #[track_caller]
    fn expect_refusal(&self, client: &Identity, cause: &str) {
        assert!(!self.admits(client), "admitted although {cause}");
        assert!(self.server.wait_for_log(cause).contains("WARN"));
    }
}

fn expire(parameters: &mut CertificateParams) {
    parameters.not_after = date_time_ymd(2020, 1, 1);
}

#[test]
fn a_self_signed_certificate_may_be_its_own_authority() {
    let own = Authority::new("client");
    let gate = Gate::trusting(own.pem());
    assert!(gate.admits(&own.identity()));
    let namesake = Authority::new("client").identity();
    gate.expect_refusal(&namesake, "not a self-signed one of ssl_ca_cert");
    gate.expect_refusal(&Identity { key: namesake.key, ..own.identity() }, "signature is wrong");
}

#[test]
fn a_self_signed_certificate_is_held_to_its_dates_and_purposes() {
    let expired = Authority::adjusted("expired", expire);
    let for_servers = Authority::adjusted("for servers", |parameters| {
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    });
    let gate = Gate::trusting(expired.pem() + &for_servers.pem());
    gate.expect_refusal(&expired.identity(), "it has expired");
    gate.expect_refusal(&for_servers.identity(), "key usage");
}

#[test]
fn an_authority_that_is_out_of_date_vouches_for_no_one() {
    let (current, expired) = (Authority::new("current"), Authority::adjusted("expired", expire));
    let early = Authority::adjusted("early", |parameters| {
        parameters.not_before = date_time_ymd(3000, 1, 1);
    });
    let (sound, orphan) = (current.intermediate("sound"), expired.intermediate("orphan"));
    let gate =
        Gate::trusting([&expired, &current, &early, &sound, &orphan].map(Authority::pem).concat());
    assert!(gate.admits(&current.issue()) && gate.admits(&sound.issue()));
    for authority in [&expired, &early, &orphan] {
        gate.expect_refusal(&authority.issue(), "authority in ssl_ca_cert has expired");
    }
    assert!(!Gate::trusting(expired.pem()).admits(&expired.issue()));
}

#[test]
fn a_certificate_that_may_not_sign_vouches_only_for_itself() {
    let leaf = Authority::adjusted("leaf", |parameters| parameters.is_ca = IsCa::ExplicitNoCa);
    let limited = Authority::adjusted("limited", |parameters| {
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    });
    let unmarked = Authority::adjusted("unmarked", |parameters| parameters.is_ca = IsCa::NoCa);
    let gate = Gate::trusting([&leaf, &limited, &unmarked].map(Authority::pem).concat());
    for signer in [leaf, limited, unmarked] {
        assert!(gate.admits(&signer.identity()));
        gate.expect_refusal(&signer.issue(), "not allowed to sign");
    }
}

#[test]
fn purposes_bind_both_the_authority_and_the_client() {
    let for_servers = Authority::adjusted("for servers", |parameters| {
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    });
    let sound = Authority::new("sound");
    let with_usage = |usage| sound.issue_adjusted(|parameters| parameters.key_usages = vec![usage]);
    let gate = Gate::trusting(for_servers.pem() + &sound.pem());
    gate.expect_refusal(&for_servers.issue(), "not allowed to sign");
    gate.expect_refusal(&with_usage(KeyUsagePurpose::KeyEncipherment), "key usage");
    assert!(gate.admits(&with_usage(KeyUsagePurpose::DigitalSignature)));
}

#[test]
fn a_roots_path_length_binds_intermediates_that_are_listed_or_brought() {
    let root = Authority::adjusted("root", |parameters| {
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(1));
    });
    let first = root.intermediate("first");
    let second = first.intermediate("second");
    for listed in 1..=3 {
        let gate = Gate::trusting([&root, &first, &second].map(Authority::pem)[..listed].concat());
        let admits = |chain: &[&Authority]| {
            let client = gate.own.client_presenting_chain(&chain[0].issue(), chain);
            Client::connect_tls(gate.server.address(), &client).is_answered()
        };
        assert!(admits(&[&root]) && admits(&[&first]) && admits(&[&first, &root]));
        assert!(!admits(&[&second, &first]));
    }
}

#[test]
fn joined_files_keep_every_authority() {
    let authorities = ["first", "second", "third", "fourth"].map(Authority::new);
    let [first, second, third, fourth] = authorities.each_ref().map(Authority::pem);
    let (second, fourth) = (second.trim_end(), fourth.replace('\n', "\n  "));
    let gate = Gate::trusting(format!("\u{feff}{first}\u{feff}{second}{third}  {fourth}"));
    assert_eq!(authorities.map(|authority| gate.admits(&authority.issue())), [true; 4]);
}

#[test]
fn joined_files_keep_the_whole_chain_and_the_key() {
    let root = Authority::new("root");
    let intermediate = root.intermediate("intermediate");
    let Identity { certificate, key } = intermediate.issue();
    let parts = [certificate.pem(), intermediate.pem(), key.serialize_pem()];
    let file = parts.map(|part| format!("\u{feff}{part}")).concat();
    let server = Launch::new("-Z -o ssl_chain_cert={dir}/all.pem").file("all.pem", file).start();
    Client::connect_tls(server.address(), &root.client()).expect_service();
}

#[test]
fn a_key_is_read_whatever_its_label_says() {
    let authority = Authority::new("ours");
    let identity = authority.issue();
    for label in ["RSA PRIVATE KEY", "EC PRIVATE KEY"] {
        let key = identity.key.serialize_pem().replace("PRIVATE KEY", label);
        let launch = authority.launch("").file("chain.pem", identity.certificate.pem());
        let server = launch.file("key.pem", key).start();
        Client::connect_tls(server.address(), &authority.client()).expect_service();
    }
}

#[test]
fn a_security_level_is_met_or_named() {
    let authority = Authority::new("ours");
    let launch =
        |level, more| authority.launch(&format!("-o ssl_ciphers=DEFAULT@SECLEVEL={level}{more}"));
    for level in [1, 2, 3] {
        let server = launch(level, "").start();
        Client::connect_tls(server.address(), &authority.client_speaking(&TLS12)).expect_service();
        assert_eq!(server.log().contains("ignoring @SECLEVEL"), level != 2);
    }
    let server = launch(3, ",ssl_verify_mode=2,ssl_ca_cert={dir}/ca.pem").start();
    assert!(server.wait_for_log("ignoring @SECLEVEL=3").contains("2048 bits is enough"));
    assert!(!Client::connect_tls(server.address(), &authority.client()).is_answered());
}

#[test]
fn failed_handshakes_are_warned_of_once_for_each_cause() {
    let gate = Gate::trusting(Authority::new("ours").pem());
    gate.server.connect().reset();
    for _ in 0..20 {
        assert!(!gate.server.connect().is_answered());
    }
    gate.server.wait_for_log("does not speak TLS");
    assert!(!Client::connect_tls(gate.server.address(), &gate.own.client()).is_answered());
    let line = gate.server.wait_for_log("has no certificate");
    assert!(line.contains("127.0.0.1:") && line.contains("19 earlier failures"), "{line}");
    assert_eq!(gate.server.log().matches("handshake").count(), 2);
}
