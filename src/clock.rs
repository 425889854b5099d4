//! The source of time for everything that expires.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// Tells the time, counted from any fixed start. It must never go backwards.
///
/// A pool reads its clock only for entries that expire, and to follow a container. The default is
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

/// The default clock.
pub(crate) struct Monotonic(pub Instant);

impl Clock for Monotonic {
    fn now(&self) -> Duration {
        self.0.elapsed()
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

/// Saturates after 584 years.
pub(crate) fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}
