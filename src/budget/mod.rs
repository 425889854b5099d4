//! Who may have how much: limits, one account for each tenant, and the pool's totals.
//!
//! An [`Account`] is plain data under its tenant's lock. It takes room from the pool by an exchange on
//! one word of [`Totals`], and publishes its other figures there and in the [`Directory`]. So no
//! thread ever holds two tenants' locks, and no lock covers them all.

#![forbid(unsafe_code)]

mod account;
mod directory;
mod governor;
mod partitions;
mod pins;
mod quota;
mod request;
mod sizing;
mod totals;
mod usage;

pub use account::{Account, Refusal};
pub use directory::{Column, Directory, Listing};
pub use governor::{Governor, Standing};
pub use partitions::{ByPartition, PartitionId};
pub use pins::{Pins, Reserved};
pub use quota::{Bounds, MAX_BUDGET, MIN_BUDGET, Quota, checked_budget};
pub use request::{Access, Level, Request};
pub use sizing::*;
pub use totals::{Counted, Sum, Totals};
pub use usage::{Purpose, Usage};
