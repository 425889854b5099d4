//! Blocks that have been picked for a survey, which is then made without the books' lock.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::arena::{Arena, Block, BlockId, Hazards};
use crate::policy::{Octaves, Pinning, Prospect, Survey};
use crate::shelf::{BlockNotes, Shelf, TenantId};
use crate::sync::lock;

pub struct Sampled {
    pub block: Arc<Block<BlockNotes>>,
    /// Its place among [`Sample::shelves`].
    pub shelf: usize,
    pub bytes: usize,
    pub age: f32,
    pub serial: u64,
}

pub struct Sample {
    pub blocks: Vec<Sampled>,
    /// Each with the number of its tenant's blocks.
    pub shelves: Vec<(Arc<Shelf>, usize)>,
    /// How many blocks it stands for, and whether they are those of all tenants.
    pub population: usize,
    pub is_of_pool: bool,
    pub usual_size: f32,
    /// The share of all their bytes that has to be freed.
    pub wanted: f32,
    pub pinning: Pinning,
}

/// The coldest blocks of a survey, the first to go last.
pub struct Shortlist {
    pub blocks: Vec<Prospect<BlockId>>,
    pub line: f32,
    /// It is good until the clock ticks. `None` until the first has been taken, which always is.
    pub ticks: Option<u64>,
}

impl Sample {
    /// The list is empty if pins leave nothing that is to be washed now.
    pub fn survey(&self, arena: &Arena<BlockNotes>) -> Shortlist {
        let (mut prospects, hazards) = (self.prospects(), Hazards::read());
        let tenant_of = |it: &Prospect<&Sampled>| &self.shelves[it.block.shelf];
        let mut by_tenant: BTreeMap<TenantId, (usize, Octaves, _)> = BTreeMap::new();
        for prospect in prospects.iter().filter(|_| self.is_of_pool) {
            let giver = tenant_of(prospect);
            let seen = by_tenant.entry(giver.0.tenant()).or_insert((0, Octaves::default(), giver));
            seen.0 += 1;
            seen.1.merge(prospect.profile.octaves, prospect.bytes);
        }
        for (blocks, octaves, (shelf, all)) in by_tenant.into_values() {
            lock(&shelf.leverage).update(blocks, *all, octaves);
        }
        let scale = |(shelf, _): &(Arc<Shelf>, _)| shelf.tempo() / lock(&shelf.leverage).factor();
        let scales: Vec<_> = self.shelves.iter().map(scale).collect();
        prospects.iter_mut().for_each(|it| it.scale = scales[it.block.shelf]);

        let survey = Survey::new(prospects, self.wanted);
        let is_free = |it: &&Prospect<&Sampled>| !arena.is_pinned(&it.block.block, &hazards);
        let mut blocks: Vec<_> = survey.coldest().iter().filter(is_free).collect();
        if blocks.is_empty() {
            blocks.extend(match self.pinning {
                Pinning::Unlink => survey.ranking.first(),
                Pinning::Await => None,
                Pinning::Avoid => survey.ranking.iter().find(is_free),
            });
        }
        blocks.truncate(survey.shortlist_len(self.population));
        let blocks = blocks.into_iter().rev().map(|it| it.of(it.block.block.id())).collect();
        Shortlist { blocks, line: survey.line, ticks: None }
    }

    /// Lets go of its blocks, but for those that have been freed meanwhile and have no other owner.
    /// Dropping such a block may drop a listener.
    pub fn into_orphans(self) -> Vec<Arc<Block<BlockNotes>>> {
        self.blocks.into_iter().filter_map(|it| Arc::into_inner(it.block)).map(Arc::new).collect()
    }

    fn prospects(&self) -> Vec<Prospect<&Sampled>> {
        let mut last = None;
        let prospect = |block| {
            let &Sampled { shelf, bytes, age, serial, .. } = block;
            let profile = self.shelves[shelf].0.profile(&block.block, self.usual_size, &mut last);
            Prospect { block, bytes: bytes as f32, profile, scale: 1.0, age, serial }
        };
        let ahead = self.blocks.iter().skip(4).map(Some).chain(std::iter::repeat(None));
        let fetch = |(block, ahead): (_, Option<&Sampled>)| {
            (ahead.inspect(|it| it.block.notes().prefetch()), block).1
        };
        self.blocks.iter().zip(ahead).map(fetch).map(prospect).collect()
    }
}
