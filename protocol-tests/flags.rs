//! Command lines: what they switch on and off, and what is refused.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::support::binary::{Packet, opcode};
use crate::support::{Conversation, Launch, MIB, Server, eventually, noise, set_request};

const PROGRAM: &str = env!("CARGO_BIN_EXE_ebbcache");

#[test]
fn short_and_long_flags_set_the_same_things() {
    for flags in [
        "-m 32 -t 2 -c 99 -I 2m -b 77 -R 5 -f 1.5 -n 64 -U 0 -M -C -F -X -A -v",
        "-m32 -t2 -c99 -I2048k -b77 -R5 -f1.5 -n64 -U0 -MCFXAv",
        "--memory-limit=32 --threads=2 --conn-limit=99 --max-item-size=2097152 \
         --listen-backlog=77 --max-reqs-per-event=5 --slab-growth-factor=1.5 --slab-min-size=64 \
         --udp-port=0 --disable-evictions --disable-cas --disable-flush-all --disable-dumping \
         --enable-shutdown --verbose",
    ] {
        let settings = Server::start(flags).connect().stats_of("settings");
        settings.expect(&[("maxbytes", 32 * MIB), ("num_threads", 2), ("maxconns", 99)]);
        settings.expect(&[("item_size_max", 2 * MIB), ("tcp_backlog", 77), ("verbosity", 1)]);
        let switches =
            ["evictions", "cas_enabled", "flush_enabled", "dump_enabled", "shutdown_command"];
        assert_eq!(switches.map(|name| settings.text(name)), ["off", "no", "no", "no", "yes"]);
    }
}

#[test]
fn a_helm_chart_may_pass_a_flag_and_its_value_as_one_word() {
    let words = ["-m 8192", "--extended=modern,track_sizes", "-I 5m", "-c 512", "-v"];
    let server = Launch::new("").words(&words).start();
    let settings = server.connect().stats_of("settings");
    settings.expect(&[("maxbytes", 8192 * MIB), ("item_size_max", 5 * MIB), ("maxconns", 512)]);
    assert!(server.resident_bytes() < 256 * MIB, "memory is taken before it is needed");
}

#[test]
fn a_launch_line_with_slips_starts_and_warns_of_each() {
    let words =
        ["", "-P", "", "-m 512Mi -I 1.5m", "-c", "99.5", "--verbose=2", "::1", "-U", "11211"];
    let server = Launch::new("").words(&words).start();
    let settings = server.connect().stats_of("settings");
    settings.expect(&[("maxbytes", 512 * MIB), ("item_size_max", 3 * MIB / 2), ("maxconns", 99)]);
    settings.expect(&[("verbosity", 2), ("udpport", 0)]);
    for slip in ["empty argument", "-P", "\".5\"", "\"::1\"", "UDP is not served"] {
        assert!(server.wait_for_log(slip).contains("WARN"), "{slip}");
    }
}

#[test]
fn an_empty_address_is_loopback_whatever_the_environment_says() {
    let launch = Launch::exactly("-p -1").words(&["-l", ""]);
    let server = launch.variable("EBBCACHE_LISTEN", "127.0.0.2").start();
    assert_eq!(server.address().ip().to_string(), "127.0.0.1");
}

#[test]
fn a_file_name_need_not_be_utf8() {
    let output =
        Command::new(PROGRAM).arg("-P").arg(OsStr::from_bytes(b"caf\xe9")).arg("-i").output();
    assert!(output.unwrap().status.success());
}

#[test]
fn under_the_name_memcached_help_and_version_begin_as_its_do() {
    let output = |flag| {
        let output = Command::new(PROGRAM).arg0("/usr/bin/memcached").arg(flag).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    for help in ["-h", "--help"].map(output) {
        assert!(help.starts_with("memcached 1.6.45\n") && help.contains("--sweep-batch"), "{help}");
    }
    assert_eq!(
        output("-V"),
        format!("memcached 1.6.45 (ebbcache {})\n", env!("CARGO_PKG_VERSION"))
    );
    assert!(Launch::new("-h").output().starts_with("A drop-in replacement"));
}

#[test]
fn a_limit_of_half_a_terabyte_is_addressable() {
    let mut cache = Conversation::with_flags("-m 500000");
    assert_eq!(cache.stat("limit_maxbytes"), 500_000 * MIB);
    cache.expect_service();
}

#[test]
fn options_that_tune_memcacheds_internals_are_accepted_and_named_in_one_line() {
    let server = Server::start("-o hashpower=20,modern,lru_crawler -o temporary_ttl=9");
    let line = server.wait_for_log("hashpower");
    assert!(line.contains("lru_crawler") && line.contains("temporary_ttl"), "{line}");
    server.connect().expect_service();
}

#[test]
fn features_that_ebbcache_lacks_are_refused_by_name() {
    Launch::new("-p 0 -U 11211").expect_refusal("UDP");
    Launch::new("-o proxy_config={dir}/routes.lua").expect_refusal("proxy");
}

#[test]
fn a_bad_flag_is_refused_with_the_cause() {
    for (flags, cause) in [
        ("--bogus", "--bogus"),
        ("-o bogus", "bogus"),
        ("-m lots", "lots"),
        ("-p 70000", "70000"),
        ("-t 0", "thread"),
        ("-I 1025m -m 8192", "from 1k to 1g"),
        ("-B morse", "morse"),
        ("--eviction random", "random"),
        ("--keep-share 91", "keep-share"),
        ("--guarantee 101", "guarantee"),
        ("--preserve 1001", "preserve"),
        ("--keep (open", "unclosed"),
        ("--trace-keys [open", "unclosed"),
        ("--low-watermark 5 --high-watermark 1", "watermark"),
    ] {
        Launch::new(flags).expect_refusal(cause);
    }
}

#[test]
fn version_and_help_print_and_exit() {
    let version = Launch::new("-V").output();
    assert!(version.starts_with(concat!("ebbcache ", env!("CARGO_PKG_VERSION"))), "{version}");
    for flag in ["-h", "--help"] {
        let help = Launch::new(flag).output();
        assert!(help.contains("--memory-limit") && help.contains("--sweep-batch"), "{help}");
    }
}

#[test]
fn the_manual_and_completions_are_generated_from_the_flags() {
    for target in ["man", "bash", "zsh", "fish"] {
        let text = Launch::exactly(&format!("--generate {target}")).output();
        assert!(text.replace("\\-", "-").contains("sweep-batch"), "{target}");
    }
}

#[test]
fn with_evictions_off_a_full_cache_refuses_stores_until_items_expire() {
    let mut cache = Conversation::with_flags("-M -m 4");
    let value = "x".repeat(1000);
    let mut store = |number| cache.ask(format!("set key{number} 0 1000 1000\r\n{value}\r\n"));
    let (stored, refusal) = (0..10_000)
        .map(|number| (number, store(number)))
        .find(|(_, reply)| reply != "STORED")
        .expect("the cache fills up");
    assert_eq!(refusal, "SERVER_ERROR out of memory storing object");
    assert!(stored > 2000, "full after {stored} items");
    assert_eq!(cache.count_held("key", 0..stored), stored);
    cache.stats().expect(&[("evictions", 0), ("store_no_memory", 1)]);

    cache.advance_seconds(1001);
    cache.fill("next", 0..stored / 2, 1000);
}

#[test]
fn with_cas_off_every_token_is_zero_and_none_matches() {
    let mut cache = Conversation::with_flags("-C");
    cache.set("a", "x");
    cache.expect("gets a\r\n", "VALUE a 0 1 0\r\nx\r\nEND\r\n");
    cache.expect("cas a 0 0 1 0\r\ny\r\n", "EXISTS\r\n");
    cache.expect_value("a", "x");
}

#[test]
fn with_flush_off_neither_protocol_can_flush() {
    let mut cache = Conversation::with_flags("-F");
    cache.set("a", "x");
    cache.expect("flush_all\r\n", "CLIENT_ERROR flush_all not allowed\r\n");
    assert_eq!(cache.server.connect().call(&Packet::new(opcode::FLUSH)).status, 0x20);
    cache.expect_value("a", "x");
}

#[test]
fn with_dumping_off_no_command_lists_keys() {
    let mut cache = Conversation::with_flags("-X");
    cache.set("a", "x");
    cache.expect("stats cachedump 1 0\r\n", "CLIENT_ERROR stats cachedump not allowed\r\n");
    cache.expect("stats detail dump\r\n", "CLIENT_ERROR stats detail not allowed\r\n");
    cache.expect("lru_crawler metadump all\r\n", "ERROR metadump not allowed\r\n");
    cache.expect("lru_crawler mgdump all\r\n", "ERROR key dump not allowed\r\n");
}

#[test]
fn with_watching_off_watch_is_refused() {
    let mut cache = Conversation::with_flags("-W");
    cache.expect("watch fetchers\r\n", "CLIENT_ERROR watch commands not allowed\r\n");
    cache.expect_service();
}

#[test]
fn a_server_bound_to_binary_closes_on_text() {
    let server = Server::start("-B binary");
    let mut text = server.connect();
    text.send(set_request("a", &noise(100)));
    text.expect_closed();
    server.connect().expect_quiet(Packet::keyed(opcode::GETQ, "a"));
}

#[test]
fn a_server_bound_to_ascii_reads_a_binary_request_as_a_bad_line() {
    let server = Server::start("-B ascii");
    let mut request = Packet::store(opcode::SET, "a", "x\r\n");
    request.opaque = 0;
    let mut client = server.connect();
    client.expect(request.encode(), "ERROR\r\n");
    client.expect_miss("a");
}

#[test]
fn idle_timeout_closes_a_silent_connection_and_spares_a_busy_one() {
    let mut cache = Conversation::with_flags("-o idle_timeout=2");
    let mut silent = cache.server.connect();
    silent.expect_service();
    eventually("a connection is closed for idleness", || cache.stat("idle_kicks") > 0);
    silent.expect_closed();
    assert_eq!(cache.stat("idle_kicks"), 1);
}
