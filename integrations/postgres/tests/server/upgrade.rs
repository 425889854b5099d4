//! The table of leases and its rows, as version 0.1 of this crate stored them.

use blockwash::lease::{self, Store};
use blockwash_postgres::{Error, Table};
use pollster::block_on;

use crate::fixture::{LONG, Schema, database, next_rate, tenant};

/// A write lease of 2025, and a read lease and an intent that last until 2106.
const ROWS: [(&str, &str, &str); 3] = [
    ("rates", "03000000006774858000000007000000006774858300000007", "'1735689600000000007'"),
    ("fares", "0100000000677485800000000700000000ffffffff00000007", "NULL"),
    ("taxes", "0200000000fffffffc0000000700000000ffffffff00000007", "NULL"),
];

fn version_1() -> Schema {
    let schema = Schema::new();
    let rows =
        ROWS.map(|(name, lease, write_lease)| format!(r"('{name}', '\x{lease}', {write_lease})"));
    schema.run(&format!(
        "CREATE TABLE blockwash_leases (name text PRIMARY KEY, lease bytea NOT NULL, write_lease text);
         INSERT INTO blockwash_leases VALUES {}; CREATE TABLE fares AS TABLE rates",
        rows.join(", ")
    ));
    schema
}

fn assert_rows_are_whole(schema: &Schema) {
    let store = schema.database().lease_store(&schema.name).unwrap();
    for (name, lease, write_lease) in ROWS {
        let bytes = block_on(store.read(name)).unwrap().to_bytes();
        assert_eq!(bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>(), lease);
        let same = format!("name = '{name}' AND write_lease IS NOT DISTINCT FROM {write_lease}");
        assert_eq!(
            schema.number(&format!("SELECT count(*) FROM blockwash_leases WHERE {same}")),
            1
        );
    }
}

#[test]
fn its_rows_are_kept_whole_and_their_leases_honoured() {
    let (schema, tenant) = (version_1(), tenant());
    assert_rows_are_whole(&schema);
    let fares = Table::builder(&tenant, &schema.database(), "fares").wait_at_most(LONG);
    let fares = fares.create().unwrap();
    assert_eq!(next_rate(&fares), "old");
    assert_rows_are_whole(&schema);
    assert!(matches!(fares.write_guard(), Err(Error::Lease(lease::Error::TimedOut))));

    let rates = schema.node();
    schema.run_guarded(&rates, "UPDATE rates SET value = 'new'");
    assert_eq!(next_rate(&rates), "new");
}

#[test]
fn a_role_that_cannot_alter_it_keeps_its_store_and_is_given_the_sql() {
    let schema = version_1();
    let database = database(&schema.role_with("GRANT ALL ON rates, blockwash_leases TO ROLE"));
    let store = database.lease_store(&schema.name).unwrap();
    let row = block_on(store.read("fares")).unwrap();
    assert!(block_on(store.compare_and_swap("other", lease::Row::NONE, row)).unwrap());

    let open = || Table::new(&tenant(), &database, "rates");
    let Err(Error::NotInstalled { sql, .. }) = open() else { panic!("it needs the new columns") };
    schema.run(&sql);
    assert_rows_are_whole(&schema);
    assert_eq!(next_rate(&open().unwrap()), "old");
}
