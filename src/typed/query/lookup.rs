//! The life of one region's result: found, waited for, or computed and perhaps stored.
//!
//! The key holds the region's generation or version. An invalidation therefore touches no entry,
//! and a store that loses a race with one goes where no later lookup will look. The value is the
//! result followed by its timestamp.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use bytemuck::TransparentWrapper;

use super::builder::Settings;
use super::failures::Failures;
use super::gate::{Gate, Generation};
use super::part::{Computed, Outcome, Part};
use super::request::{Query, Task, Validity};
use crate::{Cache, Claim, Data, Load, Ref, Wait};

const TIMESTAMP_BYTES: usize = size_of::<u64>();
/// One failed computation passes to one of its waiters. After a second, each computes for itself, so
/// that nobody sits through the failures of all who came before.
const MOST_WAITS: u32 = 2;

#[derive(TransparentWrapper)]
#[repr(transparent)]
pub struct ResultKey([u8]);

impl ResultKey {
    /// Every field of varying length follows its length, so two requests never share a key.
    fn encode(hooked: bool, region: u64, version: u64, plan: &[u8], task: &Task<'_>) -> Vec<u8> {
        // An end is never empty, since no range is, so an empty field can stand for no end.
        let bounds = task.ranges().iter().flat_map(|at| [at.start, at.end.unwrap_or_default()]);
        let fields = std::iter::once(plan).chain(bounds);
        let len: usize = fields.clone().map(|field| size_of::<usize>() + field.len()).sum();
        let mut key = Vec::with_capacity(1 + 2 * size_of::<u64>() + len);
        key.push(u8::from(hooked));
        key.extend_from_slice([region, version].as_bytes());
        for field in fields {
            key.extend_from_slice(field.len().as_bytes());
            key.extend_from_slice(field);
        }
        key
    }
}

impl Data for ResultKey {
    const ALIGN: usize = 1;

    fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    fn from_bytes(bytes: &[u8]) -> Option<&Self> {
        Some(Self::wrap_ref(bytes))
    }
}

pub struct Results {
    pub entries: Cache<ResultKey, [u8]>,
    pub settings: Settings,
    pub failures: Box<Failures>,
}

pub enum Step<'a> {
    Done(Part),
    /// Another call is computing the result. Pass what that yields to [`Slot::resume`].
    Wait(Slot<'a>, Wait<'a>),
    Compute(Destination<'a>),
}

/// Where one task's result is, or would go.
pub struct Slot<'a> {
    results: &'a Results,
    key: Vec<u8>,
    region: usize,
    timestamp: u64,
    gate: Option<(&'a Gate, Generation)>,
    waits: u32,
    /// The key's count when the last wait began.
    failures: u32,
}

/// What becomes of a result that is about to be computed.
pub enum Destination<'a> {
    Nowhere(usize, Outcome),
    Slot { slot: Slot<'a>, duty: Duty<'a>, began: Duration },
}

/// The load that others wait for, if this call has it. Dropping it in a panic is a failure.
pub struct Duty<'a>(Option<(Load<'a>, &'a AtomicU32)>);

impl<'a> Duty<'a> {
    fn fail(&self) {
        self.0.as_ref().inspect(|(_, failures)| _ = failures.fetch_add(1, Relaxed));
    }

    fn into_load(mut self) -> Option<Load<'a>> {
        self.0.take().map(|(load, _)| load)
    }
}

impl Drop for Duty<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.fail();
        }
    }
}

impl Results {
    pub fn look_up<'a>(
        &'a self,
        query: Query<'_>,
        validity: Validity<'a>,
        task: &Task,
    ) -> Step<'a> {
        let (id, version, gate) = match validity {
            Validity::Version { region, version } => (region, version, None),
            Validity::Hooks(region) => {
                let Some(generation) = region.gate().generation() else {
                    return Step::uncached(task, Outcome::RegionChanged);
                };
                (region.id(), generation.0, Some((region.gate(), generation)))
            }
        };
        let key = ResultKey::encode(gate.is_some(), id, version, query.plan, task);
        let (region, timestamp) = (task.region(), query.timestamp);
        Slot { results: self, key, region, timestamp, gate, waits: 0, failures: 0 }.claim()
    }

    fn now(&self) -> Duration {
        self.entries.tenant().pool().now()
    }
}

impl Step<'_> {
    pub fn uncached(task: &Task<'_>, reason: Outcome) -> Self {
        Self::Compute(Destination::Nowhere(task.region(), reason))
    }
}

impl<'a> Slot<'a> {
    fn claim(mut self) -> Step<'a> {
        match self.results.entries.entry(ResultKey::wrap_ref(&self.key)).claim() {
            Claim::Hit(entry) => self.serve(&entry),
            Claim::Load(load) => self.start(Some(load)),
            Claim::Wait(wait) => {
                self.waits += 1;
                self.failures = self.failure_count().load(Relaxed);
                Step::Wait(self, wait)
            }
        }
    }

    /// Goes on after a wait. If the result was not admitted then the next may not be, and callers
    /// would form a queue, so this call then computes and waits for nobody.
    pub fn resume(self, entry: Option<Ref<'_>>) -> Step<'a> {
        let has_failed = || self.failure_count().load(Relaxed) != self.failures;
        match entry {
            Some(entry) => self.serve(&entry),
            None if self.waits < MOST_WAITS && has_failed() => self.claim(),
            None => self.start(None),
        }
    }

    /// Computes beside whoever else does, or for them if `load` is given.
    pub fn start(self, load: Option<Load<'a>>) -> Step<'a> {
        let duty = Duty(load.map(|load| (load, self.failure_count())));
        Step::Compute(Destination::Slot { began: self.results.now(), slot: self, duty })
    }

    /// Serves `entry` if it is old enough.
    fn serve(self, entry: &Ref<'_>) -> Step<'a> {
        match entry.split_last_chunk::<TIMESTAMP_BYTES>() {
            Some((result, timestamp)) if u64::from_ne_bytes(*timestamp) <= self.timestamp => {
                Step::Done(Part::cached(self.region, entry.to_handle(), result.len()))
            }
            _ => self.start(None),
        }
    }

    fn failure_count(&self) -> &'a AtomicU32 {
        self.results.failures.count_of(&self.key)
    }

    fn objection(&self, computed: &Computed, began: Duration) -> Option<Outcome> {
        let settings = &self.results.settings;
        let elapsed = || self.results.now().saturating_sub(began);
        if self.gate.is_some_and(|(gate, generation)| !gate.is_still(generation)) {
            Some(Outcome::RegionChanged)
        } else if computed.met_newer_data {
            Some(Outcome::MetNewerData)
        } else if computed.bytes.len() > settings.max_result_size {
            Some(Outcome::TooLarge)
        } else if computed.compute_time.unwrap_or_else(elapsed) < settings.min_compute_time {
            Some(Outcome::TooCheap)
        } else {
            None
        }
    }

    fn store(&self, result: &[u8], load: Option<Load<'_>>) -> Outcome {
        let (entries, key) = (&self.results.entries, ResultKey::wrap_ref(&self.key));
        let len = result.len() + TIMESTAMP_BYTES;
        let room = match load {
            Some(load) => load.reserve(len),
            None => entries.entry(key).reserve(len),
        };
        let published = room.and_then(|mut room| {
            room[..result.len()].copy_from_slice(result);
            room[result.len()..].copy_from_slice(&self.timestamp.to_ne_bytes());
            room.publish()
        });
        // A load that finds no room still succeeds, for the sake of those who wait for it.
        let kept = published.is_ok() && entries.contains(key);
        if kept { Outcome::Stored } else { Outcome::NoRoom }
    }
}

impl Destination<'_> {
    pub fn deliver<E>(self, computed: Result<Computed, E>) -> Result<Part, E> {
        let (region, outcome, computed) = match self {
            Self::Nowhere(region, reason) => (region, reason, computed?),
            Self::Slot { slot, duty, began } => {
                let computed = computed.inspect_err(|_| duty.fail())?;
                let objection = slot.objection(&computed, began);
                let store = || slot.store(&computed.bytes, duty.into_load());
                (slot.region, objection.unwrap_or_else(store), computed)
            }
        };
        Ok(Part::computed(region, computed, outcome))
    }
}
