//! Migrations that change the rows without a write of any.

use blockwash::lease::Miss;
use blockwash_postgres::Error;
use postgres::{Client, NoTls};

use crate::fixture::{
    LEASE, LONG, PATIENCE, Schema, database, eventually, next_rate, next_values, node, rate,
    reporting_node,
};
use crate::private_server::PrivateServer;
use crate::unguarded::{PARTITIONED, assert_each_is_seen};

const REWRITE: &str = "ALTER TABLE rates ALTER value TYPE bytea USING 'rewritten'";
const SWAP: &str = "CREATE TABLE next AS SELECT key, 'swapped'::bytea AS value FROM rates;
    DROP TABLE rates; ALTER TABLE next RENAME TO rates";
const DROP_TRIGGERS: &str = "DO $$ DECLARE name name; BEGIN
        FOR name IN SELECT tgname FROM pg_trigger WHERE tgrelid = 'rates'::regclass LOOP
            EXECUTE format('DROP TRIGGER %I ON rates', name);
        END LOOP;
    END $$; UPDATE rates SET value = 'dropped'";
const DISABLE_TRIGGERS: &str = "ALTER TABLE rates DISABLE TRIGGER USER;
    UPDATE rates SET value = 'disabled'; ALTER TABLE rates ENABLE TRIGGER USER";
const MIGRATIONS: [(&str, &str); 4] = [
    (REWRITE, "rewritten"),
    (SWAP, "swapped"),
    (DROP_TRIGGERS, "dropped"),
    (DISABLE_TRIGGERS, "disabled"),
];
/// It passes only if the triggers are back as they were.
const REPLICAS_WRITE: (&str, &str) =
    ("SET session_replication_role = replica; UPDATE rates SET value = 'new'", "new");

#[test]
fn a_rewrite_a_swap_or_a_write_with_the_triggers_off_is_seen_by_the_next_read() {
    let schema = Schema::new();
    let changes = [&MIGRATIONS[..], &[REPLICAS_WRITE]].concat();
    assert_each_is_seen(&mut schema.client(), &schema.node(), &changes);
}

#[test]
fn partitions_that_come_and_go_are_seen_by_the_next_read() {
    let schema = Schema::new();
    schema.run(PARTITIONED);
    schema.run("CREATE TABLE pound AS SELECT 'GBP'::bytea AS key, 'a'::bytea AS value");
    let changes = [
        ("ALTER TABLE rates ATTACH PARTITION pound FOR VALUES IN ('GBP')", "old a"),
        ("ALTER TABLE rates DETACH PARTITION euro", "a"),
        ("DROP TABLE pound", ""),
    ];
    assert_each_is_seen(&mut schema.client(), &schema.node(), &changes);
}

#[test]
fn children_that_come_and_go_are_seen_by_the_next_read() {
    let schema = Schema::new();
    let changes = [
        ("CREATE TABLE child () INHERITS (rates); INSERT INTO child VALUES ('GBP', 'a')", "old a"),
        ("ALTER TABLE child NO INHERIT rates", "old"),
    ];
    assert_each_is_seen(&mut schema.client(), &schema.node(), &changes);
}

#[test]
fn a_new_definition_behind_a_view_is_seen_by_the_next_read() {
    let schema = Schema::new();
    schema.run(
        "ALTER TABLE rates RENAME TO base; CREATE TABLE other AS SELECT key, 'a'::bytea AS value FROM base;
         CREATE FUNCTION mark(bytea) RETURNS bytea IMMUTABLE LANGUAGE sql AS 'SELECT $1';
         CREATE VIEW middle AS TABLE base;
         CREATE VIEW rates AS SELECT key, mark(value) AS value FROM middle",
    );
    let changes = [
        ("CREATE OR REPLACE VIEW middle AS TABLE other", "a"),
        ("UPDATE other SET value = 'b'", "b"),
        (
            "CREATE OR REPLACE FUNCTION mark(bytea) RETURNS bytea IMMUTABLE LANGUAGE sql AS 'SELECT $1 || $1'",
            "bb",
        ),
    ];
    assert_each_is_seen(&mut schema.client(), &schema.node(), &changes);
}

#[test]
fn a_new_label_or_field_name_in_a_columns_type_is_seen_by_the_next_read() {
    let schema = Schema::new();
    schema.run(
        "CREATE TYPE trend AS ENUM ('up'); CREATE DOMAIN trends AS trend[];
         CREATE TYPE outlook AS (near trends);
         ALTER TABLE rates RENAME TO base; ALTER TABLE base ADD outlook outlook DEFAULT '({up})';
         CREATE VIEW rates AS
             SELECT key, translate(to_json(outlook)::text, '\"', '')::bytea AS value FROM base",
    );
    let changes = [
        ("ALTER TYPE trend RENAME VALUE 'up' TO 'rising'", "{near:[rising]}"),
        ("ALTER TYPE outlook RENAME ATTRIBUTE near TO soon", "{soon:[rising]}"),
    ];
    let (table, mut client) = (schema.node(), schema.client());
    assert_each_is_seen(&mut client, &table, &changes);

    // Where no event trigger fires, the node finds the change by itself.
    let quietly = "SET blockwash.installing = on; ALTER TYPE trend RENAME VALUE 'rising' TO 'up'";
    client.batch_execute(quietly).unwrap();
    eventually(|| (next_values(&table) == "{soon:[up]}").then_some(()));
}

#[test]
fn definitions_that_change_no_cached_row_wait_for_nobody() {
    let schema = Schema::new();
    let table = schema.node_with(|table| table.read_lease(LONG));
    schema.run(
        "SET lock_timeout = '1min'; CREATE INDEX ON rates (value); COMMENT ON TABLE rates IS 'hot';
         CREATE VIEW above AS TABLE rates; DROP VIEW above; CREATE TABLE other AS TABLE rates;
         ALTER TABLE other ADD note text; DROP TABLE other",
    );
    assert_eq!(rate(&table).unwrap(), "old");
}

#[test]
fn without_event_triggers_a_node_caches_nothing_and_gives_the_sql() {
    let server = PrivateServer::primary();
    let schema = Schema::on(&server.url());
    let owner = schema.owner();
    let (table, reported) = reporting_node(&database(&owner), |table| table);
    let mut client = Client::connect(&owner, NoTls).unwrap();
    for (loss, migration) in
        ["", "ALTER EVENT TRIGGER blockwash_dropped DISABLE"].into_iter().zip(MIGRATIONS)
    {
        schema.run(loss);
        let sql = loop {
            if let Error::NotInstalled { sql, .. } = reported.recv_timeout(PATIENCE).unwrap() {
                break sql;
            }
        };
        assert_eq!(rate(&table), Err(Miss::NotLeased));
        schema.run(&sql);
        assert_each_is_seen(&mut client, &table, &[migration]);
        reported.try_iter().for_each(drop);
    }
}

#[test]
fn a_node_that_does_without_event_triggers_notices_a_migration_and_puts_the_triggers_back() {
    let server = PrivateServer::primary();
    let schema = Schema::on(&server.url());
    let owner = schema.owner();
    let table = node(&database(&owner), |table| table.event_triggers(false));
    let mut client = Client::connect(&owner, NoTls).unwrap();
    assert_eq!(next_rate(&table), "old");
    assert_eq!(schema.number("SELECT count(*) FROM pg_event_trigger"), 0);
    for (migration, values) in MIGRATIONS {
        client.batch_execute(migration).unwrap();
        eventually(|| (next_values(&table) == values).then_some(()));
    }
    assert_each_is_seen(&mut schema.client(), &table, &[REPLICAS_WRITE]);
}

#[test]
fn a_migration_by_a_role_that_does_not_trust_the_nodes_waits_for_their_longest_term() {
    let schema = Schema::new();
    let database = database(&schema.equipped_owner());
    // It is longer than the default, which such a migration waits for in any case.
    let (table, mut client) = (node(&database, |it| it.read_lease(8 * LEASE)), schema.client());
    assert_eq!(next_rate(&table), "old");
    client.batch_execute(REWRITE).unwrap();
    assert_ne!(rate(&table).as_deref(), Ok("old"));
}

#[test]
fn a_migration_by_such_a_role_is_seen_by_the_next_read_and_keeps_its_guard() {
    let schema = Schema::new();
    let table = node(&database(&schema.equipped_owner()), |table| table);
    let mut client = schema.client();
    assert_each_is_seen(&mut client, &table, &MIGRATIONS[2..]);
    schema.run_guarded(&table, REWRITE);
    assert_eq!(next_rate(&table), "rewritten");
}

#[test]
fn a_write_is_seen_though_the_trigger_that_waits_was_disabled_first() {
    let schema = Schema::new();
    let change = "ALTER TABLE blockwash_writes DISABLE TRIGGER ALL; UPDATE rates SET value = 'new'";
    assert_each_is_seen(&mut schema.client(), &schema.node(), &[(change, "new")]);
}

#[test]
fn a_schema_that_is_replaced_is_not_read_afterwards() {
    for removal in ["DROP SCHEMA HOME CASCADE", "ALTER SCHEMA HOME RENAME TO HOME_old"] {
        let schema = Schema::new();
        let table = schema.node();
        assert_eq!(next_rate(&table), "old");
        let fill = "CREATE TABLE rates AS SELECT 'EUR'::bytea AS key, 'new'::bytea AS value";
        schema.run(&format!("{removal}; CREATE SCHEMA HOME; {fill}").replace("HOME", &schema.name));
        assert_ne!(rate(&table).as_deref(), Ok("old"), "{removal}");
    }
}

#[test]
fn a_superusers_migration_does_not_run_a_function_of_just_any_role() {
    let schema = Schema::new();
    next_rate(&schema.node());
    schema.role_with(
        "CREATE OR REPLACE FUNCTION blockwash_definition_changed(text) RETURNS void
             LANGUAGE plpgsql AS 'BEGIN RAISE division_by_zero; END';
         ALTER FUNCTION blockwash_definition_changed OWNER TO ROLE",
    );
    schema.run(REWRITE);
    schema.run("ALTER FUNCTION blockwash_definition_changed OWNER TO CURRENT_USER");
    assert!(schema.client().batch_execute(REWRITE).is_err());
}
