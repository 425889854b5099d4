//! Writers that find groups without a lock, while groups begin, end and are dropped.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loom_tests::shelf::{Live, Pins, Scope, Scopes, Shelf, ShelfId, Source, Stamp};
use loom_tests::{Lifetime, model, race};

const ENTRY: Live = Live { entries: 1, bytes: 8 };

fn scope() -> Arc<Scope> {
    let (id, pins) =
        (ShelfId { tenant: Default::default(), number: 0 }, Pins::new(&Arc::default()));
    let shelf = Shelf::new(id, Arc::new(pins), Arc::default(), Arc::default());
    let source = Arc::new(Source::new("cache", 1, Lifetime::ENDLESS, None, &shelf));
    let scope = Arc::new(Scopes::new().unwrap()).open(&source).unwrap();
    // Grows the table, which keeps that out of the race.
    drop(scope.group(Some(0)));
    scope
}

/// Returns the stamp that the entry would carry.
fn insert(scope: &Scope, name: u64) -> Stamp {
    let group = scope.group(Some(name)).unwrap();
    scope.count_in(&group.hold, ENTRY);
    group.hold.stamp
}

#[test]
fn two_writers_of_a_new_name_share_one_group() {
    model(3, || {
        let scope = scope();
        let (ours, theirs) = race(|| insert(&scope, 7), || insert(&scope, 7));
        assert_eq!((ours, scope.drop_group(Some(7))), (theirs, Some(ours)));
        assert_eq!(scope.live(), Live::default());
    });
}

/// The other name is one that shares its bucket, or the writer would not come across the record.
#[test]
fn writer_never_joins_the_next_owner_of_a_record() {
    for other in 8..16 {
        model(2, move || {
            let scope = scope();
            let first = insert(&scope, 7);
            let end_and_reuse = || (scope.count_out(first, ENTRY), insert(&scope, other)).1;
            let (ours, theirs) = race(|| insert(&scope, 7), end_and_reuse);
            assert_ne!(ours.id(), theirs.id());
            assert_eq!(
                [7, other].map(|name| scope.drop_group(Some(name))),
                [Some(ours), Some(theirs)]
            );
        });
    }
}

#[test]
fn last_user_of_a_group_refunds_the_fee_that_another_paid() {
    model(3, || {
        let scope = scope();
        let [payer, other] = [(); 2].map(|()| scope.group(Some(7)).unwrap());
        let pay = || {
            assert!(scope.takes_fee(&payer.hold));
            drop(payer);
        };
        race(|| drop(other), pay);
        assert_eq!(scope.source().ended_groups.load(Relaxed), 1);
    });
}

#[test]
fn drop_and_insert_leave_an_exact_count() {
    model(3, || {
        let scope = scope();
        let first = insert(&scope, 7);
        let (second, dropped) = race(|| insert(&scope, 7), || scope.drop_group(Some(7)));
        assert!(dropped == Some(first) && scope.has_dropped(Some(first)));
        assert_eq!(scope.live().entries, u64::from(!scope.has_dropped(Some(second))));
    });
}
