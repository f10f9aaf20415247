//! How large the transfer budget is.

use super::values::MIB;

/// `asked` is `--transfer-budget`.
pub(super) fn transfer_bytes(
    asked: Option<usize>,
    memory_bytes: usize,
    max_item_bytes: usize,
) -> usize {
    // Two of the largest items at once, and the eighth that those must leave to small requests.
    let least = (2 * max_item_bytes + 2 * MIB) / 7 * 8;
    asked.unwrap_or((memory_bytes / 16).max(32 * MIB)).max(least)
}
