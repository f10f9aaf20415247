//! Everything that needs `unsafe`, each piece under a safe surface.

pub(crate) mod cpu;
pub(crate) mod lock;
pub(crate) mod memory;
pub(crate) mod process;
