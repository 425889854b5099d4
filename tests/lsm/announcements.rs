//! Schemas under DDL.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};

use blockwash::lsm::SchemaCache;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::fixture::{ok, race, take_all_room, tenant, tenant_with_clock};

/// Objects 1 and 2, each made by version 10.
fn two_schemas() -> SchemaCache {
    let schemas = SchemaCache::new(&tenant(), "schemas").unwrap();
    [1, 2].into_iter().for_each(|object| schemas.insert(object, 10..=10, b"").unwrap());
    schemas
}

fn found_at(schemas: &SchemaCache, version: u64) -> [Option<u64>; 2] {
    [1, 2].map(|object| schemas.get_at(object, version).map(|schema| schema.version()))
}

/// The catalog loads in 100,000 queries on 1,000 cached tables, while 200 DDLs make other tables.
fn loads_under_unrelated_ddl(announce: bool) -> usize {
    let schemas = SchemaCache::new(&tenant(), "schemas").unwrap();
    (0..1000).for_each(|table| schemas.insert(table, 1..=1, &[0; 200]).unwrap());
    let (mut random, mut loads) = (SmallRng::seed_from_u64(1), 0);
    for version in 2..202 {
        if announce {
            schemas.announce(version..=version, [1000 + version]);
        }
        for _ in 0..500 {
            let load = || {
                loads += 1;
                ok((1..=version, vec![0; 200]))
            };
            let schema = schemas.get_or_load_at(random.random_range(0..1000), version, load);
            assert_eq!(schema.unwrap().version(), 1);
        }
    }
    loads
}

#[test]
fn unrelated_ddl_causes_no_load_once_it_is_announced() {
    let [silent, announced] = [false, true].map(loads_under_unrelated_ddl);
    println!("catalog loads: {silent} without announcements, {announced} with them");
    assert!(silent > 50_000 && announced == 0);
}

#[test]
fn a_changed_object_misses_from_that_version_on_until_it_is_loaded_once() {
    let schemas = two_schemas();
    schemas.announce(11..=11, []);
    schemas.announce(12..=12, [2]);
    schemas.announce(13..=13, [3]);
    assert_eq!(found_at(&schemas, 11), [Some(10), Some(10)]);
    assert_eq!([12, 13].map(|version| found_at(&schemas, version)), [[Some(10), None]; 2]);
    schemas.insert(2, 12..=12, b"").unwrap();
    assert_eq!(found_at(&schemas, 13), [Some(10), Some(12)]);
}

#[test]
fn no_schema_reaches_across_a_version_until_that_is_announced() {
    let schemas = two_schemas();
    schemas.announce(12..=12, []);
    assert_eq!([11, 12].map(|version| found_at(&schemas, version)), [[None, None]; 2]);
    schemas.announce(11..=11, [2]);
    assert_eq!(found_at(&schemas, 12), [Some(10), None]);
    assert_eq!(found_at(&schemas, 13), [None, None]);
}

#[test]
fn a_load_that_an_announcement_overtakes_does_not_reach_across_it() {
    let schemas = SchemaCache::new(&tenant(), "schemas").unwrap();
    let load = || {
        schemas.announce(11..=11, [1]);
        ok((10..=10, vec![]))
    };
    schemas.get_or_load_at(1, 10, load).unwrap();
    assert_eq!([10, 11].map(|version| found_at(&schemas, version)[0]), [Some(10), None]);
}

#[test]
fn readers_that_lag_the_announcements_load_only_until_they_pass_the_first() {
    let (schemas, mut loads) = (SchemaCache::new(&tenant(), "schemas").unwrap(), 0);
    for version in 10..1000 {
        schemas.announce(version + 2..=version + 2, [2]);
        let load = || {
            loads += 1;
            ok((1..=version, vec![]))
        };
        schemas.get_or_load_at(1, version, load).unwrap();
    }
    assert_eq!(loads, 3);
}

#[test]
fn versions_may_be_timestamps() {
    let schemas = two_schemas();
    schemas.announce(11..=1 << 40, [2]);
    assert_eq!(found_at(&schemas, 1 << 20), [Some(10), None]);
    schemas.insert(2, 10..=(1 << 40) - 1, b"").unwrap();
    schemas.insert(2, 1 << 40..=1 << 40, b"").unwrap();
    schemas.announce((1 << 40) + 1..=1 << 50, []);
    assert_eq!(found_at(&schemas, 1 << 20), [Some(10), Some(10)]);
    assert_eq!(found_at(&schemas, 1 << 50), [Some(10), Some(1 << 40)]);
}

#[test]
fn an_announcement_that_is_empty_endless_or_cut_short_says_nothing() {
    let schemas = two_schemas();
    schemas.announce(RangeInclusive::new(12, 11), []);
    schemas.announce(11..=u64::MAX, []);
    let half = || schemas.announce(11..=12, (1..).inspect(|&object| assert_eq!(object, 1)));
    assert!(catch_unwind(AssertUnwindSafe(half)).is_err());
    assert_eq!([11, 12, u64::MAX].map(|version| found_at(&schemas, version)), [[None, None]; 3]);
}

#[test]
fn a_change_that_finds_no_room_is_not_lost() {
    let tenant = tenant();
    let schemas = SchemaCache::new(&tenant, "schemas").unwrap();
    schemas.insert(1, 10..=10, b"").unwrap();
    // Its pin keeps the block, with the timeline in it, from being washed.
    let _held = schemas.get(1, 10).unwrap();
    let _full = take_all_room(&tenant);
    let mut version = 10;
    while schemas.stats().refusals() == 0 {
        version += 2;
        schemas.announce(version - 1..=version - 1, []);
        schemas.announce(version..=version, [1]);
        assert_eq!(found_at(&schemas, version)[0], None);
        drop(schemas.insert(1, version..=version, b""));
    }
}

#[test]
fn announcements_write_only_to_the_cached_objects_that_they_name_and_take_no_memory() {
    let tenant = tenant();
    let schemas = SchemaCache::new(&tenant, "schemas").unwrap();
    (0..1000).for_each(|table| schemas.insert(table, 1..=1, b"").unwrap());
    let (inserts, bytes) = (schemas.stats().inserts(), tenant.stats().bytes());
    (2..50_000).for_each(|version| schemas.announce(version..=version, [1000 + version]));
    assert_eq!((schemas.stats().inserts(), tenant.stats().bytes()), (inserts, bytes));
    schemas.announce(50_000..=50_000, 999..20_000);
    assert_eq!(schemas.stats().inserts(), inserts + 1);
    assert_eq!((0..1000).filter_map(|table| schemas.get_at(table, 50_000)).count(), 999);
}

/// The versions that changed each object. Version 0 made them all.
struct Catalog(Vec<BTreeSet<u64>>);

impl Catalog {
    const OBJECTS: u64 = 8;

    /// The first object changes most often, and the last least.
    fn new(random: &mut SmallRng, versions: u64) -> Self {
        let changes = |object: u64| {
            (0..versions).filter(|&at| at == 0 || random.random_ratio(1, 3 << object)).collect()
        };
        Self((0..Self::OBJECTS).map(changes).collect())
    }

    fn announce(&self, schemas: &SchemaCache, version: u64) {
        let changed = (0..Self::OBJECTS).filter(|&it| self.0[it as usize].contains(&version));
        schemas.announce(version..=version, changed);
    }

    /// Checks one query, and returns whether it hit.
    fn query(&self, schemas: &SchemaCache, random: &mut SmallRng, newest: u64) -> bool {
        let object = random.random_range(0..Self::OBJECTS);
        let version = newest - (random.random_range(0..=newest) >> random.random_range(0..20));
        let first = *self.0[object as usize].range(..=version).next_back().unwrap();
        let (bytes, mut hit) = (first.to_le_bytes().repeat(100), true);
        let load = || {
            hit = false;
            ok((first..=version, bytes.clone()))
        };
        let schema = schemas.get_or_load_at(object, version, load).unwrap();
        assert!(schema.version() == first && *schema == bytes, "object {object} at {version}");
        hit
    }
}

#[test]
fn late_repeated_and_missing_announcements_give_no_wrong_answer() {
    for (seed, max) in [(1, 256 << 10), (2, 64 << 20), (3, 64 << 20)] {
        let schemas = SchemaCache::new(&tenant_with_clock(max).0, "schemas").unwrap();
        let mut random = SmallRng::seed_from_u64(seed);
        let (catalog, mut hits) = (Catalog::new(&mut random, 2000), 0);
        let mut order: Vec<u64> = (0..2000).collect();
        order.chunks_mut(seed as usize * 2).for_each(|near| near.shuffle(&mut random));
        for (newest, version) in (0..).zip(order) {
            let times = if random.random_ratio(1, 30) { 0 } else { random.random_range(1..3) };
            (0..times).for_each(|_| catalog.announce(&schemas, version));
            hits += (0..5).filter(|_| catalog.query(&schemas, &mut random, newest)).count();
        }
        assert!(hits > 4000, "{hits}");
    }
}

#[test]
fn loads_that_race_announcements_lose_no_change() {
    const VERSIONS: u64 = 20_000;
    let schemas = SchemaCache::new(&tenant_with_clock(1 << 20).0, "schemas").unwrap();
    let (catalog, next) =
        (Catalog::new(&mut SmallRng::seed_from_u64(1), VERSIONS), AtomicU64::new(0));
    race(4, |thread| {
        let mut random = SmallRng::seed_from_u64(thread as u64);
        while let version @ ..VERSIONS = next.fetch_add(1, Ordering::Relaxed) {
            catalog.announce(&schemas, version);
            (0..3).for_each(|_| _ = catalog.query(&schemas, &mut random, version));
        }
    });
}
