//! Writes, alone and against reads in flight.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::Duration;

use blockwash::Quota;
use blockwash_object_store::Access;
use futures::{StreamExt, poll, stream};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{Error, ObjectStore, ObjectStoreExt, PutMode};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::fixture::{FREE, Fixture, PART, WINDOW, content, part_stats, small_parts, tenant};

#[derive(Clone, Copy, Debug)]
enum Write {
    Put,
    Multipart,
    CopyOnto,
    RenameOnto,
    RenameAway,
    Delete,
}

const WRITES: [Write; 6] = {
    use Write::*;
    [Put, Multipart, CopyOnto, RenameOnto, RenameAway, Delete]
};

/// Returns what is at the fixture's path afterwards.
async fn apply(f: &Fixture, write: Write) -> Option<bytes::Bytes> {
    let (other, new) = (Path::from("other"), content(1, f.data.len()));
    f.store.put(&other, new.clone().into()).await.unwrap();
    match write {
        Write::Put => f.store.put(&f.path, new.clone().into()).await.map(drop),
        Write::Multipart => {
            let mut upload = f.store.put_multipart(&f.path).await.unwrap();
            upload.put_part(new.clone().into()).await.unwrap();
            upload.complete().await.map(drop)
        }
        Write::CopyOnto => f.store.copy(&other, &f.path).await,
        Write::RenameOnto => f.store.rename(&other, &f.path).await,
        Write::RenameAway => f.store.rename(&f.path, &other).await,
        Write::Delete => f.store.delete(&f.path).await,
    }
    .unwrap();
    (!matches!(write, Write::RenameAway | Write::Delete)).then_some(new)
}

#[tokio::test]
async fn every_write_invalidates_and_frees_the_parts() {
    for write in WRITES {
        // With and without a group.
        for len in [3 * PART, 30 * PART] {
            let f = Fixture::new(Access::Cache, len).await;
            f.read_all().await.unwrap();
            let now = apply(&f, write).await;
            assert_eq!(part_stats(&f.tenant).entries(), 0, "{write:?}");
            assert_eq!(f.read_all().await.ok(), now, "{write:?}");
        }
    }
}

#[tokio::test]
async fn an_answer_that_a_write_overtook_is_not_served_later() {
    for write in WRITES {
        for is_known in [false, true] {
            let f = Fixture::new(Access::Cache, 3 * PART).await;
            if is_known {
                f.cost(0..10).await;
            }
            f.remote.pause(true);
            let mut slow = pin!(f.read_all());
            assert!(poll!(&mut slow).is_pending());
            f.remote.pause(false);
            let now = apply(&f, write).await;
            let overtaken = slow.await.ok();
            assert!(overtaken == now || overtaken == Some(f.data.clone()), "{write:?}");
            assert_eq!(f.read_all().await.ok(), now, "{write:?}");
        }
    }
}

#[tokio::test]
async fn a_read_after_a_write_does_not_wait_for_one_from_before() {
    let f = Fixture::new(Access::Cache, 3 * PART).await;
    f.remote.pause(true);
    let mut stuck = pin!(f.read_all());
    assert!(poll!(&mut stuck).is_pending());
    f.remote.pause(false);
    let new = f.overwrite(&f.store).await;
    assert_eq!(f.read_all().await.unwrap(), new);
}

#[tokio::test]
async fn cached_parts_are_not_mixed_with_another_writers() {
    for ignores_if_match in [false, true] {
        let f = Fixture::new(Access::Cache, 3 * PART).await;
        f.remote.quirks().ignores_if_match = ignores_if_match;
        f.cost(0..10).await;
        let new = f.overwrite(&f.remote).await;
        assert_eq!(f.read_all().await.unwrap(), new);
    }
}

#[tokio::test]
async fn an_object_that_has_shrunk_is_read_anew_even_if_the_store_ignores_if_match() {
    for access in [Access::Revalidate, Access::Cache] {
        let f = Fixture::new(access, 3 * PART).await;
        f.remote.quirks().ignores_if_match = true;
        f.cost(0..10).await;
        f.remote.put(&f.path, "short".into()).await.unwrap();
        assert_eq!(f.read_all().await.unwrap(), "short");
    }
}

#[tokio::test]
async fn a_stream_fails_rather_than_change_version_even_if_the_etag_repeats() {
    for repeats in [false, true] {
        let f = Fixture::new(Access::Cache, 2 * WINDOW).await;
        f.remote.quirks().e_tag = repeats.then_some(Some("same"));
        f.cost(0..10).await;
        let stream = f.store.get(&f.path).await.unwrap().into_stream();
        if repeats {
            f.overwrite(&f.store).await;
        } else {
            f.overwrite(&f.remote).await;
        }
        let mut chunks: Vec<_> = stream.collect().await;
        assert!(matches!(chunks.pop(), Some(Err(Error::Precondition { .. }))));
        assert_eq!(
            chunks.into_iter().flat_map(Result::unwrap).collect::<Vec<_>>(),
            f.data[..WINDOW]
        );
    }
}

#[tokio::test]
async fn a_refused_put_invalidates_but_fails_no_stream() {
    let f = Fixture::new(Access::Cache, 2 * WINDOW).await;
    f.cost(0..10).await;
    let open = f.store.get(&f.path).await.unwrap();
    let create = || f.store.put_opts(&f.path, "new".into(), PutMode::Create.into());
    create().await.unwrap_err();
    assert_eq!(open.bytes().await.unwrap(), f.data);

    f.read_all().await.unwrap();
    let theirs = f.overwrite(&f.remote).await;
    create().await.unwrap_err();
    assert_eq!(f.read_all().await.unwrap(), theirs);
}

#[tokio::test]
async fn a_cancelled_put_that_lands_late_is_seen() {
    let f = Fixture::new(Access::Cache, PART).await;
    f.cost(0..10).await;
    f.remote.pause(true);
    assert!(poll!(Box::pin(f.store.put(&f.path, "new".into()))).is_pending());
    f.remote.pause(false);
    f.cost(0..10).await;
    let landed = f.overwrite(&f.remote).await;
    assert_eq!(f.read_all().await.unwrap(), landed);

    f.clock.advance(Duration::from_secs(61));
    f.read_all().await.unwrap();
    f.remote.requests();
    assert_eq!(f.read_all().await.unwrap(), landed);
    assert_eq!(f.remote.requests(), FREE);
}

#[tokio::test]
async fn a_doubt_outlasts_clearing_a_full_tenant_and_a_flood_of_other_doubts() {
    for others in [0, 10_000] {
        let f = Fixture::new(Access::Cache, PART).await;
        f.tenant.set_quota(Quota::new(0, 1 << 20)).unwrap();
        let charges: Vec<_> = std::iter::from_fn(|| f.tenant.charge(1024).ok()).collect();
        f.remote.pause(true);
        for path in [f.path.clone()].into_iter().chain((0..others).map(|n| n.to_string().into())) {
            assert!(poll!(Box::pin(f.store.put(&path, "new".into()))).is_pending());
        }
        f.remote.pause(false);
        drop(charges);
        f.tenant.pool().clear();

        f.clock.advance(Duration::from_secs(59));
        assert_eq!(f.cost(0..10).await, ["0-9"]);
        let landed = f.overwrite(&f.remote).await;
        assert_eq!(f.read_all().await.unwrap(), landed);
        f.clock.advance(Duration::from_secs(2));
        f.read_all().await.unwrap();
        assert_eq!(part_stats(&f.tenant).entries(), 1);
    }
}

#[tokio::test]
async fn an_answer_from_before_a_doubt_ended_is_not_cached_after_it() {
    let f = Fixture::new(Access::Cache, PART).await;
    f.remote.pause(true);
    assert!(poll!(Box::pin(f.store.put(&f.path, "new".into()))).is_pending());
    let mut slow = pin!(f.read_all());
    assert!(poll!(&mut slow).is_pending());
    f.remote.pause(false);
    let landed = f.overwrite(&f.remote).await;
    f.clock.advance(Duration::from_secs(61));
    assert_eq!(slow.await.unwrap(), f.data);
    assert_eq!(f.read_all().await.unwrap(), landed);
}

#[tokio::test]
async fn writes_whose_replies_are_lost_invalidate() {
    let f = Fixture::new(Access::Cache, PART).await;
    let batch = ["a", "b", "c"].map(Path::from);
    for path in batch.iter().chain([&f.path]) {
        f.store.put(path, "old".into()).await.unwrap();
        f.store.get(path).await.unwrap();
    }
    f.remote.quirks().loses_replies = true;
    f.store.put(&f.path, "new".into()).await.unwrap_err();
    assert_eq!(f.read_all().await.unwrap(), "new");

    assert_eq!(f.store.delete_stream(stream::iter(batch.clone()).map(Ok).boxed()).count().await, 1);
    for path in &batch {
        assert!(matches!(f.store.get(path).await, Err(Error::NotFound { .. })));
    }
}

#[tokio::test]
async fn a_failed_batch_of_deletes_has_invalidated_when_its_stream_ends() {
    let f = Fixture::new(Access::Cache, PART).await;
    f.cost(0..10).await;
    f.remote.quirks().loses_replies = true;
    let batch = [Path::from("first"), f.path.clone()];
    let mut results = f.store.delete_stream(stream::iter(batch).map(Ok).boxed());
    results.next().await.unwrap().unwrap_err();
    assert!(results.next().await.is_none());
    assert!(matches!(f.read_all().await, Err(Error::NotFound { .. })));
    assert!(results.next().await.is_none());
}

#[tokio::test]
async fn each_delete_of_a_stream_has_invalidated_when_it_is_reported() {
    let f = Fixture::new(Access::Cache, PART).await;
    f.cost(0..10).await;
    let bad = Error::Generic { store: "listing", source: "failed".into() };
    let mut results = f.store.delete_stream(stream::iter([Err(bad), Ok(f.path.clone())]).boxed());
    results.next().await.unwrap().unwrap_err();
    assert_eq!(results.next().await.unwrap().unwrap(), f.path);
    assert!(matches!(f.read_all().await, Err(Error::NotFound { .. })));
}

#[tokio::test]
async fn invalidate_drops_an_object_that_somebody_else_changed() {
    let f = Fixture::new(Access::Cache, PART).await;
    f.cost(0..10).await;
    let new = f.overwrite(&f.remote).await;
    f.store.invalidate(&f.path);
    assert_eq!(f.read_all().await.unwrap(), new);
}

/// Every byte of a version is its number.
#[test]
fn racing_readers_see_one_version_and_never_an_old_one() {
    let store = small_parts(&tenant(256 << 10), Arc::new(InMemory::new()), Access::Cache);
    let (path, written) = (Path::from("raced"), AtomicU8::new(0));
    let put = |version| {
        futures::executor::block_on(store.put(&path, vec![version; WINDOW].into())).unwrap();
        written.store(version, SeqCst);
    };
    let read = |random: &mut SmallRng| {
        let (least, start) = (written.load(SeqCst), random.random_range(0..WINDOW as u64));
        let range = start..start + random.random_range(1..5000);
        let bytes = futures::executor::block_on(store.get_range(&path, range)).unwrap();
        assert!(bytes[0] >= least && bytes.iter().all(|&byte| byte == bytes[0]));
    };
    put(0);
    std::thread::scope(|scope| {
        let writer = Arc::new(scope.spawn(|| {
            let mut random = SmallRng::seed_from_u64(3);
            for version in 1..=u8::MAX {
                (0..10).for_each(|_| read(&mut random));
                put(version);
            }
        }));
        for seed in 0..3 {
            let (read, writer) = (&read, Arc::clone(&writer));
            scope.spawn(move || {
                let mut random = SmallRng::seed_from_u64(seed);
                while !writer.is_finished() {
                    read(&mut random);
                }
            });
        }
    });
}
