//! Finding a place for a new entry: in its lane's open block, or in one that is paid for and opened now.

use std::sync::Arc;

use super::charge::Charged;
use super::ledger::Ledger;
use super::search::Search;
use super::shard::{Locked, Shard};
use super::{Owner, Washer, maintenance};
use crate::Error;
use crate::arena::{Layout, Space};
use crate::budget::{
    self, Access, BLOCK_RECORD_BYTES, Column, ENTRY_SHARE, GENERATION_BYTES, GROUP_BYTES, Level,
    MIN_BLOCK, MOST_SHARES, PartitionId, Purpose, Refusal, Request,
};
use crate::os::EXTENT_ALIGN;
use crate::policy::Stream;
use crate::store::{Block, BlockMeta, LaneGuard, NewEntry, Open, Partition, Record, State};

/// Index buckets that a writer moves for each entry that it pays for, which finishes a growth
/// before the old table reaches its limit.
const BUCKETS_PER_ENTRY: usize = 2;

/// Room for a writer's entry. Washes if there is none. A task that will try again brings its own search.
#[inline(always)]
pub fn admit<'a>(
    washer: &'a Washer,
    owner: &Owner,
    entry: NewEntry<'_>,
    (is_task, task): (bool, Option<&mut Search<'_>>),
) -> Result<Space<'a, BlockMeta>, Error> {
    if entry.generation.is_charged() {
        let mut lane = owner.partition.lock_own_lane(entry.mark.stream(), entry.layout);
        if let Some(space) = append_quickly(washer, &mut lane, entry) {
            return Ok(space);
        }
    }
    std::hint::cold_path();
    append_or_wash(washer, owner, NewEntry { layout: &{ *entry.layout }, ..entry }, (is_task, task))
}

#[inline(never)]
fn append_or_wash<'a>(
    washer: &'a Washer,
    owner: &Owner,
    entry: NewEntry<'_>,
    (is_task, task): (bool, Option<&mut Search<'_>>),
) -> Result<Space<'a, BlockMeta>, Error> {
    let attempt = |request: &mut Request| {
        if !entry.generation.is_charged() {
            let charge = Charged::try_new(washer, owner, GENERATION_BYTES, request)?;
            entry.generation.keep_charge(charge, washer.totals.next_serial());
        }
        append(washer, (&owner.shard, &owner.partition), entry.mark.stream(), entry, request)
    };
    let run = |search: &mut Search<'_>| {
        maintenance::tidy(search);
        search.run(attempt)
    };
    match task {
        Some(search) => run(search),
        None => run(&mut Search::for_write(washer, owner.key(), washer.writer(is_task))),
    }
}

/// One attempt, which washes nothing.
#[inline(always)]
pub fn append<'a>(
    washer: &'a Washer,
    (shard, partition): (&Shard, &Arc<Partition>),
    stream: Stream,
    entry: NewEntry<'_>,
    request: &mut Request,
) -> Result<Space<'a, BlockMeta>, Refusal> {
    let mut lane = partition.lock_own_lane(stream, entry.layout);
    match append_quickly(washer, &mut lane, entry) {
        Some(space) => Ok(space),
        None => Payment { washer, shard, partition, entry, request, usable: 0 }.append(lane),
    }
}

/// Succeeds if the lane's block has room that is paid for.
#[inline(always)]
fn append_quickly<'a>(
    washer: &'a Washer,
    lane: &mut LaneGuard<'_>,
    entry: NewEntry<'_>,
) -> Option<Space<'a, BlockMeta>> {
    let open = lane.open.as_mut()?;
    let fits = open.has_room_for(entry.layout) && open.is_paid_up_for(&entry);
    fits.then(|| open.append(washer.index.arena(), entry))
}

/// Seals `block`, if it is still open.
pub fn seal(shard: &Shard, block: &Block) {
    let ledger = shard.lock();
    let Some(&Record { state: State::Open { lane, stream, .. }, .. }) = ledger.blocks.find(block)
    else {
        return;
    };
    let partition = Arc::clone(ledger.partition(block.meta().partition));
    drop(ledger);
    let mut lane = partition.lane_guard(lane, stream);
    if let Some(open) = lane.open.take_if(|open| std::ptr::eq(&**open.appender.block(), block)) {
        close(shard, open);
    }
}

fn close(shard: &Shard, open: Open) {
    let closed = open.close();
    shard.lock().seal(closed);
}

/// The block to open for an entry.
#[derive(Clone, Copy, Debug)]
struct Shape {
    capacity: usize,
    /// What the charged sizes of its entries may add up to.
    weight_limit: usize,
    /// Whether other entries may follow this one.
    is_shared: bool,
}

/// What is paid for in advance.
#[derive(Clone, Copy)]
struct Allowance {
    shares: usize,
    groups: usize,
    weight: usize,
}

impl Allowance {
    fn grant(self, open: &mut Open) {
        open.allowance += self.shares as u32;
        open.group_allowance += self.groups as u32;
        open.weight_allowance += self.weight as u32;
    }
}

/// An entry's visit to its tenant's account.
struct Payment<'a, 'p> {
    washer: &'a Washer,
    shard: &'p Shard,
    partition: &'p Arc<Partition>,
    entry: NewEntry<'p>,
    request: &'p mut Request,
    usable: usize,
}

impl<'a, 'p> Payment<'a, 'p> {
    /// Pays for more entries in the lane's block, replaces that block, or opens one for this entry alone.
    #[cold]
    fn append(mut self, mut lane: LaneGuard<'_>) -> Result<Space<'a, BlockMeta>, Refusal> {
        let (washer, layout, id) = (self.washer, self.entry.layout, self.partition.id);
        let is_full = |open: &mut Open| {
            !open.can_be_topped_up_for(layout)
                && !budget::gets_own_block(layout.charged_size(), open.weight_limit as usize)
        };
        let full = lane.open.take_if(is_full).map(Open::close);
        let mut ledger = self.shard.lock();
        self.usable = washer.memory.usable();
        full.into_iter().for_each(|full| ledger.seal(full));
        ledger.account.check_open(id)?;
        ledger.settle_groups(id, 0);
        let (mut open, is_shared, is_new) = match &mut *lane.open {
            Some(open) if open.can_be_topped_up_for(layout) => {
                self.top_up(&mut ledger, open)?;
                (lane.open.take().expect("it is there"), true, false)
            }
            slot => {
                let shape = self.shape(&ledger, layout);
                if let Some(open) = slot.take_if(|_| shape.is_shared) {
                    let full;
                    (ledger, full) = ledger.unlocked(|| open.close());
                    ledger.seal(full);
                    self.usable = washer.memory.usable();
                }
                let open;
                (ledger, open) = self.open(ledger, shape, (lane.lane, lane.stream))?;
                // The partition may have been closed meanwhile, and would then miss this block.
                (open, shape.is_shared && ledger.account.check_open(id).is_ok(), true)
            }
        };
        let activity = (!self.entry.is_rescue).then(|| self.note_traffic(&mut ledger));
        drop(ledger);

        if washer.memory.note_entries() {
            washer.signals.call();
        }
        let is_resizing = washer.memory.wants_resize();
        if let Some(Err(cause)) = is_resizing.then(|| washer.index.make_room()) {
            close(self.shard, open);
            return Err(Error::mapping(cause).into());
        }
        washer.memory.share_free_room();
        let (paid_for, block) = (open.allowance as usize, Arc::clone(open.appender.block()));
        let space = open.append(washer.index.arena(), self.entry);
        if is_shared {
            *lane.open = Some(open);
        } else {
            close(self.shard, open);
        }
        drop(lane);
        if is_new {
            block.populate();
        }
        if let Some(activity) = activity {
            let sampler = &self.entry.generation.cache_meta().sampler;
            washer.models.credit(sampler, self.partition, activity, washer.totals.budget());
        }
        if is_resizing {
            washer.memory.resize_index_by(paid_for * BUCKETS_PER_ENTRY);
        }
        Ok(space)
    }

    /// Whether it takes no more than there is room for.
    fn is_thrifty(&self, ledger: &Ledger) -> bool {
        self.request.is_thrifty || ledger.account.fills_to_brim(Level::Partition(self.partition.id))
    }

    fn shape(&mut self, ledger: &Ledger, layout: &Layout) -> Shape {
        let id = self.partition.id;
        let (size, charged_size, outlook) =
            (layout.size(), layout.charged_size(), ledger.account.outlook(id));
        let (mut capacity, limit) = if layout.weight() > 0 {
            let usual = ledger.account.usage(Level::Partition(id)).usual_size();
            let (capacity, limit) = outlook.block_for_objects(size, charged_size, usual as usize);
            (capacity, Some(limit))
        } else {
            (outlook.block_size(size), None)
        };
        if self.is_thrifty(ledger) {
            self.request.is_for_shared_block = true;
            let room = ledger.account.room(self.request, self.usable);
            capacity = capacity.min(self.request.largest_block(room).max(MIN_BLOCK));
        }
        let is_shared = !budget::gets_own_block(charged_size, limit.unwrap_or(capacity));
        let capacity = if is_shared {
            budget::fitted_capacity(capacity, size)
        } else {
            size.next_multiple_of(EXTENT_ALIGN)
        };
        let weight_limit =
            limit.map_or(capacity, |limit| if is_shared { limit } else { charged_size });
        self.partition.use_lanes(outlook.lanes(), outlook.separates_streams());
        Shape { capacity, weight_limit, is_shared }
    }

    /// The weight to pay for now, so that a block that has `paid` can take the entry, and is `ahead`.
    fn weight_to_pay(&self, paid: usize, ahead: usize) -> usize {
        let owed = self.entry.owed_weight();
        if owed > paid { owed.max(ahead) - paid } else { 0 }
    }

    /// How much of the `room` in a block to pay for at once, if `weight_left` of its limit is unused.
    /// While there is anything to compact, its writers come back sooner, to do their share.
    fn stride(&self, capacity: usize, room: usize, weight_left: usize) -> usize {
        let layout = self.entry.layout;
        let room = room.min(weight_left / layout.charged_size() * layout.size());
        if self.washer.directory.total(Column::Dead) > 0 { room.min(capacity / 4) } else { room }
    }

    /// Charges the partition for an allowance, and for `bytes` more of a block.
    fn pay(
        &mut self,
        ledger: &mut Ledger,
        bytes: usize,
        allowance: Allowance,
    ) -> Result<usize, Refusal> {
        let (id, Allowance { shares, groups, weight }) = (self.partition.id, allowance);
        let charge = bytes + shares * ENTRY_SHARE;
        ledger.account.admit(self.request, charge + groups * GROUP_BYTES + weight, self.usable)?;
        ledger.recharge(id, (0, 0), (charge, shares));
        ledger.blocks.list_mut(id).groups += groups;
        ledger.account.post(id, |usage| {
            usage.add(Purpose::Groups, groups * GROUP_BYTES);
            usage.add(Purpose::Objects, weight);
        });
        Ok(charge)
    }

    fn open(
        &mut self,
        mut ledger: Locked<'p>,
        Shape { capacity, weight_limit, is_shared }: Shape,
        lane: (usize, Stream),
    ) -> Result<(Locked<'p>, Open), Refusal> {
        let (washer, id) = (self.washer, self.partition.id);
        let is_roomy = is_shared && !self.is_thrifty(&ledger);
        let room = if is_roomy { self.stride(capacity, capacity, weight_limit) } else { 0 };
        let ahead = if is_roomy { budget::weight_allowance(weight_limit, weight_limit) } else { 0 };
        let allowance = Allowance {
            shares: budget::allowance(room, self.entry.layout.size(), 0),
            groups: usize::from(self.entry.owes_fee()),
            weight: self.weight_to_pay(0, ahead),
        };
        self.request.is_for_shared_block = is_shared;
        let charge = self.pay(&mut ledger, capacity + BLOCK_RECORD_BYTES, allowance)?;
        let extent;
        (ledger, extent) = match washer.memory.carve(capacity) {
            Some(extent) => (ledger, Ok(extent)),
            None => ledger.unlocked(|| washer.memory.map(capacity)),
        };
        let extent = extent.map_err(Error::mapping).inspect_err(|_| {
            ledger.recharge(id, (charge, allowance.shares), (0, 0));
            ledger.settle_groups(id, allowance.groups);
            ledger.account.refund(id, Purpose::Objects, allowance.weight);
        })?;
        if !is_shared {
            // What was stored before this entry must not make it older, by being counted later.
            let earlier = ledger.blocks.lists()[id].open().to_vec();
            earlier.iter().for_each(|block| ledger.count_stored(block));
        }
        let meta = BlockMeta::new(capacity, id, self.partition.pins());
        let ((owner, appender), serial) =
            (washer.index.arena().open(extent, meta), washer.totals.next_serial());
        let mut record = Record::new(owner, lane, serial, is_shared);
        (record.charge, record.entries) = (charge, allowance.shares);
        // Rescued entries have had their chance to be read.
        if !self.entry.is_rescue {
            record.last_stored = self.partition.clock.turnovers();
        }
        ledger.add_block(record);
        let mut open = Open::new(appender, weight_limit, serial);
        allowance.grant(&mut open);
        Ok((ledger, open))
    }

    /// Pays for more entries in an open block.
    fn top_up(&mut self, ledger: &mut Ledger, open: &mut Open) -> Result<(), Refusal> {
        let (block, size) = (Arc::clone(open.appender.block()), self.entry.layout.size());
        ledger.count_stored(&block);
        let room = self.stride(block.capacity(), open.appender.room(), open.weight_left());
        let mut ahead = budget::weight_allowance(open.weight_limit as usize, open.weight_left());
        let mut shares = budget::allowance(room, size, open.shares_used as usize);
        let mut groups = budget::group_allowance(room, size, open.groups_begun as usize);
        self.request.is_for_shared_block = true;
        if self.is_thrifty(ledger) {
            let free = ledger.account.room(self.request, self.usable);
            shares = shares.min(free / ENTRY_SHARE).max(MOST_SHARES);
            (groups, ahead) = (1, ahead.min(free / 2));
        }
        let allowance = Allowance {
            shares: if open.has_shares() { 0 } else { shares },
            groups: if open.group_allowance == 0 && self.entry.owes_fee() { groups } else { 0 },
            weight: self.weight_to_pay(open.weight_allowance as usize, ahead),
        };
        let charge = self.pay(ledger, 0, allowance)?;
        let record = ledger.blocks.record_mut(&block);
        (record.charge, record.entries) =
            (record.charge + charge, record.entries + allowance.shares);
        allowance.grant(open);
        Ok(())
    }

    /// Has the background thread get room ready, and returns what the partition has stored of late.
    fn note_traffic(&self, ledger: &mut Ledger) -> super::models::Traffic {
        let (id, bytes) = (self.partition.id, self.request.bytes);
        // A listener's inserts are the result of washing, and must not be the cause of more.
        if self.washer.has_thread() && ledger.wanted.is_none() && ledger.backlog.depth() == 0 {
            let ready = budget::ready_room(ledger.account.limit(Level::Partition(id)), bytes);
            ledger.wanted =
                self.lacks(ledger, id, bytes.min(ready).max(ready / 2)).then_some((id, ready));
        }
        super::models::Traffic::take(ledger.account.capacities(id)[1], ledger.blocks.list_mut(id))
    }

    /// Whether there is less room than that, and the background thread could do anything about it.
    fn lacks(&self, ledger: &Ledger, id: PartitionId, bytes: usize) -> bool {
        let is_any = |column| self.washer.directory.total(column) > 0;
        let shortage =
            ledger.account.shortage(&Request::for_bytes(id, Access::Clear, bytes), self.usable);
        shortage.is_some_and(|(level, _)| match level {
            Level::Pool => is_any(Column::Surplus) || is_any(Column::Dead),
            _ => !ledger.account.fills_to_brim(level),
        })
    }
}
