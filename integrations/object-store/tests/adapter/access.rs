//! What each kind of access costs, and what it notices.

use std::sync::Arc;

use blockwash_object_store::{Access, CachingStore};
use object_store::memory::InMemory;
use object_store::{
    Attribute, Attributes, Error, GetOptions, GetRange, ObjectStore, ObjectStoreExt,
};

use crate::fixture::{FREE, Fixture, PART, part_stats, tenant};

fn with(access: Access) -> GetOptions {
    GetOptions::new().with_extensions(access.into())
}

#[tokio::test]
async fn one_request_brings_whole_parts_and_the_metadata() {
    let f = Fixture::new(Access::Cache, 5500).await;
    assert_eq!(f.cost(1500..2500).await, ["1000-2999"]);
    assert_eq!(f.store.head(&f.path).await.unwrap().size, 5500);
    assert_eq!(f.cost(1000..3000).await, FREE);
    assert_eq!(f.cost(5400..5500).await, ["5000-5499"]);
}

#[tokio::test]
async fn a_first_read_of_a_suffix_takes_one_request_and_caches_it() {
    let f = Fixture::new(Access::Cache, 5500).await;
    let footer = f.read_with(GetOptions::new().with_range(Some(GetRange::Suffix(600)))).await;
    assert_eq!(footer.unwrap(), f.data.slice(4900..));
    assert_eq!(f.cost(4000..5500).await, ["-1599"]);
}

#[tokio::test]
#[expect(clippy::single_range_in_vec_init)]
async fn hits_within_a_part_point_into_the_pool() {
    let f = Fixture::new(Access::Cache, 3 * PART).await;
    f.read_all().await.unwrap();
    let whole = f.read(1000..2000).await.unwrap();
    let slice = f.read(1100..1200).await.unwrap();
    let listed = f.store.get_ranges(&f.path, &[1300..1400]).await.unwrap();
    assert_eq!(slice.as_ptr(), whole[100..].as_ptr());
    assert_eq!(listed[0].as_ptr(), whole[300..].as_ptr());
    assert_ne!(whole.as_ptr(), f.data[1000..].as_ptr());

    let expected = f.data.slice(1100..1200);
    drop(f);
    assert_eq!(slice, expected);
}

#[tokio::test]
async fn revalidation_takes_one_request_for_a_hit_or_a_miss() {
    let f = Fixture::new(Access::Revalidate, 3 * PART).await;
    assert_eq!(f.cost(0..10).await, ["0-999"]);
    assert_eq!(f.cost(0..10).await, ["head"]);
    assert_eq!(f.cost(0..2000).await, ["1000-1999"]);
}

#[tokio::test]
async fn revalidation_notices_other_writers() {
    let f = Fixture::new(Access::Revalidate, 3 * PART).await;
    f.read_all().await.unwrap();
    let new = f.overwrite(&f.remote).await;
    assert_eq!(f.store.get_ranges(&f.path, &[0..5, 7..9]).await.unwrap()[1], new[7..9]);
    assert_eq!(f.read_all().await.unwrap(), new);
    f.remote.delete(&f.path).await.unwrap();
    assert!(matches!(f.read_all().await, Err(Error::NotFound { .. })));
    assert_eq!(part_stats(&f.tenant).entries(), 0);
}

#[tokio::test]
async fn revalidation_notices_new_attributes_of_the_same_bytes() {
    let f = Fixture::new(Access::Revalidate, 3 * PART).await;
    f.remote.quirks().e_tag = Some(Some("digest"));
    let (head, first) =
        (GetOptions::new().with_head(true), GetOptions::new().with_range(Some(0..9)));
    // A head, a hit, and a read that has to fetch some of its parts.
    for (owner, options) in [("a", head), ("b", first), ("c", GetOptions::new())] {
        f.cost(0..9).await;
        let attributes = Attributes::from_iter([(Attribute::Metadata("owner".into()), owner)]);
        f.remote.put_opts(&f.path, f.data.clone().into(), attributes.clone().into()).await.unwrap();
        assert_eq!(f.store.get_opts(&f.path, options).await.unwrap().attributes, attributes);
    }
}

#[tokio::test]
async fn a_request_overrides_the_policy() {
    let f = Fixture::new(Access::Cache, 3 * PART).await;
    assert_eq!(f.read_with(with(Access::Bypass)).await.unwrap(), f.data);
    assert_eq!(part_stats(&f.tenant).entries(), 0);

    f.read_all().await.unwrap();
    let new = f.overwrite(&f.remote).await;
    assert_eq!(f.read_with(with(Access::Bypass)).await.unwrap(), new);
    assert_eq!(f.read_all().await.unwrap(), f.data);
    assert_eq!(f.read_with(with(Access::Revalidate)).await.unwrap(), new);
}

#[tokio::test]
async fn a_refresh_replaces_bad_bytes_that_have_the_right_etag() {
    let f = Fixture::new(Access::Cache, 3 * PART).await;
    f.remote.quirks().e_tag = Some(Some("same"));
    f.read_all().await.unwrap();
    let good = f.overwrite(&f.remote).await;
    let retry = with(Access::Refresh).with_range(Some(0..10));
    assert_eq!(f.read_with(retry).await.unwrap(), good[..10]);
    f.remote.requests();
    assert_eq!(f.read_all().await.unwrap(), good);
    assert_eq!(f.remote.requests(), ["1000-2999"]);
}

#[tokio::test]
async fn the_wrapped_store_judges_conditions() {
    let f = Fixture::new(Access::Cache, 3 * PART).await;
    let e_tag = f.store.get(&f.path).await.unwrap().meta.e_tag;
    let if_changed = GetOptions::new().with_if_none_match(e_tag.clone());
    let if_same = GetOptions::new().with_if_match(e_tag);
    assert!(matches!(f.read_with(if_changed.clone()).await, Err(Error::NotModified { .. })));
    assert_eq!(f.read_with(if_same.clone()).await.unwrap(), f.data);
    assert_eq!(f.remote.requests(), ["all", "head", "head"]);

    let new = f.overwrite(&f.remote).await;
    assert!(matches!(f.read_with(if_same).await, Err(Error::Precondition { .. })));
    assert_eq!(f.read_all().await.unwrap(), new, "the refusal showed that the cache was stale");
    assert_eq!(f.read_with(if_changed).await.unwrap(), new);
}

#[tokio::test]
async fn a_read_of_a_named_version_goes_through_unchanged() {
    let f = Fixture::new(Access::Cache, 3 * PART).await;
    f.read_with(GetOptions::new().with_version(Some("v1")).with_range(Some(5..9))).await.unwrap();
    let [get] = &f.remote.take_gets()[..] else { panic!("one request") };
    assert_eq!((get.version.as_deref(), &get.range), (Some("v1"), &Some((5..9).into())));
    assert_eq!(f.cost(5..9).await, ["0-999"]);
}

#[tokio::test]
async fn every_request_carries_the_callers_extensions() {
    let f = Fixture::new(Access::Cache, 3 * PART).await;
    for range in [0..10, 1000..1010, 0..10] {
        f.read_with(with(Access::Revalidate).with_range(Some(range))).await.unwrap();
    }
    let carried = f.remote.take_gets().into_iter().map(|get| get.extensions.get().copied());
    assert_eq!(carried.collect::<Vec<_>>(), [Some(Access::Revalidate); 3]);
}

#[tokio::test]
async fn an_object_without_a_strong_etag_is_read_but_not_cached() {
    for e_tag in [None, Some("W/\"weak\"")] {
        let f = Fixture::new(Access::Cache, 30 * PART).await;
        f.remote.quirks().e_tag = Some(e_tag);
        assert_eq!(f.cost(5..25_005).await.len(), 1);
        assert_eq!(f.store.get_ranges(&f.path, &[0..5, 7..9]).await.unwrap()[1], f.data[7..9]);
        assert_eq!(f.tenant.stats().entries(), 0);
    }
}

#[test]
fn a_name_is_taken_until_its_store_is_dropped() {
    let (tenant, inner) = (tenant(1 << 20), Arc::new(InMemory::new()));
    let first = CachingStore::new(&tenant, "object_store", inner.clone()).unwrap();
    let second = CachingStore::new(&tenant, "object_store", inner.clone());
    assert!(matches!(second, Err(blockwash::Error::DuplicateCache { .. })));
    CachingStore::new(&tenant, "other", inner.clone()).unwrap();
    drop(first);
    assert!(tenant.stats().caches().is_empty());
    CachingStore::new(&tenant, "object_store", inner).unwrap();
}

#[test]
fn settings_reach_the_caches_and_senseless_ones_are_refused() {
    let tenant = tenant(1 << 20);
    let builder = || CachingStore::builder(&tenant, "tables", Arc::new(InMemory::new()));
    for bad in [builder().part_size(255), builder().priority(0)] {
        assert!(matches!(bad.create(), Err(blockwash::Error::InvalidSetting { .. })));
    }
    let store = builder().priority(3).create().unwrap();
    assert_eq!((store.stats().name(), store.stats().priority()), ("tables.parts", 3));
    assert!(tenant.stats().caches().iter().map(|cache| cache.priority()).eq([30, 3]));
}
