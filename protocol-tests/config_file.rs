//! `--config`, `--check` and the report to a service manager.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use nix::sys::signal::Signal;

use crate::support::certificates::Authority;
use crate::support::{Launch, PATIENCE, Server, eventually};

const FILE: &str = "# A comment\n-d\n\n-m 48 # megabytes\n-c\t77\n  -l 127.0.0.1:0\n-M\n";

fn launch(text: impl AsRef<[u8]>, flags: &str) -> Launch {
    Launch::exactly(&format!("--config {{dir}}/conf {flags}")).file("conf", text)
}

fn limits(server: &Server) -> [u64; 2] {
    let mut client = server.connect();
    [client.stat("limit_maxbytes") >> 20, client.stat("max_connections")]
}

#[test]
fn the_file_means_the_same_however_it_was_saved() {
    let marked = format!("\u{feff}{FILE}");
    for bytes in [
        FILE.into(),
        FILE.replace('\n', "\r\n").into(),
        FILE.replace(' ', "\t").trim_end().into(),
        FILE.replace("48", "\"48\"").replace("-d", "--daemon").into(),
        [b"# caf\xe9, it's $HOME\n", FILE.as_bytes()].concat(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.into_bytes(),
    ] {
        let server = launch(bytes, "").start();
        assert_eq!(limits(&server), [48, 77]);
        assert_eq!(server.connect().stat("pid"), server.pid().as_raw() as u64, "it went away");
    }
}

#[test]
fn later_flags_override_the_file() {
    let server = launch(FILE, "-m 32 -l 127.0.0.2:0").start();
    assert_eq!(limits(&server), [32, 77]);
    let hosts: Vec<_> = server.addresses().iter().map(|own| own.ip().to_string()).collect();
    assert_eq!(hosts, ["127.0.0.2"]);
}

#[test]
fn a_bad_line_is_named_by_its_number() {
    for (line, cause) in [
        ("-m lots", "lots"),
        ("-m", "--memory-limit"),
        ("-B morse", "possible values"),
        ("--no-such-flag", "--no-such-flag"),
        ("-o no_such_option", "no_such_option"),
        ("-l [::1", "not closed"),
        ("--keep (", "--keep"),
        ("memory 64", "\"memory\""),
        ("–S", "expected an option"),
        ("logfile", "name of a file"),
        ("-P 'open", "quote"),
        ("-l $(hostname)", "not expanded"),
        ("-P \"it's $HOME\"", "not expanded"),
        ("--config other", "command line"),
        ("-V", "command line"),
        ("-\0m", "NUL"),
    ] {
        let message = launch(format!("# one\r\n\r\n{line}\r\n-t 2"), "").expect_refusal(cause);
        assert!(message.contains("/conf: line 3: "), "{message}");
    }
    Launch::exactly("--config {dir}/absent").expect_refusal("No such file");
    Launch::exactly("--config /dev/zero").expect_refusal("larger than");
}

#[test]
fn what_is_dropped_from_a_line_is_named_with_its_number() {
    let server = launch("-l 127.0.0.1:0\n-t 2 3\n-d -m 8\n", "").start();
    server.wait_for_log("line 2: ignoring the stray word \"3\"");
    server.wait_for_log("line 3: ignoring all of \"-d -m 8\"");
    assert_eq!(limits(&server)[0], 64);
}

#[test]
fn quotes_and_backslashes_work_as_in_a_shell() {
    let folder = tempfile::tempdir().unwrap();
    let _server = launch(format!("{FILE}-P {}/'a $b'\\#c", folder.path().display()), "").start();
    assert!(folder.path().join("a $b#c").exists());
}

#[test]
fn the_log_is_appended_to_the_logfile() {
    let log = tempfile::NamedTempFile::new().unwrap();
    fs::write(&log, "earlier\n").unwrap();
    let text = format!("{FILE}logfile\t{}\r\n", log.path().display());
    let logged = || fs::read_to_string(&log).unwrap();
    let server = launch(&text, "").variable("JOURNAL_STREAM", "1:1").spawn();
    eventually("the start is logged", || logged().contains("listening on"));
    assert!(logged().starts_with("earlier\n"));
    assert_eq!(server.log(), "");

    launch(&text, "-e {dir}/absent/items").expect_refusal("cannot use -e");
    assert!(logged().contains("cannot use -e"));
}

#[test]
fn a_logfile_that_cannot_be_opened_leaves_the_log_on_stderr() {
    let server = launch(format!("{FILE}logfile /dev/null/log"), "").start();
    server.wait_for_log("cannot write the logfile /dev/null/log");
}

#[test]
fn a_check_passes_beside_the_running_server_and_disturbs_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let files = format!("-e {0}/items -P {0}/pid", folder.path().display());
    let check = |more: &str| Launch::exactly(&format!("--check -d {files} {more}")).output();
    assert_eq!(check(""), "the configuration is valid\n");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);

    let mut server = Server::start(&files);
    server.connect().fill("item", 0..10, 10);
    for flag in ["-l", "--http"] {
        check(&format!("{flag} {}", server.address()));
    }
    let pid = fs::read_to_string(folder.path().join("pid")).unwrap();
    assert_eq!(pid, format!("{}\n", server.pid()));
    server.signal(Signal::SIGTERM);
    assert!(server.wait_for_exit().success());
    check("");
    assert_eq!(Server::start(&files).connect().stat("curr_items"), 10);
}

#[test]
fn a_check_finds_the_files_that_would_stop_a_start() {
    assert!(Authority::new("ours").launch("--check").output().contains("valid"));
    for (flags, cause) in [
        ("-m 2 -I 2m", "half of the memory"),
        ("-Y {dir}/absent", "password file"),
        ("-Y {dir}/text", "line 1"),
        ("-Z -o ssl_chain_cert={dir}/text", "no PEM certificate"),
        ("-e {dir}/text", "cannot use -e"),
        ("-e {dir}/absent/items", "cannot use -e"),
        ("--flash {dir}/one:16m --flash {dir}/./one:16m", "named twice"),
        ("-p 9150 --http 127.0.0.1:9150", "--http is there too"),
        ("-s {dir}/text", "not a socket"),
        ("-s {dir}/text/socket", "no file can be made"),
    ] {
        Launch::exactly(&format!("--check {flags}")).file("text", "words").expect_refusal(cause);
    }
}

#[test]
fn a_service_manager_hears_of_the_start_and_the_stop() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("notify").display().to_string();
    for (name, address) in [
        (path.clone(), SocketAddr::from_pathname(&path)),
        (format!("@{path}"), SocketAddr::from_abstract_name(&path)),
    ] {
        let manager = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        manager.set_read_timeout(Some(PATIENCE)).unwrap();
        let hear = || {
            let mut message = [0; 64];
            let length = manager.recv(&mut message).unwrap();
            String::from_utf8_lossy(&message[..length]).into_owned()
        };
        let server = Launch::new("").variable("NOTIFY_SOCKET", &name).start();
        assert_eq!(hear(), "READY=1");
        server.signal(Signal::SIGTERM);
        assert_eq!(hear(), "STOPPING=1");
    }
}
