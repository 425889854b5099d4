//! Copying entries that stay in memory: those that a crash should not lose, and at a close all the rest.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::item::Keeping;
use super::keeper::Round;
use super::store::Store;
use super::{Tier, lock};
use crate::arena::Entry;
use crate::index::Cursor;
use crate::notify::Callback;
use crate::policy::{Mark, Scorer};
use crate::store::{Generation, Occasion, Partition};
use crate::washer::Washer;

/// A close goes over memory once for each of these shares of what it has to write, the most valuable first.
const SHARES: [f64; 4] = [1.0 / 32.0, 1.0 / 8.0, 1.0 / 2.0, 1.0];
/// Worths within about a fifth of each other count as equal.
const STEP_SHIFT: u32 = 21;
const STEPS: usize = 1 << (31 - STEP_SHIFT);
/// The clock is read after so many steps of a scan.
const STEPS_PER_LOOK: usize = 64;

struct Source {
    store: Arc<Store>,
    generation: Arc<Generation>,
    partition: Arc<Partition>,
}

/// By the bits of their generations' ids.
type Sources = HashMap<u32, Source>;

impl Tier {
    fn sources(&self, is_wanted: impl Fn(&Store) -> bool) -> Sources {
        let source = |store: Arc<Store>| {
            let (generation, partition) = lock(&store.source).clone();
            let generation = generation.upgrade()?;
            Some((
                generation.id().to_bits(),
                Source { store, generation, partition: partition.upgrade()? },
            ))
        };
        self.stores().into_iter().filter(|store| is_wanted(store)).filter_map(source).collect()
    }

    /// Shows `each` the sources' entries that may be served, for as long as it `goes_on`.
    fn walk(
        washer: &Washer,
        sources: &Sources,
        goes_on: impl Fn() -> bool,
        mut each: impl FnMut(&Source, Entry<'_>),
    ) {
        let mut cursor = Cursor::default();
        let scans = std::iter::from_fn(|| {
            washer.index.scan(&mut cursor, None).filter(|_| !sources.is_empty())
        });
        for (_, seen) in scans.enumerate().take_while(|it| it.0 % STEPS_PER_LOOK != 0 || goes_on())
        {
            for entry in seen.iter().map(|it| it.entry()) {
                if let Some(source) = sources.get(&entry.generation().to_bits())
                    && source.generation.lapse(entry, |_| washer.time.now()).is_none()
                {
                    each(source, entry);
                }
            }
        }
    }

    fn copy(
        &self,
        washer: &Washer,
        (store, generation): (&Store, &Generation),
        entry: Entry<'_>,
        occasion: Occasion,
    ) {
        let Some(lower) = generation.cache_meta().lower().filter(|it| it.wants(entry, occasion))
        else {
            return;
        };
        if self.totals.is_queue_half_full() {
            self.keep(Round::Usual, false);
        }
        self.make_queue_room(store, entry.charged_size());
        let object = entry.object();
        if let Some(receipt) = lower.stage(generation, entry, object.as_ref()) {
            washer.index.key(generation.id(), entry.contents().key).write(|writer| {
                if writer.current().is_some_and(|it| it.entry().position() == entry.position()) {
                    lower.publish(receipt);
                }
            });
        }
        // Ours may be its last handle.
        object.into_iter().for_each(|object| Callback::run(|| drop(object)));
    }

    /// Copies one pinned entry of the store's cache, as a close would. The caller holds no lock.
    pub(super) fn save(&self, store: &Store, entry: Entry<'_>) {
        let generation = lock(&store.source).0.upgrade().filter(|it| it.id() == entry.generation());
        if let Some((washer, generation)) = self.washer.upgrade().zip(generation)
            && self.is_running()
        {
            self.copy(&washer, (store, &generation), entry, Occasion::Close);
        }
    }

    /// Copies what immutable caches would lose in a crash. The caller holds no lock.
    pub(super) fn take_precautions(&self) {
        let Some(washer) =
            self.washer.upgrade().filter(|_| self.is_running() && self.health.is_on())
        else {
            return;
        };
        let sources = self
            .sources(|store| store.is_immutable() && store.has_new_entries.swap(false, Relaxed));
        let goes_on = || {
            if self.is_due.load(Relaxed) {
                self.round(Round::Usual);
            }
            self.is_running()
        };
        Self::walk(&washer, &sources, goes_on, |source, entry| {
            self.copy(&washer, (&source.store, &source.generation), entry, Occasion::Precaution)
        });
        // What has been dropped is tried again.
        for Source { store, .. } in
            sources.values().filter(|_| self.throttle.is_some() || !self.health.is_on())
        {
            store.has_new_entries.store(true, Relaxed);
        }
        Callback::run(|| drop(sources));
    }

    /// Copies what a close would otherwise lose, until `deadline`.
    pub(super) fn save_memory(&self, deadline: Instant) {
        let Some(washer) = self.washer.upgrade() else { return };
        let (sources, shared) =
            (self.sources(|it| it.identity.keeping != Keeping::Never), washer.shared_forecast());
        let scorer =
            |it: &Source| it.generation.cache_meta().scorer(it.partition.clock.now(), &shared);
        let scorers: HashMap<u32, Scorer<'_>> =
            sources.iter().map(|(&id, source)| (id, scorer(source))).collect();
        let step = |entry: Entry<'_>| {
            let worth = scorers[&entry.generation().to_bits()]
                .worth(Mark::from_bits(entry.mark()), entry.charged_size());
            (worth.to_bits() >> STEP_SHIFT) as usize % STEPS
        };
        let goes_on = || Instant::now() < deadline && self.health.is_on() && self.is_ours();
        let (mut bytes_by_step, mut above) = (vec![0.0; STEPS], STEPS);
        Self::walk(&washer, &sources, goes_on, |_, entry| {
            bytes_by_step[step(entry)] += entry.charged_size() as f64
        });
        let all: f64 = bytes_by_step.iter().sum();
        for share in SHARES {
            let mut left = share * all;
            let least = (0..STEPS)
                .rfind(|&at| (left -= bytes_by_step[at], left < 0.0).1)
                .map_or(0, |at| at + 1);
            // The last pass also takes the entries that have been used since they were counted.
            let steps = least..if least == 0 { STEPS } else { above };
            if least < std::mem::replace(&mut above, least) {
                Self::walk(&washer, &sources, goes_on, |source, entry| {
                    if steps.contains(&step(entry)) && Instant::now() < deadline {
                        self.copy(
                            &washer,
                            (&source.store, &source.generation),
                            entry,
                            Occasion::Close,
                        );
                    }
                });
            }
        }
        drop(scorers);
        Callback::run(|| drop(sources));
    }
}
