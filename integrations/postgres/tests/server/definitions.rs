//! Migrations that change the rows without a write of any.

use crate::fixture::{LONG, Schema, database, eventually, next_rate, next_values, node, rate};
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
    schema.run(&format!("SET lock_timeout = '1min'; DROP SCHEMA {} CASCADE", schema.name));
}

#[test]
fn without_event_triggers_a_migration_is_noticed_and_the_triggers_are_put_back() {
    let server = PrivateServer::primary();
    let schema = Schema::on(&server.url());
    let owner =
        schema.role_with("GRANT ALL ON SCHEMA ROLE TO ROLE; ALTER TABLE rates OWNER TO ROLE");
    let table = node(&database(&owner), |table| table);
    let mut client = postgres::Client::connect(&owner, postgres::NoTls).unwrap();
    assert_eq!(next_rate(&table), "old");
    assert_eq!(schema.number("SELECT count(*) FROM pg_event_trigger"), 0);
    for (migration, values) in MIGRATIONS {
        client.batch_execute(migration).unwrap();
        eventually(|| (next_values(&table) == values).then_some(()));
    }
    assert_each_is_seen(&mut schema.client(), &table, &[REPLICAS_WRITE]);

    // With the README's script, the same role's migrations wait.
    schema.run(include_str!("../../sql/event_triggers.sql"));
    assert_each_is_seen(&mut client, &table, &MIGRATIONS[..1]);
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
