//! Washing one block: each of its entries is evicted, rescued into another block, or left.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::held::is_held;
use super::jobs::{self, Evictions, Job};
use super::ledger::{Checkout, Swept as Outcome};
use super::search::Search;
use super::shard::{Locked, Shard};
use super::{Owner, Washer, allocate, dead};
use crate::arena::{Departed, GenerationId, Hazards, Layout, Retired, Unlinked};
use crate::budget::{Access, Level, Request};
use crate::index::Swept;
use crate::notify::Cause;
use crate::policy::{Caller, Forecast, Ghost, Mark, Plan, Purge, Scorer, Stream, Traffic, Verdict};
use crate::store::{
    BlockMeta, BlockOwner, Generation, Ghosts, GroupDepartures, Live, NewEntry, UniqueId,
};

/// Ghosts are written this many at a time, so that their cache lines can be fetched meanwhile.
const GHOST_BATCH: usize = 32;

/// A block that has been chosen and checked out.
pub struct Victim {
    pub shard: Arc<Shard>,
    pub checkout: Checkout,
    pub owner: BlockOwner,
    pub plan: Plan,
    /// That of its rescues.
    pub access: Access,
    /// Whether it is worth a larger table of ghosts, for its partition's `entries`.
    pub leaves_ghosts: bool,
    pub entries: usize,
}

/// The entries that stay in a block.
pub struct Leftover {
    purge: Purge,
    bytes: usize,
    /// Whether any is held, whether any is not, and whether any was to be rescued.
    has_held: bool,
    has_others: bool,
    lacks_room: bool,
}

impl Leftover {
    pub fn is_empty(&self) -> bool {
        !self.has_held && !self.has_others
    }

    pub fn add(&mut self, generation: &Generation, entry: crate::arena::Entry<'_>, is_held: bool) {
        self.bytes += entry.size();
        *(if is_held { &mut self.has_held } else { &mut self.has_others }) = true;
        let lifetime = generation.cache_meta().lifetime;
        entry.expiry().inspect(|&it| self.purge.leave(it.deadline, lifetime.of(it)));
    }
}

/// What the wash has done to one generation's entries, to be counted once at its end.
struct Tally<'a> {
    generation: &'a Arc<Generation>,
    scorer: Scorer<'a>,
    /// The last mark and size to be found cold, which neighbours often share.
    last_cold: Option<(Mark, usize)>,
    /// Of the entries that are in no group.
    unlinked: Live,
    evictions: u64,
    expiries: u64,
    rescued_bytes: usize,
}

struct GhostWriter {
    table: Option<Arc<Ghosts>>,
    unwritten: Vec<(u64, Ghost)>,
    evicted_bytes: usize,
}

impl GhostWriter {
    #[inline(always)]
    fn add(&mut self, hash: u64, mark: Mark, size: usize) {
        self.evicted_bytes += size;
        if let Some((table, ghost)) = self.table.as_ref().zip(Ghost::new(hash, mark)) {
            table.prefetch(hash);
            self.unwritten.push((hash, ghost));
            if self.unwritten.len() == GHOST_BATCH {
                table.put(self.unwritten.drain(..));
            }
        }
    }
}

/// What a sweep hands on.
struct Yield {
    leftover: Leftover,
    objects: Unlinked,
    /// The entries that a job has to evict, since a listener or an encoder has to see them first, and the
    /// weight of those.
    to_report: Option<Departed<BlockMeta>>,
    reported_weight: usize,
    examined: u64,
    rescued_weight: usize,
}

struct Washing<'a> {
    washer: &'a Washer,
    owner: &'a Owner,
    meta: &'a BlockMeta,
    plan: Plan,
    /// For the rescues' room.
    request: Request,
    /// In the order of their generations' ids.
    tallies: Vec<Tally<'a>>,
    last_tally: usize,
    departures: GroupDepartures<'a>,
    ghosts: GhostWriter,
    /// Generations and groups that were dropped while their objects were being rescued.
    overtaken: Vec<(usize, Option<UniqueId>)>,
    result: Yield,
}

pub fn wash(search: &mut Search<'_>, victim: Victim) {
    let Victim { shard, checkout, owner: block, plan, access, leaves_ghosts, entries } = victim;
    let (washer, meta) = (search.washer, checkout.block.meta());
    let owner = Owner { shard, partition: Arc::clone(&checkout.partition) };
    washer.memory.fit_ghosts(&owner.partition, entries, leaves_ghosts);
    let generations = meta.manifest().generations.clone();
    let is_pinned = matches!(access, Access::Rescue { is_pinned: true, .. });
    let shared = washer.models.shared.forecast();
    let mut washing = Washing::new((washer, &owner, meta), (&generations, &shared), (plan, access));
    let swept = block.settle().and_then(|it| washer.index.sweep(it, |entry| washing.decide(entry)));
    let (rescued, taken, mut result) = washing.finish(checkout.age);

    let is_emptied = result.leftover.is_empty();
    let weight = result.objects.weight() + result.reported_weight;
    let freed = if is_emptied {
        checkout.bytes.saturating_sub(rescued + result.rescued_weight)
    } else {
        weight
    };
    search.retry.note_wash(1.0 - freed.min(checkout.bytes) as f32 / checkout.bytes as f32);
    search.unlinked_pinned += if is_pinned { checkout.bytes } else { 0 };
    washer.work.count_wash(
        search.own.is_some() && search.retry.caller != Caller::Background,
        result.examined,
        rescued,
    );

    let checkout = Checkout { taken, ..checkout };
    let (shard, objects) = (&owner.shard, std::mem::take(&mut result.objects));
    search.in_flight.note_unfenced(shard, objects.weight());
    match (swept, result.to_report) {
        (Err(block), Some(entries)) => {
            let (id, ticket) = (owner.partition.id, checkout.ticket);
            let bytes = if is_emptied {
                checkout.bytes.saturating_sub(objects.weight() + result.rescued_weight)
            } else {
                result.reported_weight
            }
            .max(1);
            let mut ledger = shard.lock();
            ledger.end_sweep(&checkout, objects);
            ledger.account.post(id, |usage| usage.leaving += bytes);
            let rest = Some((checkout, block, result.leftover, bytes));
            let job =
                Job::Evict(Box::new(Evictions::new(washer, &owner, (entries, generations), rest)));
            jobs::dispatch(search, (shard, ledger), ticket, job, bytes);
        }
        (swept, _) => {
            drop(generations);
            let outcome = outcome(washer, &checkout, swept, &result.leftover);
            let mut ledger = shard.lock();
            ledger.end_sweep(&checkout, objects);
            check_in(search, (shard, ledger), &checkout, outcome).close(checkout.ticket);
        }
    }
}

/// What is to become of a block after its last sweep.
pub fn outcome(
    washer: &Washer,
    checkout: &Checkout,
    swept: Result<Retired<BlockMeta>, BlockOwner>,
    leftover: &Leftover,
) -> Outcome {
    match swept {
        Ok(block) => {
            let is_pinned = washer.index.arena().is_pinned(&block, &Hazards::read());
            Outcome::Retired { block, is_pinned }
        }
        Err(owner) => {
            // A block that could not be compacted must not be chosen for that again at once.
            checkout.block.meta().reset_dead(if leftover.lacks_room {
                usize::MAX
            } else {
                leftover.bytes
            });
            checkout.block.meta().count_dropped();
            let is_parked = leftover.has_held && !leftover.has_others;
            Outcome::Kept { owner, due: leftover.purge.next(), is_parked }
        }
    }
}

/// Takes a washed block back, and lets go of what it has kept alive. The caller closes its ticket.
pub fn check_in<'s>(
    search: &mut Search<'_>,
    (shard, mut ledger): (&Arc<Shard>, Locked<'s>),
    checkout: &Checkout,
    outcome: Outcome,
) -> Locked<'s> {
    let (washer, id) = (search.washer, checkout.partition.id);
    let released = ledger.check_in(washer, outcome);
    search.earn(shard, &mut ledger, id, checkout.taken);
    let entries = ledger.account.usage(Level::Partition(id)).entries;
    let after = || {
        washer.memory.fit_ghosts(&checkout.partition, entries, false);
        if washer.memory.note_entries() {
            washer.signals.call();
        }
        jobs::drop_generations(search, shard, released);
    };
    ledger.unlocked(after).0
}

impl<'a> Washing<'a> {
    fn new(
        (washer, owner, meta): (&'a Washer, &'a Owner, &'a BlockMeta),
        (generations, shared): (&'a [Arc<Generation>], &'a Forecast),
        (plan, access): (Plan, Access),
    ) -> Self {
        let tally = |generation: &'a Arc<Generation>| Tally {
            generation,
            scorer: generation.cache_meta().scorer(owner.partition.clock.now(), shared),
            last_cold: None,
            unlinked: Live::default(),
            evictions: 0,
            expiries: 0,
            rescued_bytes: 0,
        };
        let purge = Purge::at(washer.deadlines.now());
        let leftover =
            Leftover { purge, bytes: 0, has_held: false, has_others: false, lacks_room: false };
        let (table, unwritten) =
            (owner.partition.history.ghosts(), Vec::with_capacity(GHOST_BATCH));
        let (objects, to_report, reported_weight, examined, rescued_weight) = Default::default();
        Self {
            washer,
            owner,
            meta,
            plan,
            request: Request::new(owner.partition.id, access),
            tallies: generations.iter().map(tally).collect(),
            last_tally: 0,
            departures: GroupDepartures::default(),
            ghosts: GhostWriter { table, unwritten, evicted_bytes: 0 },
            overtaken: Vec::new(),
            result: Yield {
                leftover,
                objects,
                to_report,
                reported_weight,
                examined,
                rescued_weight,
            },
        }
    }

    #[inline(always)]
    fn decide(&mut self, swept: Swept<'a, '_, BlockMeta>) {
        self.result.examined += 1;
        let (entry, at) = (swept.entry(), self.find_tally(swept.key().generation()));
        let (tally, size, mark) =
            (&mut self.tallies[at], entry.charged_size(), Mark::from_bits(entry.mark()));
        if let Some(cause) = tally.generation.lapse(entry, |_| self.result.leftover.purge.now()) {
            return self.evict(swept, at, size, cause);
        }
        let is_worth = |threshold| {
            if tally.last_cold == Some((mark, size)) {
                return false;
            }
            // Readers go on marking entries while a wash is under way.
            tally.scorer.now = self.owner.partition.clock.now();
            let is_worth = tally.scorer.worth(mark, size) >= threshold;
            tally.last_cold = if is_worth { tally.last_cold } else { Some((mark, size)) };
            is_worth
        };
        match self.plan.verdict(is_worth, || is_held(entry)) {
            Verdict::Evict => self.evict(swept, at, size, Cause::Washed),
            Verdict::Rescue => self.rescue(swept, at, mark),
            verdict => self.leave(swept, at, verdict),
        }
    }

    #[inline]
    fn find_tally(&mut self, id: GenerationId) -> usize {
        if self.tallies[self.last_tally].generation.id() != id {
            self.last_tally =
                self.tallies.partition_point(|it| it.generation.id().to_bits() < id.to_bits());
        }
        self.last_tally
    }

    #[inline(always)]
    fn evict(&mut self, swept: Swept<'a, '_, BlockMeta>, at: usize, size: usize, cause: Cause) {
        let (entry, key, tally) = (swept.entry(), swept.key(), &mut self.tallies[at]);
        let (generation, cache) = (tally.generation, tally.generation.cache_meta());
        let lower = cache.lower().filter(|lower| cause == Cause::Washed && lower.offer(entry));
        if cache.listener.is_some() || lower.is_some() && entry.weight() > 0 {
            let Some(pinned) = swept.pin() else { return };
            self.result.to_report.get_or_insert_with(|| Departed::beside(&pinned)).push(&pinned);
            self.result.reported_weight += entry.weight();
        } else if match lower.and_then(|lower| Some((lower, lower.stage(generation, entry, None)?)))
        {
            Some((lower, copy)) => {
                swept.evict_after(&mut self.result.objects, || lower.publish(copy))
            }
            None => swept.evict(&mut self.result.objects),
        } {
            self.meta.note(entry, None);
            match entry.group() {
                Some(group) => {
                    self.departures.add(tally.generation, UniqueId(group), Live::entry(size))
                }
                None => tally.unlinked = tally.unlinked.plus(Live::entry(size)),
            }
            tally.evictions += u64::from(cause == Cause::Washed);
            tally.expiries += u64::from(cause == Cause::Expired);
        } else {
            return;
        }
        if cause == Cause::Washed {
            self.ghosts.add(self.washer.policy_hash(key), Mark::from_bits(entry.mark()), size);
        }
    }

    fn leave(&mut self, swept: Swept<'a, '_, BlockMeta>, at: usize, verdict: Verdict) {
        self.result.leftover.add(
            self.tallies[at].generation,
            swept.entry(),
            verdict == Verdict::Park,
        );
    }

    #[inline(never)]
    fn rescue(&mut self, swept: Swept<'a, '_, BlockMeta>, at: usize, mark: Mark) {
        let (entry, generation) = (swept.entry(), self.tallies[at].generation);
        let layout = &Layout::of(entry);
        let copy = NewEntry { generation, group: None, layout, mark, is_rescue: true };
        let (place, lacks_room) =
            ((&*self.owner.shard, &self.owner.partition), &mut self.result.leftover.lacks_room);
        let room = (!*lacks_room).then(|| {
            allocate::append(self.washer, place, Stream::Promising, copy, &mut self.request)
        });
        let Some(Ok(space)) = room else {
            *lacks_room = true;
            return match self.plan.without_room(is_held(entry)) {
                Verdict::Evict => self.evict(swept, at, layout.charged_size(), Cause::Washed),
                verdict => self.leave(swept, at, verdict),
            };
        };
        let contents = entry.contents();
        let copy = space.fill(contents.key, contents.value);
        if let Some(expiry) = copy.entry().expiry() {
            let life = generation.cache_meta().lifetime.of(expiry);
            let due = self.result.leftover.purge.due(expiry.deadline, life);
            self.owner.schedule_expiry(copy.block(), expiry.deadline, due);
        }
        match swept.rescue(copy) {
            Ok(()) => self.result.rescued_weight += layout.weight(),
            Err(copy) => self.owner.mark_dead(copy.block(), copy.entry()),
        }
        let group = layout.group().map(UniqueId);
        if layout.weight() > 0
            && generation.has_dropped(group)
            && self.overtaken.last() != Some(&(at, group))
        {
            self.overtaken.push((at, group));
        }
        self.meta.note(entry, None);
        self.tallies[at].rescued_bytes += layout.size();
    }

    /// Counts what the sweep has done. Returns the bytes rescued, and the room that they took.
    fn finish(mut self, age: Duration) -> (usize, usize, Yield) {
        self.ghosts.table.iter().for_each(|table| table.put(self.ghosts.unwritten.drain(..)));
        self.owner.partition.clock.pass(Traffic::Evicted, self.ghosts.evicted_bytes);
        self.owner
            .partition
            .count_evictions(self.tallies.iter().map(|it| it.evictions as usize).sum());
        drop(self.departures);
        self.meta.add_dead(0, self.result.objects.weight() + self.result.rescued_weight);
        for tally in &self.tallies {
            let cache = tally.generation.cache_meta();
            tally.generation.count(tally.unlinked.negated());
            cache.count_evictions(tally.evictions, age);
            let counts = [
                (&cache.expiries, tally.expiries),
                (&cache.rescued_bytes, tally.rescued_bytes as u64),
            ];
            counts
                .iter()
                .filter(|it| it.1 > 0)
                .for_each(|(count, more)| _ = count.fetch_add(*more, Relaxed));
        }
        // Such a drop may have looked at the new block before the copy was in it.
        for &(at, group) in &self.overtaken {
            let generation = self.tallies[at].generation;
            dead::discard(self.owner, generation, group.filter(|_| !generation.has_dropped(None)));
        }
        (
            self.tallies.iter().map(|tally| tally.rescued_bytes).sum(),
            self.request.taken,
            self.result,
        )
    }
}
