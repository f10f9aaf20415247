//! Resident memory follows what the cache holds now, whatever it held before.

use crate::support::{
    Client, Conversation, Launch, MIB, OVERHEAD_BYTES, Server, eventually, is_root_for, noise,
    set_request, socket_allowance,
};

#[test]
fn what_large_values_leave_on_the_heap_comes_out_of_the_limit() {
    let mut cache = Conversation::with_flags("-m 256 -t 2 -M --no-sizing");
    let fill_up = |client: &mut Client, value_bytes| {
        let value = noise(value_bytes);
        let (mut keys, mut refusals) = (0.., 0);
        while refusals < 100 {
            let request = |key| set_request(&format!("key{key}"), &value);
            client.send(keys.by_ref().take(100).flat_map(request).collect::<Vec<_>>());
            refusals += (0..100).filter(|_| client.read_line() != "STORED").count();
        }
        client.expect("flush_all\r\n", "OK\r\n");
    };
    let mut other_worker = cache.server.connect();
    for client in [&mut *cache, &mut other_worker] {
        fill_up(client, 900);
    }
    let before = cache.server.resident_bytes();
    for value_bytes in [16_400, 900] {
        for client in [&mut *cache, &mut other_worker] {
            fill_up(client, value_bytes);
        }
    }
    // Each worker's descriptors would take 2 MiB, and free pages may keep 1 MiB.
    eventually("the memory is as before", || cache.server.resident_bytes() < before + 3 * MIB / 2);
}

#[test]
fn the_buffers_of_clients_that_have_gone_go_back_to_the_system() {
    let _turn = socket_allowance();
    let mut cache = Conversation::with_flags("-t 1 --transfer-budget 256m");
    cache.set("a", noise(10_000));
    let before = cache.server.resident_bytes();
    let stall = |_| {
        let mut reader = Client::connect_narrow(cache.server.address());
        reader.send(format!("get{}\r\n", " a".repeat(1000)));
        // This one stays, and its memory lies among the readers'.
        let mut idle = cache.server.connect();
        idle.expect_service();
        (reader, idle)
    };
    let (readers, _idle): (Vec<_>, Vec<_>) = (0..300).map(stall).unzip();
    assert!(cache.server.resident_bytes() > before + 6 * MIB);
    drop(readers);
    eventually("the heap shrinks", || cache.server.resident_bytes() < before + 3 * MIB);
}

#[test]
fn a_few_items_of_mixed_sizes_take_little_of_a_large_cache() {
    for flags in ["-m 16384 -t 16", "-m 65536 -t 64"] {
        let mut cache = Conversation::with_flags(flags);
        for value_bytes in (10..2000).step_by(10) {
            cache.fill(&format!("{value_bytes}-"), 0..105, value_bytes);
        }
        let resident_bytes = cache.server.resident_bytes();
        assert!(resident_bytes < 95 * MIB, "{resident_bytes} bytes with {flags}");
    }
}

/// Whether a server that this user starts is allowed to lock all its memory.
fn may_lock(server: &Server) -> bool {
    const IPC_LOCK: u64 = 1 << 14;
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let mask = status.lines().find_map(|line| line.strip_prefix("CapEff:")).unwrap();
    // In a user namespace, capabilities do not reach that far.
    let is_host = std::fs::read_to_string("/proc/self/uid_map").unwrap().contains("4294967295");
    server.proc_entry("limits", "Max locked memory")[0] == "unlimited"
        || (is_host && u64::from_str_radix(mask.trim(), 16).unwrap() & IPC_LOCK != 0)
}

#[test]
fn locked_memory_goes_back_when_the_limit_is_lowered_and_is_locked_again_when_reused() {
    let server = Launch::new("-k -m 64 -u nobody").start();
    let (mut client, is_locked) = (server.connect(), may_lock(&server));
    assert_eq!(server.log().contains("-k has no effect"), !is_locked);
    if is_root_for("the capabilities that -k keeps") {
        let capabilities = server.proc_entry("status", "CapPrm:");
        assert!(
            ["4000", ""].contains(&capabilities[0].trim_start_matches('0')),
            "{capabilities:?}"
        );
    }
    client.fill("key", 0..60_000, 1000);
    client.expect("cache_memlimit 16\r\n", "OK\r\n");
    eventually("the memory is given back", || server.resident_bytes() <= 16 * MIB + OVERHEAD_BYTES);
    client.expect("cache_memlimit 128\r\n", "OK\r\n");
    client.fill("key", 0..100_000, 1000);
    assert_eq!(server.status_bytes("VmLck") > 100 * MIB, is_locked);
    assert_eq!(client.stat("malloc_fails"), 0);
}
