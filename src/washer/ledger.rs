//! All that is under one tenant's lock, and the changes that keep its parts in step.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Washer;
use super::jobs::Posted;
use super::victims::VictimQueue;
use crate::arena::{Retired, Unlinked};
use crate::budget::{
    Account, BLOCK_RECORD_BYTES, ENTRY_SHARE, GROUP_BYTES, Level, PartitionId, Purpose, size_class,
};
use crate::notify::{Backlog, Ticket};
use crate::policy::{self, Grade, RECHECK_TICKS, Stream, Traffic};
use crate::reclaim::{Pinned, Retiree, Retirees};
use crate::store::{
    Block, BlockMeta, BlockOwner, Blocks, Closed, Generation, Partition, Record, State,
};

pub struct Ledger {
    pub account: Account,
    pub blocks: Blocks,
    pub retirees: Retirees,
    pub backlog: Backlog<Posted>,
    /// For requests that may take only from this tenant.
    pub victims: VictimQueue,
    /// The room that the background thread should get ready for a partition.
    pub wanted: Option<(PartitionId, usize)>,
    /// Set if every block that is at least so dead was found to be busy or pinned.
    pub blocked: Option<Grade>,
    /// Whether writers have left objects in its partitions.
    pub has_removed: bool,
}

/// What the tenant is drawn by. See [`Column`](crate::budget::Column).
pub struct Weights {
    pub surplus: usize,
    pub dead: usize,
    pub holding: usize,
    pub fill: f32,
    pub has_work: bool,
    pub is_polled: bool,
    /// Whether it has been closed, and is charged nothing.
    pub is_gone: bool,
}

/// A block whose owner a thread has taken, to wash it.
pub struct Checkout {
    pub block: Arc<Block>,
    pub partition: Arc<Partition>,
    pub ticket: Ticket,
    /// How long ago it was opened.
    pub age: Duration,
    /// Its charged size then, and the part of that which is expected to be rescued.
    pub bytes: usize,
    pub rescuing: usize,
    /// The room that its rescues did take.
    pub taken: usize,
}

/// What a wash has made of a block.
pub enum Swept {
    /// No link leads into it. It was looked at for pins afterwards.
    Retired { block: Retired<BlockMeta>, is_pinned: bool },
    /// It has entries left, of which the next is `due` then.
    Kept { owner: BlockOwner, due: u64, is_parked: bool },
}

/// The generations that blocks have let go of. Dropping one takes its tenant's lock, and may drop a
/// listener, so they go to [`jobs::drop_generations`](super::jobs::drop_generations).
#[must_use]
#[derive(Default)]
pub struct Released(pub Vec<Arc<Generation>>);

impl Ledger {
    pub fn new(account: Account) -> Self {
        let (blocks, retirees, backlog, victims) = Default::default();
        Self {
            account,
            blocks,
            retirees,
            backlog,
            victims,
            wanted: None,
            blocked: None,
            has_removed: false,
        }
    }

    pub fn partition(&self, id: PartitionId) -> &Arc<Partition> {
        &self.blocks.lists()[id].partition
    }

    /// For a block whose `charge` for so many `entries` has been posted.
    pub fn add_block(&mut self, record: Record) {
        let (id, class) = (record.block.meta().partition, size_class(record.block.capacity()));
        let is_shared = u32::from(record.is_shared);
        self.account.post(id, |it| {
            (it.blocks, it.block_sizes[class]) = (it.blocks + 1, it.block_sizes[class] + is_shared)
        });
        self.blocks.insert(record);
    }

    /// Changes what a partition is charged for a block and its entries, from the `old` to the `new`.
    pub fn recharge(&mut self, id: PartitionId, old: (usize, usize), new: (usize, usize)) {
        self.account.post(id, |usage| {
            usage.bytes = usage.bytes - old.0 + new.0;
            usage.in_blocks = usage.in_blocks - old.0 + new.0;
            usage.entries = usage.entries - old.1 + new.1;
        });
    }

    /// Refunds what the block has not used.
    pub fn seal(&mut self, closed: Closed) {
        let Closed { block, entries, allowance, group_allowance, weight_allowance } = closed;
        let (id, meta) = (block.meta().partition, block.meta());
        self.count_stored(&block);
        let record = self.blocks.record_mut(&block);
        let old = (record.charge, record.entries);
        let new =
            (old.0 - (block.capacity() - meta.resident_bytes() + allowance * ENTRY_SHARE), entries);
        (record.charge, record.entries) = new;
        self.recharge(id, old, new);
        self.blocks.seal(&block, self.account.totals().next_serial());
        self.settle_groups(id, group_allowance);
        self.account.refund(id, Purpose::Objects, weight_allowance);
        self.blocked = None;
    }

    /// Moves the clocks on by what writers have stored in an open block since the last call.
    pub fn count_stored(&mut self, block: &Block) {
        let (id, stored) = (block.meta().partition, block.meta().stored.load(Relaxed));
        let record = self.blocks.record_mut(block);
        let is_scan = matches!(record.state, State::Open { stream: Stream::Scan, .. });
        let bytes = stored - std::mem::replace(&mut record.stored, stored);
        if bytes == 0 {
            return;
        }
        let ([pool, own], list) = (self.account.capacities(id), self.blocks.list_mut(id));
        let clock = &list.partition.clock;
        clock.pool.set_pace(1.0 / pool as f64);
        clock.own.set_pace(policy::own_turnovers_per_byte(own, pool));
        clock.count_stored(bytes);
        list.partition.clock_rate();
        // A scan competes with nothing, so it makes nothing older.
        if !is_scan {
            clock.pass(Traffic::Stored, bytes);
            list.uncredited += bytes;
        }
        let now = clock.turnovers();
        self.blocks.record_mut(block).last_stored = now;
    }

    /// Refunds the groups that have ended, and those that were paid for but `unused`.
    pub fn settle_groups(&mut self, id: PartitionId, unused: usize) {
        let Some(list) = self.blocks.lists().get(id).filter(|list| list.groups > 0) else { return };
        let ended = unused + list.partition.ended_groups.swap(0, Relaxed);
        let has_none = self.account.check_open(id).is_err()
            && self.account.usage(Level::Partition(id)).in_blocks == 0;
        let ended = if has_none { list.groups } else { ended };
        self.blocks.list_mut(id).groups -= ended;
        self.account.refund(id, Purpose::Groups, ended * GROUP_BYTES);
    }

    /// For a block that is sealed or parked, and settled.
    pub fn check_out(&mut self, block: &Arc<Block>, rescuing: usize) -> (Checkout, BlockOwner) {
        let (id, record) = (block.meta().partition, self.blocks.record_mut(block));
        let (bytes, age) = (record.charged_size(), record.opened.elapsed());
        let (owner, parked) = self.blocks.check_out(block);
        self.blocks.set_due(block, u64::MAX);
        self.account.post(id, |usage| {
            usage.held -= parked;
            usage.has_been_washed = true;
            usage.washing += bytes;
            usage.rescuing += rescuing;
        });
        let (block, partition) = (Arc::clone(block), Arc::clone(self.partition(id)));
        (
            Checkout {
                block,
                partition,
                ticket: self.backlog.open(),
                age,
                bytes,
                rescuing,
                taken: 0,
            },
            owner,
        )
    }

    /// For a block whose sweep has ended. It has yet to be checked in.
    pub fn end_sweep(&mut self, checkout: &Checkout, objects: Unlinked) {
        self.account.post(checkout.partition.id, |usage| {
            usage.washing -= checkout.bytes;
            usage.rescuing -= checkout.rescuing;
        });
        self.add_unfenced(checkout.partition.id, objects);
    }

    pub fn add_unfenced(&mut self, id: PartitionId, objects: Unlinked) {
        if !objects.is_empty() {
            self.account.post(id, |usage| usage.leaving += objects.weight());
            self.retirees.add_unfenced(id, objects);
        }
    }

    pub fn check_in(&mut self, washer: &Washer, swept: Swept) -> Released {
        match swept {
            Swept::Kept { owner, due, is_parked } => {
                self.blocks.advance_due(&owner, due);
                self.keep(owner, is_parked);
                Released::default()
            }
            Swept::Retired { block, is_pinned } => {
                let (id, class) = (block.meta().partition, size_class(block.capacity()));
                let Record { charge, entries, is_shared, .. } = self.blocks.remove(&block);
                self.account.post(id, |usage| {
                    usage.entries -= entries;
                    usage.block_sizes[class] -= u32::from(is_shared);
                    usage.leaving += charge;
                });
                if is_pinned {
                    self.retirees.add_pinned(id, Retiree::Block(block), charge);
                    return Released::default();
                }
                Released(self.release(washer, block, charge))
            }
        }
    }

    /// Takes back the owner of a block that has entries.
    pub fn keep(&mut self, owner: BlockOwner, is_parked: bool) {
        if !is_parked {
            return self.blocks.check_in(owner);
        }
        let id = owner.meta().partition;
        let until = self.partition(id).clock.ticks() + RECHECK_TICKS;
        let bytes = self.blocks.park(owner, self.account.totals().next_serial(), until);
        self.account.post(id, |usage| usage.held += bytes);
    }

    /// Passes a block that is leaving, and has no pin, from the tenant's account to the pool's.
    fn release(
        &mut self,
        washer: &Washer,
        block: Retired<BlockMeta>,
        charge: usize,
    ) -> Vec<Arc<Generation>> {
        let (id, generations) = (block.meta().partition, block.meta().take_generations());
        debug_assert!(charge >= block.meta().resident_bytes() + BLOCK_RECORD_BYTES);
        if washer.memory.limbo.push(block, &mut self.account) {
            washer.signals.keep_polling();
        }
        self.recharge(id, (charge, 0), (0, 0));
        self.account.post(id, |it| (it.blocks, it.leaving) = (it.blocks - 1, it.leaving - charge));
        self.settle_groups(id, 0);
        generations
    }

    /// Lines up the objects that writers have removed for the next fence.
    pub fn gather_removed(&mut self) {
        self.has_removed = false;
        let lists =
            self.blocks.lists().iter().map(|(id, list)| (id, list.partition.removed.take()));
        for (id, objects) in lists.filter(|it| !it.1.is_empty()).collect::<Vec<_>>() {
            self.add_unfenced(id, objects);
        }
    }

    /// Takes back what readers have let go of, and stops counting on what they have kept for too long.
    pub fn collect(&mut self, washer: &Washer) -> Released {
        let (account, mut released) = (&mut self.account, Released::default());
        let unpinned = self.retirees.take_unpinned(washer.index.arena(), |id, bytes| {
            account.post(id, |it| (it.leaving, it.held) = (it.leaving - bytes, it.held + bytes));
        });
        for pinned in unpinned {
            let (Pinned { partition: id, bytes, .. }, is_overdue) = (&pinned, pinned.is_overdue());
            let (id, bytes) = (*id, *bytes);
            if is_overdue {
                self.account
                    .post(id, |it| (it.leaving, it.held) = (it.leaving + bytes, it.held - bytes));
            }
            match pinned.retiree {
                Retiree::Block(block) => released.0.extend(self.release(washer, block, bytes)),
                Retiree::Objects(objects) => self.retirees.add_unfenced(id, objects),
            }
        }
        if self.has_removed {
            self.gather_removed();
        }
        self.blocked = None;
        released
    }

    /// Counts what has been dropped in a block as dead, and has its objects purged. Returns whether it
    /// is open and seems to hold nothing else.
    pub fn discard(&mut self, block: &Block, has_dropped_objects: bool) -> bool {
        let Some(record) = self.blocks.find(block) else { return false };
        let is_abandoned =
            block.meta().count_dropped() && matches!(record.state, State::Open { .. });
        if has_dropped_objects {
            self.blocks.advance_due(block, 0);
        }
        self.blocks.regrade(block);
        self.blocked = None;
        is_abandoned
    }

    /// The parked block that is due to be looked at again, if any is.
    pub fn due_for_recheck(&self) -> Option<&Arc<Block>> {
        let (_, parked) = self.blocks.parked().next()?;
        let now = self.partition(parked.block.meta().partition).clock.ticks();
        (now >= parked.until).then_some(&parked.block)
    }

    /// Settles the account at the end of a turn of the lock. `now` is what deadlines are compared with.
    pub fn settle(&mut self, now: u64) -> Weights {
        let is_late = self.backlog.is_late();
        self.account.settle(if is_late { self.backlog.posted_bytes() } else { 0 });
        while let Some(id) = self.account.take_empty_partition() {
            self.blocks.remove_partition(id);
            self.wanted.take_if(|wanted| wanted.0 == id);
        }
        let (usage, minimum) = (self.account.usage(Level::Tenant), self.account.quota().min());
        let has_surplus = usage.staying().saturating_sub(minimum) >= self.blocks.smallest.max(1);
        let deadest = self.blocks.garbage().next().map_or(Grade::LIVE, |(grade, _)| grade);
        let deadest =
            if self.blocks.next_due() <= now.min(u64::MAX - 1) { Grade::DEAD } else { deadest };
        let is_open_to =
            |least| deadest >= least && !is_late && self.blocked.is_none_or(|it| it > least);
        let is_gone = self.blocks.lists().is_empty();
        Weights {
            surplus: if has_surplus && !is_late { self.blocks.evictable() } else { 0 },
            dead: if is_open_to(Grade::WORTH_COMPACTING) { deadest.weight() } else { 0 },
            holding: self.account.holding_weight(self.retirees.fresh_bytes()),
            fill: if minimum == 0 || is_late || self.blocks.evictable() == 0 {
                0.0
            } else {
                usage.staying() as f32 / minimum as f32
            },
            has_work: is_open_to(Grade::SPARSE)
                || self.wanted.is_some()
                || self.due_for_recheck().is_some(),
            is_polled: !is_gone
                && (self.has_removed
                    || self.retirees.has_unfenced()
                    || self.retirees.pinned_bytes() > 0
                    || self.backlog.posted_bytes() > 0
                    || self.blocked.is_some()
                    || self.account.outside() > 0
                    || self.account.is_cutting()),
            is_gone,
        }
    }
}
