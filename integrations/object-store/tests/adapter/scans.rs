//! What a pass over many small objects leaves of the hot ones.

use std::sync::Arc;

use blockwash::{Pool, Quota};
use blockwash_object_store::{Access, CachingStore};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt};

use crate::fixture::{FREE, content};
use crate::remote::Remote;

#[derive(Clone, Copy, Debug)]
enum Pass {
    Get,
    Head,
    Ranges,
}

#[tokio::test]
async fn a_scan_of_small_objects_spares_hot_parts_and_metadata() {
    for pass in [Pass::Get, Pass::Head, Pass::Ranges] {
        let pool = Pool::builder(4 << 20).background_washer(false).build().unwrap();
        let tenant = pool.add_tenant("t", Quota::new(0, 4 << 20)).unwrap();
        let remote = Remote::new(InMemory::new());
        let policy = |path: &Path, _: &GetOptions| match path.extension() {
            Some("json") => Access::Scan,
            _ => Access::Cache,
        };
        let store = CachingStore::builder(&tenant, "s", Arc::clone(&remote) as _).policy(policy);
        let store = store.create().unwrap();
        let hot = |number: usize| Path::from(format!("hot/{number}"));
        for number in 0..200 {
            let len = if number == 0 { 1 << 20 } else { 2000 };
            remote.put(&hot(number), content(0, len).into()).await.unwrap();
        }
        let read_hot = async || {
            for number in 0..200 {
                store.get(&hot(number)).await.unwrap().bytes().await.unwrap();
            }
            remote.requests()
        };
        read_hot().await;
        read_hot().await;

        let (small, folder) = (content(1, 500), "events/".repeat(100));
        for number in 0..12_000 {
            let path = Path::from(format!("{folder}{number}.json"));
            remote.put(&path, small.clone().into()).await.unwrap();
            match pass {
                Pass::Get => drop(store.get(&path).await.unwrap()),
                Pass::Head => drop(store.head(&path).await.unwrap()),
                Pass::Ranges => drop(store.get_ranges(&path, &[0..1, 5..9]).await.unwrap()),
            }
        }
        remote.requests();
        assert!(tenant.stats().evictions() > 5000, "{pass:?}");
        assert_eq!(read_hot().await, FREE, "{pass:?}");
    }
}
