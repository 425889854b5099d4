//! Opening, changing and closing the books of tenants and shelves.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::queues::ShelfBook;
use super::{Account, Books, Garbage, TenantBook};
use crate::Error;
use crate::arena::BlockId;
use crate::policy::{Bounds, Quota};
use crate::washer::shelf::{Pins, Shelf, ShelfId, TenantId};

impl TenantBook {
    fn floors(&self) -> usize {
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
        check_minimums(self.minimums.saturating_add(quota.min()), self.budget)?;
        let tenant = TenantId(self.next_serial());
        let book = TenantBook {
            quota: Quota::new(0, 0),
            account: Account::default(),
            charges: [0; 3],
            shelves: BTreeMap::new(),
            garbage: Garbage::new(),
            pins: Arc::new(Pins::new(&self.unreserved)),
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
        let shelf = Arc::new(Shelf::new(id, Arc::clone(&tenant.pins)));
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

    pub fn set_quota(&mut self, tenant: TenantId, quota: Quota) -> Result<Vec<ShelfId>, Error> {
        let book = self.open_tenant(tenant)?;
        check_minimums(
            (self.minimums - book.quota.min()).saturating_add(quota.min()),
            self.budget,
        )?;
        check_floors(book.floors(), quota.max())?;
        let shelves = book.shelves.values().map(|book| book.shelf.id).collect();
        self.store_quota(tenant, quota);
        Ok(shelves)
    }

    fn store_quota(&mut self, tenant: TenantId, quota: Quota) {
        self.amend(tenant, |book| {
            book.quota = quota;
            book.pins.set_quota(quota);
        });
        self.share_out_unreserved();
    }

    /// Returns the shelves whose caps may have moved with the budget.
    pub fn set_budget(&mut self, budget: usize) -> Result<Vec<ShelfId>, Error> {
        check_minimums(self.minimums, budget)?;
        self.budget = budget;
        self.share_out_unreserved();
        self.trim_spares();
        let shelves = self.tenants.values().flat_map(|tenant| tenant.shelves.values());
        Ok(shelves.filter(|book| book.bounds != Bounds::NONE).map(|book| book.shelf.id).collect())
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
        let blocks: Vec<_> = shelf.queued_blocks().collect();
        self.open_shelves -= 1;
        self.wanted.remove(&id);
        if id.number == 0 {
            self.open_tenants -= 1;
            self.store_quota(id.tenant, Quota::new(0, self.tenants[&id.tenant].quota.max()));
        }
        for &block in &blocks {
            let notes = self.block(block).block.notes();
            notes.add_dead(notes.filled());
            self.regrade(block);
        }
        self.forget_if_empty(id);
        blocks
    }

    pub(super) fn forget_if_empty(&mut self, id: ShelfId) {
        let Some(tenant) = self.tenants.get_mut(&id.tenant) else { return };
        let is_empty = |shelf: &ShelfBook| shelf.is_closed && shelf.account.bytes == 0;
        if tenant.shelves.get(&id.number).is_some_and(is_empty) {
            // Stale handles may keep the shelf itself alive.
            tenant.shelves.remove(&id.number).inspect(|book| book.shelf.history.set_ghosts(None));
            if tenant.shelves.is_empty() {
                self.tenants.remove(&id.tenant);
            }
        }
    }
}
