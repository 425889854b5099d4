//! Memory that RocksDB counts against its cache, and that no lookup can find.
//!
//! A scan that does not fill the cache reserves and releases each block that it reads, and a
//! [`Charge`] takes its tenant's lock. So the ledger charges for the sum, in steps, and keeps a
//! little in hand.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use blockwash::{Charge, Tenant};

use crate::ffi::Helper;

/// Charges are multiples of this. Up to two are kept beyond what is owed.
const STEP: usize = 16 << 10;
/// The largest single charge, so that a debt too large for the tenant is still charged in part.
const LARGEST: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Account {
    /// Entries without an object. The helper tells RocksDB's statistics what they stand for.
    Reserved(Helper),
    /// Objects that RocksDB did not want to be found.
    Standalone,
    /// Objects that the tenant has refused. They are counted, but not charged for.
    Refused,
}

pub struct Ledger {
    tenant: Tenant,
    books: Mutex<Books>,
}

#[derive(Default)]
struct Books {
    /// RocksDB has about ten helpers.
    totals: Vec<(Account, usize)>,
    charges: Vec<Charge>,
    /// The sum of `charges`.
    charged: usize,
}

/// Bytes that are on an account until this is dropped.
pub struct Claim {
    ledger: Arc<Ledger>,
    account: Account,
    bytes: usize,
}

impl Ledger {
    pub fn new(tenant: &Tenant) -> Arc<Self> {
        Arc::new(Self { tenant: tenant.clone(), books: Mutex::default() })
    }

    /// Enters the bytes. [`settle`](Self::settle) charges for them.
    pub fn claim(self: &Arc<Self>, account: Account, bytes: usize) -> Claim {
        *self.books().total(account) += bytes;
        Claim { ledger: Arc::clone(self), account, bytes }
    }

    /// Charges the tenant for as much as it has room for, and returns whether that was all that is
    /// owed. The next call tries the rest again.
    pub fn settle(&self) -> bool {
        loop {
            let debt = self.books().debt();
            if debt == 0 {
                return true;
            }
            // Charging may wash, and so run deleters and listeners: the books are not locked.
            let Ok(charge) = self.tenant.charge(debt.min(LARGEST).next_multiple_of(STEP)) else {
                return false;
            };
            let mut books = self.books();
            books.charged += charge.bytes();
            books.charges.push(charge);
            // Another thread may have paid the same debt.
            books.refund_excess();
        }
    }

    /// The bytes on all accounts.
    pub fn bytes(&self) -> usize {
        self.books().totals.iter().map(|(_, bytes)| bytes).sum()
    }

    /// The bytes reserved with each helper.
    pub fn reservations(&self) -> Vec<(Helper, usize)> {
        (self.books().totals.iter())
            .filter_map(|&(account, bytes)| match account {
                Account::Reserved(helper) if bytes > 0 => Some((helper, bytes)),
                _ => None,
            })
            .collect()
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Books {
    fn total(&mut self, account: Account) -> &mut usize {
        let at = self.totals.iter().position(|(other, _)| *other == account).unwrap_or_else(|| {
            self.totals.push((account, 0));
            self.totals.len() - 1
        });
        &mut self.totals[at].1
    }

    fn owed(&self) -> usize {
        let charged_for = self.totals.iter().filter(|(account, _)| *account != Account::Refused);
        charged_for.map(|(_, bytes)| bytes).sum()
    }

    fn debt(&self) -> usize {
        self.owed().saturating_sub(self.charged)
    }

    fn refund_excess(&mut self) {
        let keep = self.owed() / STEP * STEP + 2 * STEP;
        while self.charged > keep {
            let mut last = self.charges.pop().expect("`charged` is the sum of the charges");
            let refund = last.bytes().min(self.charged - keep);
            self.charged -= refund;
            if refund < last.bytes() {
                last.resize(last.bytes() - refund).expect("shrinking cannot fail");
                self.charges.push(last);
            }
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut books = self.ledger.books();
        *books.total(self.account) -= self.bytes;
        books.refund_excess();
    }
}

#[cfg(test)]
mod tests {
    use blockwash::{Pool, Quota};

    use super::*;

    const MIB: usize = 1 << 20;

    fn ledger(max: usize) -> (Tenant, Arc<Ledger>) {
        let tenant = Pool::new(64 * MIB).unwrap().add_tenant("t", Quota::new(0, max)).unwrap();
        let ledger = Ledger::new(&tenant);
        (tenant, ledger)
    }

    #[test]
    fn the_charge_follows_the_claims_within_two_steps() {
        let (tenant, ledger) = ledger(32 * MIB);
        let mut claims = Vec::new();
        let check = || {
            let (owed, charged) = (ledger.bytes(), tenant.stats().charged_bytes());
            assert!((owed..=owed + 2 * STEP).contains(&charged), "{charged} for {owed}");
        };
        for bytes in [1, 4000, STEP, LARGEST, 3 * MIB + 7, 0, 5] {
            claims.push(ledger.claim(Account::Standalone, bytes));
            assert!(ledger.settle());
            check();
        }
        while !claims.is_empty() {
            claims.swap_remove(0);
            check();
        }
        drop(ledger);
        assert_eq!(tenant.stats().charged_bytes(), 0);
    }

    #[test]
    fn a_scan_keeps_one_charge_from_block_to_block() {
        let (tenant, ledger) = ledger(32 * MIB);
        for _ in 0..3 {
            let block = ledger.claim(Account::Standalone, 4100);
            assert!(ledger.settle());
            assert_eq!(tenant.stats().charged_bytes(), STEP);
            drop(block);
            assert_eq!(tenant.stats().charged_bytes(), STEP);
        }
    }

    #[test]
    fn a_debt_is_charged_in_part_and_the_rest_when_there_is_room() {
        let (tenant, ledger) = ledger(4 * MIB);
        let _memtable = ledger.claim(Account::Standalone, 6 * MIB);
        assert!(!ledger.settle());
        assert!((3 * MIB..=4 * MIB).contains(&tenant.stats().charged_bytes()));
        tenant.set_quota(Quota::new(0, 8 * MIB)).unwrap();
        assert!(ledger.settle());
        assert_eq!(tenant.stats().charged_bytes(), 6 * MIB);
    }

    #[test]
    fn refused_objects_are_counted_but_not_charged_for() {
        let (tenant, ledger) = ledger(4 * MIB);
        let _index = ledger.claim(Account::Refused, 6 * MIB);
        assert!(ledger.settle());
        assert_eq!((ledger.bytes(), tenant.stats().charged_bytes()), (6 * MIB, 0));
    }
}
