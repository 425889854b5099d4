//! A store on the pool's disk, and the next one on the same folder.

use std::sync::Arc;

use blockwash::Tenant;
use blockwash_object_store::{Access, CachingStore};
use bytes::Bytes;
use futures::future::join_all;
use object_store::local::LocalFileSystem;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{Error, GetOptions, ObjectStore, ObjectStoreExt, Result};
use tempfile::TempDir;

use crate::fixture::{FREE, PART, PATIENCE, WINDOW, builder, content, tenant_on_disk};
use crate::lack::Lack;
use crate::remote::Remote;

const LEN: usize = 3 * WINDOW;

struct Node {
    remote: Arc<Remote>,
    path: Path,
    store: CachingStore,
    tenant: Tenant,
    folder: TempDir,
}

impl Node {
    fn start(folder: TempDir, remote: Arc<Remote>, access: Access, part_size: usize) -> Self {
        let tenant = tenant_on_disk(folder.path(), 8 << 20);
        let store =
            builder(&tenant, remote.clone(), access).part_size(part_size).on_disk().fill_on_put();
        remote.requests();
        Self { store: store.create().unwrap(), remote, path: Path::from("object"), tenant, folder }
    }

    /// It has read an object, and been restarted since.
    async fn restarted(access: Access) -> Self {
        let node =
            Self::start(tempfile::tempdir().unwrap(), Remote::new(InMemory::new()), access, PART);
        node.remote.put(&node.path, content(0, LEN).into()).await.unwrap();
        node.read().await.unwrap();
        node.restart(access, PART)
    }

    fn restart(self, access: Access, part_size: usize) -> Self {
        self.tenant.pool().close(PATIENCE).unwrap();
        Self::start(self.folder, self.remote, access, part_size)
    }

    async fn read(&self) -> Result<Bytes> {
        self.store.get(&self.path).await?.bytes().await
    }

    /// The requests for a read, which has to find the content of this seed.
    async fn cost(&self, seed: u64) -> Vec<String> {
        assert!(self.read().await.unwrap() == content(seed, LEN));
        self.remote.requests()
    }
}

#[tokio::test]
async fn an_object_is_checked_once_after_each_restart_and_every_time_if_it_is_revalidated() {
    for (access, later) in [(Access::Cache, &[][..]), (Access::Revalidate, &["head"])] {
        let mut node = Node::restarted(access).await;
        for _ in 0..2 {
            assert_eq!(node.cost(0).await, ["head"]);
            assert_eq!(node.cost(0).await, later);
            assert_eq!(node.store.stats().disk().hits(), (LEN / PART) as u64);
            node = node.restart(access, PART);
        }
    }
}

#[tokio::test]
async fn any_kind_of_read_is_the_check() {
    for kind in 0..3 {
        let node = Node::restarted(Access::Cache).await;
        let Node { store, path, .. } = &node;
        match kind {
            0 => drop(store.head(path).await.unwrap()),
            1 => drop(store.get_ranges(path, &[0..5, 7..9]).await.unwrap()),
            _ => drop(
                store.get_opts(path, GetOptions::new().with_if_match(Some("*"))).await.unwrap(),
            ),
        }
        assert_eq!(node.remote.requests(), ["head"], "{kind}");
        assert_eq!(node.cost(0).await, FREE, "{kind}");
    }
}

#[tokio::test]
async fn a_crowd_shares_the_check() {
    let node = Node::restarted(Access::Cache).await;
    node.remote.pause(true);
    let resume = async {
        while node.remote.requests().is_empty() {
            tokio::task::yield_now().await;
        }
        node.remote.pause(false);
    };
    let (reads, ()) = tokio::join!(join_all((0..20).map(|_| node.read())), resume);
    assert!(reads.into_iter().all(|read| read.unwrap() == content(0, LEN)));
    assert_eq!(node.remote.requests(), FREE);
}

#[tokio::test]
async fn a_change_while_the_process_was_down_is_seen() {
    for access in [Access::Cache, Access::Scan, Access::Revalidate] {
        for kind in 0..4 {
            let node = Node::restarted(access).await;
            let (Node { store, remote, path, .. }, new) = (&node, content(1, LEN));
            remote.put(path, new.clone().into()).await.unwrap();
            match kind {
                0 => assert_eq!(store.head(path).await.unwrap(), remote.head(path).await.unwrap()),
                1 => assert_eq!(store.get_ranges(path, &[0..5, 7..9]).await.unwrap()[1], new[7..9]),
                2 => assert_eq!(store.get_range(path, 7..9).await.unwrap(), new[7..9]),
                _ => {}
            }
            node.cost(1).await;
            assert!(node.cost(1).await.iter().all(|request| request == "head"));
        }
        let node = Node::restarted(access).await;
        node.remote.delete(&node.path).await.unwrap();
        assert!(matches!(node.read().await, Err(Error::NotFound { .. })));
    }
}

#[tokio::test]
async fn nothing_is_served_while_the_check_fails_and_nothing_is_lost() {
    let node = Node::restarted(Access::Cache).await;
    node.remote.quirks().failures = 2;
    node.read().await.unwrap_err();
    node.remote.requests();
    assert_eq!(node.cost(0).await, ["head"]);
}

#[tokio::test]
async fn without_head_the_callers_request_is_the_check() {
    let node = Node::restarted(Access::Cache).await;
    node.remote.quirks().lack = Some(Lack::HeadPermission);
    node.store.get_range(&node.path, 7..9).await.unwrap();
    assert_eq!(node.remote.requests(), ["head", "7-8"]);
}

#[tokio::test]
async fn another_part_size_starts_empty() {
    let node = Node::restarted(Access::Cache).await.restart(Access::Cache, 2 * PART);
    assert_eq!(node.cost(0).await, ["all"]);
}

#[tokio::test]
async fn what_was_put_is_there_after_a_restart_unless_its_etag_could_repeat() {
    let files = tempfile::tempdir().unwrap();
    let local = Remote::new(LocalFileSystem::new_with_prefix(files.path()).unwrap());
    for (remote, request) in [(Remote::new(InMemory::new()), "head"), (local, "all")] {
        let node = Node::start(tempfile::tempdir().unwrap(), remote, Access::Cache, PART);
        node.store.put(&node.path, content(0, LEN).into()).await.unwrap();
        assert_eq!(node.restart(Access::Cache, PART).cost(0).await, [request]);
    }
}
