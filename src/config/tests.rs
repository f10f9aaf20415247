use super::*;

fn config(flags: &str) -> anyhow::Result<Config> {
    Config::from_flags(&flags.split(' ').collect::<Vec<_>>())
}

fn refusal(flags: &str) -> String {
    format!("{:#}", config(flags).unwrap_err())
}

#[test]
fn a_listener_takes_the_default_port_unless_it_names_its_own() {
    let network = config("-p 7 -l a,b:8 -l ::1,[::2],[::3]:9,*:-1").unwrap().network;
    let places = network.endpoints.into_iter().map(|endpoint| endpoint.place);
    let expected = [("a", 7), ("b", 8), ("::1", 7), ("::2", 7), ("::3", 9), ("*", 0)];
    assert!(places.eq(expected.map(|(host, port)| Place::Tcp { host: host.into(), port })));
}

#[test]
fn prefixes_choose_a_listeners_protocol_and_tls() {
    use ClientCertificates::{Ignored, Optional, Required};
    let flags = "-Z -o ssl_chain_cert=c,ssl_ca_cert=a,ssl_verify_mode=1 \
                 -l a,notls:proto[binary]:b,btls:tag[x]:c,mtls:proto[ascii]:d";
    let endpoints = config(flags).unwrap().network.endpoints;
    assert!(endpoints.iter().map(|endpoint| (endpoint.protocol, endpoint.tls)).eq([
        (Protocol::Auto, Some(Optional)),
        (Protocol::Binary, None),
        (Protocol::Auto, Some(Ignored)),
        (Protocol::Ascii, Some(Required)),
    ]));
}

#[test]
fn flags_that_contradict_each_other_are_refused_with_the_cause() {
    for (flags, cause) in [
        ("-l [::1", "not closed"),
        ("-l :80", "host is missing"),
        ("-l a:70000", "0 to 65535"),
        ("-l notls:a", "needs -Z"),
        ("-p 0", "nothing else listens"),
        ("-m 2 -I 2m", "half of the memory"),
        ("-S -B ascii", "only with -B binary"),
        ("-S", "MEMCACHED_SASL_PWDB"),
        ("-Y file -l proto[binary]:a", "only the ascii protocol"),
        ("-Z -o ssl_chain_cert=c -l mtls:a", "ssl_ca_cert"),
    ] {
        assert!(refusal(flags).contains(cause), "{flags}: {}", refusal(flags));
    }
}

#[test]
fn the_transfer_budget_has_room_for_the_largest_item_both_ways() {
    let budget = |flags| config(flags).unwrap().connections.transfer_budget_bytes >> 20;
    assert_eq!([budget("-I 1m"), budget("-m 1g -I 100m")], [32, 230]);
}

#[test]
fn an_option_without_effect_is_named_once() {
    let ignored = config("-f 2 -o modern,hashpower=20,track_sizes -o modern").unwrap().ignored;
    assert_eq!(ignored, ["-f", "-o modern", "-o hashpower"]);
}

#[test]
fn the_reference_names_every_flag() {
    let reference = include_str!("../../docs/flags.md");
    for flag in <Flags as clap::CommandFactory>::command().get_arguments() {
        let short = flag.get_short().map(|letter| format!("`-{letter}"));
        for name in short.into_iter().chain(flag.get_long().map(|long| format!("`--{long}"))) {
            assert!(reference.contains(&name), "docs/flags.md lacks {name}`");
        }
    }
}
