//! The source of time for everything that expires.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crate::os::{COARSE_TIME_LAG, coarse_time};
use crate::sync;

/// Tells the time, counted from any fixed start.
///
/// It should not go backwards. If it does, as a wall clock can, the pool counts on from the last time
/// that it saw: no expired entry comes back, and later entries get their whole lives.
///
/// A pool reads its clock only for entries that expire, to follow a container, and for its disk. The default is
/// [`Instant`]; a coarser clock makes the hits of such entries cheaper.
///
/// ```
/// use std::time::{Duration, Instant};
///
/// struct WholeSeconds(Instant);
///
/// impl blockwash::Clock for WholeSeconds {
///     fn now(&self) -> Duration {
///         Duration::from_secs(self.0.elapsed().as_secs())
///     }
/// }
///
/// let pool = blockwash::Pool::builder(64 << 20).clock(WholeSeconds(Instant::now())).build()?;
/// assert_eq!(pool.now().subsec_nanos(), 0);
/// # Ok::<(), blockwash::Error>(())
/// ```
pub trait Clock: Send + Sync + 'static {
    /// The time since this clock's start.
    fn now(&self) -> Duration;
}

impl<C: Clock + ?Sized> Clock for Arc<C> {
    fn now(&self) -> Duration {
        C::now(self)
    }
}

/// A user's clock is remembered after each step of so many nanoseconds, so that hits seldom write.
const REMEMBERED_STEP: u64 = 10_000_000;

/// The time that a pool's entries expire by, in nanoseconds.
pub enum PoolTime {
    System {
        start: Instant,
        /// The system's coarse time just before that.
        coarse_start: Option<u64>,
    },
    User {
        clock: Box<dyn Clock>,
        /// A recent result, and what makes up for the clock's steps back.
        latest: Box<sync::AtomicU64>,
        offset: sync::AtomicU64,
    },
}

impl PoolTime {
    pub fn new(clock: Option<Box<dyn Clock>>) -> Self {
        match clock {
            Some(clock) => Self::User { clock, latest: Box::default(), offset: Default::default() },
            None => Self::System { coarse_start: coarse_time(), start: Instant::now() },
        }
    }

    /// Whether reading it runs user code, and it can jump ahead of any sleep.
    pub fn is_users(&self) -> bool {
        matches!(self, Self::User { .. })
    }

    /// What the clock itself says.
    pub fn reading(&self) -> Duration {
        match self {
            Self::System { start, .. } => start.elapsed(),
            Self::User { clock, .. } => clock.now(),
        }
    }

    pub fn now(&self) -> u64 {
        let Self::User { clock, latest, offset } = self else { return nanos(self.reading()) };
        // Acquire pairs with the update below. Our reading is then later than the one remembered, and
        // has its offset, so only a real step back can make it smaller.
        let before = latest.load(Ordering::Acquire);
        let (ahead, reading) = (offset.load(Ordering::Relaxed), nanos(clock.now()));
        let now = reading.saturating_add(ahead);
        if now < before {
            offset.fetch_max(before - reading, Ordering::Relaxed);
        } else if now - before >= REMEMBERED_STEP && now < u64::MAX {
            // Release pairs with the load above.
            latest.fetch_max(now, Ordering::Release);
        }
        now.max(before)
    }

    /// Tells which deadlines are at least `margin` away.
    pub fn horizon(&self, margin: u64) -> Horizon {
        let start = if let Self::System { coarse_start, .. } = self { *coarse_start } else { None };
        let lead = i128::from(margin) + i128::from(COARSE_TIME_LAG);
        Horizon(
            start
                .and_then(|start| i64::try_from(lead - i128::from(start)).ok())
                .unwrap_or(i64::MAX),
        )
    }

    /// A time that [`Self::now`] has not reached, if one can be had more cheaply than that.
    #[inline]
    pub fn upper_bound(&self) -> Option<u64> {
        let Self::System { coarse_start, .. } = self else { return None };
        Some(coarse_time()? - (*coarse_start)? + COARSE_TIME_LAG)
    }
}

/// What to add to the system's coarse time for a time that is far ahead of the pool's. `i64::MAX` if there
/// is no such figure.
#[derive(Clone, Copy)]
pub struct Horizon(i64);

impl Horizon {
    #[inline(always)]
    pub fn is_before(self, deadline: u64) -> bool {
        self.0 != i64::MAX
            && coarse_time().is_some_and(|now| now.wrapping_add_signed(self.0) < deadline)
    }
}

/// A clock for tests, which starts at zero and moves only when told to. Clones show the same time.
///
/// ```
/// use std::time::Duration;
/// use blockwash::{ManualClock, Pool};
///
/// let clock = ManualClock::new();
/// let pool = Pool::builder(64 << 20).clock(clock.clone()).build()?;
/// clock.advance(Duration::from_secs(3));
/// assert_eq!(pool.now(), Duration::from_secs(3));
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct ManualClock(Arc<AtomicU64>);

impl ManualClock {
    /// A clock that shows zero.
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves the clock forward.
    pub fn advance(&self, by: Duration) {
        self.0.update(Ordering::Relaxed, Ordering::Relaxed, |now| now.saturating_add(nanos(by)));
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.0.load(Ordering::Relaxed))
    }
}

/// A sum of times for the statistics. It is in seconds, since the ages of a large pool's entries would
/// overflow a count of nanoseconds within a minute.
#[derive(Default)]
pub struct TimeSum(AtomicU64);

impl TimeSum {
    pub fn add(&self, time: Duration, times: u64) {
        let more = time.as_secs_f64() * times as f64;
        let add = |bits| (f64::from_bits(bits) + more).to_bits();
        self.0.update(Ordering::Relaxed, Ordering::Relaxed, add);
    }

    pub fn get(&self) -> Duration {
        Duration::from_secs_f64(f64::from_bits(self.0.load(Ordering::Relaxed)))
    }
}

/// Saturates after 584 years.
pub(crate) fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}
