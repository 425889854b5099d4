use std::ops::RangeInclusive;

use blockwash::LoadError;
use blockwash::lsm::SchemaCache;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::fixture::{Calls, ok, race, tenant, tenant_with_clock};

/// A catalog in which every tenth version changes the schema.
fn catalog(version: u64) -> (RangeInclusive<u64>, Vec<u8>) {
    let first = version / 10 * 10;
    (first..=first + 9, first.to_le_bytes().repeat(200))
}

fn version_at(schemas: &SchemaCache, version: u64) -> Option<u64> {
    schemas.get_at(1, version).map(|schema| schema.version())
}

#[test]
fn an_exact_lookup_finds_only_that_version_of_that_object() {
    let schemas = SchemaCache::new(&tenant(), "schemas").unwrap();
    schemas.insert(1, 10..=19, b"ten").unwrap();
    assert_eq!(&schemas.get(1, 10).unwrap()[..], b"ten");
    assert!(schemas.get(1, 11).is_none() && schemas.get(2, 10).is_none());
    assert!(schemas.get_at(2, 11).is_none());
}

#[test]
fn a_version_in_between_that_was_never_seen_causes_a_miss() {
    let schemas = SchemaCache::new(&tenant(), "schemas").unwrap();
    schemas.insert(1, 10..=19, b"ten").unwrap();
    schemas.get_or_load(1, 30, || ok(b"thirty".to_vec())).unwrap();
    let found = [9, 10, 19, 20, 29, 30, 31].map(|version| version_at(&schemas, version));
    assert_eq!(found, [None, Some(10), Some(10), None, None, Some(30), None]);
}

#[test]
fn a_version_in_between_that_is_gone_causes_a_miss() {
    let schemas = SchemaCache::new(&tenant_with_clock(1 << 20).0, "schemas").unwrap();
    schemas.insert(1, 10..=19, b"ten").unwrap();
    schemas.insert(1, 20..=29, b"twenty").unwrap();
    // A refused overwrite takes this one entry out, as the washer might.
    assert!(schemas.insert(1, 20..=29, &vec![0; 2 << 20]).is_err());
    assert_eq!([15, 25].map(|version| version_at(&schemas, version)), [Some(10), None]);
}

#[test]
fn the_latest_schema_is_not_taken_to_hold_for_ever() {
    let schemas = SchemaCache::new(&tenant(), "schemas").unwrap();
    for (versions, expected) in [(10..=12, 10), (20..=u64::MAX, 20), (30..=30, 30)] {
        let latest = schemas.get_or_load_at(1, u64::MAX, || ok((versions, vec![])));
        assert_eq!(latest.unwrap().version(), expected);
    }
}

#[test]
fn ranges_grow_with_the_catalog_and_end_at_a_known_successor() {
    let schemas = SchemaCache::new(&tenant(), "schemas").unwrap();
    for versions in [10..=12, 10..=50, 10..=11, 20..=22] {
        schemas.insert(1, versions, b"").unwrap();
    }
    let found = [19, 22, 23].map(|version| version_at(&schemas, version));
    assert_eq!(found, [Some(10), Some(20), None]);
}

#[test]
fn an_answer_from_after_the_version_asked_for_is_refused() {
    let schemas = SchemaCache::new(&tenant(), "schemas").unwrap();
    let loaded = schemas.get_or_load_at(1, 15, || ok(catalog(20)));
    assert_eq!(loaded.unwrap_err(), LoadError::InvalidValue);
}

#[test]
fn a_loader_that_asks_for_its_own_object_gets_an_error_rather_than_a_deadlock() {
    let schemas = SchemaCache::new(&tenant(), "schemas").unwrap();
    let recursive = || schemas.get_or_load_at(1, 5, || ok(catalog(5))).map(|_| catalog(15));
    let error = schemas.get_or_load_at(1, 15, recursive).unwrap_err();
    assert_eq!(error, LoadError::Loader(LoadError::Recursive));
}

#[test]
fn readers_of_different_versions_of_one_schema_cause_one_load() {
    let (schemas, calls) = (SchemaCache::new(&tenant(), "schemas").unwrap(), Calls::default());
    race(8, |thread| {
        let load = || {
            calls.note();
            ok(catalog(10))
        };
        assert_eq!(schemas.get_or_load_at(1, 10 + thread as u64, load).unwrap().version(), 10);
    });
    assert_eq!(calls.count(), 1);
}

#[test]
fn racing_loads_washing_and_more_versions_than_are_kept_give_no_wrong_answer() {
    let schemas = SchemaCache::new(&tenant_with_clock(256 << 10).0, "schemas").unwrap();
    race(4, |thread| {
        let mut random = SmallRng::seed_from_u64(thread as u64);
        for _ in 0..4000 {
            let version = random.random_range(0..4000) / random.random_range(1..10);
            let (versions, bytes) = catalog(version);
            if random.random_ratio(1, 10) {
                drop(schemas.insert(1, versions.clone(), &bytes));
            }
            let schema = schemas.get_or_load_at(1, version, || ok(catalog(version))).unwrap();
            assert!(schema.version() == *versions.start() && *schema == bytes);
        }
    });
    assert!(schemas.stats().hits() > 1000 && schemas.stats().evictions() > 100);
}
