//! Requests to the driver: counted, and given a time limit if the cache can do without them.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use super::backoff::Backoff;
use super::driver::Driver;
use super::error::Error;
use super::lifetime::nanos;
use super::outage::Outage;
use crate::Pool;

pub type Outcome<T, D> = Result<T, Error<<D as Driver>::Error>>;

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

/// The driver, and how its requests have gone.
pub struct Client<D> {
    /// For its clock.
    pool: Pool,
    driver: D,
    /// These two are apart from the fields that every lookup reads.
    outage: Box<Outage>,
    calls: Box<AtomicU64>,
}

impl<D: Driver> Client<D> {
    pub fn new(pool: Pool, driver: D) -> Self {
        Self { pool, driver, outage: Box::default(), calls: Box::default() }
    }

    pub fn driver(&self) -> &D {
        &self.driver
    }

    pub fn calls(&self) -> u64 {
        self.calls.load(Relaxed)
    }

    /// One request to the driver. An optional one that is not made, or not answered in time, is
    /// [`Error::Unavailable`].
    pub async fn ask<'a, T, Reply: Future<Output = Result<T, D::Error>>>(
        &'a self,
        need: Need,
        request: impl FnOnce(&'a D) -> Reply,
    ) -> Outcome<T, D> {
        let (outage, began) = (&self.outage, self.now());
        let limit = match need {
            Need::Essential => None,
            Need::Optional => Some(outage.admit(began).ok_or(Error::Unavailable)?),
        };
        self.calls.fetch_add(1, Relaxed);
        let reply = match limit {
            Some(limit) => self.within(Duration::from_nanos(limit), request(&self.driver)).await,
            None => Some(request(&self.driver).await),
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
    pub async fn within<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        let (mut work, began) = (pin!(work), self.now());
        let (mut slept, mut has_been_pending) = (Duration::ZERO, false);
        while slept < limit {
            let span = slept.max(Duration::from_millis(1)).min(limit - slept);
            let mut nap = pin!(async { self.driver.sleep(span).await });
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

    pub async fn pause(&self, backoff: &mut Backoff) -> Outcome<(), D> {
        let wait = backoff.next_wait().ok_or(Error::Unavailable)?;
        self.driver.sleep(wait).await;
        Ok(())
    }

    fn now(&self) -> u64 {
        nanos(self.pool.now())
    }
}
