#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ebbcache_fuzz::compressed_value::check(input));
