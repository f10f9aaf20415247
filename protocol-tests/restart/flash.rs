//! A restart with values on flash.

use std::fs;

use nix::sys::signal::Signal;

use super::{Home, VERSION_AT};
use crate::support::{Client, MIB, OVERHEAD_BYTES, eventually, noise, set_request};

const COUNT: usize = 5000;

impl Home {
    fn flash(&self, files: &[(&str, &str)]) -> String {
        let flags = files
            .iter()
            .map(|(name, size)| format!(" --flash {}:{size}", self.path(name).display()));
        format!("-m 8{}", flags.collect::<String>())
    }

    fn fill_flash(&self, flags: &str) {
        self.run(flags, |client| client.fill_gently("key", COUNT, 4000, 1000));
    }

    fn version(&self) -> u8 {
        fs::read(self.file()).unwrap()[VERSION_AT]
    }
}

#[test]
fn values_on_flash_come_back_without_being_copied() {
    for home in Home::of_each_kind() {
        let flags = home.flash(&[("flash", "64m")]);
        home.fill_flash(&flags);
        assert!(home.version() == 2 && fs::metadata(home.file()).unwrap().len() < 8 * MIB);
        for round in 0..3 {
            home.run(&flags, |client| {
                assert_eq!(client.fetch("key", 0..COUNT), COUNT);
                client.expect_ttl("key0", 1000);
                client.fill_gently(&format!("round{round}-"), 2000, 4000, 0);
                assert_eq!(client.fetch("round0-", 0..2000), 2000);
            });
        }
    }
}

#[test]
fn files_may_be_reordered_renamed_added_and_resized() {
    let home = Home::new();
    home.fill_flash(&home.flash(&[("one", "12m"), ("two", "12m")]));
    fs::rename(home.path("one"), home.path("renamed")).unwrap();
    let flags = home.flash(&[("new", "8m"), ("two", "200m"), ("renamed", "12m")]);
    home.run(&flags, |client| assert_eq!(client.fetch("key", 0..COUNT), COUNT));

    let (server, mut client) = home.start(&home.flash(&[("renamed", "10m")]));
    server.wait_for_log("no longer on flash");
    eventually("the cleaner has made its reserve", || client.stat("extstore_pages_free") >= 3);
    let hits = client.fetch("key", 0..COUNT) as u64;
    assert!((1900..COUNT as u64).contains(&hits));
    client.stats().expect(&[("curr_items", hits), ("lost_items", 0)]);
}

#[test]
fn a_file_that_has_shrunk_to_no_free_segment_is_cleaned_and_used() {
    let home = Home::new();
    home.run(&home.flash(&[("flash", "32m")]), |client| {
        client.fill_gently("key", 7000, 4000, 0);
        (0..7000).step_by(3).for_each(|number| _ = client.ask(format!("delete key{number}\r\n")));
    });
    home.run(&home.flash(&[("flash", "18m")]), |client| {
        eventually("the cleaner frees segments", || client.stat("extstore_pages_free") >= 3);
        assert!(client.fetch("key", 0..7000) > 2500);
        assert_eq!(client.stat("lost_items"), 0);
    });
}

#[test]
fn dead_records_too_large_for_a_smaller_memory_harm_no_other() {
    let home = Home::new();
    let flags = home.flash(&[("flash", "256m")]);
    home.run(&format!("{flags} -m 32 -I 2m"), |client| {
        for number in 0..160 {
            client.fill_gently(&format!("large{number}-"), 1, 1_500_000, 0);
            client.fill_gently(&format!("small{number}-"), 1, 1_000_000 / 8, 0);
        }
        client.expect("flush_prefix large\r\n", "OK\r\n");
        // The small values may have come to lie together, so they need gaps of their own.
        (0..160)
            .step_by(2)
            .for_each(|number| _ = client.ask(format!("delete small{number}-0\r\n")));
    });
    home.run(&flags, |client| {
        client.fill_gently("more", 500, 500_000, 0);
        assert!(client.stat("extstore_compact_rescues") > 0);
        assert_eq!(client.stat("lost_items"), 0);
    });
}

#[test]
fn a_smaller_memory_moves_the_values_that_it_cannot_hold_to_flash() {
    for (home, value_bytes) in Home::of_each_kind().into_iter().zip([4000, 400]) {
        let (flags, count) = (home.flash(&[("flash", "256m")]), 40_000_000 / (value_bytes + 200));
        home.run(&format!("{flags} -m 32"), |client| {
            client.fill_gently("key", count, value_bytes, 0)
        });
        home.run(&format!("{flags} -m 16"), |client| {
            assert_eq!(client.fetch("key", 0..count), count);
            assert_eq!(client.stats().text("flash_limit"), "none");
        });
    }
}

#[test]
fn without_eviction_keys_fill_the_memory_and_no_more_and_all_come_back() {
    let (home, mut count) = (Home::new(), 0);
    let flags = format!("{} -M", home.flash(&[("flash", "256m")]));
    let (mut server, mut client) = home.start(&flags);
    let mut store_batch = |client: &mut Client| {
        let numbers = count..count + 100;
        client.send(
            numbers
                .flat_map(|number| set_request(&format!("key{number}"), &noise(100 + number % 600)))
                .collect::<Vec<_>>(),
        );
        count += 100;
        (0..100).filter(|_| client.read_line() == "STORED").count()
    };
    let mut refusals = 0;
    for _ in 0..5000 {
        refusals = if store_batch(&mut client) == 0 { refusals + 1 } else { 0 };
        eventually("the disk catches up", || client.stat("extstore_io_queue") == 0);
        if refusals == 10 {
            break;
        }
    }
    assert!(refusals == 10 && server.resident_bytes() <= 8 * MIB + OVERHEAD_BYTES);
    eventually("the limit is named", || client.stats().text("flash_limit") == "keys");
    let items = client.stat("curr_items");
    assert!(client.stat("extstore_objects_used") > items * 95 / 100, "values could still move");
    server.signal(Signal::SIGUSR1);
    server.wait_for_exit();
    home.run(&flags, |client| assert_eq!(client.stat("curr_items"), items));
}

#[test]
fn after_a_crash_nothing_comes_back() {
    let home = Home::new();
    let flags = home.flash(&[("flash", "64m")]);
    home.fill_flash(&flags);
    let earlier = fs::read(home.file()).unwrap();
    let (mut server, mut client) = home.start(&flags);
    client.expect("delete key0\r\n", "DELETED\r\n");
    server.signal(Signal::SIGKILL);
    server.wait_for_exit();
    home.run(&flags, |client| assert_eq!(client.stat("curr_items"), 0));

    // Nor does a copy of the restart file reach into a flash file that has been used since.
    // With room to spare, nothing new goes to flash either.
    fs::write(home.file(), earlier).unwrap();
    home.run(&format!("{flags} -m 64"), |client| {
        client.expect_miss("key0");
        assert_eq!(client.stat("extstore_objects_used"), 0);
    });
}

#[test]
fn flash_can_be_turned_on_and_off() {
    let home = Home::new();
    home.run("-m 8", |client| client.set("kept", "all along"));
    assert_eq!(home.version(), 1);
    home.fill_flash(&home.flash(&[("flash", "64m")]));
    home.run("-m 8", |client| {
        client.expect_value("kept", "all along");
        client.expect_miss("key0");
    });
}

/// The fixtures must never be changed. The flash file has been cut off after its last live record.
#[test]
fn the_files_of_format_2_load_whole() {
    let home = Home::new();
    fs::write(home.file(), include_bytes!("../fixtures/restart-version-2")).unwrap();
    fs::write(home.path("flash"), include_bytes!("../fixtures/flash-version-1")).unwrap();
    let (server, mut client) = home.start(&home.flash(&[("flash", "8m")]));
    assert!(server.wait_for_log("loaded ").ends_with("5 of 5 items"));
    assert_eq!(client.stat("extstore_objects_used"), 4);
    client.expect_value("in-memory", "small");
    let value = |key: &str| format!("{key:.<1000}");
    client.expect_value("plain", value("plain"));
    client.expect("mg marked f c v\r\n", format!("VA 1000 f9 c77\r\n{}\r\n", value("marked")));
    client.expect("mg stale v\r\n", format!("VA 1000 X W\r\n{}\r\n", value("stale")));
    client.expect("mg AAEC b k v\r\n", format!("VA 1000 kAAEC b\r\n{}\r\n", value("AAEC")));
}
