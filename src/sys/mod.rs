//! Everything that needs `unsafe`, each piece under a safe surface.
//!
//! It imports nothing from the rest of the crate.

pub(crate) mod capability;
pub(crate) mod cpu;
pub(crate) mod discard;
pub(crate) mod disk;
pub(crate) mod lock;
pub(crate) mod memory;
pub(crate) mod owner;
pub(crate) mod process;
