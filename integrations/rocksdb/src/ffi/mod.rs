//! The boundary with C++, and all the unsafe code. `cpp/bridge.h` declares the same.
//!
//! Every function here is `extern "C"`, so a panic aborts and does not unwind into RocksDB.

mod cache;
mod object;
mod options;

pub use cache::{IfFull, Tier};
pub use object::{Helper, Object};
pub use options::{attach, charge_memtables};
