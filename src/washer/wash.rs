//! Washing one block: each of its entries is evicted, rescued into another block, or left.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::books::{Plan, Victim};
use super::couriers::{Cargo, Parcel};
use super::{Asking, Washer};
use crate::arena::{Entry, GenerationId, Hazards, Layout, Unlinked};
use crate::index::Swept;
use crate::policy::{Access, Asker, Ghost, Mark, Purge, Scorer, Sight, Traffic};
use crate::store::{
    BlockMeta, Cause, Counted, Farewells, Generation, Ghosts, GroupDepartures, Live, NewEntry,
    Partition, UniqueId,
};

/// Ghosts are written this many at a time, so that their cache lines can be fetched meanwhile.
const GHOST_BATCH: usize = 32;

/// What the wash has done to one generation's entries, to be counted once at its end.
struct Share<'a> {
    generation: &'a Arc<Generation>,
    scorer: Scorer,
    /// The last mark and size to be found cold, which neighbours often share.
    last_cold: Option<(Mark, usize)>,
    /// Of the entries that are in no group.
    unlinked: Live,
    evictions: u64,
    expiries: u64,
    rescued_bytes: usize,
}

struct Washing<'a> {
    washer: &'a Washer,
    partition: &'a Partition,
    meta: &'a BlockMeta,
    plan: Plan,
    /// `None` once there is no room to rescue into.
    access: Option<Access>,
    /// In the order of their generations' ids.
    shares: Vec<Share<'a>>,
    departures: GroupDepartures<'a>,
    last_share: usize,
    ghosts: Option<Arc<Ghosts>>,
    unwritten_ghosts: Vec<(u64, Ghost)>,
    farewells: Option<Farewells>,
    purge: Purge,
    examined: u64,
    evicted_bytes: usize,
    left_bytes: usize,
    objects: Unlinked,
    rescued_weight: usize,
    /// Objects that were known to be held, and that still are.
    still_held: u64,
    /// Generations and groups that were dropped while their objects were being rescued.
    overtaken: Vec<UniqueId>,
}

impl Washer {
    pub(super) fn wash(&self, victim: Victim, asking: Asking) -> Sight {
        let Victim { owner, partition, plan, is_pinned, usual_size, now } = victim;
        let block = Arc::clone(&owner);
        let share = |generation| Share {
            generation,
            scorer: Generation::cache_meta(generation).scorer(partition.clock.now(), usual_size),
            last_cold: None,
            unlinked: Live::default(),
            evictions: 0,
            expiries: 0,
            rescued_bytes: 0,
        };
        let generations = block.meta().manifest().generations.clone();
        let shares = generations.iter().map(share).collect();
        let mut washing = Washing {
            washer: self,
            partition: &partition,
            meta: block.meta(),
            plan,
            access: Some(Access::Rescue { capacity: block.capacity(), is_pinned }),
            shares,
            departures: GroupDepartures::default(),
            last_share: 0,
            ghosts: partition.history.ghosts(),
            unwritten_ghosts: Vec::with_capacity(GHOST_BATCH),
            farewells: None,
            purge: Purge::at(now),
            examined: 0,
            evicted_bytes: 0,
            left_bytes: 0,
            objects: Unlinked::default(),
            rescued_weight: 0,
            still_held: 0,
            overtaken: Vec::new(),
        };
        let bytes = block.meta().extent.load(Relaxed) + block.meta().weight.load(Relaxed);
        let swept = owner
            .settle()
            .and_then(|settled| self.index.sweep(settled, |entry| washing.decide(entry)));
        let (rescued, weight) = (washing.settle_up(), washing.objects.weight());
        let kept = if swept.is_ok() {
            rescued + washing.rescued_weight
        } else {
            bytes.saturating_sub(weight)
        };
        let kept = kept as f32 / bytes.max(1) as f32;
        if swept.is_err() {
            // A block that could not be compacted must not be chosen for that again at once.
            let left = if plan == Plan::Purge { washing.left_bytes } else { usize::MAX };
            block.meta().reset_dead(left);
            block.meta().count_dropped();
        }

        // Such a drop may have looked at the new block before the copy was in it.
        washing.overtaken.iter().for_each(|&owner| self.write_off(&partition, owner));

        let is_pinned = self.index.arena().is_pinned(&block, &Hazards::read());
        let is_posted = self.is_posted(asking, partition.tenant());
        let posted = if swept.is_ok() { block.capacity() + weight } else { 1 + weight };
        let posted = posted * usize::from(is_posted);

        let mut books = self.books();
        books.add_graves(partition.id, std::mem::take(&mut washing.objects));
        books.check_in(swept, washing.purge.next(), is_pinned);
        books.work.blocks_washed += 1;
        books.work.blocks_washed_by_writers += u64::from(asking.0 != Asker::Chore);
        books.work.entries_examined += washing.examined;
        books.work.rescued_bytes += rescued as u64;
        let parcel = washing.farewells.take().map(|farewells| {
            books.notices.begin(partition.tenant(), posted);
            if is_posted && books.notices.posted.len() > 1 {
                books.call_background();
            }
            let _counted = Counted::new(&books.parcel_bytes, farewells.heap_bytes());
            Parcel {
                cargo: Cargo::Farewells { farewells, _counted },
                tenant: partition.tenant(),
                posted,
            }
        });
        books.announce_progress();
        drop(books);
        match parcel {
            Some(parcel) if is_posted => self.hand_over(parcel),
            Some(parcel) => self.deliver(parcel),
            None => {}
        }
        let was_in_vain = washing.still_held > 0 && washing.still_held == washing.examined;
        if was_in_vain { Sight::Nothing } else { Sight::Washed { bytes, kept } }
    }
}

/// Whether it stands for an object that has handles.
#[inline(always)]
fn is_held(entry: Entry<'_>) -> bool {
    entry.object().is_some_and(|object| object.has_other_handles())
}

impl<'a> Washing<'a> {
    #[inline(always)]
    fn decide(&mut self, swept: Swept<'a, '_, BlockMeta>) {
        self.examined += 1;
        let (entry, at) = (swept.entry(), self.find_share(swept.key().generation()));
        let (share, size) = (&mut self.shares[at], entry.charged_size());
        let cause = match (share.generation.lapse(entry, |_| self.purge.now()), self.plan) {
            (Some(cause), _) => cause,
            (None, Plan::Purge) => return self.leave(swept, at),
            (None, Plan::Compact) => return self.rescue(swept, at, Mark::from_bits(entry.mark())),
            (None, Plan::Evict { cut }) => {
                let mark = Mark::from_bits(entry.mark());
                let was_held = mark.is_held(share.scorer.now);
                if !was_held && share.last_cold != Some((mark, size)) {
                    // Readers go on marking entries while a wash is under way.
                    share.scorer.now = self.partition.clock.now();
                    if share.scorer.worth(mark, size) >= cut {
                        return self.rescue(swept, at, mark);
                    }
                    share.last_cold = Some((mark, size));
                }
                if is_held(entry) {
                    return self.keep_held(swept, at, was_held);
                }
                Cause::Washed
            }
        };
        self.evict(swept, at, size, cause);
    }

    #[inline]
    fn find_share(&mut self, id: GenerationId) -> usize {
        if self.shares[self.last_share].generation.id() != id {
            self.last_share =
                self.shares.partition_point(|it| it.generation.id().to_bits() < id.to_bits());
        }
        self.last_share
    }

    #[inline(always)]
    fn evict(&mut self, swept: Swept<'a, '_, BlockMeta>, at: usize, size: usize, cause: Cause) {
        let (entry, key, share) = (swept.entry(), swept.key(), &mut self.shares[at]);
        let cache_meta = share.generation.cache_meta();
        let farewell = cache_meta.listener.as_ref().and_then(|_| swept.pin());
        let object = farewell.as_ref().and_then(|_| entry.object());
        if !swept.evict(&mut self.objects) {
            return;
        }
        self.meta.note(entry, None);
        if let Some(entry) = farewell {
            self.farewells.get_or_insert_with(|| Farewells::beside(&entry)).push(
                &entry,
                object.as_ref(),
                cause,
            );
        }
        match entry.group() {
            Some(group) => {
                self.departures.add(share.generation, UniqueId(group), Live::entry(size))
            }
            None => share.unlinked = share.unlinked.plus(Live::entry(size)),
        }
        share.evictions += u64::from(cause == Cause::Washed);
        share.expiries += u64::from(cause == Cause::Expired);
        if cause == Cause::Washed {
            self.evicted_bytes += size;
            let hash = self.washer.policy_hash(key);
            if let Some((ghosts, ghost)) =
                self.ghosts.as_ref().zip(Ghost::new(hash, Mark::from_bits(entry.mark())))
            {
                ghosts.prefetch(hash);
                self.unwritten_ghosts.push((hash, ghost));
                if self.unwritten_ghosts.len() == GHOST_BATCH {
                    ghosts.put(self.unwritten_ghosts.drain(..));
                }
            }
        }
    }

    fn leave(&mut self, swept: Swept<'a, '_, BlockMeta>, at: usize) {
        self.left_bytes += swept.entry().size();
        let lifetime = self.shares[at].generation.cache_meta().lifetime;
        swept.entry().expiry().inspect(|&it| self.purge.leave(it.deadline, lifetime.of(it)));
    }

    #[cold]
    fn keep_held(&mut self, swept: Swept<'a, '_, BlockMeta>, at: usize, was_held: bool) {
        let mark = Mark::from_bits(swept.entry().mark()).held(self.partition.clock.now());
        self.still_held += u64::from(was_held);
        // For the case that it has to be left where it is.
        swept.entry().set_mark(mark.to_bits());
        self.meta.note(swept.entry(), Some(mark));
        self.rescue(swept, at, mark);
    }

    #[inline(never)]
    fn rescue(&mut self, swept: Swept<'a, '_, BlockMeta>, at: usize, mark: Mark) {
        let (entry, generation) = (swept.entry(), self.shares[at].generation);
        let layout = &Layout::of(entry);
        let arrival = NewEntry { generation, group: None, layout, mark, is_rescue: true };
        let room =
            self.access.and_then(|it| self.washer.room_for_rescue(self.partition, arrival, it));
        let Some(space) = room else {
            self.access = None;
            // A compaction may have been chosen from a tenant that must not lose entries.
            let is_owed = self.plan == Plan::Compact || is_held(entry);
            return if is_owed {
                self.leave(swept, at)
            } else {
                self.evict(swept, at, layout.charged_size(), Cause::Washed)
            };
        };
        let contents = entry.contents();
        let copy = space.fill(contents.key, contents.value);
        if let Some(expiry) = copy.entry().expiry() {
            let due = self.purge.due(expiry.deadline, generation.cache_meta().lifetime.of(expiry));
            self.washer.schedule_expiry(copy.block(), expiry.deadline, due);
        }
        match swept.rescue(copy) {
            Ok(()) => self.rescued_weight += layout.weight(),
            Err(copy) => self.washer.mark_dead(copy.block(), copy.entry()),
        }
        if layout.weight() > 0 {
            self.overtaken.extend(generation.dropped_owner(layout.group().map(UniqueId)));
        }
        self.meta.note(entry, None);
        self.shares[at].rescued_bytes += layout.size();
    }

    /// Returns the bytes rescued.
    fn settle_up(&mut self) -> usize {
        self.ghosts.iter().for_each(|ghosts| ghosts.put(self.unwritten_ghosts.drain(..)));
        self.partition.clock.pass(Traffic::Evicted, self.evicted_bytes);
        self.departures = GroupDepartures::default();
        self.meta.add_dead(0, self.objects.weight() + self.rescued_weight);
        for share in &self.shares {
            let cache_meta = share.generation.cache_meta();
            share.generation.count(share.unlinked.negated());
            cache_meta.evictions.fetch_add(share.evictions, Relaxed);
            cache_meta.expiries.fetch_add(share.expiries, Relaxed);
            cache_meta.rescued_bytes.fetch_add(share.rescued_bytes as u64, Relaxed);
        }
        self.shares.iter().map(|share| share.rescued_bytes).sum()
    }
}
