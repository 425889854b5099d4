//! A block that is being filled.

use std::sync::Arc;

use super::notes::BlockNotes;
use super::scope::Scope;
use crate::arena::{Arena, Layout, ScopeId, Space, Tail};
use crate::policy::{self, MAX_PACKED, MOST_SHARES};

const RECENT: usize = 8;

pub struct Open {
    pub tail: Tail<BlockNotes>,
    /// Entry shares that are paid for but not yet used.
    pub allowance: u32,
    pub shares_used: u32,
    /// Scopes that are in the block's roster, with bytes that it has not been told of. That spares
    /// most inserts the roster's lock.
    recent: [(ScopeId, u32); RECENT],
}

impl Open {
    pub fn new(tail: Tail<BlockNotes>, allowance: usize) -> Self {
        Self {
            tail,
            allowance: allowance as u32,
            shares_used: 0,
            recent: [(ScopeId::from_bits(0), 0); RECENT],
        }
    }

    #[inline]
    pub fn has_room_for(&self, size: usize) -> bool {
        size <= self.tail.room().min(MAX_PACKED)
    }

    /// Whether paying for more entries would let this one in.
    pub fn can_be_topped_up_for(&self, size: usize) -> bool {
        self.has_room_for(size)
            && !policy::has_most_shares(self.tail.block().capacity(), self.shares_used as usize)
    }

    #[inline]
    pub fn is_paid_up(&self) -> bool {
        self.allowance as usize >= MOST_SHARES
    }

    #[inline(always)]
    pub fn append<'a>(
        &mut self,
        arena: &'a Arena<BlockNotes>,
        scope: &Arc<Scope>,
        layout: &Layout,
    ) -> Space<'a, BlockNotes> {
        let size = layout.size() as u32;
        let shares = 1
            + self.tally(scope, size)
            + scope.parent().map_or(0, |parent| self.tally(parent, size));
        self.allowance -= shares as u32;
        self.shares_used += shares as u32;
        self.tail.block().notes().count_appended();
        self.tail.append(arena, layout)
    }

    /// Returns the entry shares that entering the scope in the roster took.
    #[inline(always)]
    fn tally(&mut self, scope: &Arc<Scope>, size: u32) -> usize {
        if let Some((_, bytes)) = self.recent.iter_mut().find(|(id, _)| *id == scope.id()) {
            *bytes += size;
            return 0;
        }
        self.enrol(scope, size)
    }

    #[inline(never)]
    fn enrol(&mut self, scope: &Arc<Scope>, size: u32) -> usize {
        self.recent.rotate_right(1);
        let oldest = std::mem::replace(&mut self.recent[0], (scope.id(), size));
        let block = self.tail.block();
        block.notes().add_to_tallies(&[oldest]);
        block.notes().enrol(block.id(), scope)
    }

    /// Brings the notes up to date. Dropping the result seals the block.
    pub fn finish(self) -> Tail<BlockNotes> {
        let notes = self.tail.block().notes();
        notes.add_to_tallies(&self.recent);
        notes.seal(self.tail.bytes());
        self.tail
    }
}
