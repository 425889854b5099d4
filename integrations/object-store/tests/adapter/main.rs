//! The adapter through its public API, on memory and local files.

mod fixture;
mod lack;
mod remote;

mod access;
mod coalescing;
mod conformance;
mod equivalence;
mod fallback;
mod files;
mod filling;
mod invalidation;
mod killing;
mod lengths;
mod parquet_scan;
mod restarts;
mod scans;
mod slatedb_model;
mod streaming;
