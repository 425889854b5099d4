//! The adapter through its public API, on memory and local files.

mod fixture;
mod remote;

mod access;
mod coalescing;
mod conformance;
mod equivalence;
mod invalidation;
mod parquet_scan;
mod slatedb_model;
mod streaming;
