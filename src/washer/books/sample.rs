//! Blocks that have been picked for a ranking, which is then made without the books' lock.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::arena::{Arena, Block, BlockId, Hazards};
use crate::policy::{Candidate, LogPriority, Pinning, Ranking};
use crate::store::{BlockMeta, Partition, TenantId};
use crate::sync::lock;

pub struct Sampled {
    pub block: Arc<Block<BlockMeta>>,
    /// Its place among [`Sample::partitions`].
    pub partition: usize,
    pub bytes: usize,
    pub age: f32,
    pub serial: u64,
}

pub struct Sample {
    pub blocks: Vec<Sampled>,
    /// Each with the number of its tenant's blocks.
    pub partitions: Vec<(Arc<Partition>, usize)>,
    /// How many blocks it stands for, and whether they are those of all tenants.
    pub population: usize,
    pub is_of_pool: bool,
    pub usual_size: f32,
    /// The share of all their bytes that has to be freed.
    pub wanted: f32,
    pub pinning: Pinning,
}

/// The coldest blocks of a ranking, the first to go last.
pub struct Shortlist {
    pub blocks: Vec<Candidate<BlockId>>,
    pub line: f32,
    /// It is good until the clock ticks. `None` until the first has been taken, which always is.
    pub ticks: Option<u64>,
}

impl Sample {
    /// The list is empty if pins leave nothing that is to be washed now.
    pub fn ranking(&self, arena: &Arena<BlockMeta>) -> Shortlist {
        let (mut candidates, hazards) = (self.candidates(), Hazards::read());
        let tenant_of = |it: &Candidate<&Sampled>| &self.partitions[it.block.partition];
        let mut by_tenant: BTreeMap<TenantId, (usize, LogPriority, _)> = BTreeMap::new();
        for candidate in candidates.iter().filter(|_| self.is_of_pool) {
            let giver = tenant_of(candidate);
            let seen =
                by_tenant.entry(giver.0.tenant()).or_insert((0, LogPriority::default(), giver));
            seen.0 += 1;
            seen.1.merge(candidate.profile.log_priority, candidate.bytes);
        }
        for (blocks, log_priority, (partition, all)) in by_tenant.into_values() {
            lock(&partition.normaliser).update(blocks, *all, log_priority);
        }
        let scale = |(partition, _): &(Arc<Partition>, _)| {
            partition.clock_rate() / lock(&partition.normaliser).factor()
        };
        let scales: Vec<_> = self.partitions.iter().map(scale).collect();
        candidates.iter_mut().for_each(|it| it.scale = scales[it.block.partition]);

        let ranking = Ranking::new(candidates, self.wanted);
        let is_free = |it: &&Candidate<&Sampled>| !arena.is_pinned(&it.block.block, &hazards);
        let mut blocks: Vec<_> = ranking.coldest().iter().filter(is_free).collect();
        if blocks.is_empty() {
            blocks.extend(match self.pinning {
                Pinning::Unlink => ranking.ranking.first(),
                Pinning::Await => None,
                Pinning::Avoid => ranking.ranking.iter().find(is_free),
            });
        }
        blocks.truncate(ranking.shortlist_len(self.population));
        let blocks = blocks.into_iter().rev().map(|it| it.of(it.block.block.id())).collect();
        Shortlist { blocks, line: ranking.line, ticks: None }
    }

    /// Lets go of its blocks, but for those that have been freed meanwhile and have no other owner.
    /// Dropping such a block may drop a listener.
    pub fn into_orphans(self) -> Vec<Arc<Block<BlockMeta>>> {
        self.blocks.into_iter().filter_map(|it| Arc::into_inner(it.block)).map(Arc::new).collect()
    }

    fn candidates(&self) -> Vec<Candidate<&Sampled>> {
        let mut last = None;
        let candidate = |block| {
            let &Sampled { partition, bytes, age, serial, .. } = block;
            let profile =
                self.partitions[partition].0.profile(&block.block, self.usual_size, &mut last);
            Candidate { block, bytes: bytes as f32, profile, scale: 1.0, age, serial }
        };
        let ahead = self.blocks.iter().skip(4).map(Some).chain(std::iter::repeat(None));
        let fetch = |(block, ahead): (_, Option<&Sampled>)| {
            (ahead.inspect(|it| it.block.meta().prefetch()), block).1
        };
        self.blocks.iter().zip(ahead).map(fetch).map(candidate).collect()
    }
}
