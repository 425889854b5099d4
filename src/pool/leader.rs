//! Who loads a missing key and who waits, for both kinds of cache.

use std::any::Any;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::flight::{Flight, FullKey, Outcome, Promotion, Role};
use super::raw::{Options, RawCache, Task, listening, retry_as_task};
use crate::notify::is_in_callback;
use crate::policy::Hint;
use crate::store::Recalled;
use crate::{Error, LoadError};

/// The outcome of a load that found nothing.
struct Nothing;

/// What a caller does next, after a miss.
pub enum Turn<'a, T> {
    Hit(T),
    Lead(Leader<'a>),
    Wait(Waiting),
}

impl<'a, T> Turn<'a, T> {
    /// `look_again` is ordered with every write to the key. An object's key comes with a test for it,
    /// since another may have the same hash.
    pub fn after_miss(
        (cache, key, options): (&'a RawCache, &[u8], Options),
        failures: u32,
        (mut full_key, is_same): (Option<FullKey>, impl FnOnce(&Flight) -> bool),
        look_again: impl FnOnce(&Flight) -> Option<T>,
    ) -> Self {
        let role = cache.writes().with_group(options.group, |generation, group| {
            let group = group.map(|it| it.into_owned(generation));
            Ok(cache.flights.join(
                (generation, group),
                cache.writes().key(generation, key),
                &mut full_key,
                failures,
            ))
        });
        let Options { hint, time_to_live, is_task, .. } = options;
        let leader = |flight| Leader {
            cache,
            flight,
            hint,
            time_to_live,
            is_task,
            stage: Stage::Running,
            is_promoted: false,
            began: Instant::now(),
        };
        match role {
            Ok(Role::Waiter(flight)) => {
                let waiting = Waiting { flight, place: None };
                // The load that a listener would wait for may be the very one that is calling it.
                if is_in_callback() || !is_same(&waiting.flight) {
                    return Self::Lead(leader(None));
                }
                cache.events.waits.fetch_add(1, Relaxed);
                Self::Wait(waiting)
            }
            Ok(Role::Leader(flight)) => {
                let mut leader = leader(Some(flight));
                // An earlier load or an insert may have ended between the miss and the join.
                match leader.flight.as_deref().and_then(look_again) {
                    Some(value) => {
                        leader.end(|| None);
                        Self::Hit(value)
                    }
                    None => Self::Lead(leader),
                }
            }
            // A removed cache keeps nothing, but still fails no read.
            Ok(Role::Loner) | Err(_) => Self::Lead(leader(None)),
        }
    }
}

/// How far a load is, which says what dropping its leader means.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// The loader has failed.
    Running,
    /// The caller has given up, unless the loader has panicked.
    Cancellable,
    /// Nothing.
    Over,
}

/// The caller that has to load a key.
pub struct Leader<'a> {
    pub cache: &'a RawCache,
    /// `None` for a load that will not be cached or shared.
    pub flight: Option<Arc<Flight>>,
    pub hint: Hint,
    pub time_to_live: Option<u64>,
    pub is_task: bool,
    pub stage: Stage,
    /// Whether its value is from the disk, and so is no load.
    pub is_promoted: bool,
    began: Instant,
}

impl<'a> Leader<'a> {
    pub fn alone(cache: &'a RawCache) -> Self {
        Self {
            cache,
            flight: None,
            hint: Hint::Normal,
            time_to_live: None,
            is_task: false,
            stage: Stage::Running,
            is_promoted: false,
            began: Instant::now(),
        }
    }

    /// The flight has the group.
    pub fn options(&self) -> Options {
        Options {
            group: None,
            hint: self.hint,
            time_to_live: self.time_to_live,
            is_task: self.is_task,
        }
    }

    /// The flight, if the value is to be cached.
    pub fn caching_flight(&self) -> Option<&Arc<Flight>> {
        self.flight.as_ref().filter(|_| !self.cache.writes().keeps_nothing(self.options()))
    }

    /// Has the listener told of the key's last entry, if that has lapsed.
    pub fn report_lapsed(&self) -> bool {
        let report = |it: &Arc<Flight>| {
            listening::report_lapsed(self.cache, &it.generation, &it.key, self.is_task)
        };
        self.flight.as_ref().is_some_and(report)
    }

    /// Returns once the listener has heard of the key's last entry, so that it undoes nothing that the
    /// loader does.
    pub fn prepare(self) -> Self {
        self.report_lapsed();
        self.flight
            .iter()
            .filter(|_| !self.is_task)
            .for_each(|it| listening::await_eviction(self.cache, &it.generation, &it.key));
        self
    }

    pub async fn prepare_async(mut self) -> Self {
        (self.is_task, self.stage) = (true, Stage::Cancellable);
        if let Some(flight) = &self.flight {
            listening::await_eviction_async(self.cache, &flight.key, self.report_lapsed()).await;
        }
        self.stage = Stage::Running;
        self
    }

    /// For a promotion that does not wait for the key's load.
    pub fn beside(cache: &'a RawCache, key: &[u8], Options { hint, is_task, .. }: Options) -> Self {
        let flight = |generation: &_| {
            Ok(Flight::unlisted((generation, None), cache.writes().key(generation, key)))
        };
        let mut leader = Self::alone(cache);
        (leader.flight, leader.stage) =
            (cache.writes().with_generation(flight).ok().map(Arc::new), Stage::Cancellable);
        (leader.hint, leader.is_task) = (hint, is_task);
        leader
    }

    #[inline]
    pub fn has_disk(&self) -> bool {
        self.cache.cache_meta.lower().is_some()
    }

    pub fn read_copy(&self, key: &[u8]) -> Option<Recalled> {
        self.cache.cache_meta.lower()?.read(key, self.hint)
    }

    /// Dropping the result cancels the load.
    pub async fn read_copy_async(&mut self, key: &[u8]) -> Option<Recalled> {
        let lower = self.cache.cache_meta.lower()?;
        let stage = std::mem::replace(&mut self.stage, Stage::Cancellable);
        let copy = lower.read_async(key, self.hint).await;
        self.stage = stage;
        copy
    }

    /// Has the value that it finishes with get the copy's group and deadline. `None` if the copy may not be
    /// served.
    pub fn adopt(&mut self, copy: &Recalled) -> Option<()> {
        let (meta, expiry) = (&self.cache.cache_meta, copy.expiry);
        let life = match expiry {
            Some(it) => it
                .deadline
                .checked_sub(self.cache.washer.time.now())
                .filter(|&it| it > 0)?
                .min(u64::MAX - 1),
            None => u64::MAX,
        };
        if let Some(flight) = &self.flight {
            let has_group = copy.group.is_some() || meta.listener.is_some();
            let group =
                has_group.then(|| flight.generation.groups().group(copy.group)).transpose().ok()?;
            let group = group.map(|it| it.into_owned(&flight.generation));
            flight.promotion.set(Box::new(Promotion { copy: copy.receipt, group, expiry })).ok()?;
        }
        meta.lower()?.confirm(copy).then_some(())?;
        self.flight.iter().for_each(|flight| flight.is_promoted.store(true, Relaxed));
        (self.is_promoted, self.time_to_live) = (true, Some(life));
        Some(())
    }

    /// Makes the attempts of an async write of the value. Dropping the result cancels the load.
    pub async fn store_async<T>(
        &mut self,
        mut attempt: impl FnMut(&Self, Task<'_, '_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        (self.is_task, self.stage) = (true, Stage::Cancellable);
        let stored = retry_as_task(self.cache, |task| attempt(self, task)).await;
        self.stage = Stage::Running;
        stored
    }

    /// Polls `loader`. Dropping the result cancels the load.
    pub async fn run_async<T>(&mut self, loader: impl Future<Output = T>) -> T {
        self.stage = Stage::Cancellable;
        let loaded = run_async(self.flight.as_deref(), loader).await;
        self.stage = Stage::Running;
        loaded
    }

    /// Ends the load. Any waiters get what `share` returns.
    pub fn land<T: Any + Send + Sync>(mut self, share: impl FnOnce() -> T) {
        if !self.is_promoted {
            self.count_load();
        }
        // A copy may have expired before a waiter came, so they look it up for themselves.
        let is_shared =
            self.flight.as_ref().and_then(|it| it.promotion()).is_none_or(|it| it.expiry.is_none());
        self.end(|| is_shared.then(|| Arc::new(share()) as _));
    }

    pub fn land_nothing<T>(self) -> Option<T> {
        self.land(|| Nothing);
        None
    }

    fn count_load(&self) {
        self.cache.events.loads.fetch_add(1, Relaxed);
        self.cache.events.load_time.add(self.began.elapsed(), 1);
    }

    fn end(&mut self, outcome: impl FnOnce() -> Outcome) {
        self.stage = Stage::Over;
        if let Some(flight) = &self.flight {
            self.cache.flights.succeed(flight, outcome);
        }
    }
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        if self.stage == Stage::Over {
            return;
        }
        let has_failed = self.stage == Stage::Running || std::thread::panicking();
        if has_failed {
            self.count_load();
            self.cache.events.failed_loads.fetch_add(1, Relaxed);
        }
        self.flight.iter().for_each(|flight| self.cache.flights.give_up(flight, has_failed));
    }
}

/// Runs user code, so that a request for the same key from inside it can be recognised.
pub fn run<T>(flight: Option<&Flight>, loader: impl FnOnce() -> T) -> T {
    match flight {
        Some(flight) => flight.run(loader),
        None => loader(),
    }
}

pub async fn run_async<T>(flight: Option<&Flight>, loader: impl Future<Output = T>) -> T {
    let mut loader = pin!(loader);
    poll_fn(|context| run(flight, || loader.as_mut().poll(context))).await
}

/// A caller's place among those who wait for a flight.
pub struct Waiting {
    flight: Arc<Flight>,
    /// Among the flight's wakers.
    place: Option<usize>,
}

impl Waiting {
    /// `None` if the time ran out.
    pub fn wait(&self, limit: Option<Duration>) -> Option<Outcome> {
        self.flight.wait(limit)
    }
}

impl Future for Waiting {
    type Output = Outcome;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome> {
        let Self { flight, place } = self.get_mut();
        flight.poll(place, Some(context.waker().clone()))
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.flight.waiters.fetch_sub(1, Relaxed);
        if self.place.is_some() {
            // Or a stuck load would keep the task that gave up on it alive.
            let _ = self.flight.poll(&mut self.place, None);
        }
    }
}

/// How a caller's waiting ended.
pub enum Arrival<'a, T> {
    Value(T),
    Leader(Leader<'a>),
}

impl<'a, T> Arrival<'a, T> {
    pub fn of<V>(recalled: Result<V, Leader<'a>>, wrap: impl Fn(Option<V>) -> Option<T>) -> Self {
        recalled.map_or_else(Self::Leader, |it| {
            Self::Value(wrap(Some(it)).expect("only nothing is declined"))
        })
    }
}

/// One key of either kind of cache.
// With an associated type in place of `V`, the compiler cannot show the loaders' futures to be `Send`.
pub trait Loadable<'a, V> {
    fn lookup(&self) -> Option<V>;

    /// The caller has waited for so many loads that failed.
    fn after_miss(&self, failures: u32) -> Turn<'a, V>;

    /// The value in what a leader has landed.
    fn shared(&self, outcome: Outcome) -> Option<V>;

    /// Waits until there is a value, or this caller has to load. `wrap` is given `None` if another
    /// has found nothing, and may decline that.
    #[inline(always)]
    fn arrive<T, E>(
        &self,
        patience: Option<Duration>,
        wrap: impl Fn(Option<V>) -> Option<T>,
    ) -> Result<Arrival<'a, T>, LoadError<E>> {
        if let Some(value) = self.lookup().and_then(|value| wrap(Some(value))) {
            return Ok(Arrival::Value(value));
        }
        let deadline = patience.and_then(|limit| Instant::now().checked_add(limit));
        let mut failures = 0;
        loop {
            let found = match self.after_miss(failures).unless_recursive()? {
                Turn::Hit(value) => Some(Some(value)),
                Turn::Lead(leader) => return Ok(Arrival::Leader(leader.prepare())),
                Turn::Wait(waiting) => {
                    let left = deadline.map(|it| it.saturating_duration_since(Instant::now()));
                    let outcome = waiting.wait(left).ok_or(LoadError::TimedOut)?;
                    failures = waiting.flight.failures.load(Relaxed);
                    self.found_in(outcome)
                }
            };
            if let Some(value) = found.and_then(&wrap) {
                return Ok(Arrival::Value(value));
            }
        }
    }

    /// `None` if the caller has to start over.
    fn found_in(&self, outcome: Outcome) -> Option<Option<V>> {
        let is_nothing = outcome.as_ref().is_some_and(|it| it.is::<Nothing>());
        if is_nothing { Some(None) } else { self.shared(outcome).map(Some) }
    }
}

/// Like [`Loadable::arrive`], on any async runtime.
pub async fn arrive_async<'a, V, L: Loadable<'a, V>, T, E>(
    key: &L,
    wrap: fn(Option<V>) -> Option<T>,
) -> Result<Arrival<'a, T>, LoadError<E>> {
    if let Some(value) = key.lookup().and_then(|value| wrap(Some(value))) {
        return Ok(Arrival::Value(value));
    }
    let mut failures = 0;
    loop {
        let turn = key.after_miss(failures).unless_recursive()?;
        let found = match turn {
            Turn::Hit(value) => Some(Some(value)),
            Turn::Lead(leader) => return Ok(Arrival::Leader(leader.prepare_async().await)),
            Turn::Wait(mut waiting) => {
                let outcome = (&mut waiting).await;
                failures = waiting.flight.failures.load(Relaxed);
                key.found_in(outcome)
            }
        };
        if let Some(value) = found.and_then(wrap) {
            return Ok(Arrival::Value(value));
        }
    }
}

impl<T> Turn<'_, T> {
    fn unless_recursive<E>(self) -> Result<Self, LoadError<E>> {
        match &self {
            Self::Wait(waiting) if waiting.flight.is_running_on_this_thread() => {
                Err(LoadError::Recursive)
            }
            _ => Ok(self),
        }
    }
}
