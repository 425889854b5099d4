//! Requests that are shared, between readers and between ranges.

use std::pin::pin;
use std::time::Duration;

use blockwash_object_store::{Access, CachingStore};
use futures::future::join_all;
use futures::{join, poll};
use object_store::{Error, ObjectStore, ObjectStoreExt};
use tokio::time::timeout;

use crate::fixture::{FREE, Fixture, PART, content};

/// Runs `reads` until they all wait, and only then lets the store answer.
async fn at_once<T>(f: &Fixture, reads: impl Future<Output = T>) -> T {
    f.remote.pause(true);
    let mut reads = pin!(reads);
    assert!(poll!(&mut reads).is_pending());
    f.remote.pause(false);
    reads.await
}

#[tokio::test]
async fn concurrent_misses_share_one_request() {
    let f = Fixture::new(Access::Cache, 9 * PART).await;
    for (start, request) in [(0, "0-1999"), (5000, "5000-6999")] {
        let range = |reader| start + reader..start + 1500;
        let reads = at_once(&f, join_all((0..20).map(|reader| f.read(range(reader))))).await;
        for (reader, read) in reads.into_iter().enumerate() {
            assert_eq!(read.unwrap(), f.data.slice(range(reader)));
        }
        assert_eq!(f.remote.requests(), [request]);
    }
}

#[tokio::test]
async fn overlapping_reads_fetch_each_part_once() {
    let f = Fixture::new(Access::Cache, 9 * PART).await;
    f.store.head(&f.path).await.unwrap();
    let (a, b) = at_once(&f, async { join!(f.read(2000..5000), f.read(0..4000)) }).await;
    assert_eq!((a.unwrap(), b.unwrap()), (f.data.slice(2000..5000), f.data.slice(..4000)));
    assert_eq!(f.remote.requests(), ["head", "2000-4999", "0-1999"]);
}

#[tokio::test]
async fn a_request_spans_a_small_cached_gap_but_not_a_large_one() {
    let f = Fixture::new(Access::Cache, 10 * PART).await;
    f.cost(1000..3000).await;
    f.cost(4000..7000).await;
    assert_eq!(f.cost(0..10_000).await, ["0-3999", "7000-9999"]);
}

#[tokio::test]
async fn neighbouring_ranges_share_a_request_of_at_most_a_window() {
    let f = Fixture::new(Access::Cache, 50 * PART).await;
    let ranges = [20_000..32_000, 10..20, 3500..4100, 15..1200, 49_990..50_000];
    let expected = ranges.clone().map(|r| f.data.slice(r.start as usize..r.end as usize));
    assert_eq!(f.store.get_ranges(&f.path, &ranges).await.unwrap(), expected);
    let requests = ["head", "0-4999", "20000-29999", "30000-31999", "49000-49999"];
    assert_eq!(f.remote.requests(), requests);
    assert_eq!(f.store.get_ranges(&f.path, &ranges).await.unwrap(), expected);
    assert_eq!(f.remote.requests(), FREE);
}

#[tokio::test]
async fn a_waiter_finishes_the_request_of_a_cancelled_read() {
    let f = Fixture::new(Access::Cache, 3 * PART).await;
    // While the object is unknown, the waiter shares the request only up to its metadata.
    for (range, requests) in [(0..10, 2), (2000..2010, 1)] {
        f.remote.pause(true);
        let (mut leader, mut waiter) = (Box::pin(f.read(range.clone())), pin!(f.cost(range)));
        assert!(poll!(&mut leader).is_pending() && poll!(&mut waiter).is_pending());
        drop(leader);
        f.remote.pause(false);
        assert_eq!(waiter.await.len(), requests);
    }
}

/// This is how `buffered` leaves its reads while the body of its loop runs.
#[tokio::test]
async fn a_half_polled_read_holds_up_no_other() {
    let f = Fixture::new(Access::Cache, 9 * PART).await;
    for range in [0..10, 2000..4010] {
        f.remote.pause(true);
        let mut ahead = pin!(f.read(range.clone()));
        assert!(poll!(&mut ahead).is_pending());
        f.remote.pause(false);
        let other = f.cost(range.start + 5..range.end + 5);
        assert_eq!(timeout(Duration::from_secs(30), other).await.expect("no deadlock").len(), 1);
        assert_eq!(ahead.await.unwrap(), f.data.slice(range));
        assert_eq!(f.remote.requests(), FREE);
    }
}

#[tokio::test]
async fn a_half_polled_get_ranges_holds_up_none_of_the_requests_that_it_has_yet_to_send() {
    let (f, ranges) = (Fixture::new(Access::Cache, 1).await, (0..20).map(|n| n * 600..n * 600 + 1));
    let (data, ranges) = (content(0, 12_000), ranges.collect::<Vec<_>>());
    let builder = CachingStore::builder(&f.tenant, "fine", f.remote.clone());
    let store = builder.policy(|_, _| Access::Cache).part_size(300).coalesce_gap(0).create();
    let store = store.unwrap();
    store.put(&f.path, data.clone().into()).await.unwrap();
    store.head(&f.path).await.unwrap();
    f.remote.pause(true);
    let mut ahead = pin!(store.get_ranges(&f.path, &ranges));
    assert!(poll!(&mut ahead).is_pending());
    assert_eq!(f.remote.requests().len(), 1 + 10);
    f.remote.pause(false);
    let last = timeout(Duration::from_secs(30), store.get_range(&f.path, 11_400..11_409)).await;
    assert_eq!(last.expect("no deadlock").unwrap(), data[11_400..11_409]);
    assert_eq!(ahead.await.unwrap()[19], data[11_400..11_401]);
    assert_eq!(f.remote.requests().len(), 10);
}

#[tokio::test]
async fn an_error_reaches_only_the_read_that_caused_it() {
    let f = Fixture::new(Access::Cache, 3 * PART).await;
    for range in [0..10, 2000..2010] {
        // The shared request, and then the leader's own.
        f.remote.quirks().failures = 2;
        let reads = async { join!(f.read(range.clone()), f.read(range.clone())) };
        let (leader, waiter) = at_once(&f, reads).await;
        assert!(matches!(leader, Err(Error::Generic { store: "Remote", .. })));
        assert_eq!(waiter.unwrap(), f.data.slice(range));
    }
}
