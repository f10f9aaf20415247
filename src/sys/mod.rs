//! System calls and all the `unsafe` code, each piece behind a safe interface.
//!
//! It imports nothing from the rest of the crate.

pub(crate) mod aio;
pub(crate) mod capability;
pub(crate) mod cpu;
pub(crate) mod discard;
pub(crate) mod disk;
pub(crate) mod lock;
pub(crate) mod memory;
pub(crate) mod owner;
pub(crate) mod process;
pub(crate) mod zstd;
