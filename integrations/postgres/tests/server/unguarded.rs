//! Changes of rows by writers who take no guard.

use std::io::Write;
use std::thread;
use std::time::Instant;

use blockwash::lease::Miss;
use blockwash_postgres::Table;
use postgres::{Client, NoTls};
use tokio_postgres::error::SqlState;

use crate::fixture::{LEASE, LONG, Schema, eventually, next_rate, next_values, node, rate};
use crate::private_server::PrivateServer;

/// Commits each change while `table` is cached, and requires the next read to show the values beside it.
#[track_caller]
pub fn assert_each_is_seen(client: &mut Client, table: &Table, changes: &[(&str, &str)]) {
    let mut before = next_values(table);
    for &(change, values) in changes {
        assert_ne!(before, values, "{change}");
        client.batch_execute(change).unwrap();
        before = next_values(table);
        assert_eq!(before, values, "{change}");
    }
}

#[test]
fn every_kind_of_statement_is_seen_by_the_next_read() {
    let schema = Schema::new();
    let (table, mut client) = (schema.node(), schema.client());
    let changes = [
        ("UPDATE rates SET value = 'a'", "a"),
        ("INSERT INTO rates VALUES ('GBP', 'b')", "a b"),
        ("DELETE FROM rates WHERE key = 'EUR'", "b"),
        ("TRUNCATE rates", ""),
    ];
    assert_each_is_seen(&mut client, &table, &changes);
    let mut copy = client.copy_in("COPY rates FROM STDIN").unwrap();
    copy.write_all(b"EUR\tc\n").unwrap();
    copy.finish().unwrap();
    assert_eq!(next_values(&table), "c");
    assert_eq!(schema.number("SELECT count(*) FROM blockwash_writes"), 0);
}

#[test]
fn no_setting_of_the_writers_session_gets_it_past_the_wait() {
    let schema = Schema::new();
    let changes = [
        ("SET session_replication_role = replica; UPDATE rates SET value = 'a'", "a"),
        ("SET CONSTRAINTS ALL IMMEDIATE; UPDATE rates SET value = 'b'", "b"),
        (
            "BEGIN; SAVEPOINT s; DELETE FROM rates; ROLLBACK TO s; UPDATE rates SET value = 'c'; COMMIT",
            "c",
        ),
        (
            "BEGIN; SET CONSTRAINTS ALL DEFERRED; UPDATE rates SET value = 'd';
             SAVEPOINT s; SET CONSTRAINTS ALL IMMEDIATE; ROLLBACK TO s; RESET ALL; COMMIT",
            "d",
        ),
    ];
    assert_each_is_seen(&mut schema.client(), &schema.node(), &changes);
}

#[test]
fn a_transaction_of_many_rows_calls_the_trigger_once() {
    let schema = Schema::new();
    let (table, mut client) = (schema.node(), schema.client());
    next_rate(&table);
    let bulk = "SET track_functions = pl; BEGIN;
        INSERT INTO rates SELECT int4send(n), '' FROM generate_series(1, 1000) n;
        UPDATE rates SET value = 'new'";
    client.batch_execute(bulk).unwrap();
    let calls = "SELECT pg_stat_get_xact_function_calls('blockwash_row_changed'::regproc)";
    assert_eq!(client.query_one(calls, &[]).unwrap().get::<_, i64>(0), 1);
    client.batch_execute("COMMIT").unwrap();
    assert_eq!(next_rate(&table), "new");
}

#[test]
fn a_writer_needs_no_right_on_the_leases_and_may_have_any_search_path() {
    let schema = Schema::new();
    let (table, url) = (schema.node(), schema.role_with("GRANT UPDATE ON rates TO ROLE"));
    let change = format!(
        "SET search_path = pg_temp; CREATE TEMP TABLE blockwash_leases (name text);
         UPDATE {}.rates SET value = 'new'",
        schema.name
    );
    assert_each_is_seen(&mut Client::connect(&url, NoTls).unwrap(), &table, &[(&change, "new")]);
}

#[test]
fn tables_behind_nested_views_in_other_schemas_and_through_cascades_are_watched() {
    let schema = Schema::new();
    let other = format!("{}_other", schema.name);
    schema.run(&format!(
        "ALTER TABLE rates RENAME TO base; DROP SCHEMA IF EXISTS {other} CASCADE; CREATE SCHEMA {other};
         CREATE TABLE owners (id int PRIMARY KEY); INSERT INTO owners VALUES (1);
         CREATE TABLE {other}.hidden (key bytea, owner int REFERENCES owners ON DELETE CASCADE);
         CREATE VIEW shown AS SELECT * FROM base WHERE key NOT IN (SELECT key FROM {other}.hidden);
         CREATE VIEW rates AS TABLE shown"
    ));
    let changes = [
        ("UPDATE rates SET value = 'a'", "a"),
        (&*format!("INSERT INTO {other}.hidden VALUES ('EUR', 1)"), ""),
        ("DELETE FROM owners", "a"),
    ];
    assert_each_is_seen(&mut schema.client(), &schema.node(), &changes);
}

pub const PARTITIONED: &str = "DROP TABLE rates;
    CREATE TABLE all_rates (key bytea, value bytea) PARTITION BY RANGE (key);
    CREATE TABLE rates PARTITION OF all_rates FOR VALUES FROM ('A') TO ('Z') PARTITION BY LIST (key);
    CREATE TABLE euro PARTITION OF rates FOR VALUES IN ('EUR');
    INSERT INTO rates VALUES ('EUR', 'old')";

#[test]
fn writes_through_a_parent_and_straight_to_a_partition_are_seen() {
    let schema = Schema::new();
    schema.run(PARTITIONED);
    let changes = [
        ("UPDATE all_rates SET value = 'a'", "a"),
        ("SET session_replication_role = replica; UPDATE euro SET value = 'b'", "b"),
        ("TRUNCATE euro", ""),
    ];
    assert_each_is_seen(&mut schema.client(), &schema.node(), &changes);
}

#[test]
fn a_row_that_moves_between_partitions_is_seen() {
    let schema = Schema::new();
    schema.run(&format!(
        "{PARTITIONED}; CREATE TABLE others PARTITION OF rates DEFAULT;
         CREATE TABLE outside PARTITION OF all_rates DEFAULT;
         ALTER TABLE all_rates ADD PRIMARY KEY (key); CREATE TABLE uses (key bytea REFERENCES all_rates)"
    ));
    let changes = [
        ("UPDATE rates SET key = 'GBP', value = 'a'", "a"),
        ("UPDATE all_rates SET key = 'ZAR'", ""),
        ("UPDATE all_rates SET key = 'EUR'", "a"),
    ];
    assert_each_is_seen(&mut schema.client(), &schema.node(), &changes);
}

#[test]
fn writes_to_a_child_table_are_seen() {
    let schema = Schema::new();
    schema.run("CREATE TABLE child () INHERITS (rates)");
    let changes = [("INSERT INTO child VALUES ('GBP', 'a')", "old a"), ("TRUNCATE child", "old")];
    assert_each_is_seen(&mut schema.client(), &schema.node(), &changes);
}

#[test]
fn a_guard_for_one_cached_view_does_not_excuse_the_wait_for_another() {
    let (schema, tenant) = (Schema::new(), crate::fixture::tenant());
    schema.run("CREATE VIEW copy AS TABLE rates");
    let copy = Table::builder(&tenant, &schema.database(), "copy").read_lease(3 * LEASE);
    let (copy, table) = (copy.create().unwrap(), schema.node());
    assert_eq!(next_rate(&copy), "old");
    schema.run_guarded(&table, "UPDATE rates SET value = 'new'");
    assert_eq!([next_rate(&copy), next_rate(&table)], ["new"; 2]);
}

#[test]
fn a_session_that_would_not_wait_so_long_is_told_of_the_guard() {
    let schema = Schema::new();
    let table = schema.node_with(|table| table.read_lease(LONG));
    for limit in ["lock_timeout", "statement_timeout"] {
        let refusal =
            schema.client().batch_execute(&format!("SET {limit} = '1min'; TRUNCATE rates"));
        let refusal = refusal.unwrap_err().as_db_error().cloned().unwrap();
        assert_eq!(refusal.code(), &SqlState::LOCK_NOT_AVAILABLE);
        assert!(
            refusal.message().contains("write guard")
                && refusal.hint().unwrap().contains("write_guard")
        );
    }
    assert_eq!(
        (rate(&table).unwrap(), schema.number("SELECT count(*) FROM rates")),
        ("old".into(), 1)
    );
}

#[test]
fn a_session_that_gives_up_behind_another_writer_is_told_of_the_guard() {
    let schema = Schema::new();
    let table = schema.node();
    next_rate(&table);
    let mut first = schema.client();
    first.batch_execute("BEGIN; DELETE FROM rates; SET CONSTRAINTS ALL IMMEDIATE").unwrap();
    let second = "SET lock_timeout = '10ms'; INSERT INTO rates VALUES ('GBP', 'new')";
    let refusal = schema.client().batch_execute(second).unwrap_err();
    assert_eq!(refusal.code(), Some(&SqlState::LOCK_NOT_AVAILABLE));
    assert!(refusal.as_db_error().unwrap().message().contains("write guard"));

    // Having waited for the readers does nothing for others unless it commits.
    first.batch_execute("ROLLBACK").unwrap();
    assert_each_is_seen(&mut first, &table, &[("UPDATE rates SET value = 'new'", "new")]);
}

#[test]
fn a_node_that_comes_while_a_commit_is_under_way_loads_after_it() {
    let schema = Schema::new();
    next_rate(&schema.node());
    let mut client = schema.client();
    let up_to_the_commit = "BEGIN; UPDATE rates SET value = 'new'; SET CONSTRAINTS ALL IMMEDIATE";
    client.batch_execute(up_to_the_commit).unwrap();
    let database = schema.database_builder().timeout(3 * LEASE).connect().unwrap();
    let table = node(&database, |table| table);
    assert_eq!(rate(&table), Err(Miss::NotLeased));
    client.batch_execute("COMMIT").unwrap();
    assert_eq!(next_rate(&table), "new");
}

#[test]
fn a_snapshot_from_before_a_reader_came_is_told_of_the_guard() {
    for level in ["REPEATABLE READ", "SERIALIZABLE"] {
        let schema = Schema::new();
        next_rate(&schema.node());
        let mut client = schema.client();
        client.batch_execute(&format!("BEGIN ISOLATION LEVEL {level}; DELETE FROM rates")).unwrap();
        let table = schema.node();
        assert_eq!(next_rate(&table), "old");
        let refusal = client.batch_execute("COMMIT").unwrap_err().as_db_error().cloned().unwrap();
        assert_eq!(refusal.code(), &SqlState::T_R_SERIALIZATION_FAILURE);
        assert!(refusal.message().contains("write guard"));
    }
}

#[test]
fn with_no_reader_or_under_anothers_guard_a_write_goes_straight_through() {
    let schema = Schema::new();
    // Any wait would be over this limit, and so an error.
    let update = "SET lock_timeout = '900ms'; UPDATE rates SET value = value || '+'";
    assert_eq!(next_rate(&schema.node()), "old");
    schema.run(update);
    let table = schema.node_with(|table| table.write_lease(LONG));
    assert_eq!(next_rate(&table), "old+");
    let _guard = table.write_guard().unwrap();
    schema.run(update);
    schema.run("DELETE FROM blockwash_leases");
    schema.run(update);
}

#[test]
fn a_script_does_not_wait_once_for_each_statement() {
    let schema = Schema::new();
    let (table, mut client) = (schema.node(), schema.client());
    next_rate(&table);
    let start = Instant::now();
    for number in 1..=50 {
        client.batch_execute(&format!("UPDATE rates SET value = '{number}'")).unwrap();
        thread::sleep(LEASE / 50);
    }
    assert!(start.elapsed() < 20 * LEASE);
    assert_eq!(next_rate(&table), "50");
}

#[test]
fn a_guard_outwaits_a_writer_that_holds_the_row_for_longer_than_the_timeout() {
    let schema = Schema::new();
    let database = schema.database_builder().timeout(3 * LEASE).connect().unwrap();
    let table = node(&database, |table| table.read_lease(4 * LEASE));
    next_rate(&table);
    let mut client = schema.client();
    thread::scope(|scope| {
        scope.spawn(|| client.batch_execute("UPDATE rates SET value = 'new'").unwrap());
        let sleepers = "SELECT count(*) FROM pg_stat_activity
            WHERE application_name = current_setting('application_name') AND wait_event = 'PgSleep'";
        eventually(|| (schema.number(sleepers) == 1).then_some(()));
        let _guard = table.write_guard().unwrap();
    });
    assert_eq!(next_rate(&table), "new");
}

#[test]
fn rows_from_logical_replication_are_seen() {
    let server = PrivateServer::primary();
    let schema = Schema::on(&server.url());
    let origin = format!("{} dbname=origin", schema.url);
    schema.run("CREATE DATABASE origin");
    let mut publisher = Client::connect(&origin, NoTls).unwrap();
    for statement in [
        &format!("CREATE SCHEMA {}; CREATE TABLE rates (key bytea, value bytea)", schema.name),
        "CREATE PUBLICATION rates FOR TABLE rates",
        "SELECT pg_create_logical_replication_slot('rates', 'pgoutput')",
    ] {
        publisher.batch_execute(statement).unwrap();
    }
    schema.run(&format!(
        "CREATE SUBSCRIPTION rates CONNECTION '{origin}' PUBLICATION rates
         WITH (create_slot = false, copy_data = false)"
    ));
    let table = schema.node();
    assert_eq!(next_values(&table), "old");
    publisher.batch_execute("INSERT INTO rates VALUES ('GBP', 'new')").unwrap();
    eventually(|| (schema.number("SELECT count(*) FROM rates") == 2).then_some(()));
    assert_eq!(next_values(&table), "old new");
}
