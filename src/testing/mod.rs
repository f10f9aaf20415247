//! What only tests use: the soak, generated traffic, and the comparison with a model of memcached.
//! `cache/testing` has the part that needs to see inside the cache.

mod guarantee;
mod soak;
mod traffic;
