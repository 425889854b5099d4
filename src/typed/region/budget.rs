//! The waits of one request: a series for each cause, all out of one budget.

use std::time::Duration;

use super::lifetime::nanos;
use crate::typed::jitter::{Jitter, random_seed};

/// Retries that need no wait are free this many times. Two stores that name each other as the
/// leader would otherwise keep a request spinning for ever.
const FREE_RETRIES: u8 = 8;
/// The most tries that go to the remaining peers once the budget is spent.
const LAST_TRIES: u8 = 32;
/// Most trouble has passed after so long. What lasts longer casts doubt on the route.
const PATIENCE: Duration = Duration::from_secs(2);
/// Even an election has ended after so long.
const LONG_PATIENCE: Duration = Duration::from_secs(30);

/// Why a request waits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cause {
    /// The route was wrong, or the caller has a reason of its own.
    #[default]
    Routing,
    Election,
    StoreBehind,
    MaxTimestamp,
    ReadIndex,
    Merging,
    StaleCommand,
    NotInitialized,
    NoAnswer,
    Recovery,
    DiskFull,
    Witness,
    Busy,
}

impl Cause {
    const COUNT: usize = Self::Busy as usize + 1;

    /// The shortest wait and the longest.
    pub fn waits(self) -> [Duration; 2] {
        let millis = match self {
            Self::Routing | Self::Election | Self::StoreBehind => [2, 500],
            Self::MaxTimestamp | Self::ReadIndex | Self::Merging => [2, 500],
            Self::StaleCommand | Self::NotInitialized => [2, 1_000],
            Self::NoAnswer => [100, 2_000],
            Self::Recovery => [100, 10_000],
            Self::DiskFull => [500, 5_000],
            Self::Witness => [1_000, 10_000],
            Self::Busy => [2_000, 10_000],
        };
        millis.map(Duration::from_millis)
    }
}

#[derive(Clone, Debug)]
pub struct Budget {
    whole: Duration,
    left: Duration,
    /// The caller's first and longest ceiling, which then hold for every cause.
    pub ceilings: Option<[Duration; 2]>,
    /// Seeded at the first wait, so that clones differ and a request that succeeds pays nothing.
    pub jitter: Option<Jitter>,
    doublings: [u8; Cause::COUNT],
    free_retries: u8,
    last_tries: u8,
}

impl Budget {
    pub const fn new(whole: Duration) -> Self {
        Self {
            whole,
            left: whole,
            ceilings: None,
            jitter: None,
            doublings: [0; Cause::COUNT],
            free_retries: FREE_RETRIES,
            last_tries: LAST_TRIES,
        }
    }

    /// Takes the next wait for `cause`, or returns `None` if the budget is spent.
    pub fn wait(&mut self, cause: Cause) -> Option<Duration> {
        if self.is_spent() {
            return None;
        }
        let [first, longest] = self.ceilings.unwrap_or(cause.waits());
        let doublings = &mut self.doublings[cause as usize];
        let ceiling = (0..*doublings).fold(first, |it, _| it.saturating_mul(2)).min(longest);
        *doublings += u8::from(ceiling < longest);
        let jitter = self.jitter.get_or_insert_with(|| Jitter(random_seed()));
        let drawn = ceiling / 2 + Duration::from_nanos(jitter.up_to(nanos(ceiling / 2)));
        // A store that asks for time gets no less than its cause's shortest wait.
        let is_asked_for = self.ceilings.is_none() && cause != Cause::Routing;
        let wait = if is_asked_for { drawn.max(first) } else { drawn }.min(self.left);
        self.left -= wait;
        Some(wait)
    }

    pub fn is_spent(&self) -> bool {
        self.left.is_zero()
    }

    pub fn has_free_retry(&self) -> bool {
        self.free_retries > 0
    }

    pub fn take_free_retry(&mut self) -> bool {
        take_one(&mut self.free_retries)
    }

    pub fn take_last_try(&mut self) -> bool {
        take_one(&mut self.last_tries)
    }

    pub fn spent(&self) -> Duration {
        self.whole - self.left
    }

    /// Whether trouble that has been `waited` out for so long is unlikely to pass by itself. Most
    /// of the budget is then left for another route.
    pub fn is_overdue(&self, waited: Duration) -> bool {
        self.is_spent() || waited >= PATIENCE.min(self.whole / 4)
    }

    /// The same, for a region whose peers are seen to be at work on it.
    pub fn is_long_overdue(&self, waited: Duration) -> bool {
        self.is_spent() || waited >= LONG_PATIENCE.min(self.whole / 2)
    }
}

fn take_one(count: &mut u8) -> bool {
    count.checked_sub(1).map(|left| *count = left).is_some()
}
