//! A standby that takes over without the last commits, and with a clock that is ahead.

use std::time::Duration;

use blockwash::ManualClock;
use blockwash::lease::{self, Miss};
use blockwash_postgres::{Error, Table};
use postgres::{Client, NoTls};

use crate::fixture::{LEASE, LONG, Schema, eventually, next_rate, node, rate};
use crate::private_server::PrivateServer;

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
        let clock = ManualClock::new();
        let database = self.schema.database_builder().clock(clock.clone()).connect().unwrap();
        let table = node(&database, |it| {
            it.read_lease(term).write_lease(2 * LONG).wait_at_most(Duration::ZERO)
        });
        (table, clock)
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
    let (reader, readers_clock) = pair.frozen_node(LONG);
    pair.fail_over();

    let unguarded = "SET lock_timeout = '1min'; UPDATE rates SET value = 'new'";
    let refusal = pair.schema.client().batch_execute(unguarded).unwrap_err();
    assert!(refusal.as_db_error().unwrap().message().contains("write guard"));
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
