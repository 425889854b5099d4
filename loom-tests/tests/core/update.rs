//! Changes of a key's value against each other and against readers, through the public API.

use loom_tests::{ObjectCache, model};

use crate::pool::{LEN, cache, get, narrow_race, tenant};
use crate::rig::{KEY, NEW, OLD};

/// With its generation and a block open already, and this value for the key.
fn objects(first: Option<u8>) -> ObjectCache<u8, u8> {
    let cache = tenant().object_cache("cache", |_, _| LEN).unwrap();
    cache.insert(KEY, first.unwrap_or(0)).unwrap();
    if first.is_none() {
        cache.remove(&KEY);
    }
    cache
}

/// Each of two racing increments has to return a count of its own.
fn assert_both_count(first: Option<u8>, increment: impl Fn() -> u8 + Sync) -> u8 {
    let ((ours, theirs), first) = (narrow_race(&increment, &increment), first.unwrap_or(0));
    assert_eq!([ours.min(theirs), ours.max(theirs)], [first + 1, first + 2]);
    first + 2
}

#[test]
fn two_computes_of_bytes_lose_no_update() {
    for first in [None, Some(OLD)] {
        model(1, move || {
            let cache = cache(&tenant(), "cache");
            first.inspect(|&first| cache.insert(&KEY, &[first; LEN]).unwrap());
            let next = |old: Option<&[u8; LEN]>| Some([old.map_or(0, |old| old[0]) + 1; LEN]);
            let last =
                assert_both_count(first, || cache.entry(&KEY).compute(next).unwrap().unwrap()[0]);
            assert_eq!(get(&cache), Some(last));
        });
    }
}

#[test]
fn two_computes_of_an_object_lose_no_update() {
    for first in [None, Some(OLD)] {
        model(1, move || {
            let cache = objects(first);
            let next = |old: Option<&u8>| Some(old.unwrap_or(&0) + 1);
            let last =
                assert_both_count(first, || *cache.entry(&KEY).compute(next).unwrap().unwrap());
            assert_eq!(cache.get(&KEY).as_deref(), Some(&last));
        });
    }
}

#[test]
fn peek_does_not_miss_an_object_being_overwritten() {
    model(1, || {
        let cache = objects(Some(OLD));
        let peek = || cache.peek(&KEY).as_deref().copied();
        assert!(matches!(narrow_race(peek, || cache.insert(KEY, NEW).unwrap()).0, Some(OLD | NEW)));
    });
}
