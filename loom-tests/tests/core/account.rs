//! Two tenants' accounts, each under its own lock, against the pool's totals.

use std::sync::Arc;

use loom_tests::budget::{Access, Account, PartitionId, Purpose, Request, Totals};
use loom_tests::{Quota, model, race};

const MIB: usize = 1 << 20;
const BUDGET: usize = 16 * MIB;

fn accounts(minimums: [usize; 2]) -> (Arc<Totals>, [Account; 2]) {
    let totals = Arc::new(Totals::new(BUDGET));
    let accounts = minimums.map(|min| Account::open(&totals, Quota::new(min, BUDGET)).unwrap());
    (totals, accounts)
}

fn request() -> Request {
    Request::new(PartitionId::COMMON, Access::Write)
}

/// One turn of the tenant's lock.
fn charge(account: &mut Account, request: &mut Request, purpose: Purpose, bytes: usize) -> bool {
    let is_served = account.charge(request, (purpose, bytes), BUDGET).is_ok();
    account.settle(0);
    is_served
}

#[test]
fn last_room_goes_to_one_of_two_tenants() {
    model(3, || {
        let (totals, [mut ours, mut theirs]) = accounts([0; 2]);
        let take = |account: &mut _| charge(account, &mut request(), Purpose::Objects, 10 * MIB);
        let (we_have, they_have) = race(|| take(&mut ours), || take(&mut theirs));
        assert_eq!((we_have, totals.used()), (!they_have, 10 * MIB));
    });
}

#[test]
fn two_charges_do_not_reach_into_a_minimum_together() {
    model(3, || {
        let (totals, [mut ours, mut theirs]) = accounts([0; 2]);
        let _owed = Account::open(&totals, Quota::new(10 * MIB, BUDGET)).unwrap();
        let take = |account: &mut _| charge(account, &mut request(), Purpose::Engine, 4 * MIB);
        let (we_have, they_have) = race(|| take(&mut ours), || take(&mut theirs));
        assert_eq!((we_have, totals.used()), (!they_have, 4 * MIB));
    });
}

#[test]
fn room_that_a_request_has_freed_is_taken_by_no_other() {
    model(3, || {
        let (totals, [mut ours, mut theirs]) = accounts([8 * MIB, 0]);
        let mut borrower = Account::open(&totals, Quota::new(0, BUDGET)).unwrap();
        assert!(charge(&mut borrower, &mut request(), Purpose::Objects, 15 * MIB));
        let wash_and_take = || {
            let request = &mut request();
            assert!(!charge(&mut ours, request, Purpose::Objects, 4 * MIB));
            borrower.refund(PartitionId::COMMON, Purpose::Objects, 4 * MIB);
            borrower.pay(request, None, 0);
            charge(&mut ours, request, Purpose::Objects, 4 * MIB)
        };
        let steal = || charge(&mut theirs, &mut request(), Purpose::Objects, 4 * MIB);
        assert_eq!(race(wash_and_take, steal), (true, false));
        assert_eq!(totals.used(), ours.validate() + borrower.validate());
    });
}

#[test]
fn rescues_whose_blocks_stay_pinned_do_not_add_up() {
    model(3, || {
        let (totals, [mut ours, mut theirs]) = accounts([0; 2]);
        while charge(&mut ours, &mut request(), Purpose::Objects, MIB / 4) {}
        // The overhead has grown into the headroom.
        let (usable, bytes) = (totals.used(), totals.headroom() / 8 * 7);
        let rescue = |account: &mut Account| {
            let access = Access::Rescue { capacity: bytes, is_pinned: false, is_alone: true };
            let request = &mut Request::new(PartitionId::COMMON, access);
            let is_served = account.charge(request, (Purpose::Objects, bytes), usable).is_ok();
            account.settle(0);
            is_served
        };
        assert!((0..3).all(|_| rescue(&mut ours)));
        let (we_have, they_have) = race(|| rescue(&mut ours), || rescue(&mut theirs));
        assert!(we_have != they_have && totals.used() <= usable + BUDGET / 64);
    });
}
