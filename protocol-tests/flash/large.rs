//! Values that are larger than the write buffers, and clients that are slow to read large values.

use std::mem::MaybeUninit;
use std::thread;

use super::disk::Stall;
use crate::support::{Client, Conversation, MIB, OVERHEAD_BYTES, eventually, noise};

const LARGE_BYTES: usize = 5_000_000;
/// The write buffers are 2 MiB.
const FLAGS: &str = "-m 32 -I 8m --flash {dir}/flash:256m";

#[test]
fn a_file_takes_no_room_from_large_values() {
    let [without, with] = ["-m 32 -I 8m -M", &format!("{FLAGS} -M")].map(|flags| {
        let mut cache = Conversation::with_flags(flags);
        // Nothing reaches the file, and only a value that is on its way there adds to the count.
        let _stall = flags.contains("flash").then(|| Stall::begin(&cache.server));
        let request =
            |number| crate::support::set_request(&format!("key{number}"), &noise(LARGE_BYTES));
        (0..).take_while(|&number| cache.ask(request(number)) == "STORED").count()
    });
    assert!(with >= without && without == 6, "{with} with a file, and {without} without");
}

#[test]
fn every_value_up_to_the_item_limit_moves_to_the_file() {
    for flags in ["", "-M"] {
        let mut cache = Conversation::with_flags(&format!("{FLAGS} {flags}"));
        cache.fill_gently("small", 7000, 4000, 0);
        cache.set("largest", noise(8 * MIB as usize - 59 - "largest".len()));
        (0..9).for_each(|number| cache.fill("key", number..number + 1, LARGE_BYTES));
        assert!(cache.is_on_flash("largest") || cache.is_on_flash("key0"));
        cache.expect("append key0 0 0 3\r\nend\r\n", "STORED\r\n");

        cache.stats().expect(&[("evictions", 0), ("curr_items", 7010)]);
        cache.expect_value("key0", [&noise(LARGE_BYTES)[..], b"end"].concat());
        assert_eq!(cache.fetch("key", 1..9), 8);
        cache.expect_value("largest", noise(8 * MIB as usize - 59 - "largest".len()));
        assert_eq!(cache.fetch("small", 0..7000), 7000);
        let budget_bytes = 32 * MIB;
        assert!(cache.server.peak_resident_bytes() < 32 * MIB + OVERHEAD_BYTES + budget_bytes);
        cache.wait_for_stat("transfer_bytes", 0);
    }
}

#[test]
fn large_values_survive_compaction() {
    let mut cache = Conversation::with_flags("-m 16 -I 8m --flash {dir}/flash:128m");
    // Two fit in a segment, and one of each pair is deleted once it is there.
    for number in 0..50 {
        cache.fill("key", number..number + 1, 3_000_000);
        if number >= 8 && number % 2 == 0 {
            cache.expect(format!("delete key{}\r\n", number - 8), "DELETED\r\n");
        }
        eventually("the cleaner has caught up", || {
            cache.stat("extstore_io_queue") == 0 && cache.stat("extstore_pages_free") >= 3
        });
        if cache.stat("extstore_compact_rescues") >= 4 {
            let held = number + 1 - (number - 6) / 2;
            assert_eq!(cache.fetch("key", 0..50), held);
            return;
        }
    }
    panic!("nothing was compacted");
}

fn stalled_readers(cache: &mut Conversation, count: usize) -> Vec<Client> {
    let stall = |first: usize| {
        let mut reader = Client::connect_narrow(cache.server.address());
        reader.send(format!("get key{first} key{} key{}\r\n", first + count, first + 2 * count));
        reader
    };
    let readers: Vec<_> = (0..count).map(stall).collect();
    // Each has begun its reply, though the budget holds the values of only a few. A count of the hits
    // would not show that, since one reader may have had several.
    for reader in &readers {
        let peeked = reader.socket().peek(&mut [MaybeUninit::uninit()]);
        assert_eq!(peeked.expect("every reader is served"), 1);
    }
    assert!(cache.stat("get_oom_extstore") > 0);
    readers
}

#[test]
fn readers_that_stall_give_way_to_others_and_can_read_on() {
    let mut cache = Conversation::with_flags("-m 16 --flash {dir}/flash:256m --transfer-budget 8m");
    cache.fill_gently("key", 220, 500_000, 0);
    let readers = stalled_readers(&mut cache, 60);
    assert_eq!(cache.fetch("key", 180..220), 40);
    // A reply that has begun is finished with the value that it began with.
    (0..30).for_each(|number| cache.set(&format!("key{number}"), "new"));
    thread::scope(|scope| {
        for mut reader in readers {
            scope.spawn(move || {
                let items = reader.read_items();
                assert!(items.len() == 3 && items.iter().all(|item| item.value == noise(500_000)));
            });
        }
    });
    cache.stats().expect(&[("stalled_kicks", 0), ("miss_from_extstore", 0)]);
    cache.wait_for_stat("transfer_bytes", 0);
}

#[test]
fn a_stalled_reader_whose_value_has_been_overwritten_in_the_file_is_closed() {
    let mut cache = Conversation::with_flags("-m 16 --flash {dir}/flash:256m --transfer-budget 8m");
    cache.fill_gently("key", 220, 500_000, 0);
    let readers = stalled_readers(&mut cache, 60);
    cache.expect("flush_all\r\n", "OK\r\n");
    eventually("the readers hold no segment", || cache.stat("extstore_pages_used") <= 1);
    // More than the file holds, so that every segment is reused.
    cache.fill_gently("other", 350, 900_000, 0);
    for (number, mut reader) in readers.into_iter().enumerate() {
        reader.finish_sending();
        let whole =
            [format!("VALUE key{number} 0 500000\r\n").as_bytes(), &noise(500_000)].concat();
        let received = reader.read_until_closed();
        assert!(received.iter().zip(&whole).all(|(byte, expected)| byte == expected));
    }
    assert!(cache.stat("stalled_kicks") > 0);
    cache.wait_for_stat("transfer_bytes", 0);
}

#[test]
fn the_kernel_is_not_filled_for_stalled_readers_while_the_budget_is_short() {
    let mut cache = Conversation::with_flags("-m 16 --flash {dir}/flash:256m --transfer-budget 4m");
    cache.fill_gently("key", 200, 500_000, 0);
    // These sockets would each take several values, where a narrow one takes part of one.
    let mut readers: Vec<_> = (0..100).map(|_| cache.server.connect()).collect();
    let stall = Stall::begin(&cache.server);
    for (number, reader) in readers.iter_mut().enumerate() {
        let keys: String = (number..number + 20).map(|key| format!(" key{key}")).collect();
        reader.send(format!("get{keys}\r\n"));
    }
    eventually("the readers wait for the budget", || cache.stat("get_oom_extstore") > 100);
    drop(stall);
    eventually("every reader has been served", || cache.stat("get_hits") >= 100);
    let held = cache.count_held("key", 130..170);
    assert_eq!((cache.fetch("key", 130..170), cache.stat("miss_from_extstore")), (held, 0));
    assert!(cache.stat("get_hits") < 40 + 2 * 100, "{} values", cache.stat("get_hits"));
}
