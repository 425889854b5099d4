//! Washing one block: each of its entries is evicted, rescued into another block, or left.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ahash::RandomState;

use super::Washer;
use super::books::Victim;
use super::history::Ghosts;
use super::notes::BlockNotes;
use super::room::Asker;
use super::scope::{Live, Scope};
use super::shelf::Shelf;
use super::source::{Cause, Source};
use crate::arena::{Pinned, ScopeId};
use crate::index::Swept;
use crate::policy::{Heat, Mix, Patience, Queue, Verdict, Wash};

/// Ghosts are written this many at a time, so that their cache lines can be fetched meanwhile.
const GHOST_BATCH: usize = 32;

/// What the wash has done to one scope's entries, to be counted once at its end.
struct Share {
    scope: Arc<Scope>,
    is_dropped: bool,
    pace: f32,
    unlinked: Live,
    evictions: u64,
    rescued_bytes: u64,
}

struct Washing<'a> {
    washer: &'a Washer,
    shelf: &'a Shelf,
    notes: &'a BlockNotes,
    queue: Queue,
    wash: Wash,
    serial: u64,
    /// Whether entries that are kept stay in this block.
    in_place: bool,
    now: u64,
    shares: Vec<Share>,
    share_of: HashMap<ScopeId, usize, RandomState>,
    last_share: usize,
    ghosts: Option<Arc<Ghosts>>,
    unwritten_ghosts: Vec<(u64, Heat)>,
    farewells: Vec<(Pinned<'a, BlockNotes>, Arc<Source>, Cause)>,
    /// Where the block goes if entries are left in it.
    next_queue: Queue,
    examined: u64,
    evicted_bytes: usize,
    left_bytes: usize,
    rescued_bytes: usize,
}

impl Washer {
    pub(super) fn wash(&self, victim: Victim, patience: &mut Patience, asker: Asker) {
        let Victim { deed, shelf, queue, wash, mix, serial } = victim;
        let block = Arc::clone(&deed);
        let mut washing = Washing::new(self, &shelf, block.notes(), (queue, wash, serial), mix);
        washing.in_place |= block.entries() == Some(1);
        block.notes().reset_warmth();
        let swept = deed
            .settle()
            .and_then(|settled| self.index.sweep(settled, |entry| washing.decide(entry)));
        washing.settle_up();
        match &swept {
            Ok(_) => {
                block.notes().roster().values().for_each(|tally| tally.scope.leave(block.id()))
            }
            // A block that could not be compacted must not be chosen for that again at once.
            Err(_) if wash == Wash::Compact => block.notes().reset_dead(usize::MAX),
            Err(_) => block.notes().reset_dead(washing.left_bytes),
        }
        if washing.shares.iter().any(|share| !share.is_dropped && share.scope.is_dropped()) {
            block.notes().recount_dropped();
        }
        match &swept {
            Ok(_) => patience.count(washing.rescued_bytes, block.notes().filled()),
            Err(_) => patience.count_in_place(block.notes().filled()),
        }

        let mut books = self.books();
        books.check_in(swept, washing.next_queue, washing.evicted_bytes);
        books.work.blocks_washed += 1;
        books.work.blocks_washed_by_writers += u64::from(asker != Asker::Chore);
        books.work.entries_examined += washing.examined;
        books.work.rescued_bytes += washing.rescued_bytes as u64;
        books.notifying += usize::from(!washing.farewells.is_empty());
        self.announce_progress(books);

        if !washing.farewells.is_empty() {
            for (entry, source, cause) in washing.farewells.drain(..) {
                source.notify(entry.entry().contents(), cause);
            }
            let mut books = self.books();
            books.notifying -= 1;
            self.announce_progress(books);
        }
    }
}

impl<'a> Washing<'a> {
    fn new(
        washer: &'a Washer,
        shelf: &'a Shelf,
        notes: &'a BlockNotes,
        (queue, wash, serial): (Queue, Wash, u64),
        mix: Mix,
    ) -> Self {
        let share = |scope: &Arc<Scope>| Share {
            scope: Arc::clone(scope),
            is_dropped: scope.is_dropped(),
            pace: mix
                .pace_of_cache(scope.source().priority.load(Relaxed), || scope.root().live().bytes),
            unlinked: Live::default(),
            evictions: 0,
            rescued_bytes: 0,
        };
        let shares: Vec<_> = notes.roster().values().map(|tally| share(&tally.scope)).collect();
        Self {
            washer,
            shelf,
            notes,
            queue,
            wash,
            serial,
            in_place: wash == Wash::Age,
            now: washer.washing_time.load(Relaxed),
            share_of: shares.iter().enumerate().map(|(at, share)| (share.scope.id(), at)).collect(),
            shares,
            last_share: 0,
            ghosts: shelf.history.ghosts().filter(|_| queue != Queue::Scan),
            unwritten_ghosts: Vec::with_capacity(GHOST_BATCH),
            farewells: Vec::new(),
            next_queue: queue,
            examined: 0,
            evicted_bytes: 0,
            left_bytes: 0,
            rescued_bytes: 0,
        }
    }

    #[inline]
    fn decide(&mut self, entry: Swept<'a, '_, BlockNotes>) {
        self.examined += 1;
        let at = self.find_share(entry.entry().group().unwrap_or(entry.key().scope()));
        if self.shares[at].is_dropped {
            return self.evict(entry, at, Cause::Dropped);
        }
        if entry.entry().deadline().is_some_and(|deadline| deadline <= self.now) {
            return self.evict(entry, at, Cause::Expired);
        }
        let lot = || {
            let mixed = (self.washer.policy_hash(entry.key()) ^ self.serial)
                .wrapping_mul(0xD6E8_FEB8_6659_FD93);
            (mixed >> 40) as f32 / (1 << 24) as f32
        };
        match self.wash.verdict(
            self.queue,
            Heat::from_bits(entry.heat()),
            self.shares[at].pace,
            lot,
        ) {
            Verdict::Evict => self.evict(entry, at, Cause::Washed),
            Verdict::Keep(queue, heat) if self.in_place => {
                self.next_queue = queue;
                self.leave(entry, heat);
            }
            Verdict::Keep(queue, heat) => self.rescue(entry, at, queue, heat),
        }
    }

    #[inline]
    fn find_share(&mut self, id: ScopeId) -> usize {
        if self.shares[self.last_share].scope.id() != id {
            self.last_share = self.share_of[&id];
        }
        self.last_share
    }

    #[inline(always)]
    fn evict(&mut self, entry: Swept<'a, '_, BlockNotes>, at: usize, cause: Cause) {
        let (size, heat) = (entry.entry().size(), Heat::from_bits(entry.heat()));
        let (share, key) = (&mut self.shares[at], entry.key());
        let source = share.scope.source();
        let farewell = source.listener.as_ref().and_then(|_| entry.pin());
        if !entry.evict() {
            return;
        }
        self.farewells.extend(farewell.map(|entry| (entry, Arc::clone(source), cause)));
        share.unlinked = share.unlinked.plus(Live::entry(size));
        share.evictions += u64::from(cause != Cause::Dropped);
        if cause == Cause::Washed {
            self.evicted_bytes += size;
            if let Some(ghosts) = &self.ghosts {
                let hash = self.washer.policy_hash(key);
                ghosts.prefetch(hash);
                self.unwritten_ghosts.push((hash, heat));
                if self.unwritten_ghosts.len() == GHOST_BATCH {
                    self.write_ghosts();
                }
            }
        }
    }

    fn write_ghosts(&mut self) {
        if let Some(ghosts) = &self.ghosts {
            for (hash, heat) in self.unwritten_ghosts.drain(..) {
                self.shelf.history.remember(ghosts, hash, self.queue, heat);
            }
        }
    }

    fn leave(&mut self, entry: Swept<'a, '_, BlockNotes>, heat: Heat) {
        let size = entry.entry().size();
        self.notes.add_warmth(heat, size);
        self.left_bytes += size;
        entry.keep(heat.to_bits());
    }

    #[inline(never)]
    fn rescue(&mut self, entry: Swept<'a, '_, BlockNotes>, at: usize, queue: Queue, heat: Heat) {
        let layout = &entry.entry().layout();
        let (washer, size) = (self.washer, layout.size());
        let Some(space) = washer.room_for_rescue(
            self.shelf,
            queue,
            &self.shares[at].scope,
            layout,
            self.notes.capacity,
        ) else {
            // A compaction may have been chosen from a tenant that must not lose entries.
            if self.wash == Wash::Compact {
                self.in_place = true;
                return self.leave(entry, heat);
            }
            self.wash = Wash::Force;
            return self.evict(entry, at, Cause::Washed);
        };
        let contents = entry.entry().contents();
        let copy = space.fill(contents.key, contents.value);
        copy.block().notes().add_warmth(heat, size);
        if let Err(copy) = entry.rescue(copy, heat.to_bits()) {
            copy.block().notes().remove_warmth(heat, size);
            washer.mark_dead(copy.block(), size);
        }
        self.shares[at].rescued_bytes += size as u64;
        self.rescued_bytes += size;
    }

    fn settle_up(&mut self) {
        self.write_ghosts();
        for share in &self.shares {
            let source = share.scope.source();
            share.scope.count(share.unlinked.negated());
            source.evictions.fetch_add(share.evictions, Relaxed);
            source.rescued_bytes.fetch_add(share.rescued_bytes, Relaxed);
        }
    }
}
