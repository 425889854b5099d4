//! The states of the row, and the writer's way through them.

use std::future::{pending, ready};
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use blockwash::lease::{Error, Miss, Row, State};

use super::cluster::{Cluster, LEASE, TICK, poll};

#[test]
fn a_writer_stops_renewals_waits_out_the_read_lease_and_then_holds_its_own() {
    let cluster = Cluster::new(10);
    let state = || cluster.row().state_at(cluster.now());
    assert_eq!(state(), State::None);
    let reader = cluster.loaded_node();
    assert_eq!(state(), State::Read);

    let read_end = reader.lease_end();
    let lease = cluster.node().table.write_lease(|time| {
        let wake = cluster.now() + time;
        assert_eq!(state(), State::Intend);
        reader.maintain_when_due().unwrap();
        assert!(reader.lease_end() == read_end && reader.read(0).is_ok());
        cluster.advance_to(wake);
    });
    let lease = lease.unwrap();
    assert_eq!((state(), cluster.now()), (State::Write, read_end));
    assert_eq!(lease.timestamps(), read_end..read_end + LEASE);
    assert_eq!(reader.read(0), Err(Miss::NotLeased));

    drop(lease);
    assert_eq!(state(), State::Write, "a lease never shrinks");
    reader.maintain_when_due().unwrap();
    assert!(reader.table.cached_timestamps().unwrap().start >= read_end + LEASE);
    assert_eq!(state(), State::Read);
}

#[test]
fn a_writer_with_a_limit_gives_up_rather_than_sleep_past_it() {
    let cluster = Cluster::new(10);
    let (reader, writer) = (cluster.loaded_node(), cluster.node());
    let within =
        |limit| writer.table.wait_at_most(limit).write_lease(|it| cluster.clock.advance(it));
    let start = cluster.now();
    assert!(matches!(within(LEASE - TICK), Err(Error::TimedOut)));
    assert!(cluster.now() == start && reader.read(0).is_ok());
    assert_eq!(within(LEASE).unwrap().timestamps().start, start + LEASE);
    assert!(within(std::time::Duration::ZERO).is_ok(), "joining needs no wait");
}

#[test]
fn a_commit_is_valid_only_at_a_timestamp_inside_the_lease() {
    let cluster = Cluster::new(0);
    let lease = cluster.node().table.write_lease(|_| panic!("nobody is reading")).unwrap();
    let (start, end) = (cluster.now(), cluster.now() + LEASE);
    assert!(lease.check_commit(start).is_ok() && lease.check_commit(end - TICK).is_ok());
    for outside in [start - TICK, end] {
        let refused = lease.check_commit(outside);
        assert!(matches!(refused, Err(Error::OutsideLease { since, .. }) if since == start));
    }
}

#[test]
fn a_renewed_write_lease_keeps_readers_in_storage() {
    let cluster = Cluster::new(10);
    let (reader, writer) = (cluster.node(), cluster.node());
    let lease = writer.table.write_lease(|time| cluster.clock.advance(time)).unwrap();
    for _ in 0..1000 {
        cluster.clock.advance(LEASE / 100);
        lease.renew().unwrap();
        lease.check_commit(cluster.now()).unwrap();
        reader.maintain().unwrap();
        assert_eq!(reader.read(0), Err(Miss::NotLeased));
    }
    assert!(writer.link.writes.load(Relaxed) <= 21, "once in half a lease at most");
    assert_eq!(reader.link.writes.load(Relaxed), 0);
}

#[test]
fn extending_gives_a_whole_term_before_a_renewal_is_due_but_revives_no_lease() {
    let cluster = Cluster::new(0);
    let lease = cluster.node().table.write_lease(|time| cluster.clock.advance(time)).unwrap();
    cluster.clock.advance(LEASE / 10);
    lease.renew().unwrap();
    assert_eq!(lease.timestamps().end, cluster.now() + LEASE * 9 / 10);
    lease.extend().unwrap();
    assert_eq!([lease.timestamps().end, cluster.row().until()], [cluster.now() + LEASE; 2]);
    cluster.clock.advance(LEASE);
    assert!(matches!(lease.extend(), Err(Error::Expired)));
}

#[test]
fn writers_share_the_lease_and_adopt_each_others_renewals() {
    let cluster = Cluster::new(0);
    let nodes = [cluster.node(), cluster.node()];
    let leases = nodes.each_ref().map(|node| node.table.write_lease(|_| panic!()).unwrap());
    cluster.clock.advance(LEASE * 4 / 5);
    leases.iter().for_each(|lease| lease.renew().unwrap());
    assert!(leases.iter().all(|lease| lease.timestamps().end == cluster.now() + LEASE));
    assert_eq!(nodes[1].link.writes.load(Relaxed), 0);
}

#[test]
fn a_paused_writer_can_neither_renew_nor_commit_whoever_has_the_table_by_then() {
    for next in [State::None, State::Read, State::Write] {
        let cluster = Cluster::new(10);
        let lease = cluster.node().table.write_lease(|_| panic!()).unwrap();
        cluster.clock.advance(LEASE);
        match next {
            State::Read => drop(cluster.loaded_node()),
            State::Write => drop(cluster.node().table.write_lease(|_| panic!())),
            _ => {}
        }
        cluster.clock.advance(LEASE * 4 / 5);
        let row = cluster.row();
        for _ in 0..2 {
            assert!(matches!(lease.renew(), Err(Error::Expired)));
        }
        assert!(lease.check_commit(cluster.now()).is_err());
        assert_eq!((cluster.row(), row.state_at(cluster.now())), (row, next));
    }
}

#[test]
fn a_failed_renewal_leaves_the_write_lease_as_it_was_and_is_put_off() {
    let cluster = Cluster::new(0);
    let node = cluster.node();
    let lease = node.table.write_lease(|_| panic!()).unwrap();
    let before = lease.timestamps();
    node.link.down.store(true, Relaxed);
    cluster.clock.advance(lease.renewal_due_in());
    assert_eq!((0..100).filter(|_| lease.renew().is_err()).count(), 1);
    assert_eq!(lease.timestamps(), before);

    node.link.down.store(false, Relaxed);
    cluster.clock.advance(lease.renewal_due_in());
    lease.renew().unwrap();
    assert_eq!(lease.timestamps(), before.start..cluster.now() + LEASE);
}

#[test]
fn expiry_clears_the_intent_of_a_writer_that_crashed() {
    let cluster = Cluster::new(10);
    let reader = cluster.loaded_node();
    assert!(poll(pin!(cluster.node().table.write_lease_async(|_| pending()))).is_pending());
    let intent = cluster.row();
    assert_eq!(intent.state_at(cluster.now()), State::Intend);

    (0..2).for_each(|_| reader.maintain_when_due().unwrap());
    assert!((intent.until()..=intent.until() + LEASE / 4).contains(&cluster.now()));
    assert!(reader.read(0).is_ok());
}

#[test]
fn a_writer_that_loses_to_a_renewal_waits_for_the_longer_lease() {
    let cluster = Cluster::new(10);
    let (reader, writer) = (cluster.loaded_node(), cluster.node());
    writer.link.hold_swaps.store(true, Relaxed);
    let mut acquiring = pin!(writer.table.write_lease_async(|time| {
        cluster.clock.advance(time);
        ready(())
    }));
    assert!(poll(acquiring.as_mut()).is_pending());
    reader.maintain_when_due().unwrap();
    writer.link.hold_swaps.store(false, Relaxed);
    let Poll::Ready(Ok(lease)) = poll(acquiring) else { panic!("nothing holds it up") };
    assert_eq!(lease.timestamps().start, reader.lease_end());
}

#[test]
fn a_write_lease_shorter_than_a_round_trip_is_an_error_and_not_tried_for_ever() {
    for has_reader in [false, true] {
        let cluster = Cluster::new(10);
        let (reader, writer) =
            (cluster.node(), cluster.node_with(|it| it.write_lease(LEASE / 100)));
        *writer.link.swap_time.lock().unwrap() = LEASE / 50;
        // The writer oversleeps its intent, and the reader takes the table back each time.
        let sleep = |time| {
            assert!(writer.link.writes.load(Relaxed) < 10);
            cluster.clock.advance(time + LEASE / 50);
            if has_reader {
                reader.maintain().unwrap();
            }
        };
        let refused = writer.table.write_lease(sleep);
        assert!(
            matches!(refused, Err(Error::WriteLeaseTooShort { term, .. }) if term == LEASE / 100)
        );
    }
}

#[test]
fn rows_keep_their_format_and_damaged_ones_are_refused() {
    let cluster = Cluster::new(0);
    cluster.clock.advance(TICK * 7);
    let _reader = cluster.loaded_node();
    let time = |low| [0, 0, 0, 0, 0, 0, 3, low, 0, 0, 0, 7];
    let bytes = [&[1][..], &time(232), &time(235)].concat();
    assert_eq!(cluster.row().to_bytes(), bytes);
    assert_eq!(Row::from_bytes(&bytes).unwrap(), cluster.row());

    let with = |at: usize, byte| [&bytes[..at], &[byte], &bytes[at + 1..]].concat();
    let (short, long) = (bytes[..24].to_vec(), [&bytes[..], &[0]].concat());
    for damaged in [vec![], short, long, with(0, 0), with(0, 4), with(1, 9), with(21, 255)] {
        assert!(matches!(Row::from_bytes(&damaged), Err(Error::InvalidRow)), "{damaged:?}");
    }
}

#[test]
fn rows_of_every_state_open_as_version_0_1_stored_them() {
    for (hex, state, since, until) in [
        ("00000000000000000000000000000000000000000000000000", State::None, (0, 0), (0, 0)),
        ("0100000000000003e80000000700000000000003eb00000007", State::Read, (1000, 7), (1003, 7)),
        ("0200000000000003eb0000000700000000000003ee00000007", State::Intend, (1003, 7), (1006, 7)),
        ("0300000000000003eb0000000700000000000003ee00000007", State::Write, (1003, 7), (1006, 7)),
    ] {
        let byte = |at: usize| u8::from_str_radix(&hex[2 * at..][..2], 16).unwrap();
        let bytes: Vec<_> = (0..25).map(byte).collect();
        let row = Row::from_bytes(&bytes).unwrap();
        let times = [since, until].map(|(seconds, nanos)| Duration::new(seconds, nanos));
        assert_eq!((row.state_at(row.since()), [row.since(), row.until()]), (state, times));
        assert_eq!(row.to_bytes(), bytes);
    }
}
