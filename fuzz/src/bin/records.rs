//! Rows, fused rows, schemas and locations come back as they went in, each under its own key.

#![no_main]

use std::collections::BTreeMap;

use blockwash::Tenant;
use blockwash::lsm::{
    FuseRowCache, LocationCache, Placement, ReadView, Row, RowCache, SchemaCache,
};
use blockwash_fuzz::{Bytes, tenant};
use libfuzzer_sys::arbitrary::{self, Arbitrary};

/// File, key, and the row or else whether it is a tombstone.
type RowWrite<'a> = (u64, Bytes<'a>, Result<&'a [u8], bool>);
/// Key, a view's five numbers, and the row to be merged.
type FusedRead<'a> = (&'a [u8], [u64; 5], Option<&'a [u8]>);

/// A version, and a first and a last one to announce before it is loaded.
type SchemaLoad = (u64, Option<(u64, u64)>);

#[derive(Arbitrary, Debug)]
enum Input<'a> {
    Rows(Vec<RowWrite<'a>>),
    FusedRows(Vec<FusedRead<'a>>),
    /// The versions that change the schema, those to load, and those to look up.
    Schemas(Vec<(u64, &'a [u8])>, Vec<SchemaLoad>, Vec<u64>),
    /// Partition, epoch, leader and replicas.
    Locations(Vec<(u8, u64, Option<u64>, Vec<u64>)>),
}

fn rows(tenant: &Tenant, writes: &[RowWrite]) {
    let (cache, mut expected) = (RowCache::new(tenant, "cache").unwrap(), BTreeMap::new());
    for (file, key, row) in writes {
        let row = row.map_or_else(|it| if it { Row::Tombstone } else { Row::Absent }, Row::Live);
        cache.insert(*file, &key.to_vec(), row).unwrap();
        expected.insert((*file, key.to_vec()), row);
    }
    let mut batch = cache.get_many(expected.keys().cloned());
    for ((file, key), &row) in &expected {
        assert_eq!(cache.get(*file, key).unwrap().row(), row);
        assert_eq!(batch.next().unwrap().unwrap().row(), row);
    }
}

fn fused_rows(tenant: &Tenant, reads: &[FusedRead]) {
    let (cache, mut merged) = (FuseRowCache::new(tenant, "cache").unwrap(), BTreeMap::new());
    for &(key, [table, schema, snapshot, flushed, oldest_kept], row) in reads {
        let view = ReadView::new(table, schema, snapshot, oldest_kept..=flushed);
        let at = |version| (table, schema, key, version);
        let fused = cache.get_or_merge(&view, key, |older, newer| {
            assert_eq!(older, newer.start().checked_sub(1).and_then(|it| merged[&at(it)]));
            Ok::<_, ()>(merged.entry(at(*newer.end())).or_insert(row).map(<[u8]>::to_vec))
        });
        let fused = fused.unwrap();
        assert!((snapshot.min(flushed)..=snapshot).contains(&fused.version()));
        assert_eq!(fused.parts().0, merged[&at(fused.version())]);
    }
}

fn schemas(tenant: &Tenant, catalog: BTreeMap<u64, &[u8]>, loads: &[SchemaLoad], reads: &[u64]) {
    let cache = SchemaCache::new(tenant, "cache").unwrap();
    let newest_at =
        |version| catalog.range(..=version).next_back().map(|(&at, &bytes)| (at, bytes));
    for &(version, announced) in loads {
        if let Some(versions) = announced.map(|(first, last)| first..=last) {
            let changed = catalog.keys().any(|change| versions.contains(change));
            cache.announce(versions, changed.then_some(1));
        }
        let Some((first, bytes)) = newest_at(version) else { continue };
        let last = catalog.range(first..).nth(1).map_or(version, |(next, _)| next - 1);
        let loaded =
            cache.get_or_load_at(1, version, || Ok::<_, ()>((first..=last, bytes.to_vec())));
        assert_eq!(loaded.as_ref().map(|it| (it.version(), &it[..])), Ok((first, bytes)));
        assert!(version == u64::MAX || cache.get_at(1, version).is_some());
    }
    for &version in reads.iter().chain(catalog.keys()) {
        let found = cache.get_at(1, version);
        assert!(found.is_none_or(|it| Some((it.version(), &it[..])) == newest_at(version)));
    }
}

fn locations(tenant: &Tenant, replies: &[(u8, u64, Option<u64>, Vec<u64>)]) {
    let (cache, mut expected) = (LocationCache::new(tenant, "cache").unwrap(), BTreeMap::new());
    for (partition, epoch, leader, replicas) in replies {
        let reply = Placement::new(*epoch, replicas.iter().copied());
        let reply = leader.iter().copied().fold(reply, Placement::led_by);
        let sent = (*epoch, *leader, &replicas[..]);
        let newest = expected.entry(partition).or_insert(sent);
        assert_eq!(cache.update((*partition).into(), reply), *epoch >= newest.0);
        if *epoch >= newest.0 {
            *newest = sent;
        }
        let found = cache.get((*partition).into()).unwrap();
        assert_eq!((found.epoch(), found.leader(), found.replicas()), *newest);
    }
}

libfuzzer_sys::fuzz_target!(|input: Input| match input {
    Input::Rows(writes) => rows(&tenant(), &writes),
    Input::FusedRows(reads) => fused_rows(&tenant(), &reads),
    Input::Schemas(all, loads, reads) =>
        schemas(&tenant(), all.into_iter().collect(), &loads, &reads),
    Input::Locations(replies) => locations(&tenant(), &replies),
});
