//! The parts of a load, for callers that drive it themselves.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use super::data::Data;
use super::flight::Outcome;
use super::handle::Ref;
use super::leader::{Leader, Stage, Turn, Waiting};
use super::raw::{Condition, Found, Task, is_pending};
use super::reservation::Reservation;
use crate::Error;
use crate::arena::Held;
use crate::store::{BlockMeta, Recalled};

const ACCEPTED: &str = "a `Data` type rejected bytes that it had just accepted";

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
    pub(super) fn new(turn: Turn<'a, Ref<'a, V>>) -> Self {
        match turn {
            Turn::Hit(value) => Self::Hit(value),
            Turn::Lead(leader) => {
                leader.report_lapsed();
                Self::Load(Load::new(leader))
            }
            Turn::Wait(waiting) => Self::Wait(Wait { waiting, value: PhantomData }),
        }
    }
}

/// The duty to load one key, while other callers wait. Dropping it says that the load has failed, and
/// passes the duty to one of them. After three failures in a row, each of the others gets a load of its
/// own. A caller that merely gives up calls [`cancel`](Self::cancel).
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
    pub(super) leader: Leader<'a>,
    value: PhantomData<fn(&V)>,
}

impl<'a, V: Data + ?Sized> Load<'a, V> {
    pub(super) fn new(leader: Leader<'a>) -> Self {
        Self { leader, value: PhantomData }
    }

    /// Hands `value` to the cache and to the waiters.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidValue`] if `V`'s implementation of [`Data`] rejects its own bytes.
    pub fn finish(self, value: &V) -> Result<Ref<'a, V>, Error> {
        let bytes = value.as_bytes();
        let cached = store(&self.leader, bytes, None);
        self.land_bytes(cached.ok().flatten(), bytes)
    }

    /// Like [`finish`](Self::finish), by the rules of [`Entry::insert_async`](crate::Entry::insert_async).
    /// Dropping the future cancels the load.
    ///
    /// # Errors
    ///
    /// As for [`finish`](Self::finish).
    pub async fn finish_async(mut self, value: &V) -> Result<Ref<'a, V>, Error> {
        let bytes = value.as_bytes();
        let cached = self.leader.store_async(|leader, task| store(leader, bytes, task)).await;
        self.land_bytes(cached.ok().flatten(), bytes)
    }

    /// Ends the load with the key's value from the pool's disk.
    ///
    /// # Errors
    ///
    /// Gives itself back if there is none, and at once if the cache is not on disk.
    pub fn fetch(self) -> Result<Ref<'a, V>, Self> {
        match self.key_on_disk() {
            Some(key) => self.recall(&key),
            None => Err(self),
        }
    }

    /// Like [`fetch`](Self::fetch), on any async runtime. Dropping the future cancels the load.
    ///
    /// # Errors
    ///
    /// As for [`fetch`](Self::fetch).
    pub async fn fetch_async(self) -> Result<Ref<'a, V>, Self> {
        match self.key_on_disk() {
            Some(key) => self.recall_async(&key).await,
            None => Err(self),
        }
    }

    fn key_on_disk(&self) -> Option<Box<[u8]>> {
        self.leader.flight.as_ref().filter(|_| self.leader.has_disk()).map(|it| it.key.clone())
    }

    fn accept(&mut self, copy: Option<Recalled>) -> Option<Recalled> {
        let copy = copy?.aligned(V::ALIGN);
        V::from_bytes(copy.value())?;
        self.leader.adopt(&copy).map(|()| copy)
    }

    pub(super) fn recall(mut self, key: &[u8]) -> Result<Ref<'a, V>, Self> {
        let Some(copy) = self.accept(self.leader.read_copy(key)) else { return Err(self) };
        let cached = store(&self.leader, copy.value(), None);
        Ok(self.land_bytes(cached.ok().flatten(), copy.value()).expect(ACCEPTED))
    }

    pub(super) async fn recall_async(mut self, key: &[u8]) -> Result<Ref<'a, V>, Self> {
        let copy = self.leader.read_copy_async(key).await;
        let Some(copy) = self.accept(copy) else { return Err(self) };
        let cached =
            self.leader.store_async(|leader, task| store(leader, copy.value(), task)).await;
        Ok(self.land_bytes(cached.ok().flatten(), copy.value()).expect(ACCEPTED))
    }

    fn land_bytes(self, cached: Option<Found<'a>>, bytes: &[u8]) -> Result<Ref<'a, V>, Error> {
        let copy = || Ref::copy_of(bytes, self.leader.cache.count_outside(bytes.len()));
        let value = cached.map_or_else(copy, Ref::new);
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

    /// Like [`reserve`](Self::reserve), by the rules of [`Entry::insert_async`](crate::Entry::insert_async).
    ///
    /// # Errors
    ///
    /// As for [`reserve`](Self::reserve).
    pub async fn reserve_async(self, len: usize) -> Result<Reservation<'a, V>, Error> {
        Reservation::for_load_async(self, len).await
    }

    /// Passes the duty to one of the waiters, and counts as no failure.
    pub fn cancel(mut self) {
        self.leader.stage = Stage::Cancellable;
    }

    pub(super) fn land(self, value: Ref<'a, V>) -> Ref<'a, V> {
        self.leader.land(|| value.0.share());
        value
    }
}

/// Returns the new entry, linked or not, unless the value is not to be cached.
fn store<'a>(
    leader: &Leader<'a>,
    bytes: &[u8],
    mut task: Task<'_, '_>,
) -> Result<Option<Found<'a>>, Error> {
    let (cache, options, Some(flight)) = (leader.cache, leader.options(), leader.caching_flight())
    else {
        return Ok(None);
    };
    let ((key, policy_hash), condition) = (
        cache.writes().prepare_in(&flight.generation, &flight.key),
        Condition::Undisturbed(flight),
    );
    let space = cache.writes().allocate(
        flight.target(),
        (key, policy_hash),
        (bytes.len(), None),
        options,
        task.as_deref_mut(),
    );
    if space.is_err() && !is_pending(&task) {
        cache.writes().refuse(&flight.key, options, condition);
    }
    Ok(cache
        .writes()
        .link::<true>(flight.target(), key, space?.fill(&flight.key, bytes), options, condition)
        .1)
}

pub(super) fn invalid_value<V: ?Sized>(len: usize) -> Error {
    Error::InvalidValue { len, value_type: std::any::type_name::<V>() }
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
    waiting: Waiting,
    value: PhantomData<fn() -> &'a V>,
}

impl<'a, V: Data + ?Sized> Wait<'a, V> {
    /// Blocks until the load ends.
    pub fn wait(self) -> Option<Ref<'a, V>> {
        self.waiting.wait(None).and_then(Self::value)
    }

    /// Blocks until the load ends, for at most `limit`.
    ///
    /// # Errors
    ///
    /// Gives itself back if the time ran out.
    pub fn wait_timeout(self, limit: Duration) -> Result<Option<Ref<'a, V>>, Self> {
        self.waiting.wait(Some(limit)).map(Self::value).ok_or(self)
    }

    pub(super) fn value(outcome: Outcome) -> Option<Ref<'a, V>> {
        outcome?.downcast_ref::<Held<'static, BlockMeta, V>>().map(|value| Ref(value.share()))
    }
}

impl<'a, V: Data + ?Sized> Future for Wait<'a, V> {
    type Output = Option<Ref<'a, V>>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.get_mut().waiting).poll(context).map(Self::value)
    }
}

impl<V: ?Sized> fmt::Debug for Wait<'_, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Wait").finish_non_exhaustive()
    }
}
