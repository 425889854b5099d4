//! Keys: borrowed forms, equal hashes, and the names of caches.

use std::collections::{BTreeMap, HashMap};
use std::hash::{Hash, Hasher};
use std::thread;

use blockwash::{Error, ObjectCache};
use rand::prelude::*;

use super::rig::{MIB, both_ways};

/// Only its last two bits are hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Crowded(pub u64);

impl Hash for Crowded {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.0 % 4).hash(state);
    }
}

#[test]
fn keys_are_found_by_a_borrowed_form_and_iterated_with_their_values() {
    both_ways(8 * MIB, |tenant, _, _| {
        let open = || tenant.object_cache::<String, Vec<u8>>("names", |_, _| 0).unwrap();
        let expected: BTreeMap<_, _> = (0..200).map(|id| (format!("key {id}"), vec![id])).collect();
        expected.clone().into_iter().for_each(|(key, value)| open().insert(key, value).unwrap());
        let names = open();
        assert_eq!(names.get("key 7").unwrap(), vec![7]);
        assert!(names.get("key").is_none() && names.peek("key 8").is_some());
        assert!(names.entry("key 9").get_if(Vec::is_empty).is_none());
        assert_eq!((names.stats().hits(), names.stats().misses()), (1, 2));
        let found = names.iter().map(|(key, value)| (key.to_string(), value.to_vec()));
        assert_eq!(found.collect::<BTreeMap<_, _>>(), expected);
    });
}

#[test]
fn a_name_opens_only_with_its_own_kind_and_types() {
    both_ways(8 * MIB, |tenant, _, _| {
        tenant.typed_cache::<u64, u64>("bytes").unwrap();
        tenant.object_cache::<u64, u64>("objects", |_, _| 0).unwrap();
        let is_mismatch = |error| matches!(error, Some(Error::TypeMismatch { .. }));
        assert!(is_mismatch(tenant.object_cache::<u64, u64>("bytes", |_, _| 0).err()));
        assert!(is_mismatch(tenant.object_cache::<u64, u32>("objects", |_, _| 0).err()));
        assert!(is_mismatch(tenant.typed_cache::<u64, u64>("objects").err()));
    });
}

#[test]
fn keys_with_equal_hashes_behave_as_in_a_map() {
    both_ways(64 * MIB, |tenant, _, _| {
        let cache: ObjectCache<Crowded, u64> = tenant.object_cache("c", |_, _| 0).unwrap();
        let (mut map, mut random) = (HashMap::new(), SmallRng::seed_from_u64(3));
        for step in 0..20_000 {
            let key = Crowded(random.random_range(0..60));
            match random.random_range(0..4) {
                0 => assert_eq!(cache.take(&key).map(|it| *it), map.remove(&key)),
                1 => (cache.insert(key, step).unwrap(), map.insert(key, step)).0,
                2 => assert_eq!(
                    cache.get_or_insert_with(&key, || step),
                    *map.entry(key).or_insert(step)
                ),
                _ => assert_eq!(cache.get(&key).as_deref(), map.get(&key)),
            }
        }
        assert_eq!(cache.iter().map(|(key, value)| (*key, *value)).collect::<HashMap<_, _>>(), map);
    });
}

#[test]
fn racing_writers_of_keys_with_equal_hashes_lose_no_update() {
    both_ways(64 * MIB, |tenant, _, _| {
        let cache: ObjectCache<Crowded, u64> = tenant.object_cache("c", |_, _| 0).unwrap();
        let add_and_take = || {
            let turn = |step: u64| {
                let key = Crowded(step % 13 * 4);
                cache.entry(&key).compute(|old| Some(old.map_or(1, |old| old + 1))).unwrap();
                cache.take(&Crowded(step % 7 * 8)).map_or(0, |count| *count)
            };
            (0..3000).map(turn).sum::<u64>()
        };
        let taken: u64 = thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(add_and_take)).map(|it| it.join().unwrap()).iter().sum()
        });
        assert_eq!(taken + cache.iter().map(|(_, count)| *count).sum::<u64>(), 12_000);
    });
}

#[test]
fn a_borrowed_key_loads_and_stores_under_any_owner_that_it_converts_to() {
    let pool = blockwash::Pool::builder(8 << 20).background_washer(false).build().unwrap();
    let tenant = pool.add_tenant("acme", blockwash::Quota::new(0, 8 << 20)).unwrap();
    let names = tenant.object_cache::<std::sync::Arc<str>, u8>("names", |it, _| it.len()).unwrap();
    assert_eq!(names.get_or_insert_with("one", || 1), 1);
    assert_eq!(names.get_or_insert_with("one", || 2), 1);
    let rows = tenant.object_cache::<Box<[u8]>, u8>("rows", |it, _| it.len()).unwrap();
    rows.entry(&b"two"[..]).group(7).insert(2).unwrap();
    assert_eq!(rows.get(&b"two"[..]).unwrap(), 2);
}

#[test]
fn a_key_that_cannot_be_cloned_is_inserted_and_looked_up_with_options() {
    #[derive(Hash, PartialEq, Eq)]
    struct Key(u64);

    both_ways(8 * MIB, |tenant, _, _| {
        let cache = tenant.object_cache::<Key, u64>("moved", |_, _| 0).unwrap();
        let life = std::time::Duration::from_secs(3600);
        let entry = |key| cache.owned_entry(Key(key)).group(7).time_to_live(life);
        entry(0).insert(10).unwrap();
        futures::executor::block_on(entry(1).insert_async(11)).unwrap();
        assert_eq!(entry(2).insert_and_get(12).unwrap(), 12);
        assert!(entry(3).insert_if_absent(13).unwrap() && !entry(3).insert_if_absent(0).unwrap());
        for key in 0..4 {
            assert_eq!(cache.entry(&Key(key)).hint(blockwash::Hint::Scan).get().unwrap(), 10 + key);
            assert!(cache.entry(&Key(key)).remaining_life().unwrap() <= life);
        }
        cache.drop_group(7);
        assert_eq!(cache.iter().count(), 0);
    });
}
