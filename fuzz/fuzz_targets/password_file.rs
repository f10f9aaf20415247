#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ebbcache_fuzz::password_file::check(input));
