//! What each fuzz target does with an input, and what must hold afterwards.

pub mod binary;
mod client;
pub mod conversation;
pub mod meta;
pub mod restart_file;
mod rig;
mod splitting;
mod stretch;
pub mod text;

pub use stretch::REPEAT;
