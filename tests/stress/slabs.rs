//! Objects that are changed in place, while their slabs are drained again and again.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use blockwash::{Pool, Quota};
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::crowd;

const COUNTERS: u64 = 200;

#[test]
fn no_change_to_an_object_is_lost_to_a_move() {
    let pool = Pool::new(16 << 20).unwrap();
    let tenant = pool.add_tenant("tenant", Quota::new(16 << 20, 16 << 20)).unwrap();
    let counters = tenant.object_cache::<u64, Mutex<[u64; 16]>>("counters", |_, _| 0).unwrap();
    let (next, added, places) = (AtomicU64::new(0), AtomicU64::new(0), Mutex::new(BTreeSet::new()));
    // Each new counter is the one survivor of many objects.
    let scatter = |_: &mut SmallRng| {
        let first = next.load(Relaxed);
        let keys = (0..4000).map(|at| {
            if at % 400 == 0 && first < COUNTERS { first + at / 400 } else { COUNTERS + at }
        });
        keys.for_each(|key| counters.insert(key, Mutex::default()).unwrap());
        next.store((first + 10).min(COUNTERS), Relaxed);
        (COUNTERS..COUNTERS + 4000).for_each(|key| _ = counters.remove(&key));
        pool.wash();
    };
    let add = |random: &mut SmallRng| {
        let key = random.random_range(0..next.load(Relaxed));
        let counter = counters.get(&key).or_else(|| counters.peek(&key)).expect("it was lost");
        if random.random_ratio(1, 4) {
            { counter }.to_handle().lock().unwrap()[0] += 1;
        } else {
            counter.lock().unwrap()[0] += 1;
            places.lock().unwrap().insert((key, std::ptr::from_ref(&*counter).addr()));
        }
        added.fetch_add(1, Relaxed);
    };
    let round = || crowd(20_000, &[&add], &[&scatter]);
    scatter(&mut rand::SeedableRng::seed_from_u64(0));
    let has_moved = || places.lock().unwrap().len() as u64 > next.load(Relaxed) + 10;
    assert!((0..100).any(|_| (round(), has_moved()).1), "no object has moved");
    let sum: u64 = counters.iter().map(|(_, counter)| counter.lock().unwrap()[0]).sum();
    assert_eq!(sum, added.load(Relaxed));
}
