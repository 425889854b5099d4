//! Who renews the read lease, when, and what happens when that goes badly.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use blockwash::lease::{Error, LeasedTable, Miss};
use blockwash::{Clock, ManualClock};

use super::cluster::{Cluster, LEASE, TICK, key, poll};

#[test]
fn renewals_keep_the_loaded_data_and_leave_no_gap() {
    let cluster = Cluster::new(10);
    let (node, loaded) = (cluster.loaded_node(), cluster.now());
    for _ in 0..50 {
        node.sleep_until_due();
        assert!((LEASE / 4..=LEASE / 2).contains(&(node.lease_end() - cluster.now())));
        node.maintain().unwrap();
        assert_eq!(node.table.cached_timestamps(), Some(loaded..cluster.now() + LEASE));
    }
    assert_eq!((node.loads(), node.link.calls()), (1, [51, 51]));
}

#[test]
fn nodes_come_at_different_times_and_all_but_the_first_adopt_without_writing() {
    let cluster = Cluster::new(10);
    let mut nodes: Vec<_> = (0..16).map(|_| cluster.loaded_node()).collect();
    nodes.iter().for_each(|node| node.link.writes.store(0, Relaxed));
    nodes.sort_by_key(|node| node.table.maintenance_due_in());
    let turns: BTreeSet<_> = nodes.iter().map(|node| node.table.maintenance_due_in()).collect();
    assert_eq!(turns.len(), 16);

    let first_end = cluster.row().until();
    for (at, node) in nodes.iter().enumerate() {
        node.maintain_when_due().unwrap();
        assert_eq!(node.link.writes.load(Relaxed), usize::from(at == 0));
        assert!(node.lease_end() == cluster.row().until() && node.lease_end() > first_end);
    }
}

#[test]
fn one_renewal_is_in_flight_at_most_and_reads_go_on_meanwhile() {
    let cluster = Cluster::new(10);
    let node = cluster.loaded_node();
    node.sleep_until_due();
    node.link.hold_replies.store(true, Relaxed);
    let mut stuck = pin!(node.maintain_async());
    assert!(poll(stuck.as_mut()).is_pending());

    let calls = node.link.calls();
    for _ in 0..20 {
        cluster.clock.advance(LEASE / 100);
        assert!(matches!(poll(pin!(node.maintain_async())), Poll::Ready(Ok(()))));
        assert!(node.read(0).is_ok() && !node.table.maintenance_due_in().is_zero());
    }
    assert_eq!(node.link.calls(), calls);
}

#[test]
fn a_cancelled_renewal_is_tried_again() {
    let cluster = Cluster::new(10);
    let node = cluster.loaded_node();
    node.sleep_until_due();
    node.link.hold_replies.store(true, Relaxed);
    assert!(poll(pin!(node.maintain_async())).is_pending());
    node.link.hold_replies.store(false, Relaxed);
    node.maintain_when_due().unwrap();
    assert_eq!((node.lease_end(), node.loads()), (cluster.now() + LEASE, 1));
}

#[test]
fn losing_the_race_is_no_error_and_causes_no_retry() {
    let cluster = Cluster::new(10);
    let (winner, loser) = (cluster.loaded_node(), cluster.loaded_node());
    cluster.advance_to(loser.lease_end() - LEASE / 5);
    loser.link.hold_swaps.store(true, Relaxed);
    let mut losing = pin!(loser.maintain_async());
    assert!(poll(losing.as_mut()).is_pending());
    winner.maintain().unwrap();

    loser.link.hold_swaps.store(false, Relaxed);
    assert!(matches!(poll(losing), Poll::Ready(Ok(()))));
    (0..100).for_each(|_| loser.maintain().unwrap());
    assert_eq!(loser.link.writes.load(Relaxed), 1);
    assert_eq!(loser.lease_end(), winner.lease_end());
    assert!(loser.table.maintenance_due_in() >= LEASE / 2);
}

#[test]
fn a_renewal_whose_reply_was_lost_is_adopted_and_not_repeated() {
    let cluster = Cluster::new(10);
    let node = cluster.loaded_node();
    node.link.lose_swap_replies.store(true, Relaxed);
    assert!(matches!(node.maintain_when_due(), Err(Error::Store(_))));
    assert!(node.lease_end() < cluster.row().until());
    node.maintain_when_due().unwrap();
    assert_eq!(node.lease_end(), cluster.row().until());
    assert_eq!((node.link.writes.load(Relaxed), node.loads()), (2, 1));
}

#[test]
fn after_read_write_read_a_delayed_renewal_reloads() {
    let cluster = Cluster::new(10);
    let node = cluster.loaded_node();
    node.sleep_until_due();
    node.link.hold_swaps.store(true, Relaxed);
    let mut delayed = pin!(node.maintain_async());
    assert!(poll(delayed.as_mut()).is_pending());

    cluster.write(b"new");
    let _other = cluster.loaded_node();
    assert_eq!(node.read(0), Err(Miss::NotLeased));
    node.link.hold_swaps.store(false, Relaxed);
    assert!(matches!(poll(delayed), Poll::Ready(Ok(()))));
    assert_eq!((node.read(0), node.loads()), (Ok(b"new".to_vec()), 2));
    assert_eq!(node.table.stats().entries(), 1, "the old copy is gone");
}

#[test]
fn a_node_whose_own_lease_has_ended_reloads_rather_than_adopt() {
    let cluster = Cluster::new(10);
    let (steady, late) = (cluster.loaded_node(), cluster.loaded_node());
    steady.maintain_when_due().unwrap();
    cluster.advance_to(late.lease_end());
    late.maintain().unwrap();
    assert_eq!(late.table.cached_timestamps().unwrap().start, cluster.now());
    assert_eq!(late.loads(), 2);
}

#[test]
fn a_node_whose_clock_lags_by_a_whole_write_does_not_revive_its_data() {
    let cluster = Cluster::new(10);
    let (host, lagging) = (cluster.node(), ManualClock::new());
    drop(host.table);
    lagging.advance(cluster.now());
    let table = LeasedTable::new(&host.tenant, "table", host.link, lagging.clone()).unwrap();
    let maintain = || table.maintain(|_, from| Ok::<_, String>(cluster.batch(&from))).unwrap();
    maintain();

    cluster.write(b"new");
    let _other = cluster.loaded_node();
    lagging.advance(table.maintenance_due_in());
    assert!(lagging.now() < table.cached_timestamps().unwrap().end, "it thinks its lease is live");
    maintain();
    assert_eq!(table.get(&key(0), cluster.now()).unwrap_err(), Miss::NotLeased);

    lagging.advance(table.maintenance_due_in());
    maintain();
    assert_eq!(table.get(&key(0), cluster.now()).unwrap().unwrap().value(), b"new");
}

#[test]
fn with_the_store_down_reads_fall_back_when_the_lease_ends_and_retries_thin_out() {
    let cluster = Cluster::new(10);
    let node = cluster.loaded_node();
    let end = node.lease_end();
    node.link.down.store(true, Relaxed);
    assert!(matches!(node.maintain_when_due(), Err(Error::Store(_))));
    cluster.advance_to(end - TICK);
    assert!(node.maintain().is_err() && node.read(0).is_ok());
    cluster.advance_to(end);
    assert_eq!(node.read(0), Err(Miss::NotLeased));

    let failures = (0..6000).filter(|_| {
        cluster.clock.advance(LEASE / 300);
        node.maintain().is_err()
    });
    assert!((20..=45).contains(&failures.count()), "one or two in each of 20 leases");
    assert_eq!(node.table.stats().entries(), 0);

    node.link.down.store(false, Relaxed);
    node.maintain_when_due().unwrap();
    assert!(node.read(0).is_ok());
}

#[test]
fn a_node_with_a_shorter_term_does_not_shrink_the_lease() {
    let cluster = Cluster::new(10);
    let _long = cluster.loaded_node();
    let (short, mut until) =
        (cluster.node_with(|b| b.read_lease(LEASE / 10)), cluster.row().until());
    for _ in 0..10 {
        short.maintain_when_due().unwrap();
        assert!(cluster.row().until() >= until);
        until = cluster.row().until();
    }
    assert_eq!(short.loads(), 1);
}
