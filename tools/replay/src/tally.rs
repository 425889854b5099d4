//! Counts of hits and misses.

use std::iter::Sum;

use crate::trace::Request;

/// How one tenant, or all of them, fared in one cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub requests: u64,
    pub hits: u64,
    pub bytes: u64,
    pub hit_bytes: u64,
}

impl Tally {
    pub fn record(&mut self, request: Request, hit: bool) {
        self.requests += 1;
        self.bytes += u64::from(request.size);
        if hit {
            self.hits += 1;
            self.hit_bytes += u64::from(request.size);
        }
    }

    pub fn misses(self) -> u64 {
        self.requests - self.hits
    }

    pub fn hit_ratio(self) -> f64 {
        self.hits as f64 / self.requests as f64
    }

    pub fn miss_ratio(self) -> f64 {
        self.misses() as f64 / self.requests as f64
    }

    pub fn byte_hit_ratio(self) -> f64 {
        self.hit_bytes as f64 / self.bytes as f64
    }

    /// Never a division by zero: a trace's first request is a miss.
    pub fn misses_over(self, other: Self) -> f64 {
        self.misses() as f64 / other.misses() as f64
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        tallies.fold(Self::default(), |a, b| Self {
            requests: a.requests + b.requests,
            hits: a.hits + b.hits,
            bytes: a.bytes + b.bytes,
            hit_bytes: a.hit_bytes + b.hit_bytes,
        })
    }
}
