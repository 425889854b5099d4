//! The same table from threads and from an async runtime.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;

use blockwash::lease::{InProcessStore, LeasedTable};

use super::cluster::{Cluster, LEASE, key};

#[test]
fn threads_read_no_stale_value_while_others_maintain_and_write() {
    let cluster = Cluster::new(300);
    cluster.write(&0_u64.to_le_bytes());
    let node = cluster.loaded_node();
    let (committed, hits, done) =
        (AtomicUsize::new(0), AtomicUsize::new(0), AtomicBool::new(false));
    let repeat = |work: &dyn Fn()| {
        while !done.load(Relaxed) {
            work();
            thread::yield_now();
        }
    };
    let read = || {
        // Pairs with the writer, so that the timestamp read next is after that commit.
        let least = committed.load(Acquire);
        if let Ok(value) = node.read(0) {
            assert!(usize::from_le_bytes(value.try_into().unwrap()) >= least);
            hits.fetch_add(1, Relaxed);
        }
    };
    thread::scope(|scope| {
        let readers = [scope.spawn(|| repeat(&read)), scope.spawn(|| repeat(&read))];
        for _ in 0..2 {
            scope.spawn(|| repeat(&|| drop(node.maintain())));
        }
        for round in 1..=30_usize {
            cluster.write(&round.to_le_bytes());
            committed.store(round, Release);
            let enough = hits.load(Relaxed) + 10;
            while hits.load(Relaxed) < enough && !readers.iter().any(|r| r.is_finished()) {
                cluster.clock.advance(LEASE / 50);
                thread::yield_now();
            }
        }
        done.store(true, Relaxed);
    });
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_future_can_be_spawned() {
    let cluster = Arc::new(Cluster::new(300));
    let tenant = cluster.node().tenant;
    let table = LeasedTable::new(&tenant, "t", InProcessStore::new(), cluster.clock.clone());
    let table = table.unwrap();
    let task = tokio::spawn(async move {
        let cluster = &cluster;
        let scan = |_, from: Vec<u8>| async move {
            tokio::task::yield_now().await;
            Ok::<_, String>(cluster.batch(&from))
        };
        table.maintain_async(scan).await.unwrap();
        let read_end = table.cached_timestamps().unwrap().end;
        let mut records = table.scan(b"", None, cluster.now()).unwrap();

        let sleep = |time| async move { cluster.clock.advance(time) };
        let lease = table.write_lease_async(sleep).await.unwrap();
        sleep(lease.renewal_due_in()).await;
        lease.renew_async().await.unwrap();
        assert_eq!(lease.timestamps(), read_end..cluster.now() + LEASE);
        assert_eq!(records.next_back().unwrap().unwrap().key(), key(299));
    });
    task.await.unwrap();
}
