//! Every decision about what to keep, as plain functions of plain data.
//!
//! Nothing here locks or reads a clock. An entry carries a [`Mark`], and a [`Model`] learns from sampled
//! keys what each mark is worth. A [`Retry`] says which [`Step`] a request for room takes next, a [`Tier`]
//! which blocks that step may take, a [`Ranking`] which of those goes, and a [`Plan`] what becomes of
//! each of its entries. DESIGN.md has a diagram and a worked example.

#![forbid(unsafe_code)]

mod curve;
mod dead;
mod lifetime;
mod mark;
mod model;
mod ranking;
mod retry;
mod sampling;
mod silence;
mod tier;
mod time;
mod verdict;
mod worth;

pub use curve::{Cell, Curve, Savings};
pub use dead::{Grade, Purge};
pub use lifetime::Lifetime;
pub use mark::{CLASSES, Ghost, Hint, Mark, Stream};
pub use model::{BINS, Evidence, Forecast, Model, bin, evidence};
pub use ranking::{Candidate, PROBES, Profile, Ranking, SAMPLE_SIZE, probe_point, scramble};
pub use retry::{Caller, Coming, Goal, PATIENCE, Retry, Shortage, Step, Wait};
pub use sampling::*;
pub use silence::{BANDS, RecentUses, band};
pub use tier::{Claim, Holder, Tier};
pub use time::*;
pub use verdict::{Plan, RECHECK_TICKS, Verdict};
pub use worth::{LogPriority, MissCost, PriorityNormaliser, Scorer};
