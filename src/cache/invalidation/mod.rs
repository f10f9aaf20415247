//! Invalidation by prefix. A rule is a prefix and a number, and all shards share the rules. Each
//! shard notes how many writes it had had when it learnt of a rule, and what it wrote until then
//! is dead if its key starts with the prefix.
//!
//! May import `item` and `memory`.

mod boundaries;
mod filter;
mod rules;

pub use boundaries::RuleBoundaries;
pub use rules::{RuleNumber, Rules};
