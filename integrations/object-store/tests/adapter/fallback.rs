//! What works on a store works on the adapter, and what is in vain is not kept up.

use std::sync::Arc;
use std::time::Duration;

use blockwash::Quota;
use blockwash_object_store::{Access, CachingStore};
use bytes::Bytes;
use object_store::limit::LimitStore;
use object_store::path::Path;
use object_store::{GetOptions, GetRange, ObjectStore, ObjectStoreExt};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::fixture::{FREE, Fixture, PART, WINDOW, content, small_parts};
use crate::lack::Lack;

fn random_read(random: &mut SmallRng, size: u64) -> GetOptions {
    let start = random.random_range(0..size);
    GetOptions::new().with_range(match random.random_range(0..8) {
        0 => return GetOptions::new().with_head(true),
        1 => None,
        2 => Some(GetRange::Offset(start)),
        3 => Some(GetRange::Suffix(start + 1)),
        _ => Some((start..size.min(start + random.random_range(1..2500))).into()),
    })
}

async fn read(store: &dyn ObjectStore, path: &Path, options: GetOptions) -> Option<Bytes> {
    let head = options.head;
    let response = store.get_opts(path, options).await.ok()?;
    if head { Some(response.meta.size.to_string().into()) } else { response.bytes().await.ok() }
}

async fn compare(lack: Lack, access: Access, len: usize) {
    let f = Fixture::new(access, len).await;
    // A response that is kept while the next is asked for would wait for ever.
    let inner = Arc::new(LimitStore::new(f.remote.clone(), 1));
    drop(f.store);
    let store = small_parts(&f.tenant, inner, access);
    let (mut random, size) = (SmallRng::seed_from_u64(len as u64), len as u64);
    for step in 0..150 {
        if random.random_bool(0.15) {
            store.invalidate(&f.path);
        }
        let options = random_read(&mut random, size);
        f.remote.quirks().lack = None;
        let right = read(&f.remote, &f.path, options.clone()).await;
        f.remote.quirks().lack = Some(lack);
        let unwrapped = read(&f.remote, &f.path, options.clone()).await;
        let wrapped = read(&store, &f.path, options.clone()).await;
        assert!(
            wrapped == right || (wrapped.is_none() && unwrapped.is_none()),
            "{lack:?}, {access:?}, step {step}: {options:?} of {len}"
        );
        if random.random_bool(0.2) {
            let middle = random.random_range(0..len);
            let found = store.get_ranges(&f.path, &[middle as u64..size, 0..1]).await.unwrap();
            assert!(found == [&f.data[middle..], &f.data[..1]], "{lack:?}, step {step}");
        }
    }
}

#[tokio::test]
async fn a_read_that_works_on_a_limited_store_works_through_the_adapter() {
    for lack in Lack::ALL {
        for access in [Access::Cache, Access::Revalidate] {
            // A stream that is longer than a window has to believe what its response says.
            let longest = if lack == Lack::RangeHeader { WINDOW } else { 3 * WINDOW + 1 };
            for len in [PART / 2, 4500, longest] {
                let run = tokio::time::timeout(Duration::from_secs(60), compare(lack, access, len));
                run.await.expect("no deadlock");
            }
        }
    }
}

#[tokio::test]
async fn a_limited_store_soon_gets_about_one_request_for_a_read() {
    let serves_ranges = |lack: &Lack| !matches!(lack, Lack::Ranges | Lack::RangeHeader);
    for lack in Lack::ALL.into_iter().filter(serves_ranges) {
        for objects in [1, 300] {
            let f = Fixture::new(Access::Revalidate, 0).await;
            let len = if lack == Lack::WholeRange { PART / 2 } else { 150 * PART + 500 };
            let (data, path) = (content(0, len), |n: usize| Path::from((n % objects).to_string()));
            for number in 0..objects {
                f.remote.put(&path(number), data.clone().into()).await.unwrap();
            }
            f.remote.quirks().lack = Some(lack);
            for number in 0..600 {
                let start = len - 20 - number / objects / 2 * PART % (len - len % PART).max(1);
                let bytes = f.store.get_range(&path(number), start as u64..start as u64 + 9).await;
                assert_eq!(bytes.unwrap(), data[start..start + 9]);
            }
            let requests = f.remote.requests().len();
            assert!(requests <= 630, "{lack:?}, {objects} objects: {requests}");
        }
    }
}

#[tokio::test]
async fn a_store_without_if_match_is_cached_like_any_other() {
    let f = Fixture::new(Access::Cache, 9 * PART).await;
    f.remote.quirks().lack = Some(Lack::IfMatch);
    for (start, requests) in [(0, 1), (1000, 2), (2000, 2), (3000, 1), (4000, 1)] {
        assert_eq!(f.cost(start..start + 10).await.len(), requests);
    }
    assert_eq!(f.cost(0..5000).await, FREE);
}

#[tokio::test]
async fn whole_objects_of_a_store_without_ranges_are_cached() {
    for len in [3 * PART, 3 * WINDOW] {
        let f = Fixture::new(Access::Cache, len).await;
        f.remote.quirks().lack = Some(Lack::Ranges);
        f.store.head(&f.path).await.unwrap();
        assert_eq!(f.read_all().await.unwrap(), f.data);
        f.remote.requests();
        assert_eq!(f.read_all().await.unwrap(), f.data);
        assert_eq!(f.remote.requests(), FREE);
    }
}

#[tokio::test]
async fn a_stream_whose_later_window_is_refused_goes_on_with_the_callers_request() {
    for lack in [Lack::Ranges, Lack::Slicing, Lack::IfMatchParser, Lack::MatchingTags] {
        let f = Fixture::new(Access::Cache, 3 * WINDOW).await;
        f.cost(0..WINDOW).await;
        f.remote.quirks().lack = Some(lack);
        assert_eq!(f.read_all().await.unwrap(), f.data);
        let mut requests = f.remote.requests();
        requests.dedup();
        assert_eq!(requests, ["10000-19999", "20000-29999", "all"]);
        assert_eq!(f.cost(0..3 * WINDOW).await, FREE);
    }
}

#[tokio::test]
async fn one_failed_request_costs_neither_the_read_nor_the_caching() {
    let f = Fixture::new(Access::Cache, 3 * PART).await;
    for (start, failed) in [(0, "0-999"), (2000, "2000-2999")] {
        f.remote.quirks().failures = 1;
        assert_eq!(f.cost(start..start + 10).await, [failed, &format!("{start}-{}", start + 9)]);
        assert_eq!(f.cost(start..start + 10).await, [failed]);
        assert_eq!(f.cost(start..start + 10).await, FREE);
    }
}

/// How many of 200 small reads, spread over so many objects, ask for more than their bytes.
async fn widened_reads(f: &Fixture, store: &CachingStore, objects: usize) -> usize {
    for number in 0..200 {
        let path = Path::from((number % objects).to_string());
        if number < objects {
            f.remote.put(&path, f.data.clone().into()).await.unwrap();
        }
        assert_eq!(store.get_range(&path, 5..9).await.unwrap(), f.data[5..9]);
    }
    f.remote.requests().iter().filter(|&request| request != "5-8").count()
}

#[tokio::test]
async fn reads_of_objects_without_an_etag_are_widened_again_only_once_they_have_one() {
    for objects in [1, 200] {
        let f = Fixture::new(Access::Cache, 3 * PART).await;
        f.remote.quirks().e_tag = Some(None);
        assert_eq!(widened_reads(&f, &f.store, objects).await, 2);
        f.remote.quirks().e_tag = None;
        f.cost(5..9).await;
        f.cost(5..9).await;
        assert_eq!(f.cost(5..9).await, FREE);
    }
}

/// Each read is of another part, or of the one before it.
#[tokio::test]
async fn reads_whose_parts_are_never_of_use_are_seldom_widened() {
    let cases = [(Access::Cache, true), (Access::Revalidate, true), (Access::Revalidate, false)];
    for (access, keeps_changing) in cases {
        let f = Fixture::new(access, 200 * PART).await;
        f.remote.quirks().lack = (!keeps_changing).then_some(Lack::HeadPermission);
        let mut extra = 0;
        for start in (0..200).map(|number| number / 2 * PART) {
            if keeps_changing {
                f.remote.put(&f.path, f.data.clone().into()).await.unwrap();
            }
            let own = format!("{start}-{}", start + 9);
            extra += f.cost(start..start + 10).await.iter().filter(|&sent| *sent != own).count();
        }
        assert!(extra <= 25, "{access:?}, {keeps_changing}: {extra}");
    }
}

#[tokio::test]
async fn reads_that_find_no_room_are_seldom_widened() {
    for objects in [1, 200] {
        let f = Fixture::new(Access::Cache, 2 << 20).await;
        f.tenant.set_quota(Quota::new(0, 1 << 20)).unwrap();
        let builder = CachingStore::builder(&f.tenant, "coarse", f.remote.clone());
        let coarse = builder.policy(|_, _| Access::Cache).part_size(2 << 20).create().unwrap();
        assert!(widened_reads(&f, &coarse, objects).await <= 6);

        f.tenant.clear();
        let _charges: Vec<_> = std::iter::from_fn(|| f.tenant.charge(1024).ok()).collect();
        assert!(widened_reads(&f, &f.store, objects).await <= 3);
    }
}
