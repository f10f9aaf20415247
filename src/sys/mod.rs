//! The system calls that need `unsafe`, each under a safe surface.

pub(crate) mod process;
