//! Flash files and restart files on real file systems, each mounted for one test.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use nix::sys::statvfs::statvfs;
use tempfile::TempDir;

use crate::support::{Client, Launch, MIB, is_root_for};

const NO_DIRECT_IO: &str = "has no direct I/O";

/// A mounted file system. Drop its servers before dropping it.
struct Volume(TempDir);

impl Volume {
    /// Runs a shell script in a folder that has an empty folder `mount`. Returns `None`, and says
    /// so, if this machine cannot run the script.
    fn mount(script: &str) -> Option<Self> {
        if !is_root_for(script) {
            return None;
        }
        let folder = tempfile::tempdir().unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
        fs::create_dir(folder.path().join("mount")).unwrap();
        let output =
            Command::new("sh").args(["-ec", script]).current_dir(&folder).output().unwrap();
        if !output.status.success() {
            let cause = String::from_utf8_lossy(&output.stderr);
            // The harness would capture `eprintln!`.
            writeln!(io::stderr(), "SKIPPED, since `{script}` fails here: {}", cause.trim())
                .expect("standard error");
            return None;
        }
        Some(Self(folder))
    }

    /// A new file system on a loop device, which goes away with the mount.
    fn formatted(kind: &str, mib: u64, options: &str) -> Option<Self> {
        Self::mount(&format!(
            "truncate -s {mib}M image; mkfs.{kind} -q image; mount -o loop,{options} image mount"
        ))
    }

    fn in_memory(mib: u64) -> Option<Self> {
        Self::mount(&format!("mount -t tmpfs -o size={mib}m tmpfs mount"))
    }

    /// Shows the folder `source` with other owners, as EFS and a squashing NFS server do.
    fn mapping_owners(options: &str) -> Option<Self> {
        Self::mount(&format!("mkdir -m 777 source; bindfs {options} source mount"))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join("mount").join(name)
    }

    fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(self.path("")).unwrap().map(|entry| entry.unwrap().file_name());
        let mut names: Vec<_> = entries.map(|name| name.into_string().unwrap()).collect();
        names.sort();
        names
    }

    fn free_mib(&self) -> u64 {
        let system = statvfs(&self.path("")).unwrap();
        system.blocks_available() * system.fragment_size() / MIB
    }

    /// `@` in the flags stands for the volume.
    fn launch(&self, flags: &str) -> Launch {
        Launch::new(&format!("-m 8 {}", flags.replace("@/", self.path("").to_str().unwrap())))
    }

    /// Runs a server for one conversation, stops it cleanly and returns its log.
    #[track_caller]
    fn run(&self, flags: &str, talk: impl FnOnce(&mut Client)) -> String {
        let mut server = self.launch(flags).start();
        talk(&mut server.connect());
        server.signal(Signal::SIGTERM);
        assert!(server.wait_for_exit().success());
        server.log()
    }

    /// Stores twice what RAM holds, and finds all of it after each of two restarts.
    #[track_caller]
    fn expect_warm_restarts(&self, flags: &str) -> String {
        self.run(flags, store);
        self.run(flags, expect_stored);
        self.run(flags, expect_stored)
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        let status = Command::new("umount").arg("--lazy").arg(self.path("")).status();
        assert!(status.is_ok_and(|status| status.success()) || std::thread::panicking());
    }
}

fn store(client: &mut Client) {
    client.fill_gently("key", 2000, 8000, 0);
}

fn expect_stored(client: &mut Client) {
    assert_eq!(client.fetch("key", 0..2000), 2000);
    assert!(client.stat("flash_hits") > 500);
}

fn allocated_mib(path: &Path) -> u64 {
    fs::metadata(path).unwrap().blocks() * 512 / MIB
}

fn cached_mib(path: &Path) -> u64 {
    let output = Command::new("fincore").args(["-nbo", "RES"]).arg(path).output().unwrap();
    String::from_utf8(output.stdout).unwrap().trim().parse::<u64>().unwrap() / MIB
}

#[test]
fn on_xfs_a_file_of_more_than_half_the_volume_starts_again_and_may_grow() {
    let Some(volume) = Volume::formatted("xfs", 1024, "defaults") else { return };
    volume.expect_warm_restarts("--flash @/flash:600m -e @/items");
    volume.run("--flash @/flash:800m -e @/items", expect_stored);
    assert_eq!(allocated_mib(&volume.path("flash")), 800);
}

#[test]
fn on_xfs_the_holes_in_a_file_are_filled() {
    let Some(volume) = Volume::formatted("xfs", 1024, "defaults") else { return };
    volume.run("--flash @/flash:700m -e @/items", store);
    let mut punch = Command::new("fallocate");
    punch.args(["--punch-hole", "--offset=400M", "--length=200M"]).arg(volume.path("flash"));
    assert!(punch.status().unwrap().success());
    volume.run("--flash @/flash:700m -e @/items", expect_stored);
    assert_eq!(allocated_mib(&volume.path("flash")), 700);
}

#[test]
fn on_btrfs_rewrites_take_no_new_space() {
    let Some(volume) = Volume::formatted("btrfs", 256, "defaults") else { return };
    let log = volume.run("--flash @/flash:96m", |client| {
        let free_mib = volume.free_mib();
        client.fill_gently("key", 4000, 60_000, 0);
        let stats = client.stats();
        assert!(stats.number("extstore_bytes_written") > 200 * MIB);
        assert_eq!(client.fetch("key", 3500..4000), 500);
        assert!(volume.free_mib() + 4 >= free_mib, "{} of {free_mib}", volume.free_mib());
    });
    assert!(!log.contains("flash"), "{log}");
}

#[test]
fn on_btrfs_an_old_copy_on_write_file_is_corrected_once_no_restart_file_needs_it() {
    let Some(volume) = Volume::formatted("btrfs", 256, "defaults") else { return };
    let flags = "--flash @/flash:32m -e @/items";
    volume.run(flags, store);
    // A copy does not inherit the attribute.
    fs::write(volume.path("copy"), fs::read(volume.path("flash")).unwrap()).unwrap();
    fs::rename(volume.path("copy"), volume.path("flash")).unwrap();
    let log = volume.run(flags, expect_stored);
    assert!(log.contains("is copy-on-write") && log.contains(NO_DIRECT_IO), "{log}");
    fs::remove_file(volume.path("items")).unwrap();
    assert!(!volume.expect_warm_restarts(flags).contains("copy-on-write"));
}

#[test]
fn the_page_cache_holds_the_file_only_if_the_flags_or_a_warning_say_so() {
    for (kind, options, is_direct) in [
        ("ext4", "data=ordered", true),
        ("ext4", "data=journal", false),
        ("xfs", "defaults", true),
        ("btrfs", "defaults", true),
    ] {
        let Some(volume) = Volume::formatted(kind, 320, options) else { continue };
        for (flag, asks_for_direct) in
            [("--flash ", true), ("-o ext_path=", false), ("--flash-direct -o ext_path=", true)]
        {
            let log = volume.run(&format!("{flag}@/flash:32m"), |client| {
                store(client);
                expect_stored(client);
            });
            let case = format!("{flag} on {kind} with {options}");
            let is_cached = cached_mib(&volume.path("flash")) > 0;
            assert_eq!(is_cached, !(asks_for_direct && is_direct), "{case}");
            assert_eq!(log.contains(NO_DIRECT_IO), asks_for_direct && !is_direct, "{case}");
            fs::remove_file(volume.path("flash")).unwrap();
        }
    }
}

#[test]
fn a_flash_file_on_a_ram_disk_draws_a_warning() {
    let Some(volume) = Volume::in_memory(64) else { return };
    for flag in ["--flash ", "-o ext_path="] {
        let log = volume.expect_warm_restarts(&format!("{flag}@/flash:32m -e @/items"));
        assert!(log.contains("is on a RAM disk, so all of it takes memory"), "{log}");
    }
}

#[test]
fn files_that_fit_only_one_at_a_time_are_refused_and_take_no_space() {
    let Some(volume) = Volume::in_memory(100) else { return };
    for check in ["--check", ""] {
        let launch = volume.launch(&format!("{check} --flash @/a:60m --flash @/b:60m"));
        launch.expect_refusal("the flash files on its volume need 120 MiB more, and 100 MiB are");
        assert_eq!(volume.names(), [""; 0]);
    }
}

#[test]
fn an_ext_path_larger_than_its_volume_uses_what_fits() {
    for (kind, mib) in [("ext4", 128), ("xfs", 320), ("btrfs", 256)] {
        let Some(volume) = Volume::formatted(kind, mib, "defaults") else { continue };
        // memcached leaves a sparse file behind.
        File::create(volume.path("flash")).unwrap().set_len(1 << 30).unwrap();
        let (flags, free_mib) = ("-o ext_path=@/flash:1t -e @/items", volume.free_mib());
        assert!(volume.launch(&format!("--check {flags}")).output().contains("valid"));
        let log = volume.expect_warm_restarts(flags);
        assert!(log.contains("more than its volume has room for; using "), "{log}");
        let used_mib = allocated_mib(&volume.path("flash"));
        assert!((free_mib * 8 / 10..free_mib).contains(&used_mib), "{used_mib} of {free_mib}");
    }
}

#[test]
fn a_volume_that_maps_owners_keeps_the_servers_own_files() {
    for (options, user) in [
        ("--force-user=4242", ""),
        ("--force-user=4242 --perms=a+rw", "-u 65534"),
        ("--force-user=4242 --perms=a+rw --chmod-deny", "-u 65534"),
        ("--force-user=root --perms=a+rw", "-u 65534"),
    ] {
        let Some(volume) = Volume::mapping_owners(options) else { return };
        let flags = format!("{user} --flash @/flash:32m -e @/items");
        volume.expect_warm_restarts(&flags);
        assert!(volume.launch(&format!("--check {flags}")).output().contains("valid"));
        assert_eq!(volume.names(), ["flash", "items"], "{options}");
    }
}

#[test]
fn a_volume_that_maps_owners_still_refuses_another_users_files() {
    // Like an NFS server that squashes only root.
    let Some(volume) = Volume::mapping_owners("--create-for-user=4242") else { return };
    volume.expect_warm_restarts("--flash @/flash:32m -e @/items");
    for (name, flags) in [("items", "-e @/items"), ("flash", "--flash @/flash:32m")] {
        assert_eq!(fs::metadata(volume.path(name)).unwrap().uid(), 4242);
        chown(volume.path(name), Some(4343), None).unwrap();
        volume.launch(flags).expect_refusal("belongs to another user (4343)");
    }
    assert_eq!(volume.names(), ["flash", "items"]);
}
