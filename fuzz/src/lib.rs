//! What each fuzz target does with an input, and what must hold afterwards.

pub mod binary;
mod client;
pub mod compressed_value;
pub mod config_file;
pub mod conversation;
mod flash;
pub mod flash_file;
pub mod flash_record;
pub mod handover_items;
pub mod meta;
pub mod password_file;
pub mod reply;
pub mod restart_file;
mod rig;
mod splitting;
mod stretch;
pub mod text;
mod text_file;

pub use flash::{RUN, segment_start};
pub use splitting::{NEEDS_LOGIN, PIECES_MEET_FLASH, WHOLE_MEETS_FLASH};
pub use stretch::REPEAT;
pub use text_file::saved_other_ways;
