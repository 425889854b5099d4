//! Every decision about what to keep, as plain functions of plain data.
//!
//! Nothing here locks, allocates memory for entries, or reads a clock. Time is measured in work:
//! bytes evicted, entries reused, keys that came back. DESIGN.md explains how the parts fit.

#![forbid(unsafe_code)]

mod balance;
mod ghost;
mod heat;
mod quota;
mod sizing;
mod verdict;
mod worth;

pub use balance::{Balance, Returns, TICKS_PER_SHELF, advanced};
pub use ghost::{Ghost, Tick};
pub use heat::{Heat, Hint, Queue};
pub use quota::{Bounds, MAX_BUDGET, MIN_BUDGET, Quota, checked_budget, pin_limit};
pub use sizing::*;
pub use verdict::{HOT_BLOCK, Mix, Patience, Verdict, Wash};
pub use worth::{Regret, Scale, WorthClock, is_on_trial, loss};
