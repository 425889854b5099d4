//! A store that caches what is written through it.

use blockwash_object_store::Access;
use bytes::Bytes;
use futures::FutureExt;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    Attribute, Attributes, ObjectStore, ObjectStoreExt, PutMode, PutOptions, PutPayload,
};

use crate::fixture::{FREE, Fixture, PART, WINDOW, builder, content, tenant};
use crate::remote::Remote;

async fn filling(access: Access, len: usize) -> Fixture {
    Fixture::with(access, len, |store| store.fill_on_put()).await
}

fn in_chunks(data: &Bytes, size: usize) -> impl Iterator<Item = Bytes> {
    data.chunks(size).map(|chunk| data.slice_ref(chunk))
}

#[tokio::test]
async fn a_put_costs_a_head_and_is_then_read_with_the_stores_own_metadata() {
    for len in [0, 1, PART, 3 * PART + 1, 3 * WINDOW] {
        let f = filling(Access::Cache, len).await;
        let attributes = Attributes::from_iter([(Attribute::ContentType, "text/csv")]);
        let payload: PutPayload = in_chunks(&f.data, 777).collect();
        f.store.put_opts(&f.path, payload, attributes.clone().into()).await.unwrap();
        assert_eq!(f.remote.requests(), ["head"]);
        let result = f.store.get(&f.path).await.unwrap();
        let (meta, found) = (result.meta.clone(), result.attributes.clone());
        assert_eq!(result.bytes().await.unwrap(), f.data);
        assert_eq!(f.remote.requests(), FREE);
        assert_eq!((meta, found), (f.remote.head(&f.path).await.unwrap(), attributes));
    }
}

#[tokio::test]
async fn an_upload_is_cached_when_it_completes_and_leaves_nothing_if_it_does_not() {
    let f = filling(Access::Cache, 3 * WINDOW + 5).await;
    let new = content(1, f.data.len());
    for completes in [false, true] {
        let mut upload = f.store.put_multipart(&f.path).await.unwrap();
        for chunk in in_chunks(&new, 7777) {
            upload.put_part(chunk.into()).await.unwrap();
        }
        if completes {
            assert_eq!(f.read(0..5).await.unwrap(), f.data[..5]);
            upload.complete().await.unwrap();
        } else {
            upload.abort().await.unwrap();
            f.tenant.pool().wash();
            assert_eq!(f.store.stats().entries(), 0);
        }
    }
    f.remote.requests();
    assert_eq!(f.read_all().await.unwrap(), new);
    assert_eq!(f.remote.requests(), FREE);
}

#[tokio::test]
async fn a_put_that_is_refused_lost_or_bypassed_caches_nothing() {
    let f = filling(Access::Cache, 3 * PART).await;
    let put = async |options: PutOptions| {
        let outcome = f.store.put_opts(&f.path, content(1, 3 * PART).into(), options).await;
        assert_eq!((f.store.stats().entries(), f.remote.requests()), (0, vec![]));
        outcome
    };
    put(PutMode::Create.into()).await.unwrap_err();
    put(PutOptions { extensions: Access::Bypass.into(), ..Default::default() }).await.unwrap();
    f.remote.quirks().loses_replies = true;
    put(PutOptions::default()).await.unwrap_err();
}

#[tokio::test]
async fn a_put_succeeds_though_its_head_fails() {
    let f = filling(Access::Cache, 3 * PART).await;
    f.remote.quirks().failures = 1;
    let new = f.overwrite(&f.store).await;
    assert_eq!(f.store.stats().entries(), 0);
    assert_eq!(f.read_all().await.unwrap(), new);
}

#[tokio::test]
async fn a_put_is_not_cached_under_anothers_etag() {
    let f = filling(Access::Cache, 3 * PART).await;
    // Its `HEAD` then finds what it would after somebody else's write.
    f.remote.quirks().e_tag = Some(Some("theirs"));
    f.overwrite(&f.store).await;
    assert_eq!(f.store.stats().entries(), 0);
}

#[tokio::test]
async fn a_put_that_was_overlapped_by_another_write_is_not_cached() {
    let f = filling(Access::Cache, 3 * PART).await;
    f.remote.pause(true);
    let mut put = f.overwrite(&f.store).boxed();
    assert!((&mut put).now_or_never().is_none());
    f.store.delete(&f.path).await.unwrap();
    f.remote.pause(false);
    let new = put.await;
    assert_eq!(f.store.stats().entries(), 0);
    assert_eq!(f.read_all().await.unwrap(), new);
}

#[tokio::test]
async fn a_written_file_serves_only_reads_that_expect_no_other_writer() {
    for (access, requests) in [(Access::Cache, &[][..]), (Access::Revalidate, &["all"])] {
        let (directory, path, data) =
            (tempfile::tempdir().unwrap(), Path::from("file"), content(0, WINDOW));
        let remote = Remote::new(LocalFileSystem::new_with_prefix(directory.path()).unwrap());
        let store =
            builder(&tenant(64 << 20), remote.clone(), access).fill_on_put().create().unwrap();
        store.put(&path, data.clone().into()).await.unwrap();
        remote.requests();
        assert!(store.get(&path).await.unwrap().bytes().await.unwrap() == data);
        assert_eq!(remote.requests(), requests);
    }
}

#[tokio::test]
async fn puts_stop_filling_the_cache_with_files_that_no_read_could_use() {
    let directory = tempfile::tempdir().unwrap();
    let remote = Remote::new(LocalFileSystem::new_with_prefix(directory.path()).unwrap());
    let store =
        builder(&tenant(64 << 20), remote, Access::Revalidate).fill_on_put().create().unwrap();
    for file in 0..100 {
        store.put(&Path::from(file.to_string()), content(0, PART).into()).await.unwrap();
    }
    assert_eq!(store.stats().inserts(), 3);

    let options = PutOptions { extensions: Access::Cache.into(), ..PutOptions::default() };
    store.put_opts(&Path::from("data"), content(0, PART).into(), options).await.unwrap();
    assert_eq!(store.stats().entries(), 1);
}
