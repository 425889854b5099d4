//! Misses that share a load.

use std::sync::Arc;
use std::time::Duration;

use blockwash::Tenant;
use blockwash_slatedb::db_cache;
use futures::future::{BoxFuture, join_all};
use futures::poll;
use slatedb::db_cache::CacheLookup::{Hit, Miss};
use slatedb::db_cache::{CacheFetch, CacheLoader, CachedEntry, CachedKey, DbCache};
use slatedb::{Error, ErrorKind};
use tokio::sync::watch;
use tokio::task::yield_now;
use tokio::time::timeout;

use crate::fixture::{builder, filled, stats, tenant};

#[derive(Clone, Copy)]
enum Kind {
    Block,
    Index,
    Filter,
    Stats,
}

/// An empty cache, and loaders that wait for a gate.
struct Rig {
    tenant: Tenant,
    cache: Arc<dyn DbCache>,
    key: CachedKey,
    entry: CachedEntry,
    gate: watch::Sender<bool>,
}

impl Rig {
    /// Only a database can make an entry.
    async fn new() -> Self {
        let tenant = tenant();
        let source = db_cache(&tenant, "source").unwrap();
        let db = filled(builder(&source, 0), 1).await;
        let key = (db.manifest().l0()[0].sst.id, 0).into();
        let entry = source.get_block(&key).await.unwrap().unwrap();
        db.close().await.unwrap();
        let cache = db_cache(&tenant, "db").unwrap();
        Self { tenant, cache, key, entry, gate: watch::Sender::new(false) }
    }

    fn loader(&self, result: Result<CachedEntry, Error>) -> CacheLoader {
        let mut gate = self.gate.subscribe();
        Box::new(move || {
            Box::pin(async move {
                gate.wait_for(|&is_open| is_open).await.unwrap();
                result
            })
        })
    }

    fn fetch(&self, kind: Kind) -> BoxFuture<'_, Result<CacheFetch, Error>> {
        let (key, loader) = (self.key.clone(), self.loader(Ok(self.entry.clone())));
        match kind {
            Kind::Block => self.cache.fetch_block(key, loader),
            Kind::Index => self.cache.fetch_index(key, loader),
            Kind::Filter => self.cache.fetch_filter(key, loader),
            Kind::Stats => self.cache.fetch_stats(key, loader),
        }
    }
}

/// Polls once, and lets the tasks that this starts run until they wait.
async fn begin(future: &mut (impl Future + Unpin)) {
    assert!(poll!(future).is_pending());
    yield_now().await;
}

#[tokio::test]
async fn of_concurrent_fetches_one_loads_and_the_others_are_hits() {
    let rig = Rig::new().await;
    for kind in [Kind::Block, Kind::Index, Kind::Filter, Kind::Stats] {
        rig.cache.remove(&rig.key).await;
        rig.gate.send_replace(false);
        let mut fetches = join_all((0..10).map(|_| rig.fetch(kind)));
        begin(&mut fetches).await;
        rig.gate.send_replace(true);
        let fetches: Vec<_> = fetches.await.into_iter().map(Result::unwrap).collect();
        assert!(fetches.iter().all(|fetch| fetch.entry.size() == rig.entry.size()));
        assert_eq!(fetches.iter().filter(|fetch| fetch.lookup == Miss).count(), 1);
    }
}

#[tokio::test]
async fn a_fetch_counts_once_in_the_tenants_statistics() {
    let rig = Rig::new().await;
    rig.gate.send_replace(true);
    for lookup in [Miss, Hit, Hit] {
        assert_eq!(rig.fetch(Kind::Block).await.unwrap().lookup, lookup);
    }
    let blocks = stats(&rig.tenant, "db.blocks");
    assert_eq!((blocks.misses(), blocks.hits()), (1, 2));
}

#[tokio::test]
async fn a_fetch_that_is_half_polled_or_cancelled_holds_up_no_other() {
    for is_cancelled in [false, true] {
        let rig = Rig::new().await;
        let mut leader = rig.fetch(Kind::Index);
        begin(&mut leader).await;
        let _kept = (!is_cancelled).then_some(leader);
        let mut waiter = rig.fetch(Kind::Index);
        begin(&mut waiter).await;
        rig.gate.send_replace(true);
        let fetch = timeout(Duration::from_secs(30), waiter).await.expect("no deadlock");
        assert_eq!(fetch.unwrap().lookup, Hit);
    }
}

#[tokio::test]
async fn a_loaders_error_reaches_only_its_own_fetch() {
    let rig = Rig::new().await;
    let failing = rig.loader(Err(Error::data("bad checksum".to_owned())));
    let (mut leader, mut waiter) =
        (rig.cache.fetch_block(rig.key.clone(), failing), rig.fetch(Kind::Block));
    begin(&mut leader).await;
    begin(&mut waiter).await;
    rig.gate.send_replace(true);
    assert_eq!(leader.await.err().map(|error| error.kind()), Some(ErrorKind::Data));
    assert_eq!(waiter.await.unwrap().lookup, Miss);
}

#[tokio::test]
async fn a_fetch_works_outside_a_runtime() {
    let rig = Rig::new().await;
    rig.gate.send_replace(true);
    let fetch = || futures::executor::block_on(rig.fetch(Kind::Block)).unwrap().lookup;
    let lookups = std::thread::scope(|scope| scope.spawn(|| [fetch(), fetch()]).join().unwrap());
    assert_eq!(lookups, [Miss, Hit]);
}
