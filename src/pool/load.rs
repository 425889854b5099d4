//! The parts of a load, for callers that drive it themselves.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::data::Data;
use super::flight::{Flight, Outcome, Role};
use super::handle::Ref;
use super::raw::{Condition, Options, RawCache};
use super::reservation::Reservation;
use crate::Error;
use crate::arena::Held;
use crate::policy::Hint;
use crate::shelf::{BlockNotes, listener_depth};

/// What [`Entry::claim`](crate::Entry::claim) found. It lets a caller fetch several missing values
/// in one request.
///
/// Finish or drop every [`Load`] that you hold before you wait, or two callers can wait for each
/// other.
///
/// ```
/// use blockwash::Claim;
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let pages = tenant.cache("pages")?;
/// let page = loop {
///     match pages.entry(b"page 7").claim() {
///         Claim::Hit(page) => break page,
///         Claim::Load(load) => break load.finish(b"read from disk")?,
///         Claim::Wait(wait) => {
///             if let Some(page) = wait.wait() {
///                 break page;
///             }
///         }
///     }
/// };
/// assert_eq!(&page[..], b"read from disk");
/// # Ok::<(), blockwash::Error>(())
/// ```
// A caller has to act on each of these, so one more would break it whatever the attribute said.
#[derive(Debug)]
#[must_use]
pub enum Claim<'a, V: ?Sized = [u8]> {
    /// The value was cached.
    Hit(Ref<'a, V>),
    /// It was not, and this caller is the one to load it.
    Load(Load<'a, V>),
    /// Another caller is loading it.
    Wait(Wait<'a, V>),
}

impl<'a, V: Data + ?Sized> Claim<'a, V> {
    /// For a key that a lookup has just missed.
    pub(super) fn after_miss(cache: &'a RawCache, key: &[u8], options: Options) -> Self {
        let role = cache.with_scope(options.group, |scope, group| {
            let group = group.map(|it| it.into_owned(scope));
            Ok(cache.flights.join(scope, group, cache.key(scope, key)))
        });
        let load = |flight| Load { cache, flight, hint: options.hint, value: PhantomData };
        match role {
            // The load that a listener would wait for may be the very one that is calling it.
            Ok(Role::Waiter(_)) if listener_depth() > 0 => Self::Load(load(None)),
            Ok(Role::Waiter(flight)) => {
                Self::Wait(Wait { flight, place: None, value: PhantomData })
            }
            Ok(Role::Leader(flight)) => {
                let load = load(Some(Arc::clone(&flight)));
                // An earlier load or an insert may have ended between the miss and the join.
                let found = cache.find_in_order(&flight.scope, key).and_then(Ref::new);
                found.map_or(Self::Load(load), Self::Hit)
            }
            // A removed cache keeps nothing, but still fails no read.
            Err(_) => Self::Load(load(None)),
        }
    }
}

/// The duty to load one key, while other callers wait. Dropping it passes that duty to one of them.
///
/// The value is cached unless there is no room, or the key was inserted, removed or invalidated
/// meanwhile.
///
/// ```
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let pages = tenant.cache("pages")?;
/// let blockwash::Claim::Load(load) = pages.entry(b"page 7").claim() else { unreachable!() };
/// pages.remove(b"page 7");
/// assert_eq!(&load.finish(b"perhaps stale")?[..], b"perhaps stale");
/// assert!(!pages.contains(b"page 7"));
/// # Ok::<(), blockwash::Error>(())
/// ```
#[must_use]
pub struct Load<'a, V: ?Sized = [u8]> {
    pub(super) cache: &'a RawCache,
    /// `None` for a load that will not be cached or shared.
    pub(super) flight: Option<Arc<Flight>>,
    pub(super) hint: Hint,
    value: PhantomData<fn(&V)>,
}

impl<'a, V: Data + ?Sized> Load<'a, V> {
    /// Hands `value` to the cache and to the waiters.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidValue`] if `V`'s implementation of [`Data`] rejects its own bytes.
    pub fn finish(self, value: &V) -> Result<Ref<'a, V>, Error> {
        let (cache, bytes) = (self.cache, value.as_bytes());
        let cached = self.flight.as_ref().and_then(|flight| {
            let (key, policy_hash) = cache.prepare_in(&flight.scope, &flight.key);
            let condition = Condition::Undisturbed(flight);
            let room = cache.allocate(flight.target(), (key, policy_hash), bytes.len(), self.hint);
            let space = room.inspect_err(|_| cache.refuse(&flight.key, condition)).ok()?;
            cache.link::<true>(flight.target(), key, space.fill(&flight.key, bytes), condition).1
        });
        let value = cached.map_or_else(|| Ref::copy_of(bytes), Ref::new);
        Ok(self.land(value.ok_or_else(|| invalid_value::<V>(bytes.len()))?))
    }

    /// Room for a value of `len` bytes, to be filled in place. It is on the heap if the pool has
    /// none.
    ///
    /// # Errors
    ///
    /// [`Error::System`] if the heap has none either.
    pub fn reserve(self, len: usize) -> Result<Reservation<'a, V>, Error> {
        Reservation::for_load(self, len)
    }

    pub(super) fn land(self, value: Ref<'a, V>) -> Ref<'a, V> {
        if let Some(flight) = &self.flight {
            self.cache.flights.detach(flight);
            // Nobody can join any more, so if we are the only owner then nobody is waiting.
            if Arc::strong_count(flight) > 1 {
                flight.land(Some(Arc::new(value.0.share())));
            }
        }
        value
    }
}

pub(super) fn invalid_value<V: ?Sized>(len: usize) -> Error {
    Error::InvalidValue { len, value_type: std::any::type_name::<V>() }
}

impl<V: ?Sized> Drop for Load<'_, V> {
    fn drop(&mut self) {
        if let Some(flight) = &self.flight {
            self.cache.flights.detach(flight);
            if Arc::strong_count(flight) > 1 {
                flight.abandon();
            }
        }
    }
}

impl<V: ?Sized> fmt::Debug for Load<'_, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Load").finish_non_exhaustive()
    }
}

/// Another caller's load. Block on it, await it, or drop it to give up.
///
/// It yields `None` if that load was abandoned or overtaken by a write. Claim the key again then.
///
/// ```
/// use blockwash::Claim;
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let pages = tenant.cache("pages")?;
/// let Claim::Load(load) = pages.entry(b"page 7").claim() else { unreachable!() };
/// let Claim::Wait(wait) = pages.entry(b"page 7").claim() else { unreachable!() };
/// load.finish(b"rows")?;
/// assert_eq!(&wait.wait().unwrap()[..], b"rows");
/// # Ok::<(), blockwash::Error>(())
/// ```
#[must_use]
pub struct Wait<'a, V: ?Sized = [u8]> {
    pub(super) flight: Arc<Flight>,
    /// Among the flight's wakers.
    place: Option<usize>,
    value: PhantomData<fn() -> &'a V>,
}

impl<'a, V: Data + ?Sized> Wait<'a, V> {
    /// Blocks until the load ends.
    pub fn wait(self) -> Option<Ref<'a, V>> {
        self.flight.wait(None).and_then(Self::value)
    }

    /// Blocks until the load ends, for at most `limit`.
    ///
    /// # Errors
    ///
    /// Gives itself back if the time ran out.
    pub fn wait_timeout(self, limit: Duration) -> Result<Option<Ref<'a, V>>, Self> {
        self.flight.wait(Some(limit)).map(Self::value).ok_or(self)
    }

    fn value(outcome: Outcome) -> Option<Ref<'a, V>> {
        outcome?.downcast_ref::<Held<'static, BlockNotes, V>>().map(|value| Ref(value.share()))
    }
}

impl<'a, V: Data + ?Sized> Future for Wait<'a, V> {
    type Output = Option<Ref<'a, V>>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { flight, place, .. } = self.get_mut();
        flight.poll(place, Some(context.waker().clone())).map(Self::value)
    }
}

impl<V: ?Sized> Drop for Wait<'_, V> {
    fn drop(&mut self) {
        if self.place.is_some() {
            // Or a stuck load would keep the task that gave up on it alive.
            let _ = self.flight.poll(&mut self.place, None);
        }
    }
}

impl<V: ?Sized> fmt::Debug for Wait<'_, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Wait").finish_non_exhaustive()
    }
}
