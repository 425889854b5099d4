//! The swap.

use std::sync::Barrier;
use std::thread;

use blockwash::lease::{self, Row, Store};
use blockwash_postgres::{Database, Error};
use pollster::block_on;

use crate::fixture::{PATIENCE, Schema};

/// A read lease that ends at this second.
pub fn row(second: u64) -> Row {
    Row::from_bytes(&[&[1][..], &[0; 12], &second.to_be_bytes(), &[0; 4]].concat()).unwrap()
}

fn with_defaults(schema: &Schema, options: &str) -> Database {
    let mut config: tokio_postgres::Config = schema.url.parse().unwrap();
    config.options(format!("{} {options}", config.get_options().unwrap()));
    Database::builder(config).timeout(PATIENCE).connect().unwrap()
}

fn at_once<T: Send>(work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (start, work) = (&Barrier::new(6), &work);
    thread::scope(|scope| {
        let racer = |number| {
            scope.spawn(move || {
                start.wait();
                work(number)
            })
        };
        let racers: Vec<_> = (0..6).map(racer).collect();
        racers.into_iter().map(|racer| racer.join().unwrap()).collect()
    })
}

#[test]
fn racing_swaps_have_one_winner_whether_or_not_the_row_exists() {
    let schema = Schema::new();
    let database = with_defaults(&schema, "-cdefault_transaction_isolation=serializable");
    let stores = at_once(|_| database.lease_store(&schema.name).unwrap());
    for table in (0..20).map(|number| format!("table {number}")) {
        let mut old = Row::NONE;
        for round in [10, 20] {
            let new = |racer| row(round + racer as u64);
            let won =
                at_once(|it| block_on(stores[it].compare_and_swap(&table, old, new(it))).unwrap());
            let winners: Vec<_> = (0..won.len()).filter(|&racer| won[racer]).map(new).collect();
            old = block_on(stores[0].read(&table)).unwrap();
            assert_eq!(winners, [old]);
        }
    }
}

#[test]
fn a_serialization_failure_is_a_lost_race() {
    let schema = Schema::new();
    schema.before_each_swap("RAISE serialization_failure");
    let store = schema.database().lease_store(&schema.name).unwrap();
    assert!(!block_on(store.compare_and_swap("rates", Row::NONE, row(1))).unwrap());
    assert_eq!(block_on(store.read("rates")).unwrap(), Row::NONE);
}

#[test]
fn a_swap_is_durable_whatever_the_default() {
    let schema = Schema::new();
    schema.before_each_swap("ASSERT current_setting('synchronous_commit') = 'on'");
    let store = with_defaults(&schema, "-csynchronous_commit=off").lease_store(&schema.name);
    assert!(block_on(store.unwrap().compare_and_swap("rates", Row::NONE, row(1))).unwrap());
}

#[test]
fn a_server_that_takes_no_writes_is_refused() {
    let schema = Schema::new();
    let url = format!("{} options=-cdefault_transaction_read_only=on", schema.url);
    let database = Database::builder(url.parse().unwrap()).timeout(PATIENCE).connect();
    assert!(matches!(database, Err(Error::Postgres(_))));
}

#[test]
fn a_damaged_row_is_an_error() {
    let schema = Schema::new();
    let store = schema.database().lease_store(&schema.name).unwrap();
    schema.run("INSERT INTO blockwash_leases VALUES ('rates', 'something else')");
    assert!(matches!(block_on(store.read("rates")), Err(Error::Lease(lease::Error::InvalidRow))));
}
