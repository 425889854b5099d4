//! Keeps the tenant charged for what the cache has on the heap.

use std::sync::Mutex;

use super::lock;
use crate::{Charge, Error, Tenant};

/// Each charge takes its tenant's lock, so they are made in steps of this size.
const STEP: usize = 16 << 10;

/// What an allocation of `bytes` takes from a usual allocator.
pub const fn allocation(bytes: usize) -> usize {
    (bytes + size_of::<usize>()).next_multiple_of(16)
}

/// The same for an `Arc` of `bytes`.
pub const fn shared_allocation(bytes: usize) -> usize {
    allocation(bytes + 2 * size_of::<usize>())
}

/// Charging may wash, and washing calls the listener that releases bytes here. So this holds
/// many small charges, each made with no lock held, instead of resizing one.
#[derive(Default)]
pub struct Ledger(Mutex<Account>);

#[derive(Default)]
struct Account {
    used: usize,
    steps: Vec<Charge>,
}

impl Ledger {
    /// Gets room ready for `bytes` more, as far as there is any, since [`Self::add`] does not wait.
    pub async fn prepare(&self, tenant: &Tenant, bytes: usize) {
        let wanted = lock(&self.0).used + bytes;
        let lacking = wanted.saturating_sub(self.charged());
        for _ in 0..lacking.div_ceil(STEP) {
            let Ok(step) = tenant.charge_async(STEP).await else { return };
            lock(&self.0).steps.push(step);
        }
    }

    /// Counts `bytes` more, and washes until the tenant has room for them. They stay counted on
    /// failure too, until they are released or a later call finds the room.
    pub fn add(&self, tenant: &Tenant, bytes: usize) -> Result<(), Error> {
        lock(&self.0).used += bytes;
        while self.is_short() {
            let step = tenant.charge_as(STEP, true)?;
            lock(&self.0).steps.push(step);
        }
        Ok(())
    }

    pub fn release(&self, bytes: usize) {
        let mut account = lock(&self.0);
        account.used -= bytes;
        // Half a step of slack, or a cache on the edge of one would charge for every region.
        let keep = (account.used + STEP / 2).div_ceil(STEP).min(account.steps.len());
        let spare = account.steps.split_off(keep);
        drop(account);
        drop(spare);
    }

    pub fn charged(&self) -> usize {
        lock(&self.0).steps.len() * STEP
    }

    fn is_short(&self) -> bool {
        let account = lock(&self.0);
        account.used > account.steps.len() * STEP
    }
}
