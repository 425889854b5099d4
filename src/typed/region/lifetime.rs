//! When regions expire. Times are nanoseconds on the pool's clock.

use std::time::Duration;

use crate::typed::jitter::Jitter;

/// Saturates after 584 years.
#[inline]
pub fn nanos(time: Duration) -> u64 {
    time.as_secs().saturating_mul(1_000_000_000).saturating_add(time.subsec_nanos().into())
}

pub struct Lifetime {
    pub idle: u64,
    pub down_peer: u64,
    pub seed: u64,
}

impl Lifetime {
    /// A whole span from now, and up to a tenth more, so that regions loaded together do not
    /// expire together.
    pub fn deadline(&self, now: u64, serial: u64, has_down_peer: bool) -> u64 {
        let span = if has_down_peer { self.down_peer.min(self.idle) } else { self.idle };
        // A generator for the occasion, so that threads share none.
        let mut jitter = Jitter(self.seed ^ serial.reverse_bits() ^ now);
        now.saturating_add(span).saturating_add(jitter.up_to(span / 10))
    }

    /// Whether a use has to move `deadline`. The jitter is also slack: a region in constant use
    /// is written to only when that has run out.
    #[inline]
    pub fn is_due(&self, deadline: u64, now: u64) -> bool {
        deadline < now.saturating_add(self.idle)
    }
}
