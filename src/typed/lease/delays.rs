//! The random delays that keep nodes from acting at the same moment.

use std::time::Duration;

use crate::typed::jitter::Jitter;

/// The exponent of [`Delays::turn`]'s density. Up to about e^5 = 150 nodes it collides as seldom
/// as five nodes with uniform delays would.
const STEEPNESS: f64 = 5.0;

/// The shortest pause is this part of a lease, so several retries fit in the last quarter.
const PAUSES_PER_TERM: u32 = 32;

pub struct Delays(pub Jitter);

impl Delays {
    /// How much of a lease is left when this node renews it: between a half and a quarter.
    pub fn margin(&mut self, term: Duration) -> Duration {
        term / 2 - self.turn(term)
    }

    /// A delay of up to a quarter of `term`, for something that only the first node need do.
    ///
    /// With uniform delays, the nodes that come within a round trip of the first would grow in
    /// proportion to the cluster. With a density that rises exponentially, the first is early and
    /// nearly alone, and the crowd finds the work done.
    pub fn turn(&mut self, term: Duration) -> Duration {
        (term / 4).mul_f64((self.0.fraction() * STEEPNESS.exp_m1()).ln_1p() / STEEPNESS)
    }

    /// The rest between two rounds: 1/32 to 1/16 of `term`, doubled so many times.
    pub fn pause(&mut self, term: Duration, doublings: u32) -> Duration {
        (term / PAUSES_PER_TERM * (1 << doublings)).mul_f64(1.0 + self.0.fraction())
    }
}
