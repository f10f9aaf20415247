//! Which files may be used, and what start-up says of the others.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use crate::support::{Launch, MIB, Server};

#[test]
fn a_bad_size_or_place_stops_the_start() {
    let cases = [
        ("--flash {dir}/flash", "FILE:SIZE"),
        ("--flash {dir}/flash:lots", "expected a size"),
        ("--flash {dir}/flash:1m", "expected a size from 8m"),
        ("--flash :64m", "the name of a file"),
        ("-o ext_path={dir}/flash:64m:nonsense", "ext_path"),
        ("-o ext_path={dir}/flash:64m,ext_threads=0", "ext_threads"),
        ("-o ext_nonsense=1", "unknown option"),
        ("--flash {dir}/missing/flash:64m", "no file can be made in"),
        ("--flash {dir}:64m", "it is a directory"),
        ("-o ext_path=/dev/null:64m", "not a regular file"),
        ("--flash {dir}/flash:60t", "too little space"),
        ("--flash {dir}/flash:8m --flash {dir}/./flash:8m", "named twice"),
        ("-m 4 --flash {dir}/flash:8m", "needs -m 8"),
        ("-e {dir}/same -o ext_path={dir}/same:8m", "-e"),
    ];
    for (flags, cause) in cases {
        Launch::new(flags).expect_refusal(cause);
    }
}

#[test]
fn a_file_that_another_server_has_open_is_refused() {
    let first = Server::start("--flash {dir}/flash:8m");
    let path = first.path("flash").display().to_string();
    for flag in ["--flash ", "-o ext_path="] {
        Launch::new(&format!("{flag}{path}:8m")).expect_refusal("another server is using it");
    }
    assert!(Launch::new(&format!("--check --flash {path}:8m")).output().contains("valid"));
}

#[test]
fn only_ext_path_takes_over_a_foreign_file_and_it_becomes_private() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("foreign");
    fs::write(&path, "precious").unwrap();
    for check in ["", "--check"] {
        Launch::new(&format!("{check} --flash {}:8m", path.display()))
            .expect_refusal("will not be overwritten");
    }
    assert_eq!(fs::read_to_string(&path).unwrap(), "precious");

    for (flag, megabytes) in [("-o ext_path=", 16), ("--flash ", 8)] {
        let _server = Server::start(&format!("{flag}{}:{megabytes}m", path.display()));
        let metadata = fs::metadata(&path).unwrap();
        assert_eq!(
            (metadata.permissions().mode() & 0o777, metadata.size()),
            (0o600, megabytes * MIB)
        );
    }
}

#[test]
fn without_a_file_nothing_changes() {
    let server = Server::start("-o ext_item_size=100");
    server.wait_for_log("-o ext_item_size (without a flash file)");
    let mut client = server.connect();
    assert!(
        client.stats().0.keys().all(|name| !name.contains("extstore") && !name.contains("flash"))
    );
    client.expect("stats extstore\r\n", "END\r\n");
}
