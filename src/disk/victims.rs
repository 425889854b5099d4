//! Making room on disk: which block goes, how much is rescued from it, and what is worth writing meanwhile.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::block::Block;
use super::contents::{Contents, Phase};
use super::lifecycle::Stage;
use super::manifest::MOST_RUNS;
use super::space::{EXTENT, Runs};
use super::store::Store;
use super::tenant::{Limit, Tenant};
use super::tier::Tier;
use super::wash::{self, BlockName};
use crate::os::lock;
use crate::policy::{Candidate, LogPriority, Profile, Ranking, SAMPLE_SIZE, Scorer, scramble};

/// An entry is written, or rescued, if it is worth so many times a ranking's threshold. Less would spare a
/// few misses, and write much more.
const WORTH_A_WRITE: f32 = 1.5;
/// A wash frees at least this share of its block.
const LEAST_FREED: f32 = 0.5;
/// A limit counts as reached once less than this part of it is left.
const SLACK: usize = 16;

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
    /// The tenants whose indexes have more than their minimums in memory cover, and those of them that have a
    /// larger share of the indexes' room than of the disk.
    BorrowedIndexes,
    DenseIndexes,
    All,
}

impl Among<'_> {
    fn has(self, tenant: &Arc<Tenant>, block_bytes: usize) -> bool {
        match self {
            Self::Surplus => tenant.disk_bytes() >= tenant.minimum() + block_bytes,
            Self::Straddlers => tenant.disk_bytes() > tenant.minimum(),
            Self::Own(own) => Arc::ptr_eq(own, tenant),
            Self::BorrowedIndexes => tenant.borrowed_index_bytes() > 0,
            Self::DenseIndexes => tenant.borrowed_index_bytes() > 0 && tenant.has_dense_index(),
            Self::All => true,
        }
    }

    fn key(self) -> (u8, usize) {
        match self {
            Self::Surplus => (0, 0),
            Self::Straddlers => (1, 0),
            Self::Own(own) => (2, Arc::as_ptr(own).addr()),
            Self::BorrowedIndexes => (3, 0),
            Self::DenseIndexes => (4, 0),
            Self::All => (5, 0),
        }
    }
}

/// Whether they are within so many times the slack of the limit.
fn is_near(bytes: usize, limit: usize, slacks: usize) -> bool {
    bytes > limit - slacks * (limit / SLACK)
}

impl Victims {
    /// Washes until there are extents for a block of this tenant, or else for the journal.
    pub fn make_room(
        &mut self,
        tier: &Tier,
        tenant: Option<&Arc<Tenant>>,
        bytes: usize,
    ) -> Option<Runs> {
        let bytes = bytes.next_multiple_of(EXTENT);
        loop {
            let choices = match tenant {
                Some(own) if own.disk_bytes() + bytes > own.limit() => vec![Among::Own(own)],
                _ => {
                    if let runs @ Some(_) = lock(&tier.totals.space).take(bytes, MOST_RUNS) {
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
            choices.into_iter().find(|&among| self.wash_one(tier, among))?;
        }
    }

    /// Frees these stores' dead blocks, meets the limits, and keeps the bars up with the clocks.
    pub fn tidy(&mut self, tier: &Tier, stores: &[Arc<Store>]) {
        for store in stores {
            wash::free_dead_blocks(tier, store);
            let (tenant, among) = (&store.tenant, Among::Own(&store.tenant));
            let most_index = tenant.index_bounds().1;
            let is_over =
                || tenant.disk_bytes() > tenant.limit() || tenant.index_bytes() > most_index;
            while is_over() && self.wash_one(tier, among) {}
            if tenant.bar_of(Limit::Own) > 0.0
                && tenant.ranked_at.load(Relaxed) != tenant.clock.now().to_bits()
            {
                tenant.set_bar(Limit::Own, 0.0);
                self.queues.remove(&among.key());
                if is_near(tenant.disk_bytes(), tenant.limit(), 1)
                    || is_near(tenant.index_bytes(), most_index, 1)
                {
                    self.rank(tier, among);
                }
            }
        }
        while Self::has_large_indexes(tier, 1) {
            // What minimums cover goes only for the limit on all indexes.
            let (all, limit) = (tier.totals.index_bytes.load(Relaxed), tier.totals.index_limit());
            let choices = [Among::DenseIndexes, Among::BorrowedIndexes].into_iter();
            if !choices
                .chain(is_near(all, limit, 1).then_some(Among::All))
                .any(|it| self.wash_one(tier, it))
            {
                break;
            }
        }
        if self.ranked_at.take_if(|then| tier.clock.ticks() >= *then + 1.0).is_some() {
            self.queues.clear();
            tier.registry.tenants().iter().for_each(|tenant| tenant.set_bar(Limit::Disk, 0.0));
            let capacity = tier.totals.capacity;
            if is_near(capacity - tier.totals.free_bytes(), capacity, 1) {
                self.rank(tier, Among::Surplus);
            }
            if Self::has_large_indexes(tier, 2) {
                self.rank(tier, Among::DenseIndexes);
            }
        }
    }

    fn has_large_indexes(tier: &Tier, slacks: usize) -> bool {
        let is_near = |bytes, limit| is_near(bytes, limit, slacks);
        let (all, lent) =
            (tier.totals.index_bytes.load(Relaxed), tier.totals.borrowed_index_limit());
        let borrowed = || tier.registry.tenants().iter().map(|it| it.borrowed_index_bytes()).sum();
        is_near(all, tier.totals.index_limit()) || is_near(all, lent) && is_near(borrowed(), lent)
    }

    /// False if there is no such block.
    fn wash_one(&mut self, tier: &Tier, among: Among<'_>) -> bool {
        for is_fresh in [false, true] {
            if is_fresh {
                self.rank(tier, among);
            }
            while let Some(victim) = self.queues.get_mut(&among.key()).and_then(VecDeque::pop_front)
            {
                let Some(store) = victim.store.upgrade() else { continue };
                let contents = store.lock();
                let bytes =
                    contents.log.block(victim.block.0, victim.block.1).map(|it| it.runs.bytes());
                let is_as_ranked =
                    { contents }.phase == Phase::Dormant || victim.least_to_rescue.is_some();
                if is_as_ranked && bytes.is_some_and(|bytes| among.has(&store.tenant, bytes)) {
                    match victim.least_to_rescue.filter(|_| !tier.life.has_reached(Stage::Sealed)) {
                        Some(least) => wash::wash(tier, &store, victim.block, least),
                        None => _ = wash::discard(&store, victim.block),
                    }
                    return true;
                }
            }
        }
        false
    }

    /// Blocks of a store that no cache has, if possible one of a tenant that has not come back.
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

    fn rank(&mut self, tier: &Tier, among: Among<'_>) {
        let mut stores = tier.registry.stores();
        stores.retain(|store| store.blocks.load(Relaxed) > 0 && among.has(&store.tenant, EXTENT));
        if let Some(victims) = Self::dormant_victims(&stores, among) {
            self.queues.insert(among.key(), victims);
            return;
        }
        let population: usize = stores.iter().map(|store| store.blocks.load(Relaxed)).sum();
        self.rankings += 1;
        let stride = population.div_ceil(SAMPLE_SIZE).max(1);
        let mut candidates =
            Self::sample(tier, &stores, (scramble(self.rankings) as usize % stride, stride), among);
        if candidates.is_empty() {
            candidates = Self::sample(tier, &stores, (0, 1), among);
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
                self.ranked_at = Some(tier.clock.ticks());
                let is_for_index = matches!(among, Among::DenseIndexes | Among::BorrowedIndexes);
                let tenants = tier.registry.tenants().into_iter();
                for tenant in tenants.filter(|it| !is_for_index || among.has(it, 0)) {
                    let is_owed = !is_for_index && tenant.disk_bytes() < tenant.minimum();
                    tenant.set_bar(
                        Limit::Disk,
                        if is_owed { 0.0 } else { bar / tenant.scale(|_| ()) },
                    );
                }
            }
        }
        self.queues.insert(among.key(), ranked.into_iter().map(victim).collect());
    }

    /// Prices one block in each `stride`.
    fn sample<'s>(
        tier: &Tier,
        stores: &'s [Arc<Store>],
        (mut skip, stride): (usize, usize),
        among: Among<'_>,
    ) -> Vec<Candidate<(&'s Arc<Store>, BlockName)>> {
        let (shared, now, mut candidates) = (tier.models.shared.forecast(), tier.now(), Vec::new());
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
