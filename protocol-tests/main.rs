//! Black-box tests of the `ebbcache` binary over sockets.
//!
//! Every test starts a server of its own on a free loopback port. These variables steer a run:
//!
//! - `EBBCACHE_TEST_BINARY`: the binary to test, such as an installed release build.
//! - `EBBCACHE_EMULATED`, when the tests are built: allows for the memory of an emulator.
//! - `EBBCACHE_SEED`: replays the random choices of a run that printed this seed.
//! - `EBBCACHE_SOAK_SECONDS`: how long the consistency test lasts.

mod admin;
mod authentication;
mod binary;
mod budget;
mod compression;
mod config_file;
mod consistency;
mod container;
mod cost;
mod ctl;
mod density;
mod eviction;
mod expiry;
mod faults;
mod flags;
mod flash;
mod framing;
mod guarantee;
mod http;
mod keys;
mod layout;
mod limits;
mod memory;
mod meta;
mod prefix;
mod process;
mod restart;
mod sizing;
mod stats;
mod support;
mod text;
mod tls;
mod traffic;
mod upgrade;
mod volumes;
mod warm;
mod watch;
