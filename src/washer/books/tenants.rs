//! Opening, changing and closing the books of tenants and partitions.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::partitions::PartitionBook;
use super::{Account, Books, Garbage, Level, Request, TenantBook};
use crate::Error;
use crate::arena::BlockId;
use crate::policy::{self, Access, Bounds, Quota, Standing};
use crate::store::{Partition, PartitionId, Pins, TenantId};

impl TenantBook {
    pub(super) fn floors(&self) -> usize {
        self.partitions
            .values()
            .fold(0, |sum, partition| sum.saturating_add(partition.bounds.floor))
    }
}

fn check_minimums(minimums: usize, budget: usize) -> Result<(), Error> {
    if minimums > budget { Err(Error::MinimumsExceedBudget { minimums, budget }) } else { Ok(()) }
}

fn check_floors(floors: usize, max: usize) -> Result<(), Error> {
    if floors > max { Err(Error::FloorsExceedMaximum { floors, max }) } else { Ok(()) }
}

impl Books {
    /// Returns the tenant's common partition.
    pub fn add_tenant(&mut self, quota: Quota) -> Result<Arc<Partition>, Error> {
        check_minimums(self.minimums.saturating_add(quota.min()), self.ceiling)?;
        let tenant = TenantId(self.next_serial());
        let book = TenantBook {
            quota: Quota::new(0, 0),
            account: Account::default(),
            charges: [0; 4],
            partitions: BTreeMap::new(),
            garbage: Garbage::new(),
            pins: Arc::new(Pins::new(&self.unreserved)),
            normaliser: Arc::default(),
            blocks: 0,
        };
        self.tenants.insert(tenant, book);
        self.open_tenants += 1;
        self.store_quota(tenant, quota);
        Ok(self.open_partition(PartitionId { tenant, number: 0 }, Bounds::NONE))
    }

    pub fn add_partition(
        &mut self,
        tenant: TenantId,
        bounds: Bounds,
    ) -> Result<Arc<Partition>, Error> {
        let book = self.open_tenant(tenant)?;
        check_floors(book.floors().saturating_add(bounds.floor), book.quota.max())?;
        let number = self.next_serial();
        Ok(self.open_partition(PartitionId { tenant, number }, bounds))
    }

    fn open_partition(&mut self, id: PartitionId, bounds: Bounds) -> Arc<Partition> {
        let tenant = self.tenants.get_mut(&id.tenant).expect("the caller has just seen it");
        let partition = Arc::new(Partition::new(
            id,
            Arc::clone(&tenant.pins),
            Arc::clone(&tenant.normaliser),
            Arc::clone(&self.clock),
        ));
        tenant.partitions.insert(id.number, PartitionBook::new(Arc::clone(&partition), bounds));
        self.open_partitions += 1;
        partition
    }

    fn open_tenant(&self, tenant: TenantId) -> Result<&TenantBook, Error> {
        let common = self.partition(PartitionId { tenant, number: 0 });
        common
            .filter(|partition| !partition.is_closed)
            .map(|_| &self.tenants[&tenant])
            .ok_or(Error::Removed)
    }

    pub fn quota(&self, tenant: TenantId) -> Quota {
        self.open_tenant(tenant).map_or(Quota::new(0, 0), |book| book.quota)
    }

    pub fn set_quota(&mut self, tenant: TenantId, quota: Quota) -> Result<(), Error> {
        let book = self.open_tenant(tenant)?;
        check_minimums(
            (self.minimums - book.quota.min()).saturating_add(quota.min()),
            self.ceiling,
        )?;
        check_floors(book.floors(), quota.max())?;
        self.store_quota(tenant, quota);
        self.note_lower_limits(Level::Tenant(tenant));
        Ok(())
    }

    /// Lets the rescues under each limit within `changed` go on as before, until it is met.
    fn note_lower_limits(&mut self, changed: Level) {
        let partitions = self.tenants.values().flat_map(|tenant| tenant.partitions.values());
        let levels = partitions
            .filter(|it| changed.contains(it.id))
            .flat_map(|it| Self::levels(Some(it.id)));
        let levels: Vec<_> = levels.chain([Level::Pool]).collect();
        self.overdue.extend(levels.into_iter().map(|level| (level, usize::MAX)));
        self.overdue_levels();
    }

    /// Those that lack their headroom under a lowered limit, innermost first. It forgets the others.
    pub fn overdue_levels(&mut self) -> Vec<Level> {
        let narrowed = |(&level, &bound): (&Level, &usize)| {
            let request = Request { access: Access::Quarter, ..Request::new(level.partition(), 0) };
            self.room(&request).find(|&(short, room)| short == level && room < 0)?;
            let (account, _) = self.standing(level)?;
            Some((level, bound.min(account.bytes + self.headroom(&account, account.bytes))))
        };
        self.overdue = self.overdue.iter().filter_map(narrowed).collect();
        self.overdue.keys().copied().collect()
    }

    /// Ends a cut that has washed all that it can, for those that are within their limits. Until
    /// then, the last washes would find no room to rescue into.
    pub fn settle_for_limits(&mut self) {
        for level in self.overdue_levels() {
            if self.standing(level).is_some_and(|(account, limit)| account.bytes <= limit) {
                self.overdue.remove(&level);
            }
        }
    }

    /// Keeps what a writer takes during a cut from coming out of the rescues' room.
    pub(super) fn raise_overdue_bounds(&mut self, id: PartitionId, bytes: usize) {
        for level in Self::levels(Some(id)) {
            self.overdue.entry(level).and_modify(|bound| *bound += bytes);
        }
    }

    pub(super) fn forget_met_limits(&mut self) {
        if !self.overdue.is_empty() {
            self.overdue_levels();
        }
    }

    fn store_quota(&mut self, tenant: TenantId, quota: Quota) {
        self.amend(tenant, |book| {
            book.quota = quota;
            book.pins.set_quota(quota);
        });
        // A budget that the container has lowered gives way to the minimums.
        self.budget = self.budget.max(self.minimums);
        self.share_out_unreserved();
    }

    pub fn pool_standing(&self) -> Standing {
        Standing {
            budget: self.budget,
            held: self.report().bytes,
            minimums: self.minimums,
            ceiling: self.ceiling,
        }
    }

    /// A steered budget follows it down at once, but not up.
    pub fn set_ceiling(&mut self, ceiling: usize) -> Result<(), Error> {
        self.set_budget(if self.is_steered { ceiling.min(self.budget) } else { ceiling })?;
        self.ceiling = ceiling;
        Ok(())
    }

    pub fn set_budget(&mut self, budget: usize) -> Result<(), Error> {
        check_minimums(self.minimums, budget)?;
        // The models' tables were sized for the old budget.
        let is_deep_cut = self.sampler_bytes.load(Relaxed) > budget / 32;
        self.dismiss_the_idlest(if is_deep_cut { 0 } else { policy::most_models(budget) }, |_| {
            true
        });
        self.budget = budget;
        self.share_out_unreserved();
        self.share_free_room();
        self.note_lower_limits(Level::Pool);
        Ok(())
    }

    fn share_out_unreserved(&self) {
        self.unreserved.store((self.budget - self.minimums) / self.open_tenants.max(1), Relaxed);
    }

    /// Refuses the partition all further room, and writes its blocks off. Closing the common partition
    /// closes the tenant. Returns the blocks that are still open, for the caller to seal.
    pub fn close_partition(&mut self, id: PartitionId) -> Vec<BlockId> {
        if self.partition(id).is_none_or(|partition| partition.is_closed) {
            return Vec::new();
        }
        let partition = self.charged_partition(id);
        (partition.is_closed, partition.bounds.floor) = (true, 0);
        let blocks: Vec<_> = partition.blocks_from(0).collect();
        self.open_partitions -= 1;
        self.wanted.remove(&id);
        if id.number == 0 {
            self.open_tenants -= 1;
            self.store_quota(id.tenant, Quota::new(0, self.tenants[&id.tenant].quota.max()));
        }
        for &block in &blocks {
            self.block(block).block.meta().reset_dead(0);
            self.regrade(block);
        }
        self.settle_groups(id, 0);
        self.forget_if_empty(id);
        blocks
    }

    pub(super) fn forget_if_empty(&mut self, id: PartitionId) {
        if self
            .partition(id)
            .is_some_and(|partition| partition.is_closed && partition.account.bytes == 0)
        {
            // Stale handles may keep the partition itself alive.
            self.set_ghosts(id, None);
            self.shortlists.retain(|(level, _), _| level.partition() != Some(id));
            self.tenants.entry(id.tenant).and_modify(|it| drop(it.partitions.remove(&id.number)));
            if self.tenants[&id.tenant].partitions.is_empty() {
                self.tenants.remove(&id.tenant);
            }
        }
    }
}
