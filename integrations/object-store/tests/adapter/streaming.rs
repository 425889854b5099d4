//! Reads that are longer than a window, or than the tenant has room for.

use std::sync::Arc;

use blockwash::Quota;
use blockwash_object_store::{Access, CachingStore};
use futures::{FutureExt, TryStreamExt};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};

use crate::fixture::{FREE, Fixture, PART, WINDOW, content, part_stats, tenant};

#[tokio::test]
async fn a_long_read_stays_within_a_window_of_its_consumer_and_those_that_it_reads_ahead() {
    for (is_known, ahead, requests) in [(false, 0, 1), (true, 0, 20), (true, 1, 20), (true, 3, 20)]
    {
        let f = Fixture::with(Access::Cache, 20 * WINDOW, |store| store.read_ahead(ahead)).await;
        if is_known {
            f.store.head(&f.path).await.unwrap();
            f.remote.requests();
        }
        f.remote.quirks().chunk_size = Some(333);
        let (mut stream, mut read) =
            (f.store.get(&f.path).await.unwrap().into_stream(), Vec::new());
        while let Some(chunk) = stream.try_next().await.unwrap() {
            assert!(f.remote.sent() <= read.len() + (1 + ahead) * WINDOW + 333);
            read.extend_from_slice(&chunk);
        }
        assert_eq!(read, f.data);
        assert_eq!(f.remote.requests().len(), requests);
        assert_eq!(f.cost(0..20 * WINDOW).await, FREE);
    }
}

#[tokio::test]
async fn the_holes_of_later_windows_are_requested_while_cached_bytes_are_consumed() {
    let f = Fixture::with(Access::Cache, 5 * WINDOW, |store| store.read_ahead(2)).await;
    f.cost(0..WINDOW).await;
    f.cost(WINDOW + 4 * PART..2 * WINDOW + 4 * PART).await;
    f.remote.pause(true);
    let (mut stream, mut read) = (f.store.get(&f.path).await.unwrap().into_stream(), Vec::new());
    read.extend(stream.try_next().await.unwrap().unwrap());
    assert_eq!(f.remote.requests(), ["10000-13999", "24000-29999"]);

    // No answer has come, and none holds up the first window.
    while let Some(chunk) = stream.try_next().now_or_never() {
        read.extend(chunk.unwrap().unwrap());
    }
    assert_eq!((read.len(), f.remote.requests()), (WINDOW, vec!["30000-39999".into()]));
    f.remote.pause(false);
    read.extend(stream.try_collect::<Vec<_>>().await.unwrap().concat());
    assert_eq!((read, f.remote.requests()), (f.data.to_vec(), vec!["40000-49999".into()]));
}

#[tokio::test]
async fn a_window_that_was_begun_ahead_of_an_idle_or_dropped_stream_holds_up_no_other_read() {
    for is_dropped in [false, true] {
        let f = Fixture::new(Access::Cache, 3 * WINDOW).await;
        f.cost(0..WINDOW).await;
        f.remote.pause(true);
        let mut stream = f.store.get(&f.path).await.unwrap().into_stream();
        stream.try_next().await.unwrap();
        assert_eq!(f.remote.requests(), ["10000-19999"]);
        let _idle = (!is_dropped).then_some(stream);
        f.remote.pause(false);
        assert_eq!(f.cost(WINDOW..2 * WINDOW).await.len(), usize::from(is_dropped));
    }
}

#[tokio::test]
async fn a_checksum_error_after_the_last_byte_leaves_none_of_the_response_cached() {
    for (len, is_known) in [(WINDOW, false), (WINDOW, true), (3 * WINDOW, false)] {
        let f = Fixture::new(Access::Cache, len).await;
        if is_known {
            f.store.head(&f.path).await.unwrap();
        }
        f.remote.quirks().corrupts_next_body = true;
        assert!(f.read_all().await.unwrap_err().to_string().contains("bad checksum"));
        assert_eq!(f.store.stats().entries(), 0);
        assert_eq!(f.read_all().await.unwrap(), f.data);
    }
}

#[tokio::test]
async fn an_idle_stream_keeps_no_other_read_waiting() {
    let f = Fixture::new(Access::Cache, 3 * WINDOW).await;
    let idle = f.store.get(&f.path).await.unwrap();
    assert_eq!(f.read_all().await.unwrap(), f.data);
    assert_eq!(idle.bytes().await.unwrap(), f.data);
}

#[tokio::test]
async fn a_first_read_outlives_an_overwrite_and_leaves_nothing_stale() {
    let f = Fixture::new(Access::Cache, 3 * WINDOW).await;
    let open = f.store.get(&f.path).await.unwrap();
    let new = f.overwrite(&f.store).await;
    assert_eq!(open.bytes().await.unwrap(), f.data);
    assert_eq!(f.read_all().await.unwrap(), new);
}

#[tokio::test]
async fn an_object_many_times_the_quota_is_read_within_it() {
    let (tenant, path, data) = (tenant(1 << 20), Path::from("large"), content(0, 20 << 20));
    let store = CachingStore::new(&tenant, "object_store", Arc::new(InMemory::new())).unwrap();
    store.put(&path, data.clone().into()).await.unwrap();
    for _ in 0..2 {
        assert!(store.get(&path).await.unwrap().bytes().await.unwrap() == data);
        assert!((1..=1 << 20).contains(&part_stats(&tenant).bytes()));
    }
    tenant.pool().validate();
}

#[tokio::test]
async fn a_tenant_that_is_full_or_removed_fails_no_read() {
    let f = Fixture::new(Access::Cache, 3 * WINDOW).await;
    let reads_work = async || {
        assert_eq!(f.read_all().await.unwrap(), f.data);
        assert_eq!(f.store.get_ranges(&f.path, &[0..5, 7..9]).await.unwrap()[1], f.data[7..9]);
    };
    f.tenant.set_quota(Quota::new(0, 1 << 20)).unwrap();
    let charges: Vec<_> = std::iter::from_fn(|| f.tenant.charge(1024).ok()).collect();
    reads_work().await;
    assert_eq!(part_stats(&f.tenant).entries(), 0);
    drop(charges);
    f.tenant.pool().remove_tenant("t");
    reads_work().await;
}
