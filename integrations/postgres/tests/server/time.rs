//! Clocks that disagree.

use std::time::Duration;

use blockwash::ManualClock;
use blockwash::lease::{self, Miss};
use blockwash_postgres::{Error, Table, TableBuilder};

use crate::fixture::{LEASE, LONG, Schema, next_rate, node, rate};

/// A node with long leases, whose own clock moves only when told to.
fn manual_node(
    schema: &Schema,
    set: impl FnOnce(TableBuilder) -> TableBuilder,
) -> (Table, ManualClock) {
    let clock = ManualClock::new();
    let database = schema.database_builder().clock(clock.clone()).connect().unwrap();
    (node(&database, |table| set(table.read_lease(LONG).write_lease(LONG))), clock)
}

#[test]
fn a_reader_that_hears_nothing_stops_early_enough_for_a_slow_clock() {
    let schema = Schema::new();
    let (reader, clock) = manual_node(&schema, |table| table);
    clock.advance(LONG * 90 / 100);
    assert_eq!(rate(&reader).unwrap(), "old");
    clock.advance(LONG * 92 / 1000);
    assert_eq!(rate(&reader), Err(Miss::NotLeased));
}

#[test]
fn setting_the_servers_clock_back_revives_no_lease() {
    let schema = Schema::new();
    let (table, clock) = manual_node(&schema, |table| table.wait_at_most(Duration::ZERO));
    clock.advance(LONG * 3 / 2);
    schema.set_server_clock("900 s");
    let (guard, mut client) = (table.write_guard().unwrap(), schema.client());
    let mut transaction = client.transaction().unwrap();
    transaction.batch_execute("UPDATE rates SET value = 'new'").unwrap();
    guard.commit(transaction).unwrap();

    schema.set_server_clock("10 s");
    // The node hears the earlier time, which is inside the lease that it loaded under.
    assert!(table.write_guard().is_err());
    assert_eq!(rate(&table), Err(Miss::NotLeased));
}

#[test]
fn a_writer_that_is_ahead_of_the_server_still_waits_for_the_readers() {
    let schema = Schema::new();
    schema.set_server_clock("900 s");
    // Its failed load leaves it holding nothing but the time.
    let (writer, _clock) = manual_node(&schema, |it| it.size_limit(1).wait_at_most(LONG / 2));
    schema.run("DELETE FROM blockwash_leases");
    schema.set_server_clock("0 s");
    let (reader, _clock) = manual_node(&schema, |table| table);

    assert!(matches!(writer.write_guard(), Err(Error::Lease(lease::Error::TimedOut))));
    assert_eq!(rate(&reader).unwrap(), "old");
}

#[test]
fn after_a_forward_step_a_writer_waits_out_the_readers_longest_term_on_its_own_clock() {
    let schema = Schema::new();
    schema.set_server_clock("0 s");
    let (reader, readers_clock) = manual_node(&schema, |table| table);
    let clock = ManualClock::new();
    let database = schema.database_builder().clock(clock.clone()).connect().unwrap();
    let writer = node(&database, |it| it.write_lease(2 * LONG).wait_at_most(Duration::ZERO));

    schema.set_server_clock("1 day");
    for _ in 0..2 {
        assert!(matches!(writer.write_guard(), Err(Error::Lease(lease::Error::TimedOut))));
        assert_eq!(rate(&reader).unwrap(), "old");
        clock.advance(LONG / 2);
        readers_clock.advance(LONG / 2);
    }
    let _guard = writer.write_guard().unwrap();
    assert_eq!(rate(&reader), Err(Miss::NotLeased));
}

#[test]
fn steps_of_the_servers_clock_make_no_read_stale_with_or_without_a_guard() {
    let schema = Schema::new();
    schema.set_server_clock("0 s");
    let (reader, writer) = (schema.node(), schema.node());
    assert_eq!(next_rate(&reader), "old");

    schema.set_server_clock("1 hour");
    schema.run_guarded(&writer, "UPDATE rates SET value = 'guarded'");
    assert_eq!(next_rate(&reader), "guarded");
    schema.set_server_clock("2 hours");
    schema.run("UPDATE rates SET value = 'unguarded'");
    assert_eq!(next_rate(&reader), "unguarded");
}

#[test]
fn a_step_back_neither_ends_caching_nor_lets_a_reader_outlast_a_writers_wait() {
    let schema = Schema::new();
    schema.set_server_clock("0 s");
    let reader = schema.node_with(|table| table.read_lease(2 * LEASE));
    assert_eq!(next_rate(&reader), "old");
    schema.set_server_clock("-1 hour");
    std::thread::sleep(3 * LEASE);
    assert_eq!(next_rate(&reader), "old");
    schema.run("UPDATE rates SET value = 'new'");
    assert_ne!(rate(&reader).as_deref(), Ok("old"));
}

#[test]
fn a_write_lease_is_kept_through_a_wait_that_is_longer() {
    let schema = Schema::new();
    schema.set_server_clock("0 s");
    let (reader, writer) = (schema.node_with(|it| it.read_lease(3 * LEASE)), schema.node());
    assert_eq!(next_rate(&reader), "old");
    schema.set_server_clock("1 hour");
    schema.run_guarded(&writer, "UPDATE rates SET value = 'new'");
    assert_eq!(next_rate(&reader), "new");
}
