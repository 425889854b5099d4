//! How much of a tenant's memory its handles pin, and what they keep on the heap beyond that.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{Quota, Totals};

/// Handles update it without a lock, on any thread, and may outlive the pool.
pub struct Pins {
    /// Of the tenant's blocks that have counted pins.
    bytes: AtomicUsize,
    /// Of the block of each reservation.
    reserved: AtomicUsize,
    /// Its part of the pool's claims.
    claim: AtomicUsize,
    /// The tenant's minimum and maximum, less its charges.
    min: AtomicUsize,
    max: AtomicUsize,
    /// Of values that its callers hold, and that are in no block and no account.
    outside: AtomicUsize,
    totals: Arc<Totals>,
}

/// Counts a value as outside the budget until it is dropped.
pub struct Outside(Arc<Pins>, usize);

impl Drop for Outside {
    fn drop(&mut self) {
        self.0.outside.fetch_sub(self.1, Relaxed);
    }
}

/// Counts a block as one that cannot even be unlinked, until it is dropped.
pub struct Reserved<'a>(&'a Pins, usize);

impl Drop for Reserved<'_> {
    fn drop(&mut self) {
        self.0.reserved.fetch_sub(self.1, Relaxed);
    }
}

impl Pins {
    pub fn new(totals: &Arc<Totals>) -> Self {
        let [bytes, reserved, claim, min, max, outside] = Default::default();
        Self { bytes, reserved, claim, min, max, outside, totals: Arc::clone(totals) }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// The part of those that values are being written to.
    pub fn reserved(&self) -> usize {
        self.reserved.load(Relaxed).min(self.bytes())
    }

    pub fn count_reserved(&self, bytes: usize) -> Reserved<'_> {
        self.reserved.fetch_add(bytes, Relaxed);
        Reserved(self, bytes)
    }

    pub fn add(&self, bytes: usize) {
        self.claim_for(self.bytes.fetch_add(bytes, Relaxed).wrapping_add(bytes));
    }

    pub fn subtract(&self, bytes: usize) {
        self.claim_for(self.bytes.fetch_sub(bytes, Relaxed).wrapping_sub(bytes));
    }

    /// Pinned bytes claim as much again, so that the tenant has room to replace entries in.
    fn claim_for(&self, bytes: usize) {
        // A block's last pin can be counted out before its first has been counted in.
        let claim =
            (2 * bytes.cast_signed().max(0) as usize).saturating_sub(self.min.load(Relaxed));
        if claim != self.claim.load(Relaxed) {
            let change = claim.wrapping_sub(self.claim.swap(claim, Relaxed));
            self.totals.pin_claims.fetch_add(change, Relaxed);
        }
    }

    pub(super) fn set_quota(&self, quota: Quota, charged: usize) {
        self.min.store(quota.min().saturating_sub(charged), Relaxed);
        self.max.store(quota.max().saturating_sub(charged), Relaxed);
        self.claim_for(self.bytes());
    }

    /// The room that is no tenant's minimum, and that no charge has taken.
    fn unreserved(&self) -> usize {
        self.totals.budget().saturating_sub(self.totals.minimums() + self.totals.committed())
    }

    fn share_with(&self, unreserved: usize) -> usize {
        (self.min.load(Relaxed) + unreserved).min(self.max.load(Relaxed))
    }

    /// What the tenant can count on if all others are busy too.
    pub fn fair_share(&self) -> usize {
        self.share_with(self.unreserved() / self.totals.tenants().max(1))
    }

    /// Half of what it could have without reaching into a minimum, a charge or what others' handles
    /// have claimed, and at least half of its fair share.
    pub fn limit(&self) -> usize {
        let claims = self.totals.pin_claims.load(Relaxed).wrapping_sub(self.claim.load(Relaxed));
        let unclaimed = self.unreserved().saturating_sub(claims.cast_signed().max(0) as usize);
        self.share_with(unclaimed).max(self.fair_share()) / 2
    }

    pub fn count_outside(self: &Arc<Self>, bytes: usize) -> Outside {
        self.outside.fetch_add(bytes, Relaxed);
        Outside(Arc::clone(self), bytes)
    }

    pub fn outside(&self) -> usize {
        self.outside.load(Relaxed)
    }
}
