//! The three ways in which a value is read: from the page cache, in a group, and alone.

use std::fs::File;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::disk::{Injection, Stall};
use super::overflowing;

#[test]
fn a_value_in_the_page_cache_needs_no_reader_thread() {
    let mut cache = overflowing("--flash-buffered");
    let _stall = Stall::begin(&cache.server);
    assert_eq!(cache.fetch("key", 0..500), 500);
    cache.stats().expect(&[("flash_hits", 500), ("flash_disk_reads", 0)]);
}

#[test]
fn a_value_that_has_left_the_page_cache_is_read_from_the_disk() {
    let mut cache = overflowing("--flash-buffered");
    let file = File::open(cache.server.path("flash")).unwrap();
    file.sync_all().unwrap();
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
    assert_eq!(cache.fetch("key", 0..5000), 5000);
    assert!(cache.stat("flash_disk_reads") > 0);
    cache.stats().expect(&[("flash_disk_read_errors", 0)]);
}

#[test]
fn the_reads_of_a_multi_get_go_to_the_disk_together() {
    let mut cache = overflowing("");
    let _failing = Injection::begin(&cache.server, "flash-read", "pread64", "error=EIO");
    assert_eq!(cache.fetch("key", 0..20), 20);
    cache.stats().expect(&[("flash_disk_reads", 20), ("flash_disk_read_errors", 0)]);
}

#[test]
fn without_asynchronous_io_they_go_one_by_one() {
    for call in ["io_setup", "io_submit", "io_getevents"] {
        let mut cache = overflowing("");
        let _refusing = Injection::begin(&cache.server, "flash-read", call, "error=EPERM");
        assert_eq!(cache.fetch("key", 0..500), 500);
        cache.server.wait_for_log("the system refuses asynchronous I/O");
        cache.stats().expect(&[("flash_disk_reads", 500), ("flash_disk_read_errors", 0)]);
    }
}

#[test]
fn a_passing_lack_of_room_in_the_kernel_does_not_end_the_grouping() {
    let mut cache = overflowing("");
    let lacking = Injection::begin(&cache.server, "flash-read", "io_submit", "error=EAGAIN");
    assert_eq!(cache.fetch("key", 100..120), 20);
    drop(lacking);
    let _failing = Injection::begin(&cache.server, "flash-read", "pread64", "error=EIO");
    assert_eq!(cache.fetch("key", 0..20), 20);
}
