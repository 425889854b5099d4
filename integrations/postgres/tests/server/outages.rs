//! A server that is slow, silent or has hung up.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use blockwash::lease::{Row, Store};
use blockwash_postgres::{Database, Error};
use pollster::block_on;
use tokio_postgres::config::{Config, Host};

use crate::fixture::{Schema, eventually, next_rate, node};
use crate::store::row;

const TIMEOUT: Duration = Duration::from_secs(1);

/// The way to the server through a relay, which loses everything while `is_cut`.
fn relayed(schema: &Schema, is_cut: &Arc<AtomicBool>) -> Config {
    let direct: Config = schema.url.parse().unwrap();
    let Host::Tcp(host) = &direct.get_hosts()[0] else { panic!("the server has to be on TCP") };
    let server = (host.clone(), direct.get_ports().first().copied().unwrap_or(5432));
    let (relay, is_cut) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::clone(is_cut));

    let mut config = Config::new();
    config.host("127.0.0.1").port(relay.local_addr().unwrap().port());
    config.user(direct.get_user().unwrap()).password(direct.get_password().unwrap_or_default());
    config.dbname(direct.get_dbname().unwrap());
    thread::spawn(move || {
        for near in relay.incoming().flatten() {
            let far = TcpStream::connect(&server).unwrap();
            pass_on(near.try_clone().unwrap(), far.try_clone().unwrap(), Arc::clone(&is_cut));
            pass_on(far, near, Arc::clone(&is_cut));
        }
    });
    config
}

fn pass_on(mut from: TcpStream, mut to: TcpStream, is_cut: Arc<AtomicBool>) {
    thread::spawn(move || {
        let mut bytes = [0; 4096];
        while let Ok(len @ 1..) = from.read(&mut bytes) {
            if !is_cut.load(Relaxed) && to.write_all(&bytes[..len]).is_err() {
                break;
            }
        }
        _ = to.shutdown(Shutdown::Both);
    });
}

#[test]
fn callers_of_a_silent_server_time_out_together_and_then_connect_again() {
    let (schema, is_cut) = (Schema::new(), Arc::default());
    let database = || Database::builder(relayed(&schema, &is_cut)).timeout(TIMEOUT).connect();
    let store = eventually(|| database().ok()?.lease_store(&schema.name).ok());

    is_cut.store(true, Relaxed);
    let start = Instant::now();
    thread::scope(|scope| {
        for _ in 0..30 {
            scope.spawn(|| assert!(matches!(block_on(store.read("rates")), Err(Error::TimedOut))));
        }
    });
    assert!(start.elapsed() < 10 * TIMEOUT);

    is_cut.store(false, Relaxed);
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
