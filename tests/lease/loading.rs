//! Loads that are slow, too large, broken or interrupted.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

use blockwash::lease::{Error, Miss};

use super::cluster::{Cluster, LEASE, Records, key, poll, released};

#[test]
fn a_load_that_outlasts_many_leases_renews_as_it_goes() {
    for batch_time in [LEASE / 20, LEASE / 5, LEASE * 2 / 3] {
        let cluster = Cluster::new(10_000);
        let (node, began) = (cluster.node(), cluster.now());
        let loaded = node.table.maintain(|timestamp, from| {
            assert_eq!(timestamp, began);
            cluster.clock.advance(batch_time);
            node.scan(from)
        });
        loaded.unwrap();
        assert!(cluster.now() - began > LEASE * 4);
        assert!(node.read(0).is_ok() && node.read(9999).is_ok());
        assert_eq!((node.loads(), cluster.row().since()), (1, began));
    }
}

#[test]
fn a_second_maintainer_renews_while_one_batch_takes_many_leases() {
    let cluster = Cluster::new(10);
    let (node, slow) = (cluster.node(), AtomicBool::new(true));
    let mut loading = pin!(node.table.maintain_async(|_, from| async {
        released(&slow).await;
        node.scan(from)
    }));
    assert!(poll(loading.as_mut()).is_pending());
    (0..10).for_each(|_| node.maintain_when_due().unwrap());
    assert_eq!(node.read(0), Err(Miss::NotLeased));

    slow.store(false, Relaxed);
    assert!(matches!(poll(loading), Poll::Ready(Ok(()))));
    assert!(node.read(0).is_ok() && node.loads() == 1);
}

#[test]
fn a_load_that_a_write_overtook_serves_no_later_read() {
    // During the first batch, and during the empty one that ends the load.
    for overtaken_at in [1, 3] {
        let cluster = Cluster::new(200);
        let node = cluster.node();
        let loaded = node.table.maintain(|_, from| {
            let batch = node.scan(from);
            if node.scans.lock().unwrap().len() == overtaken_at {
                cluster.write(b"new");
            }
            batch
        });
        assert!(overtaken_at == 3 || matches!(loaded, Err(Error::Expired)));
        assert_eq!(node.read(0), Err(Miss::NotLeased));
        node.maintain_when_due().unwrap();
        assert_eq!(node.read(0).unwrap(), b"new");
    }
}

#[test]
fn an_unloaded_table_keeps_nothing_and_is_loaded_again_under_the_same_lease() {
    let cluster = Cluster::new(10);
    let (node, since) = (cluster.loaded_node(), cluster.row().since());
    cluster.storage.lock().unwrap().insert(key(0), b"restored".to_vec());
    node.table.unload();
    assert_eq!((node.read(0), node.table.stats().entries()), (Err(Miss::NotLeased), 0));
    node.maintain_when_due().unwrap();
    assert_eq!((node.read(0).unwrap(), cluster.row().since()), (b"restored".to_vec(), since));
}

#[test]
fn unloading_discards_a_load_that_is_under_way() {
    let cluster = Cluster::new(0);
    let node = cluster.node();
    let loaded = node.table.maintain(|_, from| {
        node.table.unload();
        node.scan(from)
    });
    assert!(matches!(loaded, Err(Error::Expired)));
    assert_eq!(node.table.cached_timestamps(), None);
}

#[test]
fn the_default_limit_is_64_mib_and_the_error_says_so() {
    let cluster = Cluster::new(0);
    let (node, value) = (cluster.node(), vec![7; (1 << 20) - 1]);
    let load = |mebibytes: u8| {
        node.table.maintain(|_, from| {
            let next = from.first().map_or(0, |last| last + 1);
            Ok::<_, String>((next..mebibytes).take(1).map(|key| ([key], &value)).collect())
        })
    };
    let error = load(65).unwrap_err();
    assert!(matches!(error, Error::TableTooLarge { limit: 0x400_0000, .. }));
    assert!(error.to_string().contains("more than 67108864 bytes"));

    node.sleep_until_due();
    load(64).unwrap();
    assert_eq!(node.table.get(&[63], cluster.now()).unwrap().unwrap().value(), value);
}

#[test]
fn a_table_that_is_too_large_keeps_nothing_and_is_seldom_tried_again() {
    let cluster = Cluster::new(10_000);
    let node = cluster.node_with(|builder| builder.size_limit(100_000));
    assert!(matches!(node.maintain(), Err(Error::TableTooLarge { .. })));
    assert_eq!(node.scans.lock().unwrap().len(), 10, "it stops at the limit");
    assert_eq!((node.table.stats().entries(), node.tenant.stats().charged_bytes()), (0, 0));
    assert!(node.table.maintenance_due_in() >= LEASE * 8);
}

#[test]
fn keys_out_of_order_are_refused() {
    let records = |keys: &[usize]| keys.iter().map(|&at| (key(at), vec![])).collect::<Records>();
    let cluster = Cluster::new(0);
    // The last is in order, but is also the answer when the next batch is asked for.
    for batch in [records(&[2, 1]), records(&[1, 1]), records(&[1, 2])] {
        let node = cluster.node();
        let loaded = node.table.maintain(|_, _| Ok::<_, String>(batch.clone()));
        assert!(matches!(loaded, Err(Error::Unordered)));
        assert_eq!(node.read(1), Err(Miss::NotLeased));
    }
}

#[test]
fn a_load_that_fails_panics_or_is_cancelled_keeps_nothing_and_starts_over() {
    let cluster = Cluster::new(1000);
    let (node, halfway) = (cluster.node(), key(500));
    let starts_over = || {
        assert_eq!((node.read(0), node.table.stats().entries()), (Err(Miss::NotLeased), 0));
        node.sleep_until_due();
    };
    let scan =
        |from: Vec<u8>| if from < halfway { Ok(cluster.batch(&from)) } else { Err("disk on fire") };

    let failed = node.table.maintain(|_, from| scan(from));
    assert!(matches!(failed, Err(Error::Storage(cause)) if cause.to_string() == "disk on fire"));
    starts_over();

    let panicking = || node.table.maintain(|_, from| scan(from).inspect_err(|why| panic!("{why}")));
    assert!(catch_unwind(AssertUnwindSafe(panicking)).is_err());
    starts_over();

    let hanging = node.table.maintain_async(|_, from| async {
        let batch = scan(from);
        released(&AtomicBool::new(batch.is_err())).await;
        batch
    });
    assert!(poll(pin!(hanging)).is_pending());
    starts_over();

    node.maintain().unwrap();
    assert!(node.read(999).is_ok());
}

#[test]
fn a_removed_tenant_fails_the_load_and_no_read() {
    let cluster = Cluster::new(10);
    let node = cluster.node();
    cluster.pool.remove_tenant(node.tenant.name());
    assert!(matches!(node.maintain(), Err(Error::Pool(blockwash::Error::Removed))));
    assert_eq!(node.read(0), Err(Miss::NotLeased));
}

#[test]
fn the_priority_can_change_under_a_loaded_table() {
    let cluster = Cluster::new(10);
    let node = cluster.loaded_node();
    node.table.set_priority(7).unwrap();
    assert!(node.table.set_priority(0).is_err() && node.read(0).is_ok());
    assert_eq!((node.table.priority(), node.table.stats().priority()), (7, 7));
}

#[test]
fn the_question_mark_carries_a_scans_error_into_anyhow_and_into_a_box() {
    let maintain = || {
        let scan = |_, _| Err::<Vec<(&str, &str)>, _>(anyhow::anyhow!("no disk"));
        Cluster::new(0).node().table.maintain(scan)
    };
    let into_anyhow = || -> anyhow::Result<()> { Ok(maintain()?) };
    let into_box = || -> Result<(), Box<dyn std::error::Error>> { Ok(maintain()?) };
    assert_eq!(into_anyhow().unwrap_err().root_cause().to_string(), "no disk");
    assert_eq!(into_box().unwrap_err().source().unwrap().to_string(), "no disk");
}
