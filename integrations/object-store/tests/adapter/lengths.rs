//! Bodies that are longer or shorter than their responses say.

use blockwash_object_store::Access;
use futures::StreamExt;
use object_store::{Error, GetOptions, ObjectStore, ObjectStoreExt};

use crate::fixture::{FREE, Fixture, PART, WINDOW};

#[tokio::test]
async fn a_body_that_is_too_long_reaches_the_caller_as_it_came_and_is_not_cached() {
    let reads = [(PART, None), (3 * PART, Some(1500..1600)), (3 * WINDOW, None)];
    for ((len, range), is_known) in reads.iter().flat_map(|read| [(read, false), (read, true)]) {
        let f = Fixture::new(Access::Cache, *len).await;
        if is_known {
            f.store.head(&f.path).await.unwrap();
        }
        f.remote.quirks().replays_bodies = true;
        let options = GetOptions::new().with_range(range.clone());
        let unwrapped = f.remote.get_opts(&f.path, options.clone()).await.unwrap().bytes().await;
        assert_eq!(f.read_with(options).await.unwrap(), unwrapped.unwrap());
        assert_eq!(f.store.stats().entries(), 0);
        f.remote.quirks().replays_bodies = false;
        assert_eq!(f.read_all().await.unwrap(), f.data);
    }
}

#[tokio::test]
async fn get_ranges_caches_no_body_that_is_too_long() {
    let f = Fixture::new(Access::Cache, 3 * PART).await;
    f.remote.quirks().replays_bodies = true;
    let found = f.store.get_ranges(&f.path, &[20..30, 2000..2500]).await.unwrap();
    assert_eq!(found, [&f.data[20..30], &f.data[2000..2500]]);
    assert_eq!(f.store.stats().entries(), 0);
}

#[tokio::test]
async fn no_other_read_sees_a_long_body_before_it_has_ended_well() {
    let f = Fixture::new(Access::Cache, 3 * WINDOW).await;
    f.remote.quirks().replays_bodies = true;
    let mut stream = f.store.get(&f.path).await.unwrap().into_stream();
    f.remote.quirks().replays_bodies = false;
    assert_eq!(stream.by_ref().take(25).count().await, 25);
    assert_eq!(f.cost(0..PART).await, ["all", "0-999"]);
    drop(stream);
    assert_eq!(f.store.stats().entries(), 1);
    assert_eq!(f.read_all().await.unwrap(), f.data);
}

#[tokio::test]
async fn a_long_body_is_cached_once_its_last_byte_has_been_taken() {
    let f = Fixture::new(Access::Cache, 3 * WINDOW).await;
    let stream = f.store.get(&f.path).await.unwrap().into_stream();
    assert_eq!(stream.take(30).count().await, 30);
    assert_eq!(f.remote.requests(), ["all"]);
    assert_eq!(f.cost(0..3 * WINDOW).await, FREE);
}

#[tokio::test]
async fn a_body_that_is_cut_short_is_an_error_and_is_not_cached() {
    for len in [3 * PART, 3 * WINDOW] {
        let f = Fixture::new(Access::Cache, len).await;
        f.remote.quirks().cuts_next_body = true;
        assert!(matches!(f.read_all().await, Err(Error::Generic { .. })));
        assert_eq!(f.store.stats().entries(), 0);
        assert_eq!(f.read_all().await.unwrap(), f.data);
    }
}

#[tokio::test]
async fn a_widened_body_that_is_cut_short_fails_no_read() {
    let f = Fixture::new(Access::Cache, 3 * PART).await;
    for (start, requests) in [(0, ["0-999", "0-9"]), (2000, ["2000-2999", "2000-2009"])] {
        f.remote.quirks().cuts_next_body = true;
        assert_eq!(f.cost(start..start + 10).await, requests);
        assert_eq!(f.store.stats().entries(), 0);
    }
}
