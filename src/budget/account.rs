//! One tenant's account: what it is charged, and whether it may have more.

use std::sync::Arc;

use super::sizing::{self, MAX_PACKED, MIN_BLOCK, Outlook};
use super::totals::SUMS;
use super::{
    Access, Bounds, ByPartition, Level, MAX_BUDGET, PartitionId, Pins, Purpose, Quota, Request,
    Sum, Totals, Usage,
};
use crate::Error;

/// Why an attempt got no room.
#[derive(Debug)]
pub enum Refusal {
    /// Washing may help.
    Short,
    Failed(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

struct Share {
    usage: Usage,
    /// `None` once the partition has been closed.
    bounds: Option<Bounds>,
}

/// Several methods take `usable`: what all accounts together may use, which is the budget less the
/// pool's own overhead.
pub struct Account {
    totals: Arc<Totals>,
    pins: Arc<Pins>,
    quota: Quota,
    usage: Usage,
    partitions: ByPartition<Share>,
    /// The sum of their floors.
    floors: usize,
    /// What it has taken from the pool. That is all its bytes but those outside, whenever it is settled.
    paid: usize,
    /// What it holds that has been written off, so that another tenant could have its minimum.
    outside: usize,
    /// What it was owed when that was last looked at, which is what it may hold inside the budget.
    covered: usize,
    /// Whether it has yet to meet a limit that was lowered.
    is_cutting: bool,
    /// Its parts of the pool's sums and commitments, and its largest block, as the pool knows them.
    published: [usize; SUMS],
    committed: usize,
    largest_block: usize,
}

fn check_floors(floors: usize, quota: Quota) -> Result<(), Error> {
    // While caching is off they only have to fit some maximum.
    let max = if quota.is_off() { MAX_BUDGET } else { quota.max() };
    if floors > max { Err(Error::FloorsExceedMaximum { floors, max }) } else { Ok(()) }
}

impl Account {
    /// It has the common partition.
    pub fn open(totals: &Arc<Totals>, quota: Quota) -> Result<Self, Error> {
        totals.replace_minimum(None, Some(quota.min()))?;
        let (pins, mut partitions) = (Arc::new(Pins::new(totals)), ByPartition::default());
        pins.set_quota(quota, 0);
        let common = Share { usage: Usage::default(), bounds: Some(Bounds::NONE) };
        partitions.push(PartitionId::COMMON, common);
        Ok(Self {
            totals: Arc::clone(totals),
            pins,
            quota,
            usage: Usage::default(),
            partitions,
            floors: 0,
            paid: 0,
            outside: 0,
            covered: quota.min(),
            is_cutting: false,
            published: [0; SUMS],
            committed: 0,
            largest_block: 0,
        })
    }

    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    pub fn pins(&self) -> &Arc<Pins> {
        &self.pins
    }

    pub fn quota(&self) -> Quota {
        self.quota
    }

    pub fn set_quota(&mut self, quota: Quota) -> Result<(), Error> {
        self.check_open(PartitionId::COMMON)?;
        check_floors(self.floors, quota)?;
        self.totals.replace_minimum(Some(self.quota.min()), Some(quota.min()))?;
        (self.quota, self.covered) = (quota, quota.min());
        self.pins.set_quota(quota, self.usage.charged);
        Ok(())
    }

    pub fn add_partition(&mut self, bounds: Bounds) -> Result<PartitionId, Error> {
        self.check_open(PartitionId::COMMON)?;
        check_floors(self.floors.saturating_add(bounds.floor), self.quota)?;
        let id = PartitionId(self.totals.next_serial());
        self.floors += bounds.floor;
        self.partitions.push(id, Share { usage: Usage::default(), bounds: Some(bounds) });
        Ok(id)
    }

    /// Refuses it all further room. Closing the common one frees the tenant's minimum.
    pub fn close_partition(&mut self, id: PartitionId) {
        let Some(bounds) = self.partitions.get_mut(id).and_then(|it| it.bounds.take()) else {
            return;
        };
        self.floors -= bounds.floor;
        if id == PartitionId::COMMON {
            let freed = self.totals.replace_minimum(Some(self.quota.min()), None);
            freed.expect("fewer minimums still fit");
            (self.quota, self.covered) = (Quota::new(0, self.quota.max()), 0);
        }
    }

    pub fn check_open(&self, id: PartitionId) -> Result<(), Error> {
        self.partitions.get(id).and_then(|it| it.bounds).map(drop).ok_or(Error::Removed)
    }

    /// Forgets a partition that is closed and is charged nothing, if there is one.
    pub fn take_empty_partition(&mut self) -> Option<PartitionId> {
        let is_empty = |it: &Share| it.bounds.is_none() && it.usage.bytes + it.usage.reserved == 0;
        let id = self.partitions.iter().find(|it| is_empty(it.1))?.0;
        self.partitions.remove(id).map(|_| id)
    }

    /// The tenant's, for any level but a partition's.
    pub fn usage(&self, level: Level) -> Usage {
        match level {
            Level::Partition(id) => self.partitions.get(id).map(|it| it.usage).unwrap_or_default(),
            _ => self.usage,
        }
    }

    pub fn limit(&self, level: Level) -> usize {
        let tenant = self.quota.limit().min(self.totals.budget());
        match level {
            Level::Partition(id) => self.bounds(id).limit(tenant),
            Level::Tenant => tenant,
            Level::Pool => self.totals.budget(),
        }
    }

    pub fn bounds(&self, id: PartitionId) -> Bounds {
        self.partitions.get(id).and_then(|it| it.bounds).unwrap_or(Bounds::NONE)
    }

    pub fn floors(&self) -> usize {
        self.floors
    }

    /// Changes the figures of a partition and of the tenant alike. Bytes are added only as far as they
    /// have been admitted under this lock.
    pub fn post(&mut self, id: PartitionId, change: impl Fn(&mut Usage)) {
        change(&mut self.usage);
        change(&mut self.partitions[id].usage);
    }

    pub fn refund(&mut self, id: PartitionId, purpose: Purpose, bytes: usize) {
        if bytes > 0 {
            self.post(id, |usage| usage.subtract(purpose, bytes));
        }
        if purpose == Purpose::Engine {
            self.pins.set_quota(self.quota, self.usage.charged);
        }
    }

    pub fn outlook(&self, id: PartitionId) -> Outlook {
        let (level, budget) = (Level::Partition(id), self.totals.budget());
        let (bytes, limit) = (self.usage(level).contents(), self.limit(level));
        let unused = budget.saturating_sub(self.totals.used());
        let partitions = self.totals.sum(Sum::Partitions).max(1);
        Outlook { bytes, share: limit.min(bytes + unused / partitions), limit, budget, partitions }
    }

    /// The room that entries can have in the pool and in a partition, which charges are no part of.
    pub fn capacities(&self, id: PartitionId) -> [usize; 2] {
        let (totals, level) = (&self.totals, Level::Partition(id));
        let contents = totals.sum(Sum::InBlocks) + totals.sum(Sum::Weight) + totals.credit();
        let pool = totals.budget().saturating_sub(totals.used().saturating_sub(contents));
        let own = self.quota.limit().saturating_sub(self.usage.bytes - self.usage.contents());
        let unclaimed = pool.saturating_sub(totals.minimums().saturating_sub(self.quota.min()));
        let bytes = self.usage(level).contents();
        [pool.max(MIN_BLOCK), unclaimed.max(bytes).min(self.limit(level)).min(own)]
    }

    /// Without a shared block there is nothing to rescue, unless one is about to be opened.
    pub fn headroom(&self, level: Level, opens_shared_block: bool) -> usize {
        let usage = self.usage(level);
        let block = usage.largest_block();
        match level {
            Level::Pool => self.totals.headroom(),
            _ if block == 0 && !opens_shared_block => 0,
            _ => sizing::headroom(self.limit(level), block, usage.in_blocks, usage.entries),
        }
    }

    /// See [`sizing::SMALL_LIMIT`].
    pub fn fills_to_brim(&self, level: Level) -> bool {
        self.limit(level) < sizing::SMALL_LIMIT && !self.usage(level).has_been_washed
    }

    /// A limit that is no tighter than the next one up is left to that one.
    fn binds(&self, level: Level) -> bool {
        match level {
            Level::Partition(_) => self.limit(level) < self.limit(Level::Tenant),
            Level::Tenant => self.limit(level) < self.limit(Level::Pool),
            Level::Pool => true,
        }
    }

    /// What is left under a limit, the headroom included. It is negative where that is exceeded.
    fn left(&self, level: Level, usable: usize) -> i64 {
        let usage = self.usage(level);
        match level {
            Level::Pool => usable as i64 - self.totals.used() as i64,
            _ => self.limit(level) as i64 - (usage.bytes + usage.reserved) as i64,
        }
    }

    /// What `request` may have under one limit.
    fn room_at(&self, level: Level, request: &Request, usable: usize) -> i64 {
        let headroom = self.headroom(level, request.is_for_shared_block) as i64;
        let left = self.left(level, usable);
        match request.access {
            Access::Cut if level == Level::Pool => i64::MAX,
            Access::Clear | Access::Cut => left - headroom,
            Access::Write => {
                let is_pools = level == Level::Pool;
                let takes_headroom = request.is_for_shared_block && self.fills_to_brim(level);
                let headroom = if takes_headroom { 0 } else { headroom };
                // What a tenant is owed does not depend on what others have yet to give back.
                let is_owed =
                    is_pools && left < headroom && self.shortfall(usable) >= request.bytes;
                let most_to_repay = if is_owed { 0 } else { request.bytes as i64 };
                let outside = if is_pools { self.outside as i64 } else { 0 };
                request.credit(level) as i64 + (left - headroom).max(-most_to_repay) - outside
            }
            Access::Rescue { is_pinned: true, .. } => left - headroom / 2,
            // A maximum is never passed, but the budget has a little to spare for a moment.
            Access::Rescue { is_alone, .. } if level == Level::Pool => {
                let overdraft = sizing::overdraft(self.totals.budget()) as i64;
                let assured = if is_alone { headroom - request.taken as i64 } else { 0 };
                let most = self.left(level, self.totals.most_with_rescues(usable));
                assured.max(left + overdraft).min(most)
            }
            Access::Rescue { .. } if self.is_cutting => left.max(headroom - request.taken as i64),
            Access::Rescue { .. } => left,
        }
    }

    fn rooms(&self, request: &Request, usable: usize) -> impl Iterator<Item = (Level, i64)> {
        let levels = request.levels().into_iter().filter(|&level| self.binds(level));
        levels.map(move |level| (level, self.room_at(level, request, usable)))
    }

    /// The most that `request` could be given now.
    pub fn room(&self, request: &Request, usable: usize) -> usize {
        self.rooms(request, usable).map(|(_, room)| room.max(0) as usize).min().unwrap_or(0)
    }

    /// The innermost level that lacks room for `request`, and by how much.
    pub fn shortage(&self, request: &Request, usable: usize) -> Option<(Level, usize)> {
        if request.access == Access::Cut
            && request.partition == PartitionId::COMMON
            && self.released() > 0
        {
            return Some((Level::Tenant, self.released()));
        }
        let (level, room) = self.rooms(request, usable).find(|it| it.1 < request.bytes as i64)?;
        Some((level, (request.bytes as i64 - room) as usize))
    }

    /// Whether the washes under way leave no room for one more that will rescue so much.
    /// `usable` is given unless it would be alone in the pool.
    pub fn lacks_room_to_rescue(
        &self,
        id: PartitionId,
        bytes: usize,
        usable: Option<usize>,
    ) -> bool {
        let wanted = self.totals.used() + self.totals.sum(Sum::Rescuing) + bytes;
        let overdraft = sizing::overdraft(self.totals.budget());
        usable.is_some_and(|usable| bytes > 0 && wanted > usable + overdraft)
            || [Level::Partition(id), Level::Tenant].into_iter().any(|level| {
                let others = self.usage(level).rescuing;
                others.min(bytes) > 0
                    && self.binds(level)
                    && self.left(level, 0) < (others + bytes) as i64
            })
    }

    /// Takes `bytes` from the pool, for the caller to post before it unlocks.
    pub fn admit(
        &mut self,
        request: &mut Request,
        bytes: usize,
        usable: usize,
    ) -> Result<(), Refusal> {
        request.bytes = bytes.min(MAX_BUDGET + 1);
        self.check_open(request.partition)?;
        self.settle_payment();
        let is_write = request.access == Access::Write;
        // What was written off has to be back inside the budget before the tenant stores anything.
        let due = request.bytes + if is_write { self.outside } else { 0 };
        let most = match request.access {
            Access::Write => usable.saturating_sub(self.totals.headroom()),
            _ => self.totals.most_with_rescues(usable),
        };
        let lacking = due.saturating_sub(request.credit(Level::Pool));
        let short = self.shortage(request, usable).map(|(level, _)| level);
        if short.is_some() || lacking > 0 && !self.totals.try_take(lacking, most) {
            request.level = short.unwrap_or(Level::Pool);
            self.check_possible(request.partition, bytes)?;
            return Err(Refusal::Short);
        }
        self.totals.give_back(self.totals.withdraw(request) + lacking - due);
        self.release(request);
        (self.paid, self.outside) = (self.paid + due, self.outside - (due - bytes));
        request.taken += bytes;
        Ok(())
    }

    pub fn charge(
        &mut self,
        request: &mut Request,
        (purpose, bytes): (Purpose, usize),
        usable: usize,
    ) -> Result<(), Refusal> {
        // An engine's charge cannot be washed, so it must not borrow what another minimum covers.
        let charged =
            self.usage.charged.saturating_add(if purpose == Purpose::Engine { bytes } else { 0 });
        let committed = charged.saturating_sub(self.quota.min());
        let most = usable.saturating_sub(self.totals.headroom() + self.totals.minimums());
        let more = committed.saturating_sub(self.committed);
        if more > 0 && self.totals.committed().saturating_add(more) > most {
            self.check_open(request.partition)?;
            self.check_possible(request.partition, bytes)?;
            return Err(Error::NoRoom { size: bytes }.into());
        }
        request.is_for_shared_block = false;
        self.admit(request, bytes, usable)?;
        if !self.totals.recommit(self.committed, committed, most) {
            return Err(Error::NoRoom { size: bytes }.into());
        }
        self.committed = committed;
        self.post(request.partition, |usage| usage.add(purpose, bytes));
        self.pins.set_quota(self.quota, self.usage.charged);
        Ok(())
    }

    /// Refuses a request that no amount of washing would satisfy, before it has evicted anything.
    fn check_possible(&self, id: PartitionId, size: usize) -> Result<(), Error> {
        let limit = self.limit(Level::Partition(id));
        if size > limit {
            return Err(Error::TooLarge { size, limit });
        }
        let mut most = self.limit(Level::Tenant);
        // Those sums lag, so they decide only where much would be washed in vain.
        let least_headroom = sizing::free_batch(self.totals.budget(), true);
        if size > least_headroom.max(MAX_PACKED) {
            let own = self.published[Sum::Protected as usize] + self.committed;
            let others =
                (self.totals.sum(Sum::Protected) + self.totals.committed()).saturating_sub(own);
            most = most.min(self.totals.budget().saturating_sub(others).max(self.quota.min()));
            most = most.min(self.totals.budget() - least_headroom);
        }
        // What is leaving may be pinned, but not for long.
        let pinned = self.pins.bytes().saturating_sub(self.usage.leaving);
        let fixed = self.usage.charged + self.usage.bookkeeping() - self.usage.groups + pinned;
        if size > most.saturating_sub(fixed) { Err(Error::NoRoom { size }) } else { Ok(()) }
    }

    /// For a block that is about to be refunded, and stays resident until the pool frees it.
    pub fn leave_to_pool(&mut self, bytes: usize) {
        let in_use = &mut self.published[Sum::InUse as usize];
        *in_use = in_use.wrapping_sub(bytes);
    }

    /// What has been refunded since the last call, and is the pool's again.
    fn take_freed(&mut self) -> (usize, usize) {
        let freed = self.paid + self.outside - self.usage.bytes;
        let inside = freed.saturating_sub(self.outside);
        (self.paid, self.outside) = (self.paid - inside, self.outside - (freed - inside));
        (freed, inside)
    }

    fn settle_payment(&mut self) {
        let (_, inside) = self.take_freed();
        self.totals.give_back(inside);
    }

    /// Passes what has been refunded under this lock to `request`, less what rescues have `taken` for
    /// it. If the request is one of this tenant's, `from` is the partition that it was all refunded to.
    pub fn pay(&mut self, request: &mut Request, from: Option<PartitionId>, taken: usize) {
        let (freed, inside) = self.take_freed();
        self.totals.give_back(inside.min(taken));
        let (freed, inside) = (freed.saturating_sub(taken), inside.saturating_sub(taken));
        self.totals.pay(request, inside);
        let Some(from) = from.filter(|_| request.level != Level::Pool) else { return };
        self.usage.reserved += request.earn(Level::Tenant, freed);
        if from == request.partition {
            self.partitions[from].usage.reserved += request.earn(Level::Partition(from), freed);
        }
    }

    /// Ends the credit that `request` has under this tenant's limits.
    pub fn release(&mut self, request: &mut Request) {
        self.usage.reserved -= request.take_credit(Level::Tenant);
        let credit = request.take_credit(Level::Partition(request.partition));
        if credit > 0 {
            self.partitions[request.partition].usage.reserved -= credit;
        }
    }

    pub fn owed(&self, usable: usize) -> usize {
        self.totals.owed(self.quota.min(), usable)
    }

    /// How far it is below what it is owed.
    pub fn shortfall(&self, usable: usize) -> usize {
        if self.quota.min() == 0 { 0 } else { self.owed(usable).saturating_sub(self.usage.bytes) }
    }

    pub fn outside(&self) -> usize {
        self.outside
    }

    /// What no wash can free, with `pinned` bytes that are not overdue.
    fn stuck(&self, pinned: usize) -> usize {
        self.usage.held + self.usage.charged + self.pins.reserved() + pinned
    }

    /// The part of that which its minimum does not cover.
    fn unwashable(&self, pinned: usize) -> usize {
        // These use its minimum up too, but only unlinking a pinned block makes it stuck.
        let others =
            self.usage.bookkeeping() + self.pins.bytes().saturating_sub(self.pins.reserved());
        let stuck = self.stuck(pinned);
        (stuck + others).min(self.usage.bytes).saturating_sub(self.covered).min(stuck)
    }

    /// What it is drawn by for a write-off. It may be owed less than when it was last looked at.
    pub fn holding_weight(&self, pinned: usize) -> usize {
        let is_close = self.stuck(pinned).saturating_sub(self.outside) > self.covered / 2;
        self.holding(pinned).div_ceil(1024).max(is_close.into())
    }

    /// How much more could be written off.
    pub fn holding(&self, pinned: usize) -> usize {
        self.unwashable(pinned).saturating_sub(self.outside)
    }

    /// Moves up to `most` bytes outside the budget, and passes their room to `request`. Returns how many.
    pub fn write_off(
        &mut self,
        request: &mut Request,
        most: usize,
        pinned: usize,
        usable: usize,
    ) -> usize {
        self.settle_payment();
        self.covered = self.owed(usable);
        let bytes = self.holding(pinned).min(most);
        (self.paid, self.outside) = (self.paid - bytes, self.outside + bytes);
        self.totals.pay(request, bytes);
        bytes
    }

    /// What is outside the budget although it could be washed again.
    fn released(&self) -> usize {
        if self.outside == 0 { 0 } else { self.outside.saturating_sub(self.unwashable(0)) }
    }

    /// Counts that as inside the budget, as far as there is room. What a raised minimum covers comes
    /// back even without, and the pool then has a cut to make.
    pub fn write_back(&mut self, usable: usize) {
        self.settle_payment();
        self.covered = self.owed(usable);
        let covered = self.usage.bytes.min(self.covered).saturating_sub(self.paid);
        let room = usable.saturating_sub(self.totals.used() + self.totals.headroom());
        let bytes = self.released().min(room).max(covered);
        if bytes > 0 && self.totals.try_take(bytes, usize::MAX) {
            (self.paid, self.outside) = (self.paid + bytes, self.outside - bytes);
            if bytes > room {
                self.totals.begin_cut(usable);
            }
        }
    }

    pub fn is_cutting(&self) -> bool {
        self.is_cutting || self.released() > 0
    }

    /// The partitions that lack their headroom under a limit of their own or of the tenant's. Until
    /// [`Self::end_cut`], rescues have their room whatever those limits say.
    pub fn begin_cut(&mut self) -> Vec<PartitionId> {
        let is_short =
            |level| self.binds(level) && self.left(level, 0) < self.headroom(level, false) as i64;
        let is_over = |&id: &PartitionId| {
            is_short(Level::Partition(id))
                || id == PartitionId::COMMON && (is_short(Level::Tenant) || self.released() > 0)
        };
        // The common one comes last, since the others' cuts may be enough for the tenant.
        let mut over: Vec<_> = self.partitions.iter().map(|it| it.0).filter(is_over).collect();
        over.reverse();
        self.is_cutting = !over.is_empty();
        over
    }

    /// The cut goes on later if a limit is still exceeded.
    pub fn end_cut(&mut self) {
        let levels = self.partitions.iter().map(|it| Level::Partition(it.0)).chain([Level::Tenant]);
        let is_over = { levels }.any(|level| self.binds(level) && self.left(level, 0) < 0);
        self.is_cutting = is_over;
    }

    /// Tells the pool what has changed under this lock. So many of the leaving bytes are `late`.
    pub fn settle(&mut self, late: usize) {
        self.settle_payment();
        let (usage, minimum) = (&self.usage, self.quota.min());
        let borrowed = usage.bytes.saturating_sub(minimum + self.outside);
        let mut sums = [0; SUMS];
        for (sum, value) in [
            (Sum::InUse, self.paid),
            (Sum::InBlocks, usage.in_blocks),
            (Sum::Weight, usage.weight),
            (Sum::Entries, usage.entries),
            (Sum::Blocks, usage.blocks),
            (Sum::Washing, usage.washing),
            (Sum::Rescuing, usage.rescuing),
            (Sum::Leaving, usage.leaving),
            (Sum::BorrowedWashing, usage.washing.min(borrowed)),
            (Sum::BorrowedLeaving, usage.leaving.saturating_sub(late).min(borrowed)),
            (Sum::Protected, usage.bytes.min(minimum)),
            (Sum::Bookkeeping, usage.bookkeeping().saturating_sub(minimum)),
            (Sum::Partitions, self.partitions.iter().filter(|it| it.1.bounds.is_some()).count()),
        ] {
            sums[sum as usize] = value;
        }
        self.totals.publish(&std::mem::replace(&mut self.published, sums), &sums);
        let (committed, largest) = (usage.charged.saturating_sub(minimum), usage.largest_block());
        self.totals.recommit(
            std::mem::replace(&mut self.committed, committed),
            committed,
            usize::MAX,
        );
        if largest != self.largest_block {
            self.totals.replace_largest_block(
                std::mem::replace(&mut self.largest_block, largest),
                largest,
            );
        }
    }

    /// Panics unless the tenant's figures are the sums of its partitions'. Returns what it has paid.
    pub fn validate(&self) -> usize {
        let parts = |usage: &Usage| {
            let Usage { bytes, in_blocks, weight, charged, entries, leaving, held, .. } = *usage;
            [bytes, in_blocks, weight, charged, entries, leaving, held]
        };
        let sum = self.partitions.iter().fold([0; 7], |sum, (_, share)| {
            std::array::from_fn(|at| sum[at] + parts(&share.usage)[at])
        });
        assert_eq!((parts(&self.usage), self.paid + self.outside), (sum, self.usage.bytes));
        assert_eq!([self.usage.washing, self.usage.rescuing, self.usage.reserved], [0; 3]);
        self.paid
    }
}
