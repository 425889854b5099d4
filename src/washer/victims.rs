//! Choosing the next block to evict from: sampling the blocks that a tier allows, having the policy rank
//! them, and queueing the coldest for the requests that follow.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use super::allocate;
use super::ledger::Ledger;
use super::search::Search;
use super::shard::{Locked, Shard};
use super::wash::Victim;
use crate::arena::Hazards;
use crate::budget::{Access, Column, Counted, GROUP_BYTES, Level, PartitionId, Sum};
use crate::policy::{
    self, Candidate, Claim, Goal, Holder, LogPriority, Plan, Ranking, SAMPLE_SIZE, Tier,
};
use crate::profile::timed;
use crate::store::{Block, BlockList, Partition, Record, State};
use crate::sync::{Mutex, lock};

/// How often one step samples, if other threads take all that it finds.
const MOST_SAMPLES: usize = 3;

pub enum Choice {
    Wash(Victim),
    /// The washes under way need the room that this one would rescue into.
    Busy,
    Nothing,
}

/// Which kinds of block were passed over only because an insert was writing to them.
#[derive(Clone, Copy, Default)]
pub struct Unsettled {
    pub bytes: bool,
    /// That insert may be in a key's `Eq`.
    pub objects: bool,
}

impl Unsettled {
    pub fn or(self, other: Self) -> Self {
        Self { bytes: self.bytes || other.bytes, objects: self.objects || other.objects }
    }

    /// Whether the block can be washed now. A reservation pins its block, and nobody waits for it.
    fn admits(&mut self, record: &Record) -> bool {
        let is_washable = record.is_washable();
        if !is_washable && !record.block.has_counted_pins() {
            *(if record.charged_size() > record.charge {
                &mut self.objects
            } else {
                &mut self.bytes
            }) = true;
        }
        is_washable
    }
}

struct Queued {
    shard: Weak<Shard>,
    candidate: Candidate<Arc<Block>>,
    threshold: f32,
    /// It is good for requests of that level and tier, until that tick has passed.
    purpose: (Level, Tier, u64),
}

/// The next to go comes last.
#[derive(Default)]
pub struct VictimQueue(Vec<Queued>);

/// The queue for [`Tier::Surplus`], and how many threads are sampling because they found it empty.
#[derive(Default)]
pub struct SharedQueue {
    queue: Mutex<VictimQueue>,
    samplers: Arc<AtomicUsize>,
}

/// Who is short of room, and what that lets it take.
pub struct Need<'s> {
    pub search: &'s Search<'s>,
    pub level: Level,
    pub tier: Tier,
    pub claim: Claim,
    pub deficit: usize,
    pub usable: usize,
}

/// A partition that blocks were sampled from.
struct Source {
    shard: Arc<Shard>,
    partition: Arc<Partition>,
    /// Its tenant's evictable blocks.
    population: usize,
    may_unlink: bool,
    weight: f32,
}

#[derive(Default)]
struct Sample {
    sources: Vec<Source>,
    /// Each with the place of its source.
    candidates: Vec<Candidate<(usize, Arc<Block>)>>,
    unsettled: Unsettled,
}

pub fn choose(need: &Need<'_>) -> (Choice, Unsettled) {
    let (purpose, bytes) = need.setting();
    while let Some(queued) = need.with_queue(|queue| queue.0.pop()) {
        match (queued.purpose == purpose).then(|| need.take(&queued, false)) {
            None | Some(Choice::Nothing) => {}
            Some(choice) => return (choice, Unsettled::default()),
        }
    }
    let mut unsettled = Unsettled::default();
    for _ in 0..MOST_SAMPLES {
        // Nobody waits for another's sample, but each further one is smaller, so that a crowd does little
        // more work than one thread.
        let samplers = &need.search.washer.victims.samplers;
        let _sampling = Counted::new(samplers, usize::from(need.tier == Tier::Surplus));
        let size = SAMPLE_SIZE >> samplers.load(Relaxed).saturating_sub(1).min(4);
        let (sample, population) = need.sample(size);
        unsettled = sample.unsettled;
        // A sample that finds nothing corrects the weights that it was drawn by.
        let is_corrected = need.tier == Tier::Surplus && population > need.population();
        let wanted = need.deficit as f32 / bytes.max(1) as f32;
        let mut victims = need.rank(sample, (population, wanted), purpose);
        if victims.is_empty() && !is_corrected {
            break;
        }
        while let Some(queued) = victims.pop() {
            let choice = need.take(&queued, true);
            if !matches!(choice, Choice::Nothing) {
                need.enqueue(victims);
                return (choice, unsettled);
            }
        }
    }
    (Choice::Nothing, unsettled)
}

/// Checks a block out for a `plan` that will rescue about the share `kept` of it. It is sealed first, if
/// it is open.
pub fn check_out(
    search: &Search<'_>,
    (shard, mut ledger): (&Arc<Shard>, Locked<'_>),
    block: &Arc<Block>,
    (plan, kept, is_pinned): (Plan, f32, bool),
) -> Choice {
    if ledger.blocks.find(block).is_some_and(|it| matches!(it.state, State::Open { .. })) {
        ledger = ledger.unlocked(|| allocate::seal(shard, block)).0;
    }
    let is_ready = |it: &&Record| it.is_washable() && !matches!(it.state, State::Open { .. });
    let Some(record) = ledger.blocks.find(block).filter(is_ready) else { return Choice::Nothing };
    let (id, rescuing) = (block.meta().partition, (record.charge as f32 * kept) as usize);
    let memory = &search.washer.memory;
    let is_alone = search.washer.totals.sum(Sum::Washing) + memory.limbo.freeing() == 0
        && !memory.has_batch(true);
    if is_alone {
        search.washer.totals.note_excess(|| memory.usable());
    }
    let usable = (!is_alone).then(|| memory.usable());
    if search.retry.gives_way() && ledger.account.lacks_room_to_rescue(id, rescuing, usable) {
        return Choice::Busy;
    }
    let entries = ledger.account.usage(Level::Partition(id)).entries;
    let (checkout, owner) = ledger.check_out(block, rescuing);
    let shard = Arc::clone(shard);
    Choice::Wash(Victim {
        shard,
        checkout,
        owner,
        plan,
        access: Access::Rescue { capacity: block.capacity(), is_pinned, is_alone },
        leaves_ghosts: false,
        entries,
    })
}

/// Washing a block can also end a group for each of its entries.
fn most_freed_by(list: &BlockList, record: &Record) -> usize {
    record.charged_size() + record.entries.min(list.groups) * GROUP_BYTES
}

impl Need<'_> {
    /// What a queued block has to be good for, and the bytes under the limit.
    fn setting(&self) -> ((Level, Tier, u64), usize) {
        let washer = self.search.washer;
        let Some(own) = self.search.own.filter(|_| matches!(self.tier, Tier::Own | Tier::Floor))
        else {
            let tick = washer.ticker.clock.ticks() as u64;
            return ((self.level, self.tier, tick), washer.totals.used());
        };
        let ledger = own.lock();
        let list = ledger.blocks.lists().get(self.search.request.partition);
        let (tick, usage) =
            (list.map_or(0.0, |it| it.partition.clock.ticks()), ledger.account.usage(self.level));
        ((self.level, self.tier, tick as u64), usage.bytes)
    }

    /// A tier that takes from one tenant has that tenant's queue.
    fn with_queue<T>(&self, change: impl FnOnce(&mut VictimQueue) -> Option<T>) -> Option<T> {
        match self.tier {
            Tier::Surplus => {
                let mut queue = timed(lock(&self.search.washer.victims.queue));
                change(&mut queue)
            }
            Tier::Straddler => None,
            Tier::Own | Tier::Floor => change(&mut self.search.own?.lock().victims),
        }
    }

    /// Threads that found the queue empty together have each ranked a sample, and none is wasted.
    fn enqueue(&self, mut victims: Vec<Queued>) {
        if !victims.is_empty() {
            self.with_queue(|queue| {
                victims.append(&mut queue.0);
                Some(std::mem::replace(&mut queue.0, victims))
            });
        }
    }

    fn population(&self) -> usize {
        self.search.washer.directory.total(Column::Surplus)
    }

    /// The largest block that a partition can be made to give up.
    fn most(&self, shard: &Shard, ledger: &Ledger, id: PartitionId) -> usize {
        let (account, level) = (&ledger.account, Level::Partition(id));
        if !self.level.contains(id) || !self.search.may_wash(shard, ledger) {
            return 0;
        }
        let floor =
            Some(account.bounds(id).floor).filter(|&floor| floor > 0 && self.level != level);
        let holder = Holder {
            staying: account.usage(Level::Tenant).staying(),
            minimum: account.quota().min(),
            owed: if self.tier == Tier::Straddler { account.owed(self.usable) } else { 0 },
            floors: account.floors(),
            above_floor: floor.map(|floor| account.usage(level).staying().saturating_sub(floor)),
            is_claimant: self.search.is_own(shard),
        };
        self.tier.most(holder, self.claim)
    }

    /// Unlinking pinned blocks frees nothing yet, so a request stops at what it needs, and a tenant whose
    /// pins last loses only so much. For a minimum it goes on until enough can be written off.
    fn may_unlink(&self, ledger: &Ledger) -> bool {
        let pinned = ledger.retirees.pinned_bytes().saturating_sub(ledger.account.outside());
        let most = self.deficit.saturating_add(ledger.account.usage(Level::Tenant).bytes / 8);
        let owed =
            if self.search.own.is_some() { self.claim.shortfall.min(self.deficit) } else { 0 };
        self.search.unlinked_pinned < self.deficit && pinned < most
            || matches!(self.tier, Tier::Surplus | Tier::Straddler)
                && ledger.account.holding(ledger.retirees.fresh_bytes()) < owed
    }

    /// With the number of blocks that it stands for.
    fn sample(&self, size: usize) -> (Sample, usize) {
        let (washer, mut sample) = (self.search.washer, Sample::default());
        let lot = policy::scramble(washer.totals.next_serial());
        let mut add = |shard: Arc<Shard>, count| self.sample_from(shard, count, lot, &mut sample);
        let population = match self.tier {
            Tier::Surplus => {
                let population = self.population();
                washer.draw(Column::Surplus, size).into_iter().for_each(|it| _ = add(it.0, it.1));
                population
            }
            Tier::Straddler => {
                let least = washer.totals.owed(1 << 24, self.usable) as f32 / (1 << 24) as f32;
                // A writer has time for one chunk. A cut has to find the last such tenant.
                let chunks = if self.search.retry.goal == Goal::Write {
                    1
                } else {
                    washer.directory.chunks()
                };
                let fullest =
                    (0..chunks).filter_map(|at| washer.directory.fullest(lot as usize + at, least));
                fullest.for_each(|shard| _ = add(shard, SAMPLE_SIZE / 16));
                1
            }
            Tier::Own | Tier::Floor => {
                self.search.own.map_or(0, |own| add(Arc::clone(own), SAMPLE_SIZE))
            }
        };
        (sample, population)
    }

    /// Adds up to `count` of a tenant's blocks, one from each equal run of those that may go. Returns how
    /// many there are to choose from.
    fn sample_from(&self, shard: Arc<Shard>, count: usize, lot: u32, sample: &mut Sample) -> usize {
        let mut ledger = shard.lock();
        let lists =
            ledger.blocks.lists().iter().map(|(id, list)| (list, self.most(&shard, &ledger, id)));
        let lists: Vec<_> =
            lists.filter(|&(list, most)| most > 0 && !list.evictable().is_empty()).collect();
        let all: usize = lists.iter().map(|(list, _)| list.evictable().len()).sum();
        let (count, first, mut smallest) = (count.min(all), sample.candidates.len(), usize::MAX);
        let (mut owed, may_unlink) = (lot as usize % all.max(1), self.may_unlink(&ledger));
        let mut open = Vec::new();
        for (list, most) in lists {
            let (records, source) = (list.evictable(), sample.sources.len());
            owed += records.len() * count;
            let runs = owed / all;
            owed -= runs * all;
            for run in 0..runs {
                let run = &records[run * records.len() / runs..(run + 1) * records.len() / runs];
                let (before, after) = run.split_at(lot as usize % run.len());
                let found = after.iter().chain(before).find(|record| {
                    smallest = smallest.min(most_freed_by(list, record));
                    most_freed_by(list, record) <= most && sample.unsettled.admits(record)
                });
                let Some(record) = found else { continue };
                if matches!(record.state, State::Open { .. }) {
                    open.push(sample.candidates.len());
                }
                sample.candidates.push(Candidate {
                    block: (source, Arc::clone(&record.block)),
                    bytes: record.charged_size() as f32,
                    profile: Default::default(),
                    scale: 1.0,
                    age: (list.partition.clock.turnovers() - record.last_stored) as f32,
                    serial: record.serial,
                });
            }
            let (shard, partition) = (Arc::clone(&shard), Arc::clone(&list.partition));
            sample.sources.push(Source {
                shard,
                partition,
                population: all,
                may_unlink,
                weight: ledger.account.quota().weight() as f32,
            });
        }
        for at in open {
            let (source, block) = &sample.candidates[at].block;
            ledger.count_stored(block);
            let now = sample.sources[*source].partition.clock.turnovers();
            sample.candidates[at].age = (now - ledger.blocks.record_mut(block).last_stored) as f32;
        }
        if sample.candidates.len() == first && smallest < usize::MAX && self.tier == Tier::Surplus {
            ledger.blocks.smallest = smallest;
        }
        all
    }

    /// Prices the sample without any tenant's lock.
    fn rank(
        &self,
        Sample { sources, mut candidates, .. }: Sample,
        (population, wanted): (usize, f32),
        purpose: (Level, Tier, u64),
    ) -> Vec<Queued> {
        if candidates.is_empty() {
            return Vec::new();
        }
        let shared = self.search.washer.models.shared.forecast();
        let mut last = None;
        for at in 0..candidates.len() {
            candidates.get(at + 4).inspect(|ahead| ahead.block.1.meta().prefetch());
            let (source, block) = &candidates[at].block;
            candidates[at].profile = sources[*source].partition.profile(block, &shared, &mut last);
        }
        let is_of_one_tenant = |a: &Candidate<(usize, _)>, b: &Candidate<(usize, _)>| {
            Arc::ptr_eq(&sources[a.block.0].shard, &sources[b.block.0].shard)
        };
        for tenants in candidates.chunk_by_mut(is_of_one_tenant) {
            let first = &sources[tenants[0].block.0];
            let mut normaliser = lock(&first.shard.normaliser);
            if self.tier == Tier::Surplus {
                let mut seen = LogPriority::default();
                tenants.iter().for_each(|it| seen.merge(it.profile.log_priority, it.bytes));
                normaliser.update(tenants.len(), first.population, seen);
            }
            let factor = { normaliser }.factor() / first.weight;
            for partitions in tenants.chunk_by_mut(|a, b| a.block.0 == b.block.0) {
                let scale = sources[partitions[0].block.0].partition.clock_rate() / factor;
                partitions.iter_mut().for_each(|candidate| candidate.scale = scale);
            }
        }
        let (ranking, hazards) = (Ranking::new(candidates, wanted), Hazards::read());
        let (arena, threshold) = (self.search.washer.index.arena(), ranking.threshold);
        let victims = ranking.into_victims(
            population,
            |it| arena.is_pinned(&it.1, &hazards),
            |it| sources[it.0].may_unlink,
        );
        let queued = |it: Candidate<(usize, Arc<Block>)>| {
            let Candidate { block: (source, block), bytes, profile, scale, age, serial } = it;
            let candidate = Candidate { block, bytes, profile, scale, age, serial };
            Queued { shard: Arc::downgrade(&sources[source].shard), candidate, threshold, purpose }
        };
        victims.into_iter().rev().map(queued).collect()
    }

    /// Checks a block out, if it may still go. Unless it `is_fresh`, it has to be as cold as it was.
    fn take(&self, queued: &Queued, is_fresh: bool) -> Choice {
        let Some(shard) = queued.shard.upgrade() else { return Choice::Nothing };
        let (Queued { candidate, threshold, .. }, hazards) = (queued, Hazards::read());
        let (block, ledger) = (&candidate.block, shard.lock());
        let is_evictable = |it: &&Record| matches!(it.state, State::Open { .. } | State::Sealed(_));
        let Some(record) = ledger.blocks.find(block).filter(is_evictable) else {
            return Choice::Nothing;
        };
        let list = &ledger.blocks.lists()[block.meta().partition];
        let is_written_to = record.stored != block.meta().stored.load(Relaxed);
        let age =
            if is_written_to { 0.0 } else { list.partition.clock.turnovers() - record.last_stored };
        if candidate.has_become_fresh(age as f32)
            || most_freed_by(list, record) > self.most(&shard, &ledger, list.partition.id)
        {
            return Choice::Nothing;
        }
        let is_pinned = self.search.washer.index.arena().is_pinned(block, &hazards);
        let profile = if is_fresh {
            candidate.profile
        } else {
            list.partition.profile(block, &self.search.washer.models.shared.forecast(), &mut None)
        };
        if !is_fresh && (is_pinned || !candidate.is_about_as_cold_with(&profile, *threshold)) {
            return Choice::Nothing;
        }
        let mut kept = 0.0;
        let plan = self.search.retry.plan(is_pinned, |share| {
            let least = profile.least_to_rescue(threshold / candidate.scale, share);
            kept = profile.share_from(least);
            least
        });
        match check_out(self.search, (&shard, ledger), block, (plan, kept, is_pinned)) {
            Choice::Wash(it) => {
                Choice::Wash(Victim { leaves_ghosts: profile.has_any_worth(), ..it })
            }
            other => other,
        }
    }
}
