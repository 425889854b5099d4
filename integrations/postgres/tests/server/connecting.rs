//! Several hosts, and credentials that change.

use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use blockwash_postgres::{Database, Error};
use tokio_postgres::error::SqlState;

use crate::fixture::{PATIENCE, Schema, next_rate, node};
use crate::relay::Relay;

/// The kernel completes the handshake, as it does for a frozen server or a proxy without one.
fn silent_host() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

#[test]
fn hosts_that_accept_and_say_nothing_hide_no_later_one_and_are_not_tried_first_again() {
    let (schema, [first, second]) = (Schema::new(), [silent_host(), silent_host()]);
    let config = Relay::new(&schema).config_after(&[first.1, second.1]);
    let database = Database::builder(config).timeout(PATIENCE).connect().unwrap();
    assert_eq!(next_rate(&node(&database, |table| table)), "old");
    // The node has made four connections. On a busy machine, one may outlast its head start.
    first.0.set_nonblocking(true).unwrap();
    assert!((1..4).contains(&first.0.incoming().map_while(Result::ok).count()));
}

#[test]
fn hosts_that_are_all_silent_time_out() {
    let (first, second) = (silent_host(), silent_host());
    let config = format!("host=127.0.0.1,127.0.0.1 port={},{} user=nobody", first.1, second.1);
    let database = Database::builder(config.parse().unwrap()).timeout(Duration::from_millis(200));
    assert!(matches!(database.connect(), Err(Error::TimedOut)));
}

#[test]
fn a_refused_password_is_reported_rather_than_a_later_hosts_absence() {
    let schema = Schema::new();
    // No server has its socket in that folder.
    let absent = env!("CARGO_TARGET_TMPDIR");
    let url = format!("{} password=wrong host='{absent}'", schema.role_with(""));
    match Database::builder(url.parse().unwrap()).timeout(PATIENCE).connect() {
        Err(Error::Postgres(error)) => assert_eq!(error.code(), Some(&SqlState::INVALID_PASSWORD)),
        other => panic!("{other:?}"),
    }
}

#[test]
fn caching_resumes_after_the_password_has_been_rotated() {
    let schema = Schema::new();
    let url = schema.equipped_owner();
    let password = Arc::new(Mutex::new("first"));
    let current = Arc::clone(&password);
    let database = Database::builder(url.parse().unwrap()).credentials(move |config| {
        config.password(*current.lock().unwrap());
        Ok(())
    });
    let table = node(&database.timeout(PATIENCE).connect().unwrap(), |table| table);
    assert_eq!(next_rate(&table), "old");

    schema.run(&format!("ALTER ROLE {} PASSWORD 'second'", schema.name));
    *password.lock().unwrap() = "second";
    schema.run("UPDATE rates SET value = 'new'");
    assert_eq!(next_rate(&table), "new");
}

#[test]
fn a_callback_that_fails_or_panics_is_an_error() {
    let schema = Schema::new();
    let failed = schema.database_builder().credentials(|_| Err("sealed".into())).connect();
    assert!(matches!(failed, Err(Error::Credentials(cause)) if cause.to_string() == "sealed"));
    let panicked = schema.database_builder().credentials(|_| panic!("sealed")).connect();
    assert!(matches!(panicked, Err(Error::Credentials(_))));
}
