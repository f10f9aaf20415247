#![no_main]

use ebbcache_fuzz::flash_record::{Input, check};

libfuzzer_sys::fuzz_target!(|input: Input| check(&input));
