//! A standby that takes over without the last commits, and with a clock that is ahead.

use std::process::Command;
use std::time::Duration;

use blockwash::ManualClock;
use blockwash::lease::{self, Miss};
use blockwash_postgres::{Database, DatabaseBuilder, Error, Table};
use postgres::{Client, NoTls};

use crate::fixture::{
    LEASE, LONG, PATIENCE, Schema, database, eventually, next_rate, node, rate, reporting_node,
};
use crate::private_server::PrivateServer;
use crate::relay::Relay;

struct Pair {
    primary: PrivateServer,
    standby: PrivateServer,
    schema: Schema,
}

impl Pair {
    fn new() -> Self {
        let primary = PrivateServer::primary();
        let standby = primary.standby();
        let url = format!("{} target_session_attrs=read-write", primary.url_with(&standby));
        Self { schema: Schema::on(&url), primary, standby }
    }

    /// The standby gets all that has been committed so far, and nothing later.
    fn end_replication(&self) {
        let position: String = self
            .schema
            .client()
            .query_one("SELECT pg_current_wal_lsn()::text", &[])
            .unwrap()
            .get(0);
        let mut standby = Client::connect(&self.standby.url(), NoTls).unwrap();
        let has_it = format!("SELECT WHERE pg_last_wal_replay_lsn() >= '{position}'");
        eventually(|| standby.query_opt(&has_it, &[]).unwrap());
        standby.batch_execute("ALTER SYSTEM SET primary_conninfo = ''").unwrap();
        self.standby.control("reload");
        eventually(|| {
            (standby.execute("TABLE pg_stat_wal_receiver", &[]).unwrap() == 0).then_some(())
        });
    }

    /// Makes the standby's clock an hour ahead of the primary's.
    fn skew_clocks(&self) {
        self.schema.run(
            "CREATE FUNCTION statement_timestamp() RETURNS timestamptz LANGUAGE sql AS $$
                 SELECT pg_catalog.statement_timestamp() + interval '1 hour'
                     * (pg_walfile_name(pg_current_wal_lsn()) >= '00000002')::int $$",
        );
    }

    fn fail_over(&self) {
        self.primary.control("--mode immediate stop");
        self.standby.control("promote");
    }

    /// A node whose clock stands still, so that it serves until it is moved and never renews.
    fn frozen_node(&self, term: Duration) -> (Table, ManualClock) {
        frozen_node(self.schema.database_builder(), term)
    }

    /// Sends a signal to the process that receives the log.
    fn signal_receiver(&self, signal: &str) {
        let mut standby = Client::connect(&self.standby.url(), NoTls).unwrap();
        let streaming = "SELECT pid FROM pg_stat_wal_receiver WHERE status = 'streaming'";
        let pid: i32 = eventually(|| standby.query_opt(streaming, &[]).unwrap()).get(0);
        let kill = format!("kill -s {signal} {pid}");
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// Fails over without `reader`'s hearing of it, and requires a write to wait for that reader.
    fn assert_it_is_waited_for(&self, reader: &Table, relay: &Relay) {
        relay.cut(true);
        self.fail_over();
        let unguarded = "SET lock_timeout = '1min'; UPDATE rates SET value = 'new'";
        let refusal = self.schema.client().batch_execute(unguarded).unwrap_err();
        assert!(refusal.as_db_error().unwrap().message().contains("write guard"));
        assert_eq!(rate(reader).unwrap(), "old");
    }
}

fn frozen_node(database: DatabaseBuilder, term: Duration) -> (Table, ManualClock) {
    let clock = ManualClock::new();
    let database = database.clock(clock.clone()).connect().unwrap();
    let table = node(&database, |it| {
        it.read_lease(term).write_lease(2 * LONG).wait_at_most(Duration::ZERO)
    });
    (table, clock)
}

/// Its last call goes unanswered, so it does not wait long.
fn through(relay: &Relay) -> DatabaseBuilder {
    Database::builder(relay.config()).timeout(5 * LEASE)
}

/// The standby that keeps a new node from caching.
fn standby_in_the_way(database: &Database, term: Duration) -> String {
    let (table, reported) = reporting_node(database, |it| it.read_lease(term));
    loop {
        if let Error::StandbyBehind { standby, .. } = reported.recv_timeout(PATIENCE).unwrap() {
            assert_eq!(rate(&table), Err(Miss::NotLeased));
            return standby;
        }
    }
}

#[test]
fn a_node_drops_rows_that_a_failover_lost_though_the_lease_looks_unbroken() {
    let pair = Pair::new();
    // This node's load fails, after it has taken the lease and made the triggers.
    drop(pair.schema.node_with(|table| table.read_lease(LONG).size_limit(1)));
    pair.end_replication();
    pair.schema.run("UPDATE rates SET value = 'lost'");
    let reader = pair.schema.node();
    assert_eq!(next_rate(&reader), "lost");

    pair.fail_over();
    eventually(|| rate(&reader).ok().filter(|rate| rate == "old"));
}

#[test]
fn a_node_that_the_standby_knows_of_reloads_too() {
    let pair = Pair::new();
    drop(pair.schema.node_with(|table| table.read_lease(LONG).triggers(false)));
    let reader = pair.schema.node_with(|table| table.read_lease(10 * LEASE).triggers(false));
    assert_eq!(next_rate(&reader), "old");
    pair.end_replication();
    pair.fail_over();
    // Nothing but the new server tells the node that the rows may differ.
    pair.schema.run("UPDATE rates SET value = 'diverged'");
    eventually(|| rate(&reader).ok().filter(|rate| rate == "diverged"));
}

#[test]
fn writers_wait_for_a_reader_that_the_new_primary_has_not_heard_of() {
    let pair = Pair::new();
    pair.skew_clocks();
    drop(pair.frozen_node(LONG));
    pair.end_replication();
    let relay = Relay::new(&pair.schema);
    let (reader, readers_clock) = frozen_node(through(&relay), LONG);
    pair.assert_it_is_waited_for(&reader, &relay);
    let (writer, clock) = pair.frozen_node(LEASE);
    clock.advance(2 * LEASE);
    pair.schema.set_server_clock("2 hours");
    assert!(matches!(writer.write_guard(), Err(Error::Lease(lease::Error::TimedOut))));
    clock.advance(LONG / 2);
    assert!(matches!(writer.write_guard(), Err(Error::Lease(lease::Error::TimedOut))));
    assert_eq!(rate(&reader).unwrap(), "old");

    clock.advance(LONG);
    readers_clock.advance(LONG);
    pair.schema.run_guarded(&writer, "UPDATE rates SET value = 'new'");
    assert_eq!(rate(&reader), Err(Miss::NotLeased));
}

#[test]
fn a_guard_from_before_a_failover_is_refused_though_its_lease_is_in_the_row() {
    let pair = Pair::new();
    let guard = pair.schema.node_with(|table| table.write_lease(LONG)).write_guard().unwrap();
    pair.end_replication();
    pair.fail_over();
    assert!(matches!(
        guard.commit(pair.schema.client().transaction().unwrap()),
        Err(Error::LeaseLost)
    ));
}

#[test]
fn a_node_serves_only_once_a_connected_standby_has_its_triggers_and_its_term() {
    let pair = Pair::new();
    pair.signal_receiver("STOP");
    assert_eq!(standby_in_the_way(&pair.schema.database(), LEASE), "walreceiver");
    pair.signal_receiver("CONT");
    assert_eq!(next_rate(&pair.schema.node()), "old");

    // It has both now, so it may fall behind.
    pair.signal_receiver("STOP");
    pair.schema.run("UPDATE rates SET value = 'new'");
    assert_eq!(next_rate(&pair.schema.node()), "new");
    assert_eq!(standby_in_the_way(&pair.schema.database(), LONG), "walreceiver");
    pair.signal_receiver("CONT");
}

#[test]
fn a_standby_whose_replay_is_paused_stops_no_node_and_its_writers_wait() {
    let pair = Pair::new();
    let mut standby = Client::connect(&pair.standby.url(), NoTls).unwrap();
    standby.batch_execute("SELECT pg_wal_replay_pause()").unwrap();
    let relay = Relay::new(&pair.schema);
    let reader =
        eventually(|| Some(frozen_node(through(&relay), LONG).0).filter(|it| rate(it).is_ok()));
    assert_eq!(
        standby.execute("SELECT FROM pg_class WHERE relname = 'blockwash_leases'", &[]).unwrap(),
        0
    );
    pair.assert_it_is_waited_for(&reader, &relay);
}

#[test]
fn an_ordinary_role_goes_by_slots_and_needs_a_right_to_see_a_standby_without_one() {
    let pair = Pair::new();
    let (schema, database) = (&pair.schema, database(&pair.schema.equipped_owner()));
    assert_eq!(standby_in_the_way(&database, LEASE), "walreceiver");
    schema.run(&format!("GRANT pg_read_all_stats TO {}", schema.name));
    assert_eq!(next_rate(&node(&database, |it| it)), "old");

    pair.end_replication();
    schema.run(&format!("REVOKE pg_read_all_stats FROM {}", schema.name));
    schema.run("SELECT pg_create_logical_replication_slot('changes', 'pgoutput')");
    schema.run("SELECT pg_create_physical_replication_slot('away', true)");
    eventually(|| (schema.number("SELECT count(*) FROM pg_stat_replication") == 0).then_some(()));
    assert_eq!(standby_in_the_way(&database, LEASE), "away");
    schema.run("SELECT pg_replication_slot_advance('away', pg_current_wal_flush_lsn())");
    assert_eq!(next_rate(&node(&database, |it| it)), "old");
}

#[test]
fn a_node_stops_with_its_server_so_a_standby_that_nobody_knew_of_can_take_writes() {
    let pair = Pair::new();
    pair.end_replication();
    eventually(|| {
        (pair.schema.number("SELECT count(*) FROM pg_stat_replication") == 0).then_some(())
    });
    let (reader, _clock) = pair.frozen_node(LONG);
    assert_eq!(rate(&reader).unwrap(), "old");
    pair.fail_over();
    pair.schema.run("UPDATE rates SET value = 'new'");
    assert_eq!(rate(&reader), Err(Miss::NotLeased));
}
