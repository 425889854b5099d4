//! A block that is being filled.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::block_meta::{BlockMeta, Probe};
use super::generation::Generation;
use super::group::Hold;
use super::ids::UniqueId;
use crate::arena::{Appender, Arena, Block, GenerationId, Layout, Space};
use crate::budget::{self, MOST_SHARES, SHARES_PER_RECORD};
use crate::policy::{self, Mark, PROBES};

/// An entry that needs room.
#[derive(Clone, Copy)]
pub struct NewEntry<'a> {
    pub generation: &'a Arc<Generation>,
    /// A writer's hold on its group. A rescue needs none.
    pub group: Option<&'a Hold>,
    pub layout: &'a Layout,
    pub mark: Mark,
    pub is_rescue: bool,
}

impl NewEntry<'_> {
    /// A rescued object has been paid for already.
    #[inline(always)]
    pub fn owed_weight(&self) -> usize {
        if self.is_rescue { 0 } else { self.layout.weight() }
    }

    /// Whether its group has yet to be paid for.
    #[inline(always)]
    pub fn owes_fee(&self) -> bool {
        self.group.is_some_and(|hold| !self.generation.groups().is_paid(hold))
    }
}

pub struct Open {
    pub appender: Appender<BlockMeta>,
    /// Entry shares that are paid for but not yet used.
    pub allowance: u32,
    pub shares_used: u32,
    /// The same for new groups.
    pub group_allowance: u32,
    pub groups_begun: u32,
    /// The same for the weight of objects.
    pub weight_allowance: u32,
    /// What its entries' charged sizes may add up to, and how much of that is weight so far.
    pub weight_limit: u32,
    weight: u32,
    /// Generations that are in the block's manifest, which spares most inserts its lock.
    recent: [GenerationId; 4],
    /// How many probe points have been passed, and where the next one is.
    probes: (u32, u32),
    seed: u32,
}

/// What a block that takes no more entries has used, and has paid for in vain.
pub struct Closed {
    pub block: Arc<Block<BlockMeta>>,
    pub entries: usize,
    pub allowance: usize,
    pub group_allowance: usize,
    pub weight_allowance: usize,
}

impl Open {
    pub fn new(appender: Appender<BlockMeta>, weight_limit: usize, serial: u64) -> Self {
        Self {
            appender,
            allowance: 0,
            shares_used: 0,
            group_allowance: 0,
            groups_begun: 0,
            weight_allowance: 0,
            weight_limit: weight_limit as u32,
            weight: 0,
            recent: [GenerationId::from_bits(0); _],
            probes: (0, 0),
            seed: serial as u32,
        }
    }

    /// Returns the block's unused pages, so the tenant is not locked.
    pub fn close(self) -> Closed {
        let Self { appender, allowance, group_allowance, weight_allowance, .. } = self;
        let (block, filled, entries) =
            (Arc::clone(appender.block()), appender.bytes(), appender.entries());
        let unused = block.capacity() - filled;
        let trimmed = budget::is_worth_trimming(block.capacity(), unused).then(|| appender.trim());
        let (trimmed, meta) = (trimmed.unwrap_or(0), block.meta());
        // Any block can end in a gap as large as an entry, so only a larger one is worth compacting.
        let gap = Some(unused - trimmed).filter(|&gap| gap > budget::MAX_PACKED).unwrap_or(0);
        meta.trimmed.store(trimmed, Relaxed);
        meta.extent.store(filled + gap, Relaxed);
        meta.add_dead(gap, 0);
        meta.count_dropped();
        Closed {
            block,
            entries,
            allowance: allowance as usize,
            group_allowance: group_allowance as usize,
            weight_allowance: weight_allowance as usize,
        }
    }

    /// The charged sizes of its entries.
    #[inline(always)]
    fn filled(&self) -> usize {
        self.appender.bytes() + self.weight as usize
    }

    #[inline(always)]
    pub fn weight_left(&self) -> usize {
        self.weight_limit as usize - self.filled()
    }

    #[inline(always)]
    pub fn has_room_for(&self, layout: &Layout) -> bool {
        layout.size() <= self.appender.room()
            && layout.charged_size() <= self.weight_left().min(budget::MAX_PACKED)
    }

    /// Whether a further payment would let this entry in.
    pub fn can_be_topped_up_for(&self, layout: &Layout) -> bool {
        self.has_room_for(layout)
            && !budget::has_most_shares(self.appender.block().capacity(), self.shares_used as usize)
    }

    #[inline(always)]
    pub fn is_paid_up_for(&self, entry: &NewEntry<'_>) -> bool {
        self.has_shares()
            && (self.group_allowance > 0 || !entry.owes_fee())
            && self.weight_allowance as usize >= entry.owed_weight()
    }

    #[inline]
    pub fn has_shares(&self) -> bool {
        self.allowance as usize >= MOST_SHARES
    }

    #[inline(always)]
    pub fn append<'a>(
        &mut self,
        arena: &'a Arena<BlockMeta>,
        entry: NewEntry<'_>,
    ) -> Space<'a, BlockMeta> {
        let (size, stored) = (entry.layout.charged_size(), &self.appender.block().meta().stored);
        if !entry.is_rescue {
            stored.store(stored.load(Relaxed) + size, Relaxed);
        }
        self.spend(1);
        if entry.group.is_some_and(|hold| entry.generation.groups().takes_fee(hold)) {
            self.group_allowance -= 1;
            self.groups_begun += 1;
        }
        if !self.recent.contains(&entry.generation.id()) {
            self.register(entry.generation);
        }
        let is_probed = self.filled() + size > self.probes.1 as usize;
        if is_probed {
            self.probe(entry.generation.id(), *entry.layout, entry.mark);
        }
        if entry.layout.weight() > 0 {
            self.weigh(&entry);
        }
        self.appender.append(arena, entry.layout, entry.mark.with_probe(is_probed).to_bits())
    }

    #[inline]
    fn weigh(&mut self, entry: &NewEntry<'_>) {
        let meta = self.appender.block().meta();
        self.weight += entry.layout.weight() as u32;
        self.weight_allowance -= entry.owed_weight() as u32;
        meta.weight.fetch_add(entry.layout.weight(), Relaxed);
        if entry.layout.group().is_some_and(|group| meta.manifest().groups.insert(UniqueId(group)))
        {
            self.spend(SHARES_PER_RECORD);
        }
    }

    #[inline(always)]
    fn spend(&mut self, shares: usize) {
        self.allowance -= shares as u32;
        self.shares_used += shares as u32;
    }

    #[inline(never)]
    fn register(&mut self, generation: &Arc<Generation>) {
        self.recent.rotate_right(1);
        self.recent[0] = generation.id();
        let mut manifest = self.appender.block().meta().manifest();
        if let Err(at) = manifest.find(generation.id()) {
            // Many blocks have only one.
            if manifest.generations.is_empty() {
                manifest.generations.reserve_exact(1);
            }
            manifest.generations.insert(at, Arc::clone(generation));
            drop(manifest);
            self.spend(SHARES_PER_RECORD);
        }
    }

    /// Makes the next entry a probe.
    #[inline(never)]
    fn probe(&mut self, generation: GenerationId, layout: Layout, mark: Mark) {
        let (block, first) = (self.appender.block(), self.probes.0 as usize);
        let point = |number| {
            (number, policy::probe_point(number, self.weight_limit as usize, self.seed.into()))
        };
        let next = (first..PROBES)
            .map(point)
            .find(|&(_, point)| point >= self.filled() + layout.charged_size());
        let (number, point) = next.unwrap_or((PROBES, u32::MAX as usize));
        self.probes = (number as u32, point as u32);
        let probe = Probe {
            generation,
            size: layout.charged_size() as u32,
            group: layout.group().map_or(UniqueId::NONE, UniqueId),
        };
        block.meta().add_probe(probe, self.appender.next_address(), number - first, mark);
        if layout.group().is_some() && layout.weight() == 0 {
            self.spend(SHARES_PER_RECORD);
        }
    }
}
