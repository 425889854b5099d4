//! Caches for particular jobs, each with its own rule for when an entry is valid.
//!
//! They use the public API and nothing else of this crate.

#![forbid(unsafe_code)]

mod block_on;
mod jitter;
pub mod lease;
pub mod lsm;
pub mod query;
pub mod region;
mod require;
