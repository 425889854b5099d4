//! The policy's time, which counts traffic and never seconds.
//!
//! A **turnover** is the storing of as many bytes as fit under a limit. The pool has a clock, and a
//! partition with a tighter limit adds a clock of its own to that, since it turns over sooner.

/// Ticks for each turnover, from what is stored. Hits add more.
const TICKS_PER_TURNOVER: f64 = 32.0;
/// What a byte that is hit counts for, beside one that is stored. Without hits in the clock, a
/// tenant that sleeps while another hardly misses would seem to have been away for an instant.
const HIT_WEIGHT: f64 = 0.5;
/// Each tick makes every entry's next hit a write, so ticks from hits have to be earned, by this
/// many for each tick of storing or evicting.
const CREDIT: f64 = 16.0;
/// The most ticks in credit from storing, and from evicting.
const MOST_CREDIT: [f64; 2] = [32.0, 1024.0];
/// Without credit, hits move the clock this much more slowly.
const TRICKLE: f64 = 1.0 / 1024.0;
/// A thread adds its hits to the clock once they come to this many bytes.
pub const REPORTED_HIT_BYTES: u64 = 64 << 10;

/// A reading of a partition's clock. It wraps, so a few entries that are far older than any that could
/// be worth keeping look young for a while.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tick(u32);

impl Tick {
    pub const BITS: u32 = 14;

    #[inline(always)]
    pub fn new(ticks: u32) -> Self {
        Self(ticks % (1 << Self::BITS))
    }

    /// For what [`Self::to_bits`] returned.
    #[inline(always)]
    pub fn from_bits(bits: u32) -> Self {
        Self(bits)
    }

    #[inline(always)]
    pub fn to_bits(self) -> u32 {
        self.0
    }

    /// Zero if `earlier` is a little later, as another thread's reading can be.
    #[inline(always)]
    pub fn since(self, earlier: Self) -> u32 {
        Self::new(self.0.wrapping_sub(earlier.0).wrapping_add(64)).0.saturating_sub(64)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traffic {
    Stored,
    Hit,
    Evicted,
}

impl Traffic {
    /// The ticks that `turnovers` of it take, and the credit afterwards.
    pub fn passage(self, turnovers: f64, credit: f64) -> (f64, f64) {
        let ticks = turnovers * TICKS_PER_TURNOVER;
        let earned = |most: f64| (credit + CREDIT * ticks).min(most).max(credit);
        match self {
            Self::Stored => (ticks, earned(MOST_CREDIT[0])),
            Self::Evicted => (0.0, earned(MOST_CREDIT[1])),
            Self::Hit => {
                // A thread may report a long run of hits on a few keys at once.
                let paid = (ticks * HIT_WEIGHT).min(1.0).min(credit);
                (paid.max(ticks * HIT_WEIGHT * TRICKLE).min(1.0), credit - paid)
            }
        }
    }
}

/// The turnovers that each byte adds to a partition's own clock, if it can count on `capacity` bytes.
pub fn own_turnovers_per_byte(capacity: usize, budget: usize) -> f64 {
    (1.0 / capacity.max(crate::budget::MIN_BLOCK) as f64 - 1.0 / budget as f64).max(0.0)
}

/// A partition's ticks for each of the pool's, of late. It makes worth comparable between partitions.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClockRate {
    /// Two earlier readings of the partition's own clock and of the pool's, the older first.
    readings: [(f64, f64); 2],
}

impl ClockRate {
    pub fn read(&mut self, own: f64, pool: f64) -> f32 {
        if pool - self.readings[1].1 >= TICKS_PER_TURNOVER {
            self.readings = [self.readings[1], (own, pool)];
        }
        let (own_then, pool_then) = self.readings[0];
        (1.0 + (own - own_then) / (pool - pool_then).max(1.0)) as f32
    }
}
