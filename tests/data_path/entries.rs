//! Inserts, lookups and iteration, at every size.

use std::collections::BTreeMap;
use std::sync::Barrier;
use std::thread;

use blockwash::{Error, Pool, Quota};

use crate::workload::*;

#[test]
fn a_key_has_its_last_value_until_it_is_removed() {
    let pages = lone_tenant(4 * MIB).cache("pages").unwrap();
    assert!(pages.get(b"page").is_none() && !pages.remove(b"page"));
    for value in [&b"short"[..], b"a longer one", b"x"] {
        pages.insert(b"page", value).unwrap();
        assert_eq!(*pages.get(b"page").unwrap(), *value);
    }
    assert!(pages.remove(b"page"));
    assert!(pages.get(b"page").is_none() && !pages.remove(b"page"));
}

#[test]
fn take_removes_a_value_and_returns_it() {
    let cache = lone_rows(4 * MIB);
    cache.insert(&1, b"rows").unwrap();
    let taken = cache.take(&1).unwrap();
    assert!(cache.take(&1).is_none());
    flood(&cache, 12 * MIB);
    assert_eq!(*taken, *b"rows");
}

#[test]
fn a_value_that_get_if_refuses_is_a_miss_and_a_peek_is_not_counted() {
    let cache = lone_rows(4 * MIB);
    cache.insert(&1, b"rows").unwrap();
    assert!(cache.entry(&1).get_if(<[u8]>::is_empty).is_none());
    assert_eq!(*cache.entry(&1).get_if(|value| value.len() == 4).unwrap(), *b"rows");
    assert!(cache.entry(&1).peek().is_some() && cache.entry(&2).peek().is_none());
    assert_eq!((cache.stats().hits(), cache.stats().misses()), (1, 1));
}

#[test]
fn empty_keys_and_values_work() {
    let pages = lone_tenant(4 * MIB).cache("").unwrap();
    for (key, value) in [(&b""[..], &b"value"[..]), (b"key", b""), (b"", b"")] {
        pages.insert(key, value).unwrap();
        assert_eq!(pages.get(key).as_deref(), Some(value));
    }
    assert_eq!(pages.iter().count(), 2);
    assert!(pages.remove(b"") && pages.contains(b"key"));
}

#[test]
fn keys_that_differ_only_in_length_or_in_one_byte_are_different_keys() {
    let pages = lone_tenant(64 * MIB).typed_cache::<[u8], u64>("pages").unwrap();
    let mut keys = Vec::new();
    for len in (0..70).chain([255, 256, 257, 65_535, 65_536, 65_537, 3 * MIB]) {
        keys.push(vec![0; len]);
        let places = if len < 70 { (0..len).collect() } else { vec![0, len / 2, len - 1] };
        keys.extend(places.into_iter().map(|at| {
            let mut key = vec![0; len];
            key[at] = 1;
            key
        }));
    }
    (0..).zip(&keys).for_each(|(number, key)| pages.insert(key, &number).unwrap());
    (0..).zip(&keys).for_each(|(number, key)| assert_eq!(*pages.get(key).unwrap(), number));
}

#[test]
fn one_key_has_a_value_of_its_own_in_each_cache_and_tenant() {
    let pool = threadless(4 * MIB);
    // Joined together, these names would be alike.
    let names = [("a", "bc"), ("ab", "c"), ("abc", ""), ("", "abc"), ("a", "c")];
    let caches = names.map(|(tenant, cache)| {
        let tenant =
            pool.tenant(tenant).unwrap_or_else(|| pool.add_tenant(tenant, UNLIMITED).unwrap());
        tenant.typed_cache::<u8, u8>(cache).unwrap()
    });
    (0..).zip(&caches).for_each(|(number, cache)| cache.insert(&0, &number).unwrap());
    caches[0].remove(&0);
    let values = caches.each_ref().map(|cache| cache.get(&0).map(|value| *value));
    assert_eq!(values, [None, Some(1), Some(2), Some(3), Some(4)]);
}

#[test]
fn values_of_every_length_around_a_power_of_two_come_back_whole() {
    let cache = lone_rows(16 * MIB);
    let around = |power: u32| (1usize << power).saturating_sub(40)..(1 << power) + 10;
    for len in (0..=21).flat_map(around) {
        let value = value(len as u64, len);
        cache.insert(&(len as u64 % 4), &value).unwrap();
        assert!(*cache.get(&(len as u64 % 4)).unwrap() == *value, "{len} bytes");
    }
    cache.tenant().pool().validate();
}

#[test]
fn entries_of_64_mebibytes_and_more_fit_whatever_sizes_came_before() {
    const { assert!(Pool::MAX_ENTRY_SIZE >= 64 * MIB) };
    let large = value(7, 72 * MIB);
    for pool in without_and_with_thread(80 * MIB) {
        let (cache, mut key) = (rows(&pool, "acme", UNLIMITED), 0);
        for largest in [64 * MIB, 72 * MIB] {
            for len in [0, 5 * MIB, 100, 2 * MIB, 300 * KIB, 4 * KIB] {
                let keys = key..key + (16 * MIB / (len + KIB)) as u64;
                key = keys.end;
                // Read back, so that the room has to be taken from hot entries.
                read_through(&cache, keys.clone().chain(keys), len);
            }
            cache.insert(&u64::MAX, &large[..largest]).unwrap();
            assert!(pool.stats().bytes() <= pool.budget());
            // The thread may wash it at once, to have room ready.
            assert!(cache.get(&u64::MAX).is_none_or(|found| *found == large[..largest]));
            assert!(
                *cache.entry(&0).insert_and_get(&large[..largest]).unwrap() == large[..largest]
            );
        }
    }
}

#[test]
fn an_entry_that_can_never_fit_is_refused_without_evicting_anything() {
    let pool = threadless(8 * MIB);
    let (small, free) = (rows(&pool, "small", Quota::new(0, MIB)), rows(&pool, "free", UNLIMITED));
    for (cache, most) in [(&small, MIB), (&free, 8 * MIB)] {
        fill(cache, 0..100, KIB);
        let error = cache.insert(&100, &vec![0; most]).unwrap_err();
        assert!(
            matches!(error, Error::TooLarge { size, limit, .. } if size >= most && limit == most)
        );
        for len in [Pool::MAX_ENTRY_SIZE, u32::MAX as usize, usize::MAX - 8, usize::MAX] {
            assert!(matches!(cache.entry(&100).reserve(len), Err(Error::TooLarge { .. })));
        }
    }
    assert_eq!((kept(&small, 0..101), kept(&free, 0..101)), (100, 100));
}

#[test]
fn a_refused_overwrite_removes_the_old_value() {
    let (cache, large) = (lone_rows(4 * MIB), vec![0; 5 * MIB]);
    fill(&cache, 0..3, 10);
    cache.insert(&0, &large).unwrap_err();
    cache.entry(&1).insert_and_get(&large).unwrap_err();
    cache.entry(&2).reserve(large.len()).unwrap_err();
    assert_eq!(kept(&cache, 0..3), 0);
}

#[test]
fn insert_if_absent_never_changes_a_value() {
    let cache = lone_rows(4 * MIB);
    assert!(cache.entry(&1).insert_if_absent(b"first").unwrap());
    assert!(!cache.entry(&1).insert_if_absent(b"second").unwrap());
    assert!(!cache.entry(&1).insert_if_absent(&vec![0; 5 * MIB]).unwrap());
    assert_eq!(*cache.get(&1).unwrap(), *b"first");
}

#[test]
fn of_racing_inserts_if_absent_exactly_one_wins() {
    const KEYS: u64 = 20_000;
    let (cache, start) = (lone_rows(32 * MIB), Barrier::new(4));
    let race = |me: u8| {
        start.wait();
        let won = (0..KEYS).filter(|key| cache.entry(key).insert_if_absent(&[me]).unwrap());
        won.inspect(|key| assert_eq!(*cache.get(key).unwrap(), [me])).count() as u64
    };
    let wins: u64 = thread::scope(|scope| {
        let racers = [0, 1, 2, 3].map(|me| scope.spawn(move || race(me)));
        racers.into_iter().map(|racer| racer.join().unwrap()).sum()
    });
    assert_eq!(wins, KEYS);
}

#[test]
fn insert_and_get_returns_the_value_in_place() {
    let cache = lone_rows(4 * MIB);
    let stored = cache.entry(&1).insert_and_get(b"rows").unwrap();
    assert!(std::ptr::eq(&*stored, &*cache.get(&1).unwrap()));
    cache.insert(&1, b"newer").unwrap();
    assert_eq!(*stored, *b"rows");
}

#[test]
fn a_batch_of_any_length_answers_in_order_like_single_gets() {
    let cache = lone_rows(4 * MIB);
    (0..50).step_by(2).for_each(|key| fill(&cache, key..key + 1, 20));
    for len in 0..100 {
        let keys: Vec<u64> = (0..len).map(|at| at * 7 % 50).collect();
        // All are held at once.
        let found: Vec<_> = cache.get_many(&keys).collect();
        let found: Vec<_> =
            found.iter().map(|found| found.as_deref().map(<[u8]>::to_vec)).collect();
        let expected: Vec<_> =
            keys.iter().map(|&key| (key % 2 == 0).then(|| value(key, 20))).collect();
        assert_eq!(found, expected);
    }
}

#[test]
fn a_batch_never_returns_a_value_older_than_a_write_made_while_it_is_read() {
    let cache = lone_rows(4 * MIB);
    fill(&cache, 0..4, 20);
    let mut batch = cache.get_many(&[0, 1, 2, 3]);
    assert!(batch.next().unwrap().is_some());
    cache.insert(&1, b"newer").unwrap();
    assert_eq!(*batch.next().unwrap().unwrap(), *b"newer");
    cache.remove(&2);
    assert!(batch.next().unwrap().is_none());
    cache.clear();
    cache.tenant().pool().wash();
    assert!(batch.next().unwrap().is_none());
}

#[test]
fn iteration_shows_each_live_entry_of_one_cache_once() {
    let cache = lone_rows(16 * MIB);
    fill(&cache.tenant().typed_cache("sibling").unwrap(), 0..9000, 5);
    fill(&cache, 0..5000, 30);
    fill(&cache, 0..5000, 20);
    (4000..5000).for_each(|key| assert!(cache.remove(&key)));
    let mut seen: Vec<_> = cache.iter().map(|(key, value)| (*key, value.to_vec())).collect();
    seen.sort();
    assert!(seen.into_iter().eq((0..4000).map(|key| (key, value(key, 20)))));
}

#[test]
fn iteration_shows_a_lasting_key_once_while_the_index_grows_and_shrinks() {
    let cache = lone_rows(64 * MIB);
    let (pool, mut seen) = (cache.tenant().pool(), BTreeMap::new());
    let passing: Rows = cache.tenant().typed_cache("passing").unwrap();
    fill(&cache, 0..2000, 8);
    for (step, (key, _)) in cache.iter().enumerate() {
        *seen.entry(*key).or_insert(0) += 1;
        cache.insert(&key, b"rewritten").unwrap();
        match step % 600 {
            100 => fill(&passing, 0..60_000, 8),
            400 => passing.clear(),
            _ => pool.wash(),
        }
    }
    assert!(seen.into_iter().eq((0..2000).map(|key| (key, 1))));
}

#[test]
fn the_index_grows_and_shrinks_with_the_entries() {
    let cache = lone_rows(64 * MIB);
    let pool = cache.tenant().pool();
    let empty = pool.stats().index_bytes();
    fill(&cache, 0..200_000, 0);
    assert_eq!(kept(&cache, 0..200_000), 200_000);
    let full = pool.stats().index_bytes();
    assert!(empty < full / 20, "{empty} and {full}");
    (100..200_000).for_each(|key| assert!(cache.remove(&key)));
    pool.wash();
    assert!(pool.stats().index_bytes() < full / 3, "{}", pool.stats());
    assert_eq!(kept(&cache, 0..200_000), 100);
}

#[test]
fn iteration_yields_nothing_that_was_removed_after_it_began() {
    let cache = lone_rows(4 * MIB);
    fill(&cache, 0..200, 8);
    let mut entries = cache.iter();
    assert_eq!(entries.by_ref().take(20).count(), 20);
    assert!((0..200).all(|key| cache.remove(&key)));
    assert_eq!(entries.count(), 0);
}

#[test]
fn a_refused_value_is_a_miss_and_a_peek_is_not_counted() {
    let cache = lone_rows(4 * MIB);
    cache.insert(&1, b"old").unwrap();
    assert!(cache.entry(&1).get_if(|value| value == b"new").is_none());
    assert_eq!(cache.entry(&1).get_if(|value| value == b"old").as_deref(), Some(&b"old"[..]));
    assert_eq!(cache.entry(&1).peek().as_deref(), Some(&b"old"[..]));
    assert_eq!((cache.stats().hits(), cache.stats().misses()), (1, 1));
}

#[test]
fn take_returns_the_value_once() {
    let cache = lone_rows(4 * MIB);
    cache.insert(&1, b"row").unwrap();
    assert_eq!(cache.take(&1).as_deref(), Some(&b"row"[..]));
    assert!(cache.take(&1).is_none() && !cache.contains(&1));
}
