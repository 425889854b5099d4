//! Copying entries that stay in memory: those that a crash should not lose, and at a close all the rest.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::item::Keeping;
use super::keeper::Round;
use super::store::Store;
use super::tier::Tier;
use crate::arena::Entry;
use crate::index::Cursor;
use crate::notify::Callback;
use crate::os::lock;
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

fn sources(tier: &Tier, is_wanted: impl Fn(&Store) -> bool) -> Sources {
    let source = |store: Arc<Store>| {
        let (generation, partition) = lock(&store.source).clone();
        let generation = generation.upgrade()?;
        Some((
            generation.id().to_bits(),
            Source { store, generation, partition: partition.upgrade()? },
        ))
    };
    tier.registry.stores().into_iter().filter(|store| is_wanted(store)).filter_map(source).collect()
}

/// Shows `each` the sources' entries that may be served, for as long as it `goes_on`.
fn walk(
    washer: &Washer,
    sources: &Sources,
    goes_on: impl Fn() -> bool,
    mut each: impl FnMut(&Source, Entry<'_>),
) {
    let mut cursor = Cursor::default();
    let scans =
        std::iter::from_fn(|| washer.index.scan(&mut cursor, None).filter(|_| !sources.is_empty()));
    for (_, seen) in scans.enumerate().take_while(|it| it.0 % STEPS_PER_LOOK != 0 || goes_on()) {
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
    tier: &Tier,
    washer: &Washer,
    (store, generation): (&Store, &Generation),
    entry: Entry<'_>,
    occasion: Occasion,
) {
    let Some(lower) = generation.cache_meta().lower().filter(|it| it.wants(entry, occasion)) else {
        return;
    };
    if tier.totals.is_queue_half_full() {
        tier.keep(Round::Usual);
    }
    tier.make_queue_room(store, entry.charged_size());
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
pub fn save(tier: &Tier, store: &Store, entry: Entry<'_>) {
    let generation = lock(&store.source).0.upgrade().filter(|it| it.id() == entry.generation());
    if let Some((washer, generation)) = tier.washer.upgrade().zip(generation)
        && tier.life.is_running()
    {
        copy(tier, &washer, (store, &generation), entry, Occasion::Close);
    }
}

/// Copies what immutable caches would lose in a crash. The caller holds no lock.
pub fn take_precautions(tier: &Tier) {
    let Some(washer) =
        tier.washer.upgrade().filter(|_| tier.life.is_running() && tier.drive.health.is_on())
    else {
        return;
    };
    let sources =
        sources(tier, |store| store.is_immutable() && store.has_new_entries.swap(false, Relaxed));
    let goes_on = || {
        if tier.signals.is_due() {
            tier.round(Round::Usual);
        }
        tier.life.is_running()
    };
    walk(&washer, &sources, goes_on, |source, entry| {
        copy(tier, &washer, (&source.store, &source.generation), entry, Occasion::Precaution)
    });
    // What has been dropped is tried again.
    for Source { store, .. } in
        sources.values().filter(|_| tier.throttle.is_some() || !tier.drive.health.is_on())
    {
        store.has_new_entries.store(true, Relaxed);
    }
    Callback::run(|| drop(sources));
}

/// Copies what a close would otherwise lose, until `deadline`.
pub fn save_memory(tier: &Tier, deadline: Instant) {
    let Some(washer) = tier.washer.upgrade() else { return };
    let (sources, shared) =
        (sources(tier, |it| it.identity.keeping != Keeping::Never), washer.shared_forecast());
    let scorer = |it: &Source| it.generation.cache_meta().scorer(it.partition.clock.now(), &shared);
    let scorers: HashMap<u32, Scorer<'_>> =
        sources.iter().map(|(&id, source)| (id, scorer(source))).collect();
    let step = |entry: Entry<'_>| {
        let worth = scorers[&entry.generation().to_bits()]
            .worth(Mark::from_bits(entry.mark()), entry.charged_size());
        (worth.to_bits() >> STEP_SHIFT) as usize % STEPS
    };
    let goes_on = || Instant::now() < deadline && tier.drive.health.is_on() && tier.life.is_ours();
    let (mut bytes_by_step, mut above) = (vec![0.0; STEPS], STEPS);
    walk(&washer, &sources, goes_on, |_, entry| {
        bytes_by_step[step(entry)] += entry.charged_size() as f64
    });
    let all: f64 = bytes_by_step.iter().sum();
    for share in SHARES {
        let sums = bytes_by_step.iter().rev().scan(0.0, |sum, bytes| {
            *sum += bytes;
            Some(*sum)
        });
        let least = STEPS - sums.take_while(|&sum| sum <= share * all).count();
        // The last pass also takes the entries that have been used since they were counted.
        let steps = least..if least == 0 { STEPS } else { above };
        if least < std::mem::replace(&mut above, least) {
            walk(&washer, &sources, goes_on, |source, entry| {
                if steps.contains(&step(entry)) && Instant::now() < deadline {
                    copy(
                        tier,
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
