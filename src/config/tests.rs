use std::path::Path;

use clap::CommandFactory;

use super::flags::CommandLine;
use super::settings::{ClientCertificates, Config, ListenAddress, Protocol};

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
    assert!(places.eq(expected.map(|(host, port)| ListenAddress::Tcp { host: host.into(), port })));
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
        ("-S", "sasldblistusers2"),
        ("-m auto", "needs a cgroup's memory limit"),
        ("-m 150%", "up to 100%"),
        ("-m 100.5%", "up to 100%"),
        ("-m 0%", "above 0%"),
        ("-m 75%x -m nan%", "above 0%"),
        ("-o ext_path=f:", "FILE:SIZE"),
        ("-o ext_path=f:64m:nonsense:", "not \"nonsense\""),
        ("-Z -o ssl_chain_cert=c,ssl_verify_mode=2", "ssl_ca_cert"),
        ("-Y file -l proto[binary]:a", "only the ascii protocol"),
        ("-Z -o ssl_chain_cert=c -l mtls:a", "ssl_ca_cert"),
    ] {
        assert!(refusal(flags).contains(cause), "{flags}: {}", refusal(flags));
    }
}

#[test]
fn without_an_authority_a_warning_says_which_clients_are_refused() {
    let warnings =
        |flags| config(&format!("-Z -o ssl_chain_cert=c{flags}")).unwrap().warnings.concat();
    assert!(warnings(",ssl_verify_mode=1").contains("a client that presents a certificate"));
    assert!(warnings(" -l mtls:a,notls:b").contains("every client of a listener that requires"));
    assert_eq!(warnings(",ssl_verify_mode=1,ssl_ca_cert=a"), "");
    assert_eq!(warnings(""), "");
}

#[test]
fn a_share_or_auto_is_never_read_as_megabytes() {
    // The tests know no memory limit to take a share of, so each value is refused. The error shows
    // how the value was read.
    for (word, cause) in [
        ("-m 75%", "-m 75% needs /proc"),
        ("-m 62.5 % -t 2", "-m 62.5% needs /proc"),
        ("-m 75% # of the pod", "-m 75% needs /proc"),
        ("-m AUTO # all of it", "-m auto needs"),
    ] {
        let error = Config::from_flags(&[word]).unwrap_err().to_string();
        assert!(error.contains(cause), "{word}: {error}");
    }
}

#[test]
fn ext_path_is_split_as_memcached_splits_it() {
    for (value, path, mib) in [
        ("f:64m:", "f", 64),
        (":f::64m::", "f", 64),
        ("f:64m:compact:", "f", 64),
        ("f:64m:old:ignored", "f", 64),
        ("a:1:64m:", "a:1", 64),
        ("a:b:64m:lowttl", "a:b", 64),
        ("f:4m", "f", 8),
        ("f:1p", "f", 64 << 20),
    ] {
        let config = config(&format!("-o ext_path={value}")).unwrap();
        let file = &config.flash.unwrap().files[0];
        assert_eq!((file.path.to_str(), file.bytes >> 20), (Some(path), mib), "{value}");
        assert_eq!(config.warnings.concat().contains("is read as"), mib != 64, "{value}");
    }
}

#[test]
fn only_ext_path_is_buffered_unless_a_flag_says_otherwise() {
    for (flags, expected) in [
        ("", [false, true]),
        (" --flash-buffered", [true, true]),
        (" --flash-direct", [false, false]),
        (" --flash-direct --flash-buffered", [true, true]),
        (" --flash-buffered --flash-direct", [false, false]),
    ] {
        let flash = config(&format!("--flash a:8m -o ext_path=b:8m{flags}")).unwrap().flash;
        assert!(flash.unwrap().files.iter().map(|file| file.is_buffered).eq(expected), "{flags}");
    }
}

#[test]
fn the_transfer_budget_has_room_for_the_largest_item_both_ways() {
    let budget = |flags| config(flags).unwrap().connections.transfer_budget_bytes >> 20;
    assert_eq!([budget("-I 1m"), budget("-m 1g -I 100m")], [32, 230]);
}

#[test]
fn an_option_without_effect_is_named_once() {
    let warnings = config("-N 2 -o modern,hashpower=20,track_sizes -o modern").unwrap().warnings;
    assert_eq!(warnings, ["these options have no effect in ebbcache: -N, -o modern, -o hashpower"]);
}

#[test]
fn the_lru_options_are_read_and_a_value_that_memcached_refuses_draws_a_warning() {
    let given = config("-o hot_lru_pct=10,warm_max_factor=3,no_modern,slab_sizes=100-200").unwrap();
    let lru = given.cache.lru;
    assert_eq!((lru.hot_percent, lru.warm_max_factor, lru.slab_sizes), (10, 3.0, vec![100, 200]));
    assert_eq!((lru.is_segmented, lru.automove, given.warnings.len()), (false, 0, 0));
    for bad in ["slab_automove=3", "hot_lru_pct=x", "hot_lru_pct=50", "slab_sizes=200-100"] {
        let given = config(&format!("-o {bad}")).unwrap();
        assert_eq!((given.cache.lru.automove, given.cache.lru.hot_percent), (1, 20));
        assert!(given.cache.lru.slab_sizes.is_empty() && given.warnings[0].starts_with("ignoring"));
    }
}

/// `line` has a `|` between its words. Returns all the settings, as text, and the warnings.
fn launch(line: &str) -> (String, String) {
    let mut config = Config::from_flags(&line.split('|').collect::<Vec<_>>()).expect(line);
    let warnings = std::mem::take(&mut config.warnings).join("\n");
    (format!("{config:?}"), warnings)
}

#[test]
fn an_evident_meaning_is_taken_without_a_warning() {
    for (line, plainly) in [
        ("-m|512Mi", "-m512"),
        ("-m|1024.0", "-m1024"),
        ("-m|1.5GiB", "-m1536"),
        ("-m|512 MB", "-m512"),
        ("-m|+2,048\r", "-m2048"),
        ("-m=128", "-m128"),
        ("-I|1.5m", "-I1536k"),
        ("-I|2.097152e+06", "-I2m"),
        ("-c|10_000|-t|2.0", "-c10000|-t2"),
        ("-a|0o770", "-a770"),
        ("-m 128 -I 4m", "-m128|-I4m"),
        ("-m|128 -I4m\t--threads 2", "-m128|-I4m|-t2"),
        (" -vv -m 128 ", "-v|-v|-m128"),
        ("--daemon --memory-limit=128 -M", "-d|-m128|-M"),
        ("-l ::1 -u cache -P /run/a b -F", "-l::1|-ucache|-P/run/a b|-F"),
        ("--verbose=2", "-vv"),
        ("--verbose=0|-t2", "-t2"),
        ("--max-item=2m|--lo|--t|2|--pr=ascii", "-I2m|-k|-t2|-Bascii"),
        ("--sweep=7", "--sweep-batch|7"),
    ] {
        assert_eq!(launch(line), (launch(plainly).0, String::new()), "{line}");
    }
}

#[test]
fn what_is_dropped_from_a_launch_line_is_named() {
    for (line, plainly, warning) in [
        ("-l|127.0.0.1,|::1", "-l127.0.0.1,", "stray word \"::1\""),
        ("memcached|-t2", "-t2", "stray word \"memcached\""),
        ("-t2|--|-m|8", "-t2", "stray word \"-m\""),
        ("|-t2", "-t2", "empty argument"),
        ("-P||-t2", "-t2", "ignoring -P"),
        ("-P|-t2", "-t2", "ignoring -P"),
        ("-U||-t2", "-t2", "ignoring -U"),
        ("-U -F", "-F", "ignoring -U"),
        ("-U|off|-t2", "-t2", "ignoring -U \"off\""),
        ("--port=|-t2", "-t2", "ignoring -p"),
        ("-l|", "-l127.0.0.1", "-l names no address"),
        ("-o|idle_timeout=,ssl_key=|-t2", "-t2", "ignoring -o ssl_key"),
        ("-o|idle_timeout=60s", "-oidle_timeout=60", "dropping \"s\""),
        ("-m|1g # was -m 8", "-m1024", "dropping \" # was -m 8\""),
        ("-U|{{ udp }}|-t2", "-t2", "ignoring -U"),
        ("-m|1073741824", "-m4096g", "counts megabytes"),
        ("-m|64k", "-m64", "dropping \"k\""),
        ("-m|512megs", "-m512", "dropping \"megs\""),
        ("-t|2.5", "-t2", "dropping \".5\""),
        ("-p|11212/tcp", "-p11212", "dropping \"/tcp\""),
        ("-D|::", "-D:", "dropping \":\""),
        ("--verbose=yes", "-v", "read as -v"),
        ("-U|11212", "-p11212", "UDP is not served"),
        ("-p|7|-U|11212", "-p7", "UDP is not served"),
    ] {
        let (settings, warnings) = launch(line);
        assert_eq!(settings, launch(plainly).0, "{line}");
        assert!(warnings.contains(warning), "{line}: {warnings}");
    }
}

#[test]
fn a_file_name_or_a_pattern_stays_whole() {
    let flags = [
        "-P",
        "a -t 2",
        "-e b -backup",
        "--keep=c -t 3",
        "-Zossl_chain_cert=c,ssl_ciphers=ALL -aNULL",
    ];
    let config = Config::from_flags(&flags).unwrap();
    assert_eq!(config.process.pid_file.unwrap(), Path::new("a -t 2"));
    assert_eq!(config.cache.restart_file.unwrap(), Path::new("b -backup"));
    assert_eq!(config.cache.keep.unwrap().patterns(), ["c -t 3"]);
    assert_eq!(config.tls.unwrap().ciphers.unwrap(), "ALL -aNULL");
}

#[test]
fn no_guard_and_no_misspelt_flag_is_ignored() {
    for (line, cause) in [
        ("-Y|", "--auth-file"),
        ("-Y|-t2", "--auth-file"),
        ("-s|", "--unix-socket"),
        ("-u|-F", "--user"),
        ("-l|-t2", "--listen"),
        ("-a|77x", "octal"),
        ("-m 64 -S", "MEMCACHED_SASL_PWDB"),
        ("-P /run/pid -S", "MEMCACHED_SASL_PWDB"),
        ("-P /run/pid -vS", "MEMCACHED_SASL_PWDB"),
        ("-m 64 –S", "--memory-limit"),
        ("-o|idle_timeout=60 ssl_verify_mode=2", "idle_timeout"),
        ("-P|-S", "MEMCACHED_SASL_PWDB"),
        ("-Z|-o|ssl_chain_cert=c,|ssl_verify_mode=2", "guard access"),
        ("-Z|-o|ssl_chain_cert=c,ssl_ca_cert=", "name of a file"),
        ("-Z|-o|ssl_chain_cert=c,ssl_verify_mode=", "from 0 to 3"),
        ("--|-vS", "guard access"),
        ("–Y|file", "guard access"),
        ("—enable-sasl", "guard access"),
        ("--enable-sals", "--enable-sals"),
        ("--enable-s", "--enable-s"),
        ("-vq", "-q"),
        ("-m|", "--memory-limit"),
        ("-I|1025.5m|-m8g", "1025.5m"),
        ("-m|nan", "nan"),
        ("-p|700000", "700000"),
        ("-P", "--pidfile"),
        ("--preserve|5x", "5x"),
    ] {
        let error = Config::from_flags(&line.split('|').collect::<Vec<_>>()).expect_err(line);
        assert!(format!("{error:#}").contains(cause), "{line}: {error:#}");
    }
}

#[test]
fn the_reference_names_every_flag() {
    let reference = include_str!("../../docs/flags.md");
    for flag in CommandLine::command().get_arguments() {
        let short = flag.get_short().map(|letter| format!("`-{letter}"));
        for name in short.into_iter().chain(flag.get_long().map(|long| format!("`--{long}"))) {
            assert!(reference.contains(&name), "docs/flags.md lacks {name}`");
        }
    }
}

#[test]
fn a_hyphen_among_short_flags_neither_ends_the_flags_nor_begins_one() {
    for flags in ["-X-", "-X- -F", "-X-port=1"] {
        assert!(refusal(flags).contains("has a - in it"), "{flags}");
    }
}
