#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ebbcache_fuzz::handover_items::check(input));
