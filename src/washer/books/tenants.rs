//! Opening, changing and closing the books of tenants and shelves.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::shelves::ShelfBook;
use super::{Account, Books, Garbage, Level, Request, TenantBook};
use crate::Error;
use crate::arena::BlockId;
use crate::policy::{self, Access, Bounds, Quota, Standing};
use crate::shelf::{Pins, Shelf, ShelfId, TenantId};

impl TenantBook {
    pub(super) fn floors(&self) -> usize {
        self.shelves.values().fold(0, |sum, shelf| sum.saturating_add(shelf.bounds.floor))
    }
}

fn check_minimums(minimums: usize, budget: usize) -> Result<(), Error> {
    if minimums > budget { Err(Error::MinimumsExceedBudget { minimums, budget }) } else { Ok(()) }
}

fn check_floors(floors: usize, max: usize) -> Result<(), Error> {
    if floors > max { Err(Error::FloorsExceedMaximum { floors, max }) } else { Ok(()) }
}

impl Books {
    /// Returns the tenant's common shelf.
    pub fn add_tenant(&mut self, quota: Quota) -> Result<Arc<Shelf>, Error> {
        check_minimums(self.minimums.saturating_add(quota.min()), self.ceiling)?;
        let tenant = TenantId(self.next_serial());
        let book = TenantBook {
            quota: Quota::new(0, 0),
            account: Account::default(),
            charges: [0; 4],
            shelves: BTreeMap::new(),
            garbage: Garbage::new(),
            pins: Arc::new(Pins::new(&self.unreserved)),
            leverage: Arc::default(),
            blocks: 0,
        };
        self.tenants.insert(tenant, book);
        self.open_tenants += 1;
        self.store_quota(tenant, quota);
        Ok(self.open_shelf(ShelfId { tenant, number: 0 }, Bounds::NONE))
    }

    pub fn add_shelf(&mut self, tenant: TenantId, bounds: Bounds) -> Result<Arc<Shelf>, Error> {
        let book = self.open_tenant(tenant)?;
        check_floors(book.floors().saturating_add(bounds.floor), book.quota.max())?;
        let number = self.next_serial();
        Ok(self.open_shelf(ShelfId { tenant, number }, bounds))
    }

    fn open_shelf(&mut self, id: ShelfId, bounds: Bounds) -> Arc<Shelf> {
        let tenant = self.tenants.get_mut(&id.tenant).expect("the caller has just seen it");
        let shelf = Arc::new(Shelf::new(
            id,
            Arc::clone(&tenant.pins),
            Arc::clone(&tenant.leverage),
            Arc::clone(&self.dial),
        ));
        tenant.shelves.insert(id.number, ShelfBook::new(Arc::clone(&shelf), bounds));
        self.open_shelves += 1;
        shelf
    }

    fn open_tenant(&self, tenant: TenantId) -> Result<&TenantBook, Error> {
        let common = self.shelf(ShelfId { tenant, number: 0 });
        common
            .filter(|shelf| !shelf.is_closed)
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
        let shelves = self.tenants.values().flat_map(|tenant| tenant.shelves.values());
        let levels =
            shelves.filter(|it| changed.contains(it.id)).flat_map(|it| Self::levels(Some(it.id)));
        let levels: Vec<_> = levels.chain([Level::Pool]).collect();
        self.overdue.extend(levels.into_iter().map(|level| (level, usize::MAX)));
        self.overdue_levels();
    }

    /// Those that lack their headroom under a lowered limit, innermost first. It forgets the others.
    pub fn overdue_levels(&mut self) -> Vec<Level> {
        let narrowed = |(&level, &bound): (&Level, &usize)| {
            let request = Request { access: Access::Quarter, ..Request::new(level.shelf(), 0) };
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
    pub(super) fn raise_overdue_bounds(&mut self, id: ShelfId, bytes: usize) {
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
        let is_deep_cut = self.study_bytes.load(Relaxed) > budget / 32;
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

    /// Refuses the shelf all further room, and writes its blocks off. Closing the common shelf
    /// closes the tenant. Returns the blocks that are still open, for the caller to seal.
    pub fn close_shelf(&mut self, id: ShelfId) -> Vec<BlockId> {
        if self.shelf(id).is_none_or(|shelf| shelf.is_closed) {
            return Vec::new();
        }
        let shelf = self.charged_shelf(id);
        (shelf.is_closed, shelf.bounds.floor) = (true, 0);
        let blocks: Vec<_> = shelf.blocks_from(0).collect();
        self.open_shelves -= 1;
        self.wanted.remove(&id);
        if id.number == 0 {
            self.open_tenants -= 1;
            self.store_quota(id.tenant, Quota::new(0, self.tenants[&id.tenant].quota.max()));
        }
        for &block in &blocks {
            self.block(block).block.notes().reset_dead(0);
            self.regrade(block);
        }
        self.settle_groups(id, 0);
        self.forget_if_empty(id);
        blocks
    }

    pub(super) fn forget_if_empty(&mut self, id: ShelfId) {
        if self.shelf(id).is_some_and(|shelf| shelf.is_closed && shelf.account.bytes == 0) {
            // Stale handles may keep the shelf itself alive.
            self.set_ghosts(id, None);
            self.shortlists.retain(|(level, _), _| level.shelf() != Some(id));
            self.tenants.entry(id.tenant).and_modify(|it| drop(it.shelves.remove(&id.number)));
            if self.tenants[&id.tenant].shelves.is_empty() {
                self.tenants.remove(&id.tenant);
            }
        }
    }
}
