//! A block that is being filled.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::group::Hold;
use super::ids::Stamp;
use super::notes::{BlockNotes, Probe};
use super::scope::Scope;
use crate::arena::{Arena, Block, Layout, ScopeId, Space, Tail};
use crate::policy::{self, MAX_PACKED, MOST_SHARES, Mark, PROBES, SHARES_PER_RECORD};

/// An entry that needs room.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub scope: &'a Arc<Scope>,
    /// A writer's hold on its group. A rescue needs none.
    pub group: Option<&'a Hold>,
    pub layout: &'a Layout,
    pub mark: Mark,
    pub is_rescue: bool,
}

impl Arrival<'_> {
    /// Whether its group has yet to be paid for.
    #[inline(always)]
    pub fn owes_fee(&self) -> bool {
        self.group.is_some_and(|hold| !self.scope.is_paid(hold))
    }
}

pub struct Open {
    pub tail: Tail<BlockNotes>,
    /// Entry shares that are paid for but not yet used.
    pub allowance: u32,
    pub shares_used: u32,
    /// The same for new groups.
    pub group_allowance: u32,
    pub groups_begun: u32,
    /// No entry expires sooner, as far as the books have been told.
    pub earliest_deadline: u64,
    /// Scopes that are in the block's roster, which spares most inserts its lock.
    recent: [ScopeId; 4],
    /// How many probe points have been passed, and where the next one is.
    probes: (u32, u32),
    seed: u32,
}

/// What the books have to know of a block that takes no more entries.
pub struct Closed {
    pub block: Arc<Block<BlockNotes>>,
    pub entries: usize,
    pub allowance: usize,
    pub group_allowance: usize,
}

impl Open {
    pub fn new(tail: Tail<BlockNotes>, allowance: usize, serial: u64) -> Self {
        Self {
            tail,
            allowance: allowance as u32,
            shares_used: 0,
            group_allowance: 0,
            groups_begun: 0,
            earliest_deadline: u64::MAX,
            recent: [ScopeId::from_bits(0); _],
            probes: (0, 0),
            seed: serial as u32,
        }
    }

    /// Returns the block's unused pages, so the books are not locked.
    pub fn close(self) -> Closed {
        let Self { tail, allowance, group_allowance, .. } = self;
        let (block, filled, entries) = (Arc::clone(tail.block()), tail.bytes(), tail.entries());
        let unused = block.capacity() - filled;
        let trimmed = policy::is_worth_trimming(block.capacity(), unused).then(|| tail.trim());
        let (trimmed, notes) = (trimmed.unwrap_or(0), block.notes());
        // Any block can end in a gap as large as an entry, so only a larger one is worth compacting.
        let gap = Some(unused - trimmed).filter(|&gap| gap > MAX_PACKED).unwrap_or(0);
        notes.trimmed.store(trimmed, Relaxed);
        notes.extent.store(filled + gap, Relaxed);
        notes.add_dead(gap);
        notes.count_dropped();
        Closed {
            block,
            entries,
            allowance: allowance as usize,
            group_allowance: group_allowance as usize,
        }
    }

    #[inline]
    pub fn has_room_for(&self, size: usize) -> bool {
        size <= self.tail.room().min(MAX_PACKED)
    }

    /// Whether a visit to the books would let this entry in.
    pub fn can_be_topped_up_for(&self, size: usize) -> bool {
        self.has_room_for(size)
            && !policy::has_most_shares(self.tail.block().capacity(), self.shares_used as usize)
    }

    #[inline]
    pub fn is_paid_up_for(&self, entry: &Arrival<'_>) -> bool {
        self.has_shares() && (self.group_allowance > 0 || !entry.owes_fee())
    }

    #[inline]
    pub fn has_shares(&self) -> bool {
        self.allowance as usize >= MOST_SHARES
    }

    #[inline(always)]
    pub fn append<'a>(
        &mut self,
        arena: &'a Arena<BlockNotes>,
        entry: Arrival<'_>,
    ) -> Space<'a, BlockNotes> {
        let (size, stored) = (entry.layout.size(), &self.tail.block().notes().stored);
        if !entry.is_rescue {
            stored.store(stored.load(Relaxed) + size, Relaxed);
        }
        self.spend(1);
        if entry.group.is_some_and(|hold| entry.scope.takes_fee(hold)) {
            self.group_allowance -= 1;
            self.groups_begun += 1;
        }
        if !self.recent.contains(&entry.scope.id()) {
            self.enrol(entry.scope);
        }
        let is_probed = self.tail.bytes() + size > self.probes.1 as usize;
        if is_probed {
            self.probe(entry.scope.id(), *entry.layout, entry.mark);
        }
        self.tail.append(arena, entry.layout, entry.mark.with_probe(is_probed).to_bits())
    }

    #[inline(always)]
    fn spend(&mut self, shares: usize) {
        self.allowance -= shares as u32;
        self.shares_used += shares as u32;
    }

    #[inline(never)]
    fn enrol(&mut self, scope: &Arc<Scope>) {
        self.recent.rotate_right(1);
        self.recent[0] = scope.id();
        let mut roster = self.tail.block().notes().roster();
        if let Err(at) = roster.find(scope.id()) {
            roster.scopes.insert(at, Arc::clone(scope));
            drop(roster);
            self.spend(SHARES_PER_RECORD);
        }
    }

    /// Makes the next entry a probe.
    #[inline(never)]
    fn probe(&mut self, scope: ScopeId, layout: Layout, mark: Mark) {
        let (block, first) = (self.tail.block(), self.probes.0 as usize);
        let point =
            |number| (number, policy::probe_point(number, block.capacity(), self.seed.into()));
        let next = (first..PROBES)
            .map(point)
            .find(|&(_, point)| point >= self.tail.bytes() + layout.size());
        let (number, point) = next.unwrap_or((PROBES, u32::MAX as usize));
        self.probes = (number as u32, point as u32);
        let probe = Probe {
            scope,
            size: layout.size() as u32,
            group: layout.group().map_or(Stamp::NONE, Stamp),
        };
        block.notes().add_probe(probe, self.tail.next_address(), number - first, mark);
        if layout.group().is_some() {
            self.spend(SHARES_PER_RECORD);
        }
    }
}
