//! Which files may be used, and what start-up says of the others.

use std::fs::{self, Permissions};
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use crate::support::{Launch, MIB, Server, is_root_for};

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
fn only_ext_path_uses_another_users_writable_file_and_leaves_its_mode() {
    const SERVER_USER: u32 = 65534;
    if !is_root_for("a flash file that belongs to another user") {
        return;
    }
    // As Kubernetes leaves a volume with `fsGroup`.
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("shared");
    fs::write(&path, "").unwrap();
    for (place, mode) in [(folder.path(), 0o2770), (&path, 0o660)] {
        chown(place, Some(4242), Some(SERVER_USER)).unwrap();
        fs::set_permissions(place, Permissions::from_mode(mode)).unwrap();
    }
    let launch = |flag| Launch::new(&format!("-m 8 -u {SERVER_USER} {flag}{}:64m", path.display()));
    launch("--flash ").expect_refusal("belongs to another user (4242)");
    for _ in 0..2 {
        let server = launch("-o ext_path=").start();
        server.wait_for_log("belongs to another user (4242), who can read");
        let mut client = server.connect();
        client.fill_gently("key", 2000, 8000, 0);
        assert_eq!(client.fetch("key", 0..2000), 2000);
        let metadata = fs::metadata(&path).unwrap();
        assert_eq!((metadata.uid(), metadata.mode() & 0o777), (4242, 0o660));
    }
    fs::set_permissions(&path, Permissions::from_mode(0o640)).unwrap();
    launch("-o ext_path=").expect_refusal("permission denied");
}

#[test]
fn ext_path_is_buffered_and_may_end_in_a_colon() {
    for (flags, expected) in [("", "yes"), ("--flash-direct", "no")] {
        let server = Server::start(&format!("-o ext_path={{dir}}/flash:64m: {flags}"));
        assert_eq!(server.connect().stats_of("settings").text("flash_buffered"), expected);
        assert_eq!(fs::metadata(server.path("flash")).unwrap().len(), 64 * MIB);
    }
}

#[test]
fn ext_path_shrinks_to_a_limit_that_the_free_space_does_not_show() {
    // The shell counts blocks of 512 bytes, so this is 32 MiB.
    let launch = |flag| Launch::new(&format!("-m 8 {flag}{{dir}}/flash:64m")).ulimit("-f 65536");
    launch("--flash ").expect_refusal("cannot make it that large");
    let server = launch("-o ext_path=").start();
    server.wait_for_log("cannot have 64 MiB");
    assert!((24 * MIB..=32 * MIB).contains(&fs::metadata(server.path("flash")).unwrap().len()));
    let mut client = server.connect();
    client.fill_gently("key", 2000, 8000, 0);
    assert_eq!(client.fetch("key", 0..2000), 2000);
}

#[test]
fn a_start_that_fails_gives_back_the_space_that_it_took() {
    let folder = tempfile::tempdir().unwrap();
    let [old, new] = ["old", "new"].map(|name| folder.path().join(name));
    drop(Server::start(&format!("--flash {}:8m", old.display())));
    let before = fs::read(&old).unwrap();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let files = format!("--flash {}:32m --flash {}:32m", old.display(), new.display());
    Launch::new(&format!("{files} --http {}", taken.local_addr().unwrap()))
        .expect_refusal("in use");
    assert!(fs::read(&old).unwrap() == before && !new.exists());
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
