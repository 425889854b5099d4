//! A server that is slow, silent or has hung up.

use std::thread;
use std::time::{Duration, Instant};

use blockwash::lease::{Row, Store};
use blockwash_postgres::{Database, Error};
use pollster::block_on;
use tokio_postgres::Config;

use crate::fixture::{Schema, eventually, next_rate, node};
use crate::private_server::PrivateServer;
use crate::relay::Relay;
use crate::store::row;

const TIMEOUT: Duration = Duration::from_secs(1);

#[test]
fn callers_of_a_silent_server_time_out_together_and_then_connect_again() {
    let schema = Schema::new();
    let relay = Relay::new(&schema);
    let database = || Database::builder(relay.config()).timeout(TIMEOUT).connect();
    let store = eventually(|| database().ok()?.lease_store(&schema.name).ok());

    relay.cut(true);
    let start = Instant::now();
    thread::scope(|scope| {
        for _ in 0..30 {
            scope.spawn(|| assert!(matches!(block_on(store.read("rates")), Err(Error::TimedOut))));
        }
    });
    assert!(start.elapsed() < 10 * TIMEOUT);

    relay.cut(false);
    assert_eq!(eventually(|| block_on(store.read("rates")).ok()), Row::NONE);
}

#[test]
fn a_swap_behind_a_lock_gives_up_on_the_server_too() {
    let schema = Schema::new();
    let database = || schema.database_builder().timeout(TIMEOUT).connect();
    let store = eventually(|| database().ok()?.lease_store(&schema.name).ok());
    let mut client = schema.client();
    client.batch_execute("BEGIN; LOCK blockwash_leases").unwrap();
    assert!(block_on(store.compare_and_swap("rates", Row::NONE, row(1))).is_err());
    eventually(|| (!schema.has_blocked_statement()).then_some(()));
    client.batch_execute("COMMIT").unwrap();
    assert_eq!(eventually(|| block_on(store.read("rates")).ok()), Row::NONE);
}

#[test]
fn a_writer_that_falls_silent_behind_its_fence_is_cut_off_and_caching_resumes() {
    let schema = Schema::new();
    let writer = node(&schema.database_builder().timeout(3 * TIMEOUT).connect().unwrap(), |it| it);
    let mut client = schema.client();
    eventually(|| {
        let guard = writer.write_guard().ok()?;
        let write = format!("BEGIN; UPDATE rates SET value = 'new'; {}", guard.fence_sql());
        client.batch_execute("ROLLBACK").and_then(|()| client.batch_execute(&write)).ok()
    });
    assert_eq!(next_rate(&writer), "old");
    assert!(client.batch_execute("COMMIT").is_err());
}

#[test]
fn a_senseless_timeout_is_refused() {
    for timeout in [Duration::ZERO, Duration::MAX] {
        let database = Database::builder(Config::new()).timeout(timeout).connect();
        assert!(matches!(database, Err(Error::Pool(blockwash::Error::InvalidSetting { .. }))));
    }
}

#[test]
fn a_crash_that_empties_an_unlogged_table_is_noticed() {
    let server = PrivateServer::primary();
    let schema = Schema::on(&server.url());
    schema.run("ALTER TABLE rates SET UNLOGGED");
    let table = schema.node();
    assert_eq!(next_rate(&table), "old");
    // The server recovers from this without a restart of its main process.
    assert!(schema.client().batch_execute("COPY (SELECT) TO PROGRAM 'kill -9 $PPID'").is_err());
    eventually(|| table.get(b"EUR").ok()?.is_none().then_some(()));
}
