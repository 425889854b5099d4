//! Caches for particular jobs, each with its own rule for when an entry is valid.
//!
//! Of the pool they use the public API, and the region cache also reads the policy's clock.

#![forbid(unsafe_code)]

mod block_on;
mod jitter;
pub mod lease;
pub mod lsm;
pub mod query;
pub mod region;
mod require;
