//! What the hit ratio would be with more or less memory.
//!
//! A fixed share of the key space is played through miniature caches, each that same share of the
//! size it stands for. The share falls as needed to keep the sample at a fixed size.
//!
//! May import `eviction`, `item` and `time`.

mod batch;
mod cost;
mod counts;
mod miniature;
mod report;
mod sample;
mod sampler;

pub use batch::{Access, Batch, Sampled};
pub use cost::Costs;
pub use report::{
    LOWER_GUARANTEE_PERCENT, LowerGuarantee, MissCause, Prediction, SCALES_PERCENT, SizingReport,
};
pub use sampler::Sizing;
