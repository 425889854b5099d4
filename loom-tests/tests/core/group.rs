//! Writers that find groups without a lock, while groups begin, end and are dropped.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loom_tests::store::{CacheMeta, Generation, Generations, Live, UniqueId};
use loom_tests::{Lifetime, MissCost, model, race};

const ENTRY: Live = Live { entries: 1, bytes: 8 };

fn generation() -> Arc<Generation> {
    let cache = CacheMeta::new(
        "cache",
        (1, MissCost::DEFAULT),
        Lifetime::ENDLESS,
        None,
        (&Arc::default(), Default::default()),
    );
    let generation = Arc::new(Generations::new().unwrap()).open(&Arc::new(cache)).unwrap();
    // Grows the table, which keeps that out of the race.
    drop(generation.groups().group(Some(0)));
    generation
}

/// Returns the unique id that the entry would carry.
fn insert(generation: &Generation, name: u64) -> UniqueId {
    let group = generation.groups().group(Some(name)).unwrap();
    generation.groups().count_in(&group.hold, ENTRY);
    group.hold.uid
}

#[test]
fn two_writers_of_a_new_name_share_one_group() {
    model(3, || {
        let generation = generation();
        let (ours, theirs) = race(|| insert(&generation, 7), || insert(&generation, 7));
        assert_eq!((ours, generation.groups().drop_group(Some(7))), (theirs, Some(ours)));
        assert_eq!(generation.live(), Live::default());
    });
}

/// The other name is one that shares its bucket, or the writer would not come across the record.
#[test]
fn writer_never_joins_the_next_owner_of_a_record() {
    for other in 8..16 {
        model(2, move || {
            let generation = generation();
            let first = insert(&generation, 7);
            let end_and_reuse =
                || (generation.groups().count_out(first, ENTRY), insert(&generation, other)).1;
            let (ours, theirs) = race(|| insert(&generation, 7), end_and_reuse);
            assert_ne!(ours.id(), theirs.id());
            assert_eq!(
                [7, other].map(|name| generation.groups().drop_group(Some(name))),
                [Some(ours), Some(theirs)]
            );
        });
    }
}

#[test]
fn last_user_of_a_group_refunds_the_fee_that_another_paid() {
    model(3, || {
        let generation = generation();
        let [payer, other] = [(); 2].map(|()| generation.groups().group(Some(7)).unwrap());
        let pay = || {
            assert!(generation.groups().takes_fee(&payer.hold));
            drop(payer);
        };
        race(|| drop(other), pay);
        assert_eq!(generation.cache_meta().ended_groups.load(Relaxed), 1);
    });
}

#[test]
fn drop_and_insert_leave_an_exact_count() {
    model(3, || {
        let generation = generation();
        let first = insert(&generation, 7);
        let (second, dropped) =
            race(|| insert(&generation, 7), || generation.groups().drop_group(Some(7)));
        assert!(dropped == Some(first) && generation.has_dropped(Some(first)));
        assert_eq!(generation.live().entries, u64::from(!generation.has_dropped(Some(second))));
    });
}
