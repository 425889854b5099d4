//! Timing the locks that all tenants share. It is compiled only with `--cfg blockwash_profile`, which
//! the `tenancy` benchmark is run with.

#[cfg(not(blockwash_profile))]
pub use std::convert::identity as timed;

#[cfg(blockwash_profile)]
pub use self::timing::{Timed, time_under_locks, timed};

/// The guard of such a lock.
#[cfg(not(blockwash_profile))]
pub type Timed<G> = G;

#[cfg(blockwash_profile)]
mod timing {
    use std::cell::Cell;
    use std::ops::{Deref, DerefMut};
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    use std::time::{Duration, Instant};

    /// One guard in so many is timed. It is prime, so that no pattern of locks is missed.
    const PERIOD: u32 = 17;

    static NANOS: AtomicU64 = AtomicU64::new(0);

    pub struct Timed<G>(G, Option<Instant>);

    pub fn timed<G>(guard: G) -> Timed<G> {
        thread_local!(static COUNT: Cell<u32> = const { Cell::new(0) });
        Timed(guard, (COUNT.replace((COUNT.get() + 1) % PERIOD) == 0).then(Instant::now))
    }

    /// An estimate of how long all threads together have held any of them.
    pub fn time_under_locks() -> Duration {
        Duration::from_nanos(NANOS.load(Relaxed)) * PERIOD
    }

    impl<G> Drop for Timed<G> {
        fn drop(&mut self) {
            self.1.inspect(|it| _ = NANOS.fetch_add(it.elapsed().as_nanos() as u64, Relaxed));
        }
    }

    impl<G: Deref> Deref for Timed<G> {
        type Target = G::Target;

        fn deref(&self) -> &G::Target {
            &self.0
        }
    }

    impl<G: DerefMut> DerefMut for Timed<G> {
        fn deref_mut(&mut self) -> &mut G::Target {
            &mut self.0
        }
    }
}
