//! What only tests use: generated traffic, and the checks that play it against the cache.

mod guarantee;
mod traffic;
