//! Random calls on both tiers, through closes and crashes, beside a plain map.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::time::Duration;

use blockwash::{Clock, ObjectCache, Pool, Restart};
use rand::prelude::*;

use super::rig::*;
use crate::workload::{MIB, value};

const IDLE: Duration = Duration::from_secs(5000);

/// Two at a time have the same hash.
#[derive(Clone, PartialEq, Eq)]
struct Key(u64);

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.0 / 2).hash(state);
    }
}

/// Plain bytes, bytes with a listener and a time to idle, and objects.
struct Caches(Pool, [Pages; 2], ObjectCache<Key, Vec<u8>>);

fn open(pool: Pool) -> Caches {
    let (tenant, restart) = (pool.add_tenant("t", ANY).unwrap(), || Restart::after_close("v1"));
    let idling =
        tenant.cache_builder("idling").time_to_idle(IDLE).on_evict(|_, _, _| ()).on_disk(restart());
    let encode = |key: &Key, value: &Vec<u8>, out: &mut Vec<u8>| {
        out.extend(key.0.to_le_bytes().iter().chain(value))
    };
    let decode = |bytes: &[u8]| {
        bytes.split_first_chunk().map(|it| (Key(u64::from_le_bytes(*it.0)), it.1.to_vec()))
    };
    let objects = tenant.object_cache_builder("objects", |_, it: &Vec<u8>| it.len()).on_disk(
        restart(),
        encode,
        decode,
    );
    Caches(pool, [pages(&tenant, restart()), idling.create().unwrap()], objects.create().unwrap())
}

struct Version {
    bytes: Vec<u8>,
    group: Option<u64>,
    end: Duration,
    last_use: Duration,
}

/// Makes one call on a key. Gives the value that it has seen, and whether the key has the new one, none, or
/// what it had.
macro_rules! call {
    ($entry:expr, $choice:expr, ($group:expr, $life:expr), $new:expr, $owned:expr) => {{
        let entry =
            $group.into_iter().fold($entry.time_to_live($life), |entry, group| entry.group(group));
        let mut seen = None;
        let mut see = |old: &[u8]| (seen = Some(old.to_vec()), $choice % 2 == 0).1;
        let is_written = match $choice {
            0..8 => (entry.insert($new).unwrap(), Some(true)).1,
            8..20 => (entry.fetch().map(|it| see(&it)), None).1,
            20..28 => {
                let mut is_loaded = false;
                let found = entry.get_or_insert_with(|| (is_loaded = true, $owned).1);
                if is_loaded { Some(true) } else { (see(&found), None).1 }
            }
            28 => entry.insert_if_absent($new).unwrap().then_some(true),
            29 => {
                (entry.compute(|old| (old.map(|it| see(it)), Some($owned)).1).unwrap(), Some(true))
                    .1
            }
            30..32 => entry
                .replace_if($new, |old| see(old))
                .unwrap()
                .then_some(true)
                .or(($choice % 2 == 0).then_some(false)),
            _ => (entry.remove_if(|old| see(old)), ($choice % 2 == 0).then_some(false)).1,
        };
        (seen, is_written)
    }};
}

/// Returns the hits on disk.
fn run(seed: u64, has_thread: bool) -> u64 {
    let (rig, mut random) = (Rig::new(8 * MIB), SmallRng::seed_from_u64(seed));
    let build = || open(rig.builder().background_washer(has_thread).build().unwrap());
    let (mut caches, mut map, mut hits) = (build(), BTreeMap::<(usize, u64), Version>::new(), 0);
    for serial in 0..12_000 {
        let (at, key, now) =
            (random.random_range(0..3), random.random_range(0..500), rig.clock.now());
        let group = random.random_bool(0.5).then(|| random.random_range(0..20));
        let Caches(pool, bytes, objects) = &caches;
        match random.random_range(0..3000) {
            0 | 1 => {
                hits += pool.stats().disk().hits();
                if random.random_ratio(3, 4) {
                    pool.close(AMPLE).unwrap()
                } else {
                    map.clear()
                }
                drop(caches);
                caches = build();
            }
            2 => {
                bytes.get(at).map_or_else(|| objects.clear(), Pages::clear);
                map.retain(|key, _| key.0 != at);
            }
            3..30 => {
                let group = group.unwrap_or(0);
                bytes.get(at).map_or_else(|| objects.drop_group(group), |it| it.drop_group(group));
                map.retain(|key, it| key.0 != at || it.group != Some(group));
            }
            30..40 => rig.clock.advance(Duration::from_secs(200)),
            40..45 => pool.wash(),
            45..150 => {
                bytes.get(at).map_or_else(|| objects.remove(&Key(key)), |it| it.remove(&key));
                map.remove(&(at, key));
            }
            _ => {
                let life = if random.random_ratio(1, 4) {
                    Duration::from_secs(1000)
                } else {
                    Duration::MAX
                };
                let (new, choice) =
                    (value(serial, random.random_range(8..16_000)), random.random_range(0..34));
                let (seen, is_written) = match bytes.get(at) {
                    Some(cache) => {
                        call!(cache.entry(&key), choice, (group, life), &new, new.clone())
                    }
                    None => {
                        let key = Key(key);
                        call!(objects.entry(&key), choice, (group, life), new.clone(), new.clone())
                    }
                };
                let is_alive =
                    |it: &&mut Version| now < it.end && (at != 1 || now < it.last_use + IDLE);
                let expected = map
                    .get_mut(&(at, key))
                    .filter(is_alive)
                    .map(|it| (it.last_use = now, &it.bytes).1);
                assert!(
                    seen.is_none() || seen.as_ref() == expected,
                    "seed {seed}, step {serial}: key {key} of {at}"
                );
                match is_written {
                    Some(true) => {
                        _ = map.insert(
                            (at, key),
                            Version {
                                bytes: new,
                                group,
                                end: now.saturating_add(life),
                                last_use: now,
                            },
                        )
                    }
                    Some(false) => _ = map.remove(&(at, key)),
                    None => {}
                }
            }
        }
    }
    caches.0.wash();
    let stats = caches.0.stats();
    assert!(stats.bytes() <= MEMORY + MEMORY / 32 && stats.disk().errors() == 0, "{stats}");
    hits + stats.disk().hits()
}

#[test]
fn both_tiers_agree_with_a_map() {
    let seeds = std::env::var("BLOCKWASH_SEEDS").map_or(4, |it| it.parse().unwrap());
    let hits: u64 = (0..seeds).map(|seed| run(seed, seed % 2 == 1)).sum();
    assert!(hits > 200 * seeds, "{hits}");
}
