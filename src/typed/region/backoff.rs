//! How long one request may go on retrying.

use std::time::Duration;

use super::lifetime::nanos;
use crate::typed::jitter::{Jitter, random_seed};

/// Retries that need no wait are free this many times. Two stores that name each other as the
/// leader would otherwise keep a request spinning for ever.
const FREE_RETRIES: u32 = 8;

/// The waits of one request: exponential, with jitter, and within a budget. Make one for each
/// request, or clone an unused one.
///
/// Each wait is between half and all of a ceiling, which doubles from the first to the longest.
///
/// ```
/// use std::time::Duration;
/// use blockwash::region::Backoff;
///
/// let mut backoff = Backoff::new(Duration::from_secs(1));
/// let waits: Vec<_> = std::iter::from_fn(|| backoff.next_wait()).collect();
/// assert!(waits[0] <= Duration::from_millis(2));
/// assert_eq!(waits.iter().sum::<Duration>(), Duration::from_secs(1));
/// ```
#[derive(Clone, Debug)]
pub struct Backoff {
    left: Duration,
    ceiling: Duration,
    longest: Duration,
    /// Seeded at the first wait, so that clones differ and a request that succeeds pays nothing.
    jitter: Option<Jitter>,
    free_retries: u32,
}

impl Backoff {
    /// Waits that add up to `budget`, with a ceiling that grows from 2 ms to 500 ms.
    pub const fn new(budget: Duration) -> Self {
        Self {
            left: budget,
            ceiling: Duration::from_millis(2),
            longest: Duration::from_millis(500),
            jitter: None,
            free_retries: FREE_RETRIES,
        }
    }

    /// Sets the first ceiling and the longest. Neither is taken as less than a microsecond, so
    /// the budget always runs out.
    #[must_use]
    pub fn waits(self, first: Duration, longest: Duration) -> Self {
        let longest = longest.max(Duration::from_micros(1));
        Self { ceiling: first.clamp(Duration::from_micros(1), longest), longest, ..self }
    }

    /// Makes the jitter repeatable.
    #[must_use]
    pub const fn jitter_seed(self, seed: u64) -> Self {
        Self { jitter: Some(Jitter(seed)), ..self }
    }

    /// Takes the next wait out of the budget, or returns `None` if that is spent.
    pub fn next_wait(&mut self) -> Option<Duration> {
        if self.left.is_zero() {
            return None;
        }
        let jitter = self.jitter.get_or_insert_with(|| Jitter(random_seed()));
        let half = self.ceiling / 2;
        let wait = (half + Duration::from_nanos(jitter.up_to(nanos(half)))).min(self.left);
        self.left -= wait;
        self.ceiling = self.ceiling.saturating_mul(2).min(self.longest);
        Some(wait)
    }

    pub(super) fn take_free_retry(&mut self) -> bool {
        self.free_retries.checked_sub(1).map(|left| self.free_retries = left).is_some()
    }
}

/// A budget of 20 seconds.
impl Default for Backoff {
    fn default() -> Self {
        Self::new(Duration::from_secs(20))
    }
}
