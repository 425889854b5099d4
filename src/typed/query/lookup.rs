//! The life of one region's result: found, waited for, or computed and perhaps stored.
//!
//! The key holds the region's generation or version. An invalidation therefore touches no entry,
//! and a store that loses a race with one goes where no later lookup will look. The value is the
//! result followed by its timestamp.

use std::time::Duration;

use bytemuck::TransparentWrapper;

use super::builder::Settings;
use super::failures::{Counts, Ending, Failures};
use super::gate::{Gate, Generation};
use super::part::{Computed, Outcome, Part};
use super::request::{Query, Task, Validity};
use crate::{Cache, Claim, Data, Load, Ref, Wait};

const TIMESTAMP_BYTES: usize = size_of::<u64>();
/// One failed computation passes to one of its waiters. After a second, each computes for itself, so
/// that nobody sits through the failures of all who came before.
const MOST_FAILURES: u32 = 2;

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
    /// The computations that it has waited for in vain.
    failures: u32,
    /// The key's counts when the last wait began.
    counts: [u32; 2],
}

/// What becomes of a result that is about to be computed.
pub enum Destination<'a> {
    Nowhere(usize, Outcome),
    Slot { slot: Slot<'a>, duty: Duty<'a>, began: Duration },
}

/// The load that others wait for, if this call has it. Dropping it is a cancellation, or in a panic a
/// failure.
pub struct Duty<'a>(Option<(Load<'a>, &'a Counts)>);

impl<'a> Duty<'a> {
    fn end(&mut self, ending: Ending) {
        let Some((load, counts)) = self.0.take() else { return };
        counts.add(ending);
        if ending == Ending::Cancelled {
            load.cancel();
        }
    }

    fn into_load(mut self) -> Option<Load<'a>> {
        self.0.take().map(|(load, _)| load)
    }
}

impl Drop for Duty<'_> {
    fn drop(&mut self) {
        self.end(if std::thread::panicking() { Ending::Failed } else { Ending::Cancelled });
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
        Slot { results: self, key, region, timestamp, gate, failures: 0, counts: [0; 2] }.claim()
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
        match self.results.entries.entry(ResultKey::wrap_ref(&self.key)).without_waiting().claim() {
            Claim::Hit(entry) => self.serve(&entry),
            Claim::Load(load) => self.start(Some(load)),
            Claim::Wait(wait) => {
                self.counts = self.counts().read();
                Step::Wait(self, wait)
            }
        }
    }

    /// Goes on after a wait. If the result was not admitted then the next may not be, and callers
    /// would form a queue, so this call then waits for nobody.
    pub fn resume(mut self, entry: Option<Ref<'_>>) -> Step<'a> {
        if let Some(entry) = entry {
            return self.serve(&entry);
        }
        let ending = self.counts().ending_since(self.counts);
        self.failures += u32::from(ending == Some(Ending::Failed));
        if ending.is_some() && self.failures < MOST_FAILURES {
            return self.claim();
        }
        // A load also ends with nothing if a store overtakes it, or turns out to have come before it.
        match self.results.entries.entry(ResultKey::wrap_ref(&self.key)).peek() {
            Some(entry) => self.serve(&entry),
            None => self.start(None),
        }
    }

    /// Computes beside whoever else does, or for them if `load` is given.
    pub fn start(self, load: Option<Load<'a>>) -> Step<'a> {
        let duty = Duty(load.map(|load| (load, self.counts())));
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

    fn counts(&self) -> &'a Counts {
        self.results.failures.counts_of(&self.key)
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
            None => entries.entry(key).without_waiting().reserve(len),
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
            Self::Slot { slot, mut duty, began } => {
                let computed = computed.inspect_err(|_| duty.end(Ending::Failed))?;
                let (objection, load) = (slot.objection(&computed, began), duty.into_load());
                let store = || slot.store(&computed.bytes, load);
                (slot.region, objection.unwrap_or_else(store), computed)
            }
        };
        Ok(Part::computed(region, computed, outcome))
    }
}
