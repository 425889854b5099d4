//! Every decision about what to keep, as plain functions of plain data.
//!
//! Nothing here locks or reads a clock. An entry carries a [`Mark`]. A [`Model`] learns from watched
//! keys what each mark is worth, a [`Ranking`] ranks blocks by that, and an [`Effort`] says how far
//! one request for room goes. DESIGN.md has a worked example.

#![forbid(unsafe_code)]

mod curve;
mod dead;
mod effort;
mod governor;
mod lifetime;
mod mark;
mod model;
mod quota;
mod ranking;
mod sampling;
mod shield;
mod sizing;
mod time;
mod worth;

pub use curve::{Cell, Curve};
pub use dead::{Grade, Purge};
pub use effort::{Access, Asker, Effort, Next, Pinning, Sight};
pub use governor::{Governor, Standing};
pub use lifetime::Lifetime;
pub use mark::{CLASSES, Ghost, Hint, Mark, Stream};
pub use model::{BINS, Evidence, Forecast, Model, bin, evidence, pulse_without_model};
pub use quota::{Bounds, MAX_BUDGET, MIN_BUDGET, Quota, checked_budget, pin_limit};
pub use ranking::{Candidate, PROBES, Profile, Ranking, probe_point, scramble};
pub use sampling::*;
pub use shield::{Holding, Resort};
pub use sizing::*;
pub use time::*;
pub use worth::{LogPriority, PriorityNormaliser, Scorer};
