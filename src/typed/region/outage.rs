//! Requests to the driver that the cache can do without, and whether the driver is answering.
//!
//! A caller that has an old route gains nothing by waiting long for a better one. Its request has
//! a time limit, and while the driver is away only one such request is made at a time.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use super::cache::RegionCache;
use super::driver::Driver;
use super::error::Error;
use super::lifetime::nanos;
use super::load::Outcome;

const SECOND: u64 = 1_000_000_000;
/// The limit is twice what the last request took, within these, so a slow driver is still heard.
const LIMITS: [u64; 2] = [SECOND, 16 * SECOND];
/// After a failure the driver is left alone for as long as that took, up to this.
const LONGEST_REST: u64 = 2 * SECOND;
const ANSWERING: u64 = u64::MAX;

/// Whether a caller can go on without the driver's reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Essential,
    Optional,
}

impl Need {
    pub fn given(has_fallback: bool) -> Self {
        if has_fallback { Self::Optional } else { Self::Essential }
    }
}

/// Advice only. Threads race on it, and at worst ask once too often.
pub struct Outage {
    /// When the next optional request may be made, or `ANSWERING`.
    rest_until: AtomicU64,
    limit: AtomicU64,
}

impl Default for Outage {
    fn default() -> Self {
        Self { rest_until: AtomicU64::new(ANSWERING), limit: AtomicU64::new(LIMITS[0]) }
    }
}

impl Outage {
    /// The time limit of an optional request, if one may be made.
    fn admit(&self, now: u64) -> Option<u64> {
        let limit = self.limit.load(Relaxed);
        let probe = |until| (until <= now).then(|| now.saturating_add(limit));
        match self.rest_until.try_update(Relaxed, Relaxed, probe) {
            Ok(_) | Err(ANSWERING) => Some(limit),
            Err(_) => None,
        }
    }

    fn record(&self, is_answered: bool, took: u64, now: u64) {
        self.limit.store(took.saturating_mul(2).clamp(LIMITS[0], LIMITS[1]), Relaxed);
        let rest = now.saturating_add(took.min(LONGEST_REST));
        self.rest_until.store(if is_answered { ANSWERING } else { rest }, Relaxed);
    }
}

impl<D: Driver> RegionCache<D> {
    /// One request to the driver. An optional one that is not made, or not answered in time, is
    /// [`Error::Unavailable`].
    pub(super) async fn ask<'a, T, Reply: Future<Output = Result<T, D::Error>>>(
        &'a self,
        need: Need,
        request: impl FnOnce(&'a D) -> Reply,
    ) -> Outcome<T, D> {
        let (outage, began) = (&self.0.outage, self.now());
        let limit = match need {
            Need::Essential => None,
            Need::Optional => Some(outage.admit(began).ok_or(Error::Unavailable)?),
        };
        self.0.counts.driver_calls.fetch_add(1, Relaxed);
        let reply = match limit {
            Some(limit) => self.within(Duration::from_nanos(limit), request(self.driver())).await,
            None => Some(request(self.driver()).await),
        };
        let now = self.now();
        let took = now.saturating_sub(began).max(limit.filter(|_| reply.is_none()).unwrap_or(0));
        outage.record(matches!(reply, Some(Ok(_))), took, now);
        reply.ok_or(Error::Unavailable)?.map_err(Error::Driver)
    }

    /// The output of `work`, unless the driver's timer runs for `limit` first.
    ///
    /// That timer may block the thread. So it runs in naps that double, with a look at `work`
    /// between them, which at worst doubles the time that `work` takes.
    pub(super) async fn within<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let (mut work, began) = (pin!(work), self.now());
        let (mut slept, mut has_been_pending) = (Duration::ZERO, false);
        while slept < limit {
            let span = slept.max(Duration::from_millis(1)).min(limit - slept);
            let mut nap = pin!(async { self.driver().sleep(span).await });
            let mut is_over = false;
            let output = poll_fn(|context| match work.as_mut().poll(context) {
                Poll::Ready(output) => Poll::Ready(Some(output)),
                Poll::Pending if is_over => Poll::Ready(None),
                Poll::Pending => {
                    is_over = nap.as_mut().poll(context).is_ready();
                    has_been_pending |= !is_over;
                    if is_over {
                        // The reply may need this thread's other tasks to run.
                        context.waker().wake_by_ref();
                    }
                    Poll::Pending
                }
            });
            if let Some(output) = output.await {
                return Some(output);
            }
            slept += span;
        }
        // A `sleep` that takes no time is no timer.
        let has_passed = has_been_pending || self.now().saturating_sub(began) >= nanos(limit) / 2;
        if has_passed { None } else { Some(work.await) }
    }
}
