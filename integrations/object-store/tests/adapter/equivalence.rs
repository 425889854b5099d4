//! Random requests get the same answers from the adapter as from the store under it.

use std::mem::{Discriminant, discriminant};
use std::ops::Range;
use std::sync::Arc;

use blockwash_object_store::Access;
use bytes::Bytes;
use chrono::TimeDelta;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::*;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::fixture::{PART, WINDOW, content, part_stats, small_parts, tenant};
use crate::remote::Remote;

const LENGTHS: [usize; 9] = [0, 1, PART - 1, PART, PART + 1, 4500, WINDOW, WINDOW + 1, 95_000];

type Answer = Result<(ObjectMeta, Range<u64>, Attributes, Bytes), Discriminant<Error>>;

async fn answer(store: &dyn ObjectStore, path: &Path, options: GetOptions) -> Answer {
    let head = options.head;
    let got = store.get_opts(path, options).await.map_err(|error| discriminant(&error))?;
    let (meta, range, attributes) = (got.meta.clone(), got.range.clone(), got.attributes.clone());
    Ok((meta, range, attributes, if head { Bytes::new() } else { got.bytes().await.unwrap() }))
}

/// Mostly at or beside a boundary.
fn offset(random: &mut SmallRng, size: u64) -> u64 {
    let anywhere = random.random_range(0..size + 10);
    let near = [0, size, anywhere, anywhere, anywhere - anywhere % PART as u64, 1 << 40];
    near.choose(random).unwrap().saturating_add_signed(random.random_range(-1..=1))
}

fn options(random: &mut SmallRng, meta: Option<&ObjectMeta>) -> GetOptions {
    let size = meta.map_or(100, |meta| meta.size);
    let (a, b) = (offset(random, size), offset(random, size));
    let mut options = GetOptions::new().with_head(random.random_bool(0.1));
    options.range = match random.random_range(0..10) {
        0 => None,
        1 => Some(GetRange::Offset(a)),
        2 => Some(GetRange::Suffix(a)),
        3 => Some(GetRange::Bounded(a..b)),
        4 => [GetRange::Bounded(a..u64::MAX), GetRange::Suffix(u64::MAX)].choose(random).cloned(),
        _ => Some(GetRange::Bounded(a.min(b)..a.max(b))),
    };
    if let Some(meta) = meta {
        let tags = [meta.e_tag.as_deref().unwrap(), "*", "\"other\""];
        let tag = Some(tags.choose(random).unwrap().to_string());
        let time = Some(meta.last_modified + TimeDelta::seconds(random.random_range(-1..=1)));
        match random.random_range(0..16) {
            0 => options.if_match = tag,
            1 => options.if_none_match = tag,
            2 => options.if_modified_since = time,
            3 => options.if_unmodified_since = time,
            _ => {}
        }
    }
    options
}

async fn write(random: &mut SmallRng, store: &dyn ObjectStore, path: &Path, other: &Path) {
    let data = content(random.random(), *LENGTHS.choose(random).unwrap());
    let result = match random.random_range(0..8) {
        0 => store.delete(path).await,
        1 if path != other => store.copy(other, path).await,
        2 if path != other => store.rename(other, path).await,
        _ => store.put(path, data.into()).await.map(drop),
    };
    assert!(matches!(result, Ok(()) | Err(Error::NotFound { .. })), "{result:?}");
}

async fn compare(inner: Arc<dyn ObjectStore>, access: Access, others_write: bool, steps: usize) {
    assert!(compare_and_count_hits(inner, access, others_write, steps).await > 0);
}

async fn compare_and_count_hits(
    inner: Arc<dyn ObjectStore>,
    access: Access,
    others_write: bool,
    steps: usize,
) -> u64 {
    // Small enough to wash.
    let tenant = tenant(256 << 10);
    let store = small_parts(&tenant, Arc::clone(&inner), access);
    let (paths, mut random) = (["a", "b", "c/d", "é"].map(Path::from), SmallRng::seed_from_u64(7));
    for step in 0..steps {
        let path = paths.choose(&mut random).unwrap();
        let meta = inner.head(path).await.ok();
        match random.random_range(0..12) {
            0 => {
                let other = paths.choose(&mut random).unwrap();
                let writer = if others_write { &*inner } else { &store };
                write(&mut random, writer, path, other).await;
            }
            1 | 2 => {
                let size = meta.map_or(100, |meta| meta.size);
                let ranges: Vec<_> = (0..random.random_range(0..4))
                    .map(|_| (random.random_range(0..size + 2), random.random_range(1..3000)))
                    .map(|(start, len)| start..start + len)
                    .collect();
                let got = store.get_ranges(path, &ranges).await.map_err(|e| discriminant(&e));
                let expected = inner.get_ranges(path, &ranges).await.map_err(|e| discriminant(&e));
                assert!(got == expected, "step {step}: {ranges:?} of {size}");
            }
            _ => {
                let options = options(&mut random, meta.as_ref());
                let got = answer(&store, path, options.clone()).await;
                let expected = answer(&*inner, path, options.clone()).await;
                assert!(got == expected, "step {step}: {options:?} of {meta:?}");
            }
        }
    }
    tenant.pool().validate();
    part_stats(&tenant).hits()
}

#[tokio::test]
async fn answers_equal_those_of_memory() {
    compare(Arc::new(InMemory::new()), Access::Cache, false, 8000).await;
}

#[tokio::test]
async fn answers_equal_those_of_local_files() {
    let directory = tempfile::tempdir().unwrap();
    compare(Remote::old_files(directory.path()), Access::Cache, false, 2000).await;
}

#[tokio::test]
async fn answers_equal_those_of_local_files_that_are_too_young_to_cache() {
    let directory = tempfile::tempdir().unwrap();
    let remote = Remote::old_files(directory.path());
    remote.quirks().age = TimeDelta::hours(-1);
    assert_eq!(compare_and_count_hits(remote, Access::Cache, true, 2000).await, 0);
}

#[tokio::test]
async fn answers_equal_those_of_a_store_that_sends_odd_chunks() {
    let remote = Remote::new(InMemory::new());
    remote.quirks().chunk_size = Some(777);
    compare(remote, Access::Scan, false, 2000).await;
}

#[tokio::test]
async fn revalidated_answers_equal_those_of_a_store_that_others_write_to() {
    compare(Arc::new(InMemory::new()), Access::Revalidate, true, 8000).await;
}
