//! Writers and loads of objects whose keys have the same hash, through the public API.

use std::hash::{Hash, Hasher};

use loom_tests::sync::{AtomicU8, Ordering::Relaxed};
use loom_tests::{ObjectCache, model};

use crate::pool::{LEN, narrow_race, tenant};
use crate::rig::{NEW, OLD};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Key {
    Ours,
    Theirs,
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

/// A cache with the other key in the first slot. If it `has_collision`, it has a vacant second one.
fn cache(has_collision: bool) -> ObjectCache<Key, u8> {
    let cache = tenant().object_cache("cache", |_, _| LEN).unwrap();
    cache.insert(Key::Theirs, OLD).unwrap();
    if has_collision {
        cache.remove(&Key::Ours);
    }
    cache
}

fn get(cache: &ObjectCache<Key, u8>, key: Key) -> Option<u8> {
    cache.get(&key).as_deref().copied()
}

#[test]
fn writers_of_two_keys_do_not_take_the_same_slot() {
    model(1, || {
        let cache = cache(false);
        cache.remove(&Key::Theirs);
        narrow_race(
            || cache.insert(Key::Ours, NEW).unwrap(),
            || cache.insert(Key::Theirs, OLD).unwrap(),
        );
        assert_eq!([Key::Ours, Key::Theirs].map(|key| get(&cache, key)), [Some(NEW), Some(OLD)]);
    });
}

/// A copy in a second slot would come to light when the first is removed.
fn assert_removed_at_once(cache: &ObjectCache<Key, u8>) {
    assert!(cache.remove(&Key::Ours));
    assert_eq!(get(cache, Key::Ours), None);
}

/// One writer finds the first slot taken, and the other finds it vacant.
#[test]
fn writers_of_one_key_do_not_take_two_slots() {
    model(1, || {
        let cache = cache(true);
        let vacate_and_insert = || {
            cache.remove(&Key::Theirs);
            cache.insert(Key::Ours, NEW).unwrap();
        };
        narrow_race(|| cache.insert(Key::Ours, OLD).unwrap(), vacate_and_insert);
        assert_removed_at_once(&cache);
    });
}

#[test]
fn writer_notices_the_first_collision_of_its_hash() {
    model(1, || {
        let cache = cache(false);
        let insert_and_vacate = || {
            cache.insert(Key::Ours, NEW).unwrap();
            cache.remove(&Key::Theirs);
        };
        narrow_race(|| cache.insert(Key::Ours, OLD).unwrap(), insert_and_vacate);
        assert_removed_at_once(&cache);
    });
}

#[test]
fn load_does_not_outlive_a_remove_in_another_slot() {
    for has_collision in [false, true] {
        model(1, move || {
            let (cache, source) = (cache(has_collision), AtomicU8::new(OLD));
            let change_and_remove = || {
                source.store(NEW, Relaxed);
                cache.remove(&Key::Ours);
            };
            let load = || drop(cache.get_or_insert_with(&Key::Ours, || source.load(Relaxed)));
            narrow_race(load, change_and_remove);
            assert!(matches!(get(&cache, Key::Ours), None | Some(NEW)));
            assert_eq!(get(&cache, Key::Theirs), Some(OLD));
        });
    }
}

#[test]
fn load_does_not_undo_an_insert_in_another_slot() {
    model(1, || {
        let cache = cache(true);
        let load = || drop(cache.get_or_insert_with(&Key::Ours, || OLD));
        narrow_race(load, || cache.insert(Key::Ours, NEW).unwrap());
        assert_eq!(get(&cache, Key::Ours), Some(NEW));
        assert_removed_at_once(&cache);
    });
}
