//! A group costs one small record.

use super::traffic::*;
use crate::workload::*;

#[test]
fn rows_in_ten_thousand_files_miss_within_a_point_of_the_same_rows_in_ten() {
    let [few, many] = [10, 10_000].map(|files| {
        let (cache, mut key, mut missed) = (lone_rows(32 * MIB), zipf(600_000, 0.7), 0);
        for step in 0..1_000_000 {
            let key = key();
            if cache.get(&key).is_none() {
                cache.entry(&key).group(key % files).insert(&ZEROS[..120]).unwrap();
                missed += u32::from(step >= 600_000);
            }
        }
        assert!(cache.stats().evictions() > 100_000);
        f64::from(missed) / 4000.0
    });
    assert!(many <= few + 1.0, "{many}% against {few}%");
}

#[test]
fn files_that_are_spread_thinly_give_up_their_room_when_they_are_dropped() {
    for pool in without_and_with_thread(8 * MIB) {
        let cache = rows(&pool, "acme", UNLIMITED);
        (0..24_000)
            .for_each(|key| cache.entry(&key).group(key % 2000).insert(&ZEROS[..240]).unwrap());
        (0..1000).for_each(|file| cache.drop_group(2 * file));
        fill(&cache, 24_000..36_000, 240);
        assert_eq!((kept(&cache, 0..36_000), cache.stats().entries()), (24_000, 24_000));
        pool.validate();
    }
}

#[test]
fn a_group_is_refunded_however_it_ends() {
    let endings: [fn(&Rows, u64); 3] =
        [|cache, key| _ = cache.remove(&key), Rows::drop_group, |cache, _| cache.clear()];
    for end in endings {
        let cache = lone_rows(8 * MIB);
        let empty = cache.tenant().stats().bytes();
        (0..5000).for_each(|key| cache.entry(&key).group(key).insert(b"rows").unwrap());
        (0..5000).for_each(|key| end(&cache, key));
        cache.clear();
        (0..2).for_each(|_| cache.tenant().pool().wash());
        assert_eq!(cache.tenant().stats().bytes(), empty);
    }
}

#[test]
fn a_key_that_moves_from_group_to_group_is_never_missing() {
    let cache = lone_rows(8 * MIB);
    cache.insert(&0, b"rows").unwrap();
    std::thread::scope(|scope| {
        let move_on = |group| cache.entry(&0).group(group).insert(b"rows").unwrap();
        let writer = scope.spawn(move || (0..50_000).for_each(move_on));
        while !writer.is_finished() {
            assert!(cache.contains(&0));
        }
    });
}
