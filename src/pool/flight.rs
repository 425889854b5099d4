//! The loads that are under way, one for each key.
//!
//! A flight that is attached to the table may still cache its value. A write to its key detaches
//! it, under the key's bucket lock. Its leader takes that lock once after attaching and again to
//! publish, so every write falls clearly before the load, during it, or after it.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, PoisonError};
use std::task::{Poll, Waker};
use std::time::Duration;

use ahash::RandomState;

use super::failures::FailureCounts;
use super::raw::{RawKey, Target};
use crate::arena::Expiry;
use crate::store::{Generation, Group, Receipt, Write};
use crate::sync::{AtomicUsize, Condvar, DashMap, Mutex, lock};

const COUNTS: usize = 256;

/// Of the flights whose hashes end alike, so that a write can usually skip the table. The bucket
/// lock orders it for the one key that matters.
#[derive(Default)]
#[repr(align(64))]
struct Count(AtomicUsize);

pub struct Flights {
    counts: [Count; COUNTS],
    by_hash: DashMap<u64, Vec<Arc<Flight>>, RandomState>,
    failure_counts: FailureCounts,
}

pub enum Role {
    Leader(Arc<Flight>),
    Waiter(Arc<Flight>),
    /// The caller has waited for enough loads that failed, and loads beside the leader.
    Loner,
}

impl Flights {
    pub fn new() -> Self {
        Self {
            counts: std::array::from_fn(|_| Count::default()),
            by_hash: DashMap::default(),
            failure_counts: FailureCounts::default(),
        }
    }

    #[inline(always)]
    fn count(&self, hash: u64) -> &AtomicUsize {
        &self.counts[hash as usize % COUNTS].0
    }

    /// Joins the key's flight, or starts one that will cache into `generation` and `group`, and that takes
    /// `full_key`. The caller knows of so many `failures`.
    pub fn join(
        &self,
        (generation, group): (&Arc<Generation>, Option<Group>),
        key: RawKey<'_, '_>,
        full_key: &mut Option<FullKey>,
        failures: u32,
    ) -> Role {
        let failures = self.failure_counts.resume(key.hash()).max(failures);
        let mut flights = self.by_hash.entry(key.hash()).or_default();
        let known = flights.iter().position(|flight| flight.is_for(key));
        if let Some(at) = known {
            // A load that began before its group was dropped may be fetching an old value.
            if !flights[at].is_dropped() {
                if failures >= FailureCounts::MOST {
                    return Role::Loner;
                }
                flights[at].failures.fetch_max(failures, Relaxed);
                flights[at].waiters.fetch_add(1, Relaxed);
                return Role::Waiter(Arc::clone(&flights[at]));
            }
        }
        let flight = Arc::new(Flight {
            full_key: full_key.take(),
            failures: failures.into(),
            is_unlisted: false,
            ..Flight::unlisted((generation, group), key)
        });
        flights.push(Arc::clone(&flight));
        let outdated = known.map(|at| flights.swap_remove(at));
        self.count(key.hash()).fetch_add(usize::from(outdated.is_none()), Relaxed);
        drop(flights);
        Role::Leader(flight)
    }

    /// Ends a flight whose leader has nothing to give, because it has failed or was cancelled.
    pub fn give_up(&self, flight: &Arc<Flight>, has_failed: bool) {
        if self.detach(flight) {
            let failed = u32::from(has_failed);
            let failures = flight.failures.fetch_add(failed, Relaxed) + failed;
            self.failure_counts.add(flight.hash, failures, flight.waiters.load(Relaxed));
        }
        Self::end(flight, || None);
    }

    pub fn succeed(&self, flight: &Arc<Flight>, outcome: impl FnOnce() -> Outcome) {
        self.detach(flight);
        self.failure_counts.clear(flight.hash);
        Self::end(flight, outcome);
    }

    fn end(flight: &Arc<Flight>, outcome: impl FnOnce() -> Outcome) {
        // Nobody can join any more, so if we are the only owner then nobody is waiting.
        if Arc::strong_count(flight) > 1 {
            flight.land(outcome());
        }
    }

    /// Returns whether `flight` was still attached.
    pub fn detach(&self, flight: &Arc<Flight>) -> bool {
        self.take(flight.hash, |other| Arc::ptr_eq(other, flight)).is_some()
    }

    /// Detaches the key's flight, for the caller to abandon once it holds no lock. A move between tiers
    /// changes no value, and so leaves it attached.
    #[inline(always)]
    pub fn detach_key(&self, key: RawKey<'_, '_>, write: Write) -> Option<Arc<Flight>> {
        let is_idle = self.count(key.hash()).load(Relaxed) == 0 || write.is_move();
        if is_idle { None } else { self.take(key.hash(), |flight| flight.is_for(key)) }
    }

    #[inline(never)]
    fn take(&self, hash: u64, wanted: impl Fn(&Arc<Flight>) -> bool) -> Option<Arc<Flight>> {
        let mut taken = None;
        self.by_hash.remove_if_mut(&hash, |_, flights| {
            taken = flights.iter().position(wanted).map(|at| flights.swap_remove(at));
            flights.is_empty()
        });
        taken.inspect(|_| _ = self.count(hash).fetch_sub(1, Relaxed))
    }
}

/// The key of an object, of which a flight's own key is only a hash.
pub type FullKey = Box<dyn Any + Send + Sync>;

/// A loaded value, whose type its cache knows. `None` tells waiters to start over.
pub type Outcome = Option<Arc<dyn Any + Send + Sync>>;

#[derive(Default)]
struct State {
    outcome: Option<Outcome>,
    /// Each waiting future owns one place.
    wakers: Vec<Option<Waker>>,
    /// Places that were given up, or a stuck load would grow with every caller that tried it.
    vacant: Vec<usize>,
}

/// What a value from disk has in place of its load's options.
pub struct Promotion {
    pub copy: Receipt,
    pub group: Option<Group>,
    pub expiry: Option<Expiry>,
}

pub struct Flight {
    hash: u64,
    pub key: Box<[u8]>,
    pub generation: Arc<Generation>,
    group: Option<Group>,
    /// For a copy that has been found on disk, and whether that has proved to be good.
    pub promotion: OnceLock<Box<Promotion>>,
    pub is_promoted: std::sync::atomic::AtomicBool,
    /// Whether it was never in the table. It can then cache nothing but a copy from disk.
    pub is_unlisted: bool,
    /// Whether its leader has rejected the key's value, so that its own is a change.
    pub is_reload: std::sync::atomic::AtomicBool,
    pub full_key: Option<FullKey>,
    /// The most loads that one of its callers has seen fail, and how many are waiting. Both are advice.
    pub failures: std::sync::atomic::AtomicU32,
    pub waiters: std::sync::atomic::AtomicUsize,
    /// Which thread is inside the loader just now, or zero.
    loading_thread: AtomicUsize,
    state: Mutex<State>,
    landed: Condvar,
}

/// Differs between any two living threads, and is never zero.
fn this_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}

impl Flight {
    pub fn unlisted(
        (generation, group): (&Arc<Generation>, Option<Group>),
        key: RawKey<'_, '_>,
    ) -> Self {
        Self {
            hash: key.hash(),
            key: key.bytes().into(),
            generation: Arc::clone(generation),
            group,
            promotion: OnceLock::new(),
            is_promoted: false.into(),
            is_unlisted: true,
            is_reload: false.into(),
            full_key: None,
            failures: 0.into(),
            waiters: 0.into(),
            loading_thread: AtomicUsize::new(0),
            state: Mutex::default(),
            landed: Condvar::new(),
        }
    }

    pub fn target(&self) -> Target<'_> {
        let group = self.promotion().map_or(&self.group, |it| &it.group);
        Target { generation: &self.generation, group: group.as_ref().map(|it| &it.hold) }
    }

    /// Only its leader may ask.
    #[inline]
    pub fn promotion(&self) -> Option<&Promotion> {
        self.promotion.get().map(Box::as_ref).filter(|_| self.is_promoted.load(Relaxed))
    }

    fn is_dropped(&self) -> bool {
        let has_dropped = |group: &Option<Group>| {
            self.generation.has_dropped(group.as_ref().map(|it| it.hold.uid))
        };
        has_dropped(&self.group) || self.promotion.get().is_some_and(|it| has_dropped(&it.group))
    }

    fn is_for(&self, key: RawKey<'_, '_>) -> bool {
        self.hash == key.hash()
            && self.generation.id() == key.generation()
            && *self.key == *key.bytes()
    }

    /// Runs the loader, or one poll of it.
    pub fn run<T>(&self, loader: impl FnOnce() -> T) -> T {
        struct Leave<'a>(&'a AtomicUsize);
        impl Drop for Leave<'_> {
            fn drop(&mut self) {
                self.0.store(0, Relaxed);
            }
        }
        self.loading_thread.store(this_thread(), Relaxed);
        let _leave = Leave(&self.loading_thread);
        loader()
    }

    pub fn is_running_on_this_thread(&self) -> bool {
        self.loading_thread.load(Relaxed) == this_thread()
    }

    pub fn abandon(&self) {
        self.land(None);
    }

    /// Wakes the waiters. Only the first outcome counts.
    pub fn land(&self, outcome: Outcome) {
        let mut state = lock(&self.state);
        if state.outcome.is_some() {
            return;
        }
        state.outcome = Some(outcome);
        let wakers = std::mem::take(&mut state.wakers);
        drop(state);
        self.landed.notify_all();
        // One waker's panic must not strand the other waiters.
        let wake = |waker: Waker| catch_unwind(AssertUnwindSafe(|| waker.wake())).err();
        let panics: Vec<_> = wakers.into_iter().flatten().filter_map(wake).collect();
        if let Some(panic) = panics.into_iter().next().filter(|_| !std::thread::panicking()) {
            resume_unwind(panic);
        }
    }

    /// `None` if the time ran out.
    pub fn wait(&self, limit: Option<Duration>) -> Option<Outcome> {
        let (state, pending) = (lock(&self.state), |state: &mut State| state.outcome.is_none());
        let state = match limit {
            None => self.landed.wait_while(state, pending).unwrap_or_else(PoisonError::into_inner),
            Some(limit) => {
                let waited = self.landed.wait_timeout_while(state, limit, pending);
                waited.unwrap_or_else(PoisonError::into_inner).0
            }
        };
        state.outcome.clone()
    }

    /// Puts `waker` in the caller's place, which it gets on its first call. `None` gives it up.
    pub fn poll(&self, place: &mut Option<usize>, mut waker: Option<Waker>) -> Poll<Outcome> {
        // A waker is user code. The one replaced is dropped after the guard, as an argument.
        let mut state = lock(&self.state);
        if let Some(outcome) = &state.outcome {
            return Poll::Ready(outcome.clone());
        }
        let at = *place.get_or_insert_with(|| {
            state.vacant.pop().unwrap_or_else(|| {
                state.wakers.push(None);
                state.wakers.len() - 1
            })
        });
        if waker.is_none() {
            state.vacant.push(at);
        }
        std::mem::swap(&mut state.wakers[at], &mut waker);
        Poll::Pending
    }
}
