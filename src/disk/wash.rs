//! Making room on disk: which block goes, what is rescued from it, and what is worth writing meanwhile.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::block::Block;
use super::contents::{Contents, Phase};
use super::device::PAGE;
use super::keeper::Keeper;
use super::manifest::MOST_RUNS;
use super::readers::Read;
use super::record::Record;
use super::space::{EXTENT, Runs};
use super::store::Store;
use super::table::Slot;
use super::tenant::{Limit, Tenant};
use super::{Tier, lock};
use crate::budget::Counted;
use crate::policy::{Candidate, LogPriority, Profile, Ranking, SAMPLE_SIZE, Scorer, scramble};
use crate::store::Receipt;

/// An entry is written, or rescued, if it is worth so many times a ranking's threshold. Less would spare a
/// few misses, and write much more.
const WORTH_A_WRITE: f32 = 2.0;
/// A wash frees at least this share of its block.
const LEAST_FREED: f32 = 0.5;
/// A limit counts as reached once less than this part of it is left.
const SLACK: usize = 16;
/// The pages of an index that are gone through in one turn of its lock.
pub const PAGES_AT_ONCE: usize = 64;

/// A block's id and salt.
type BlockName = (u16, u64);

struct Victim {
    store: Weak<Store>,
    block: BlockName,
    /// `None` if it was chosen because no cache has its store.
    least_to_rescue: Option<f32>,
}

#[derive(Default)]
pub struct Victims {
    /// What is left of the last ranking of each kind.
    queues: BTreeMap<(u8, usize), VecDeque<Victim>>,
    rankings: u64,
    /// The disk's ticks at the last one that has set the bars for all tenants.
    ranked_at: Option<f64>,
}

/// Whose blocks may go.
#[derive(Clone, Copy)]
enum Among<'a> {
    /// Those that lie wholly above their tenants' minimums, and those that lie partly so.
    Surplus,
    Straddlers,
    Own(&'a Arc<Tenant>),
    /// The tenants whose indexes have more than their minimums in memory cover.
    BorrowedIndexes,
    All,
}

impl Among<'_> {
    fn has(self, tenant: &Arc<Tenant>, block_bytes: usize) -> bool {
        match self {
            Self::Surplus => tenant.disk_bytes() >= tenant.minimum() + block_bytes,
            Self::Straddlers => tenant.disk_bytes() > tenant.minimum(),
            Self::Own(own) => Arc::ptr_eq(own, tenant),
            Self::BorrowedIndexes => tenant.borrowed_index_bytes() > 0,
            Self::All => true,
        }
    }

    fn key(self) -> (u8, usize) {
        match self {
            Self::Surplus => (0, 0),
            Self::Straddlers => (1, 0),
            Self::Own(own) => (2, Arc::as_ptr(own).addr()),
            Self::BorrowedIndexes => (3, 0),
            Self::All => (4, 0),
        }
    }
}

fn is_near(bytes: usize, limit: usize) -> bool {
    bytes > limit - limit / SLACK
}

impl Tier {
    /// Washes until there are extents for a block of this tenant, or else for the journal.
    pub(super) fn make_room(
        &self,
        keeper: &mut Keeper,
        tenant: Option<&Arc<Tenant>>,
        bytes: usize,
    ) -> Option<Runs> {
        let bytes = bytes.next_multiple_of(EXTENT);
        loop {
            let choices = match tenant {
                Some(own) if own.disk_bytes() + bytes > own.limit() => vec![Among::Own(own)],
                _ => {
                    if let runs @ Some(_) = lock(&self.totals.space).take(bytes, MOST_RUNS) {
                        return runs;
                    }
                    match tenant {
                        Some(own) if own.disk_bytes() >= own.minimum() => {
                            vec![Among::Surplus, Among::Own(own)]
                        }
                        Some(own) => vec![Among::Surplus, Among::Straddlers, Among::Own(own)],
                        None => vec![Among::Surplus, Among::Straddlers, Among::All],
                    }
                }
            };
            choices.into_iter().find(|&among| self.wash_one(keeper, among))?;
        }
    }

    /// Frees these stores' dead blocks, meets the limits, and keeps the bars up with the clocks.
    pub(super) fn tidy(&self, keeper: &mut Keeper, stores: &[Arc<Store>]) {
        for store in stores {
            self.free_dead_blocks(store);
            let (tenant, among) = (&store.tenant, Among::Own(&store.tenant));
            let most_index = tenant.index_bounds().1;
            let is_over =
                || tenant.disk_bytes() > tenant.limit() || tenant.index_bytes() > most_index;
            while is_over() && self.wash_one(keeper, among) {}
            if tenant.bar_of(Limit::Own) > 0.0
                && tenant.ranked_at.load(Relaxed) != tenant.clock.now().to_bits()
            {
                tenant.set_bar(Limit::Own, 0.0);
                keeper.victims.queues.remove(&among.key());
                if is_near(tenant.disk_bytes(), tenant.limit())
                    || is_near(tenant.index_bytes(), most_index)
                {
                    self.rank(keeper, among);
                }
            }
        }
        while self.has_large_indexes(1)
            && [Among::BorrowedIndexes, Among::All].into_iter().any(|it| self.wash_one(keeper, it))
        {
        }
        if keeper.victims.ranked_at.take_if(|then| self.clock.ticks() >= *then + 1.0).is_some() {
            keeper.victims.queues.clear();
            self.tenants().iter().for_each(|tenant| tenant.set_bar(Limit::Disk, 0.0));
            if self.has_large_indexes(2) {
                self.rank(keeper, Among::BorrowedIndexes);
            } else if is_near(self.totals.capacity - self.totals.free_bytes(), self.totals.capacity)
            {
                self.rank(keeper, Among::Surplus);
            }
        }
    }

    /// Whether they are within so many times the slack of a limit.
    fn has_large_indexes(&self, slacks: usize) -> bool {
        let is_near = |bytes: usize, limit: usize| bytes > limit - slacks * (limit / SLACK);
        let (all, lent) =
            (self.totals.index_bytes.load(Relaxed), self.totals.borrowed_index_limit());
        let borrowed = || self.tenants().iter().map(|it| it.borrowed_index_bytes()).sum();
        is_near(all, self.totals.index_limit()) || is_near(all, lent) && is_near(borrowed(), lent)
    }

    fn free_dead_blocks(&self, store: &Arc<Store>) {
        let (now, mut contents) = (self.now.load(Relaxed), store.lock());
        if std::mem::take(&mut contents.has_dead_block) && contents.phase != Phase::Frozen {
            let is_dead = |(id, block): &(&u16, &Block)| {
                !contents.log.is_open(**id) && (block.live == 0 || block.lapsed_share(now) >= 1.0)
            };
            let dead = Vec::from_iter(
                contents.log.blocks().iter().filter(is_dead).map(|it| (*it.0, it.1.salt)),
            );
            drop(contents);
            dead.into_iter().for_each(|block| _ = self.discard_block(store, block));
        } else if contents.phase == Phase::Dormant && contents.log.blocks().is_empty() {
            drop(contents);
            self.retire(store, |phase| phase == Phase::Dormant);
        }
    }

    /// False if there is no such block.
    fn wash_one(&self, keeper: &mut Keeper, among: Among<'_>) -> bool {
        for is_fresh in [false, true] {
            if is_fresh {
                self.rank(keeper, among);
            }
            while let Some(victim) =
                keeper.victims.queues.get_mut(&among.key()).and_then(VecDeque::pop_front)
            {
                let Some(store) = victim.store.upgrade() else { continue };
                let contents = store.lock();
                let bytes =
                    contents.log.block(victim.block.0, victim.block.1).map(|it| it.runs.bytes());
                let is_as_ranked =
                    { contents }.phase == Phase::Dormant || victim.least_to_rescue.is_some();
                if is_as_ranked && bytes.is_some_and(|bytes| among.has(&store.tenant, bytes)) {
                    match victim.least_to_rescue.filter(|_| !self.is_sealed.load(Relaxed)) {
                        Some(least) => self.wash(&store, victim.block, least),
                        None => _ = self.discard_block(&store, victim.block),
                    }
                    return true;
                }
            }
        }
        false
    }

    /// The oldest blocks of a store that no cache has, if possible one of a tenant that has not come back.
    fn dormant_victims(stores: &[Arc<Store>], among: Among<'_>) -> Option<VecDeque<Victim>> {
        let mut dormant =
            Vec::from_iter(stores.iter().filter(|it| it.lock().phase == Phase::Dormant));
        dormant.sort_by_cached_key(|store| store.tenant.quota().is_some());
        dormant.into_iter().find_map(|store| {
            let blocks = Self::placed_blocks(store, (0, 1), among);
            let victim =
                |block| Victim { store: Arc::downgrade(store), block, least_to_rescue: None };
            Some(VecDeque::from_iter(blocks.into_iter().take(SAMPLE_SIZE).map(victim)))
                .filter(|it| !it.is_empty())
        })
    }

    fn placed_blocks(
        store: &Store,
        (skip, stride): (usize, usize),
        among: Among<'_>,
    ) -> Vec<BlockName> {
        let contents = store.lock();
        let blocks = contents.log.blocks().iter().skip(skip).step_by(stride);
        let blocks = blocks
            .filter(|(_, block)| block.is_placed() && among.has(&store.tenant, block.runs.bytes()));
        blocks.map(|(&id, block)| (id, block.salt)).collect()
    }

    fn rank(&self, keeper: &mut Keeper, among: Among<'_>) {
        let mut stores = self.stores();
        stores.retain(|store| store.blocks.load(Relaxed) > 0 && among.has(&store.tenant, EXTENT));
        if let Some(victims) = Self::dormant_victims(&stores, among) {
            keeper.victims.queues.insert(among.key(), victims);
            return;
        }
        let population: usize = stores.iter().map(|store| store.blocks.load(Relaxed)).sum();
        keeper.victims.rankings += 1;
        let stride = population.div_ceil(SAMPLE_SIZE).max(1);
        let mut candidates = self.sample(
            &stores,
            (scramble(keeper.victims.rankings) as usize % stride, stride),
            among,
        );
        if candidates.is_empty() {
            candidates = self.sample(&stores, (0, 1), among);
        }
        let ranking = Ranking::new(candidates, 0.0);
        let (bar, ranked) = (
            WORTH_A_WRITE * ranking.threshold,
            ranking.into_victims(population, |_| false, |_| true),
        );
        let victim = |it: Candidate<(&Arc<Store>, BlockName)>| Victim {
            store: Arc::downgrade(it.block.0),
            block: it.block.1,
            least_to_rescue: Some(it.profile.least_to_rescue(bar / it.scale, LEAST_FREED)),
        };
        match among {
            _ if ranked.is_empty() => {}
            Among::Own(tenant) => {
                tenant.set_bar(Limit::Own, bar / tenant.scale(|_| ()));
                tenant.ranked_at.store(tenant.clock.now().to_bits(), Relaxed);
            }
            _ => {
                keeper.victims.ranked_at = Some(self.clock.ticks());
                for tenant in self.tenants() {
                    let is_owed = tenant.disk_bytes() < tenant.minimum();
                    tenant.set_bar(
                        Limit::Disk,
                        if is_owed { 0.0 } else { bar / tenant.scale(|_| ()) },
                    );
                }
            }
        }
        keeper.victims.queues.insert(among.key(), ranked.into_iter().map(victim).collect());
    }

    /// Prices one block in each `stride`.
    fn sample<'s>(
        &self,
        stores: &'s [Arc<Store>],
        (mut skip, stride): (usize, usize),
        among: Among<'_>,
    ) -> Vec<Candidate<(&'s Arc<Store>, BlockName)>> {
        let (shared, now, mut candidates) =
            (self.models.shared.forecast(), self.now.load(Relaxed), Vec::new());
        for stores in stores.chunk_by(|a, b| Arc::ptr_eq(&a.tenant, &b.tenant)) {
            let (tenant, first, mut seen, mut all) =
                (&stores[0].tenant, candidates.len(), LogPriority::default(), 0);
            tenant.clock.refresh();
            for store in stores {
                let count = store.blocks.load(Relaxed);
                let blocks = if skip < count {
                    Self::placed_blocks(store, (skip, stride), among)
                } else {
                    Vec::new()
                };
                (skip, all) = ((skip + stride - count % stride) % stride, all + count);
                let scorer = store.scorer(tenant.clock.now(), &shared);
                for (id, salt) in blocks {
                    let contents = store.lock();
                    let Some(block) = contents.log.block(id, salt) else { continue };
                    let (bytes, profile) =
                        (block.runs.bytes() as f32, profile(&contents, (id, block), &scorer, now));
                    let age = (tenant.clock.turnovers() - block.last_stored) as f32;
                    seen.merge(profile.log_priority, bytes);
                    candidates.push(Candidate {
                        block: (store, (id, salt)),
                        bytes,
                        profile,
                        scale: 1.0,
                        age,
                        serial: salt,
                    });
                }
            }
            let own = &mut candidates[first..];
            if !own.is_empty() {
                let scale = tenant.scale(|normaliser| normaliser.update(own.len(), all, seen));
                own.iter_mut().for_each(|candidate| candidate.scale = scale);
            }
        }
        candidates
    }

    /// Takes all slots that lead into a block out of the index, but for those that are to `stay`. Returns how
    /// many have gone. Nothing new leads into it afterwards.
    fn sweep(store: &Store, (id, salt): BlockName, mut stay: impl FnMut(Slot) -> bool) -> usize {
        let (mut from, mut gone) = (Some(0), 0);
        while let Some(at) = from {
            let mut contents = store.lock();
            let Some(live) = contents.log.block(id, salt).map(|block| block.live) else { break };
            contents.log.close(id);
            contents.log.change(id, |block| block.is_being_washed = true);
            if live == 0 {
                break;
            }
            let before = contents.table.len();
            from =
                contents.table.retain(at, PAGES_AT_ONCE, |slot| slot.block() != id || stay(*slot));
            gone += before - contents.table.len();
        }
        gone
    }

    /// Frees a block and rescues nothing. Returns how many entries it had.
    pub(super) fn discard_block(&self, store: &Store, (id, salt): BlockName) -> usize {
        let entries = Self::sweep(store, (id, salt), |_| false);
        let mut contents = store.lock();
        if contents.log.block(id, salt).is_some() {
            contents.free(id);
        }
        entries
    }

    fn wash(&self, store: &Arc<Store>, (id, salt): BlockName, least_to_rescue: f32) {
        let (tenant, shared, mut hot) = (&store.tenant, self.models.shared.forecast(), Vec::new());
        let scorer = store.scorer(tenant.clock.now(), &shared);
        // The probes may have been wrong about how much of it is hot.
        let mut room = store.lock().log.block(id, salt).map_or(0, |it| it.filled - it.filled / 4);
        Self::sweep(store, (id, salt), |slot| {
            let is_hot =
                scorer.worth(slot.mark(), slot.size()) >= least_to_rescue && slot.size() <= room;
            if is_hot {
                room -= slot.size();
                hot.push(slot);
            } else {
                tenant.history.put(store.policy_hash(slot.fingerprint()), slot.mark());
            }
            is_hot
        });
        self.rescue(store, (id, salt), &hot);
        let mut contents = store.lock();
        if contents.log.block(id, salt).is_some() {
            for slot in hot {
                if contents.table.get(slot.fingerprint()).is_some_and(|it| it.is_at(slot)) {
                    contents.unlink(slot.fingerprint());
                }
            }
            contents.free(id);
        }
    }

    /// Queues those of a block's records again that are intact and still good.
    fn rescue(&self, store: &Arc<Store>, (id, salt): BlockName, slots: &[Slot]) -> Option<()> {
        let (unit, start, read) = {
            let contents = store.lock();
            let block = contents.log.block(id, salt)?;
            let start = slots.iter().map(|&it| block.offset_of(it)).min()? / PAGE * PAGE;
            let end = slots.iter().map(|&it| block.offset_of(it) + it.size()).max()?;
            let len = end.next_multiple_of(PAGE).min(block.runs.bytes()).checked_sub(start)?;
            (block.unit(), start, Read { pieces: block.runs.locate(start, len), len })
        };
        let _counted = Counted::new(&self.totals.overhead, read.len);
        let buffer =
            self.health.note(self.health.is_on().then(|| read.run(&*self.device))?).ok()?;
        for &slot in slots {
            let offset = slot.position() * unit;
            let record = buffer
                .bytes()
                .get(offset - start..)
                .and_then(|it| Record::verify(it, salt, offset));
            let is_alive =
                |it: &Record<'_>| it.expiry.is_none_or(|it| it.deadline > self.now.load(Relaxed));
            let Some(record) = record.filter(is_alive) else { continue };
            let mut contents = store.lock();
            if contents.block_of(Receipt { place: slot.0, serial: salt }, record.group).is_some() {
                let copy = self.append(
                    (store, &mut contents),
                    (slot.fingerprint(), slot.mark()),
                    &record,
                )?;
                contents.link(copy);
            }
        }
        Some(())
    }
}

fn profile(
    contents: &Contents,
    (id, block): (u16, &Block),
    scorer: &Scorer<'_>,
    now: u64,
) -> Profile {
    let (mut profile, alive) = (Profile::default(), (1.0 - block.lapsed_share(now)).max(0.0));
    for &fingerprint in block.probes() {
        match contents.table.get(fingerprint).filter(|slot| slot.block() == id) {
            Some(it) => profile.add(
                alive * scorer.worth(it.mark(), it.size()),
                Some(scorer.weight(it.mark(), it.size())),
                1,
            ),
            None => profile.add(0.0, None, 1),
        }
    }
    profile
}
