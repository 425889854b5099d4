//! What is read from the table, and what is refused.

use std::time::Instant;

use blockwash::lease::{self, Miss};
use blockwash_postgres::{Database, Error, Table};
use tokio_postgres::error::SqlState;

use crate::fixture::{
    LEASE, LONG, PATIENCE, Schema, database, eventually, next_rate, reporting_node, tenant,
};
use crate::relay::Relay;

fn assert_cached_whole(schema: &Schema) {
    let table = schema.node_with(|table| table.read_lease(LONG));
    let stored = schema.client().query("SELECT * FROM rates ORDER BY key", &[]).unwrap();
    let cached: Vec<_> = table.scan(b"", None).unwrap().map(Result::unwrap).collect();
    assert_eq!(cached.len(), stored.len());
    for (cached, stored) in cached.iter().zip(&stored) {
        assert!((cached.key(), cached.value()) == (stored.get(0), stored.get(1)));
    }
}

/// Why the first load failed.
fn load_error(schema: &Schema, size_limit: usize) -> Error {
    let (table, reported) =
        reporting_node(&schema.database(), |it| it.read_lease(LONG).size_limit(size_limit));
    assert_eq!(table.get(b"EUR").unwrap_err(), Miss::NotLeased);
    reported.recv_timeout(PATIENCE).unwrap()
}

#[test]
fn keys_of_any_bytes_are_loaded_in_order_across_batches() {
    let schema = Schema::new();
    // Every key is followed by itself and a zero, which is the cursor after it.
    schema.run(
        r"INSERT INTO rates SELECT int2send((n * 37 - 32000)::int2) || zeros, int4send(n)
          FROM generate_series(1, 1700) n, unnest(ARRAY['', '\x00', '\x0000']::bytea[]) zeros;
          INSERT INTO rates VALUES ('', '')",
    );
    assert_cached_whole(&schema);
}

#[test]
fn values_larger_than_a_batch_are_loaded() {
    let schema = Schema::new();
    schema.run(
        "INSERT INTO rates SELECT int4send(n), repeat('x', n * 300000)::bytea FROM generate_series(1, 5) n",
    );
    assert_cached_whole(&schema);
}

#[test]
fn an_empty_table_is_cached_too() {
    let schema = Schema::new();
    schema.run("DELETE FROM rates");
    assert!(schema.node_with(|table| table.read_lease(LONG)).get(b"EUR").unwrap().is_none());
}

#[test]
fn a_text_key_is_refused_and_a_view_that_converts_it_is_not() {
    let (schema, tenant) = (Schema::new(), tenant());
    schema.run(
        "CREATE TABLE words AS SELECT unnest('{b,A,a,B}'::text[]) AS key, ''::bytea AS value;
         CREATE VIEW bytes AS SELECT convert_to(key, 'UTF8') AS key, value FROM words",
    );
    let open = |name| Table::builder(&tenant, &schema.database(), name).read_lease(LONG).create();
    assert!(matches!(open("words"), Err(Error::NotBytea { column, .. }) if column == "key"));
    let words = open("bytes").unwrap();
    let keys: Vec<_> = words.scan(b"", None).unwrap().map(|it| it.unwrap().key()[0]).collect();
    assert_eq!(keys, b"ABab");
}

#[test]
fn a_missing_table_or_column_is_refused_at_once() {
    let (schema, tenant) = (Schema::new(), tenant());
    let code = |table, key| match Table::builder(&tenant, &schema.database(), table)
        .columns(key, "value")
        .create()
    {
        Err(Error::Postgres(error)) => error.code().cloned(),
        other => panic!("{other:?}"),
    };
    assert_eq!(code("fares", "key"), Some(SqlState::UNDEFINED_TABLE));
    assert_eq!(code("rates", "code"), Some(SqlState::UNDEFINED_COLUMN));
}

#[test]
fn names_may_have_quotes_in_them() {
    let (schema, tenant) = (Schema::new(), tenant());
    let odd = format!(r#""{}'s ""$$\ ""#, schema.name);
    schema.run(&format!(
        r#"DROP SCHEMA IF EXISTS {odd} CASCADE; CREATE SCHEMA {odd};
           CREATE TABLE {odd}.{odd} AS SELECT key AS "Key ""1""", value AS "order" FROM rates"#
    ));
    let table = Table::builder(&tenant, &schema.database(), &format!("{odd}.{odd}"));
    let table = table.columns(r#"Key "1""#, "order").write_lease(LONG).create().unwrap();
    assert_eq!(next_rate(&table), "old");
    table.write_guard().unwrap().commit(schema.client().transaction().unwrap()).unwrap();
}

#[test]
fn a_null_value_is_reported() {
    let schema = Schema::new();
    schema.run("ALTER TABLE rates ALTER value DROP NOT NULL; UPDATE rates SET value = NULL");
    assert!(matches!(load_error(&schema, 1 << 20), Error::NullValue { key, .. } if key == b"EUR"));
}

#[test]
fn a_repeated_key_is_reported_even_at_the_end_of_a_batch() {
    for rows in [
        "SELECT int4send(least(n, 2000)), '' FROM generate_series(1, 2001) n",
        "SELECT 'A', repeat('x', 1100000)::bytea FROM generate_series(1, 2)",
    ] {
        let schema = Schema::new();
        schema.run(&format!(
            "ALTER TABLE rates DROP CONSTRAINT rates_pkey; INSERT INTO rates {rows}"
        ));
        assert!(matches!(load_error(&schema, 8 << 20), Error::Lease(lease::Error::Unordered)));
    }
}

#[test]
fn a_table_over_its_limit_is_reported() {
    let error = load_error(&Schema::new(), 5);
    assert!(matches!(error, Error::Lease(lease::Error::TableTooLarge { .. })));
}

#[test]
fn dropping_a_table_frees_its_name_and_its_connections() {
    let (schema, tenant) = (Schema::new(), tenant());
    let database = schema.database();
    for priority in 2..5 {
        let table = Table::new(&tenant, &database, "rates").unwrap();
        table.set_priority(priority).unwrap();
        assert_eq!((table.priority(), table.stats().priority()), (priority, priority));
    }
    let connections = "SELECT count(*) FROM pg_stat_activity
                       WHERE application_name = current_setting('application_name')";
    eventually(|| (schema.number(connections) == 1).then_some(()));
}

const POLICY: &str =
    "ALTER TABLE rates ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON rates USING (key = 'GBP')";
const ALL_RIGHTS: &str = "GRANT ALL ON SCHEMA ROLE TO ROLE; GRANT ALL ON rates TO ROLE";

#[test]
fn row_level_security_is_refused_with_its_cause_unless_the_role_bypasses_it() {
    let (schema, tenant) = (Schema::new(), tenant());
    let url = schema.role_with(&format!(
        "{ALL_RIGHTS}; {POLICY}; CREATE VIEW filtered AS TABLE rates; ALTER VIEW filtered OWNER TO ROLE"
    ));
    // A view is filtered as its owner is, whoever reads it.
    for (url, name) in [(&url, "rates"), (&schema.url, "filtered")] {
        let refusal = Table::new(&tenant, &database(url), name).unwrap_err();
        assert!(matches!(refusal, Error::RowSecurity { .. }), "{refusal:?}");
        assert!(refusal.to_string().contains(r#"policy for table "rates""#), "{refusal}");
    }
    assert_eq!(next_rate(&schema.node()), "old");
}

#[test]
fn a_policy_that_comes_later_ends_caching_and_makes_no_key_absent() {
    let schema = Schema::new();
    next_rate(&schema.node());
    let url = schema.role_with("GRANT ALL ON rates, blockwash_leases TO ROLE");
    let (table, reported) = reporting_node(&database(&url), |it| it);
    assert_eq!(next_rate(&table), "old");
    schema.run(POLICY);
    eventually(|| {
        assert!(!matches!(table.get(b"EUR"), Ok(None)));
        reported.try_iter().find(|error| matches!(error, Error::RowSecurity { .. }))
    });
    assert_eq!(table.get(b"EUR").unwrap_err(), Miss::NotLeased);
}

#[test]
fn the_readmes_view_of_450_000_rows_is_loaded_through_its_index() {
    let (schema, tenant) = (Schema::new(), tenant());
    let readme = include_str!("../../README.md").split_once("## Other column types").unwrap().1;
    let recipe = readme.split_once("```sql").unwrap().1.split_once("```").unwrap().0;
    schema.run(&format!(
        r"DROP TABLE rates; CREATE TABLE rates (code text, rate numeric);
          INSERT INTO rates SELECT 'code' || n, n FROM generate_series(1, 449999) n;
          INSERT INTO rates VALUES ('€\x41\101', 0); {recipe}"
    ));
    let (database, start) = (schema.database(), Instant::now());
    let table =
        Table::builder(&tenant, &database, "cached_rates").read_lease(LONG).create().unwrap();
    println!("loaded in {:?}", start.elapsed());
    assert_eq!(table.scan(b"", None).unwrap().flatten().count(), 450_000);
    assert_eq!(table.get(b"code7").unwrap().unwrap().value(), br#"{"code":"code7","rate":7}"#);
    assert!(table.get(r"€\x41\101".as_bytes()).unwrap().is_some());

    // The loader's figures arrive when its connection has closed.
    let count = |column| {
        schema.number(&format!(
            "SELECT {column} FROM pg_stat_user_tables WHERE relid = 'rates'::regclass"
        ))
    };
    eventually(|| (count("idx_scan") >= 450_000 / 2000).then_some(()));
    assert!(count("seq_tup_read") <= 450_000, "only building the index reads the whole table");
}

#[test]
fn a_scan_has_rows_of_one_moment_though_a_repair_is_overtaken_by_a_commit() {
    let (schema, tenant) = (Schema::new(), tenant());
    schema.run(
        "DELETE FROM rates;
         INSERT INTO rates SELECT int4send(n), repeat('o', 100)::bytea FROM generate_series(1, 1000) n",
    );
    // By its own clock the reader's lease never ends, so only the server can tell it of the commit.
    let (relay, clock) = (Relay::new(&schema), blockwash::ManualClock::new());
    let database = Database::builder(relay.config()).timeout(PATIENCE).clock(clock.clone());
    let (errors, reported) = std::sync::mpsc::channel();
    let table = Table::builder(&tenant, &database.connect().unwrap(), "rates").read_lease(LEASE);
    let table = table.on_error(move |error| _ = errors.send(error)).create().unwrap();
    let scan = table.scan(b"", None).unwrap();

    // Each repair opens a connection.
    relay.hold_new_connections(true);
    tenant.clear();
    assert_eq!(table.get(&1_i32.to_be_bytes()).unwrap_err(), Miss::Washed);
    clock.advance(LEASE * 3 / 10);
    eventually(|| relay.is_holding().then_some(()));
    schema.run("UPDATE rates SET value = repeat('n', 100)::bytea");
    relay.hold_new_connections(false);

    assert!(matches!(reported.recv_timeout(PATIENCE), Ok(Error::Lease(lease::Error::Expired))));
    assert_eq!(scan.map(Result::err).collect::<Vec<_>>(), [Some(Miss::Washed)]);
}
