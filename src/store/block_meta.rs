//! What is kept with each block for readers and writers to update without the tenant's lock.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::generation::Generation;
use super::ids::UniqueId;
use crate::arena::{Entry, GenerationId, PinHooks};
use crate::budget::{PartitionId, Pins};
use crate::policy::{Grade, Mark, PROBES, Profile, Scorer};
use crate::sync::{Mutex, MutexGuard, lock};

/// What does not change about an entry that speaks for its block.
pub struct Probe {
    pub generation: GenerationId,
    pub size: u32,
    /// [`UniqueId::NONE`] if it is in no group.
    pub group: UniqueId,
}

#[derive(Default)]
pub struct Manifest {
    /// Owns the generations of the block's entries, which keeps their ids from being used again. By id.
    pub generations: Vec<Arc<Generation>>,
    probes: Vec<Probe>,
    /// All the groups of its objects, which have to be dropped whether or not the room is needed.
    pub groups: BTreeSet<UniqueId>,
}

impl Manifest {
    pub fn find(&self, id: GenerationId) -> Result<usize, usize> {
        self.generations.binary_search_by_key(&id.to_bits(), |generation| generation.id().to_bits())
    }

    /// Whether it is known to have entries of this generation, or objects of this group of it.
    pub fn has(&self, generation: &Generation, group: Option<UniqueId>) -> bool {
        group.map_or_else(|| self.find(generation.id()).is_ok(), |it| self.groups.contains(&it))
    }

    /// The groups whose drop it has to hear of.
    pub fn known_groups(&self) -> impl Iterator<Item = UniqueId> {
        let probed = self.probes.iter().map(|it| it.group).filter(|&it| it != UniqueId::NONE);
        probed.chain(self.groups.iter().copied())
    }
}

/// What does change about such an entry: `position 32 | points 5 | alive 1 | mark`.
#[derive(Clone, Copy)]
struct Reading(u64);

impl Reading {
    const ALIVE: u64 = 1 << Mark::BITS;
    const POINTS_SHIFT: u32 = Mark::BITS + 1;

    fn is_at(self, position: usize) -> bool {
        (self.0 >> 32) as u32 == position as u32
    }

    fn points(self) -> usize {
        (self.0 as u32 >> Self::POINTS_SHIFT) as usize
    }

    fn mark(self) -> Option<Mark> {
        (self.0 & Self::ALIVE != 0).then(|| Mark::from_bits(self.0 as u32))
    }

    fn with(self, mark: Option<Mark>) -> Self {
        let mark = mark.map_or(0, |mark| Self::ALIVE | u64::from(mark.to_bits()));
        Self(self.0 >> Self::POINTS_SHIFT << Self::POINTS_SHIFT | mark)
    }
}

/// The byte counts are estimates that steer washing. No guarantee rests on them.
pub struct BlockMeta {
    capacity: usize,
    pub partition: PartitionId,
    /// Of its record in that partition's list, under the tenant's lock.
    pub(super) position: AtomicUsize,
    /// What writers, as opposed to washes, have appended.
    pub stored: AtomicUsize,
    /// The capacity until the block is sealed. Then the bytes that compacting could free.
    pub extent: AtomicUsize,
    /// What was returned to the system when the block was sealed. It is exact.
    pub trimmed: AtomicUsize,
    /// Of the objects that it links.
    pub weight: AtomicUsize,
    /// Of entries that are unlinked, and of those in dropped generations and groups.
    dead: AtomicUsize,
    dropped: AtomicUsize,
    /// No entry was linked with an earlier one.
    earliest_deadline: AtomicU64,
    readings: [AtomicU64; PROBES],
    pins: Arc<Pins>,
    manifest: Mutex<Manifest>,
}

impl PinHooks for BlockMeta {
    fn pinned(&self) {
        self.pins.add(self.capacity);
    }

    fn unpinned(&self) {
        self.pins.subtract(self.capacity);
    }

    #[inline(always)]
    fn prefetch_to_unlink(&self) {
        crate::os::prefetch_to_write(&self.dead);
    }
}

impl BlockMeta {
    pub fn new(capacity: usize, partition: PartitionId, pins: &Arc<Pins>) -> Self {
        Self {
            capacity,
            partition,
            position: AtomicUsize::new(0),
            stored: AtomicUsize::new(0),
            extent: AtomicUsize::new(capacity),
            trimmed: AtomicUsize::new(0),
            weight: AtomicUsize::new(0),
            dead: AtomicUsize::new(0),
            dropped: AtomicUsize::new(0),
            earliest_deadline: AtomicU64::new(u64::MAX),
            readings: Default::default(),
            pins: Arc::clone(pins),
            manifest: Mutex::default(),
        }
    }

    pub fn resident_bytes(&self) -> usize {
        self.capacity - self.trimmed.load(Relaxed)
    }

    /// Notes a new entry's deadline, and returns whether it is the block's earliest.
    #[inline]
    pub fn is_earliest(&self, deadline: u64) -> bool {
        let earliest = &self.earliest_deadline;
        deadline < earliest.load(Relaxed) && deadline < earliest.fetch_min(deadline, Relaxed)
    }

    pub fn manifest(&self) -> MutexGuard<'_, Manifest> {
        lock(&self.manifest)
    }

    /// For a block that has been retired, and has no pin.
    pub fn take_generations(&self) -> Vec<Arc<Generation>> {
        std::mem::take(&mut *self.manifest()).generations
    }

    /// For the entry at `position`, which lies under so many `points`.
    pub fn add_probe(&self, probe: Probe, position: usize, points: usize, mark: Mark) {
        let reading = Reading((position as u64) << 32 | (points as u64) << Reading::POINTS_SHIFT);
        let mut manifest = self.manifest();
        self.readings[manifest.probes.len()].store(reading.with(Some(mark)).0, Relaxed);
        if points == PROBES {
            manifest.probes.reserve_exact(1);
        }
        manifest.probes.push(probe);
    }

    /// Tells rankings of an entry's new mark, or with `None` that it is unlinked.
    #[inline(always)]
    pub fn note(&self, entry: Entry<'_>, mark: Option<Mark>) {
        if Mark::from_bits(entry.mark()).is_probed() {
            self.note_probe(entry.position(), mark);
        }
    }

    #[inline(never)]
    fn note_probe(&self, position: usize, mark: Option<Mark>) {
        let word = self.readings.iter().find(|word| Reading(word.load(Relaxed)).is_at(position));
        let if_alive = |old| Reading(old).mark().map(|_| Reading(old).with(mark).0);
        let _ = word.map(|word| word.try_update(Relaxed, Relaxed, if_alive));
    }

    /// Shows `each` every probe's generation, size and points, its mark unless it is unlinked, and
    /// whether it has been dropped.
    fn read_probes(&self, mut each: impl FnMut(&Generation, usize, usize, Option<Mark>, bool)) {
        let manifest = self.manifest();
        // With many caches each of these is a miss, and this way they overlap.
        let generations = manifest.generations.iter().take(PROBES);
        generations.clone().for_each(|it| crate::os::prefetch(&**it.cache_meta()));
        generations.for_each(|it| it.cache_meta().sampler.prefetch());
        let mut at = 0;
        for (probe, word) in manifest.probes.iter().zip(&self.readings) {
            if manifest.generations[at].id() != probe.generation {
                at = manifest.find(probe.generation).expect("it was enrolled first");
            }
            let generation = &manifest.generations[at];
            let is_dropped =
                generation.has_dropped(Some(probe.group).filter(|&it| it != UniqueId::NONE));
            let reading = Reading(word.load(Relaxed));
            each(generation, probe.size as usize, reading.points(), reading.mark(), is_dropped);
        }
    }

    /// Starts loading what [`Self::profile`] reads first.
    pub fn prefetch(&self) {
        self.readings.iter().step_by(7).for_each(|word| crate::os::prefetch(word));
        crate::os::prefetch_to_write(&self.manifest);
    }

    /// `last` carries a scorer over from one call to the next.
    pub fn profile<'a>(
        &self,
        last: &mut Option<(UniqueId, Scorer<'a>)>,
        scorer_of: impl Fn(&Generation) -> Scorer<'a>,
    ) -> Profile {
        let mut profile = Profile::default();
        self.read_probes(|generation, size, points, mark, is_dropped| {
            let Some(mark) = mark.filter(|_| !is_dropped) else {
                return profile.add(0.0, None, points);
            };
            last.take_if(|(id, _)| *id != generation.uid());
            let (_, scorer) = last.get_or_insert_with(|| (generation.uid(), scorer_of(generation)));
            profile.add(scorer.worth(mark, size), Some(scorer.weight(mark, size)), points);
        });
        profile
    }

    /// Estimates the dropped bytes from the probes. Returns whether none is left alive.
    pub fn count_dropped(&self) -> bool {
        let (mut all, mut alive, mut dropped) = (0, 0, 0);
        self.read_probes(|_, _, points, mark, is_dropped| {
            all += points;
            *(if is_dropped { &mut dropped } else { &mut alive }) += mark.map_or(0, |_| points);
        });
        let is_abandoned = alive == 0 && dropped > 0
            || self.manifest().generations.iter().all(|generation| generation.has_dropped(None));
        let extent = self.extent.load(Relaxed);
        self.dropped
            .store(if is_abandoned { extent } else { extent / all.max(1) * dropped }, Relaxed);
        is_abandoned
    }

    /// Returns whether that changed the grade.
    #[inline]
    pub fn add_dead(&self, bytes: usize, weight: usize) -> bool {
        let dead = self.dead.fetch_add(bytes, Relaxed);
        let before = if weight > 0 {
            self.weight.fetch_sub(weight, Relaxed)
        } else {
            self.weight.load(Relaxed)
        };
        self.grade_at(dead, before) != self.grade_at(dead.saturating_add(bytes), before - weight)
    }

    /// After a wash that left `live` bytes in the block.
    pub fn reset_dead(&self, live: usize) {
        self.dead.store(self.extent.load(Relaxed).saturating_sub(live), Relaxed);
        self.dropped.store(0, Relaxed);
    }

    pub fn grade(&self) -> Grade {
        self.grade_at(self.dead.load(Relaxed), self.weight.load(Relaxed))
    }

    #[inline]
    fn grade_at(&self, dead: usize, weight: usize) -> Grade {
        Grade::of(
            dead.saturating_add(self.dropped.load(Relaxed)),
            self.extent.load(Relaxed) + weight,
        )
    }

    pub fn pins(&self) -> &Arc<Pins> {
        &self.pins
    }
}
