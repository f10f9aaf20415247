//! Invalidation by prefix, for `flush_prefix`. A *rule* is a prefix with a sequence number, and all
//! shards share the rules. Each shard records its write count at the time it first sees a rule. An
//! item that was written before then is dead if its key starts with the rule's prefix.
//!
//! May import `item` and `memory`.

mod boundaries;
mod filter;
mod rules;

pub use boundaries::RuleBoundaries;
pub use rules::{RuleNumber, Rules};
