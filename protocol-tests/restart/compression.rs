//! A restart of a cache that holds compressed values.

use std::fs;

use super::{HEADER_BYTES, Home, VERSION_AT};
use crate::compression::Records;
use crate::support::eventually;

const FIXTURE: &[u8] = include_bytes!("../fixtures/restart-version-3");

#[test]
fn all_that_fitted_fits_again_with_the_flag_and_without() {
    let sizes = [400, 1500, 100_000].map(|bytes| Records { kind: 0, bytes });
    for home in Home::of_each_kind() {
        let held = home.run("-m 16 --compress", |client| {
            // The last writes go as fast as they can, and fill the cache to its limit.
            sizes.iter().for_each(|it| client.store_records(*it, 0..it.count_in(10)));
            client.fill("noise", 0..6000, 1000);
            eventually("the sweeper rests", || {
                let items = client.stat("curr_items");
                std::thread::sleep(std::time::Duration::from_millis(100));
                client.stat("curr_items") == items
            });
            client.stat("curr_items")
        });
        assert!(held > 20_000);
        for flags in ["-m 16", "-m 16 --compress"] {
            assert_eq!(fs::read(home.file()).unwrap()[VERSION_AT], 3);
            home.run(flags, |client| {
                assert_eq!(client.stat("total_items"), held, "{flags}");
                let records = sizes.map(|it| client.count_records(it, 0..it.count_in(10)));
                let found = records.iter().sum::<usize>() + client.fetch("noise", 0..6000);
                assert_eq!(found as u64, held, "{flags}");
                assert!(client.stat("decompressions") > 10_000);
            });
        }
    }
}

#[test]
fn compressed_values_on_flash_come_back() {
    let (home, records) = (Home::new(), Records { kind: 0, bytes: 4000 });
    let flags = format!("-m 8 --flash {}:64m", home.path("flash").display());
    let count = records.count_in(40);
    let held = home.run(&format!("{flags} --compress"), |client| {
        client.store_records(records, 0..count);
        client.count_records(records, 0..count)
    });
    home.run(&flags, |client| {
        assert_eq!(client.count_records(records, 0..count), held);
        assert!(client.stat("flash_hits") > 1000 && client.stat("decompressions") > 5000);
    });
}

#[test]
fn a_cache_that_has_compressed_nothing_writes_a_file_that_earlier_releases_read() {
    let home = Home::new();
    home.run("--compress", |client| client.store_records(Records::USUAL, 0..100));
    assert_eq!(fs::read(home.file()).unwrap()[VERSION_AT], 1);
}

/// What the fixture holds under a number.
fn row(number: usize) -> String {
    format!(
        r#"{{"id":{number},"name":"user {number}","address":"{} High Street","newsletter":true,"roles":["reader","writer"]}}"#,
        number % 97
    )
}

#[test]
fn the_version_3_file_loads() {
    for home in Home::of_each_kind() {
        fs::write(home.file(), FIXTURE).unwrap();
        let (server, mut client) = home.start("");
        assert!(server.wait_for_log("loaded ").ends_with("4 of 4 items"));
        client.expect_value("plain", "small");
        client.expect_value("row", row(1));
        let marked = format!("VA {} f9 c77\r\n{}\r\n", row(2).len(), row(2));
        client.expect("mg marked f c v\r\n", marked);
        client.expect_value("two-frames", (0..700).map(row).collect::<String>());
        client.stats().expect(&[("compressed_items", 3), ("decompressions", 3)]);
    }
}

/// Makes the checksums agree with what has been changed.
fn seal(file: &mut [u8]) {
    let checksum = crc32fast::hash(&file[HEADER_BYTES..]);
    file[88..92].copy_from_slice(&checksum.to_le_bytes());
    let checksum = crc32fast::hash(&file[VERSION_AT..92]);
    file[92..HEADER_BYTES].copy_from_slice(&checksum.to_le_bytes());
}

#[test]
fn a_value_that_does_not_decompress_is_a_miss_and_loses_no_other() {
    let (home, mut file) = (Home::new(), FIXTURE.to_vec());
    let key_at = file.windows(10).rposition(|bytes| bytes == b"two-frames").unwrap();
    file[key_at + 10..][..40].fill(0xff);
    seal(&mut file);
    fs::write(home.file(), file).unwrap();
    let (_server, mut client) = home.start("");
    client.expect_miss("two-frames");
    client.expect_value("row", row(1));
    client.stats().expect(&[("decompression_failures", 1), ("lost_items", 1), ("curr_items", 3)]);
    client.expect_counters_to_add_up();
}

#[test]
fn a_damaged_dictionary_sets_the_file_aside() {
    let (home, mut file) = (Home::new(), FIXTURE.to_vec());
    file[HEADER_BYTES + 2000] ^= 1;
    fs::write(home.file(), file).unwrap();
    let (server, mut client) = home.start("");
    server.wait_for_log("set aside");
    assert_eq!(client.stat("curr_items"), 0);
}
