//! One process of the cluster. It reads all the time, and writes when it is told to.
//!
//! A commit gives every key the same new version, so a stale read shows whatever its key.

use std::io::{Lines, StdinLock, stdin};
use std::time::{Duration, Instant};
use std::{env, process, thread};

use blockwash::Clock;
use blockwash::lease::Miss;
use blockwash_postgres::{Database, Error, Table};
use postgres::{Client, NoTls};

use super::history::{Event, Sighting, Source, true_time};
use crate::fixture::{PATIENCE, node};

pub const KEYS: u32 = 300;
/// The order to write as `psql` would. Any other names the place where a guarded write stalls.
pub const UNGUARDED: &str = "without a guard";
/// The clock's rate, the word `fenced` or another, and the way to the server.
pub const VARIABLE: &str = "BLOCKWASH_TEST_NODE";

/// Starts hours from any other node's, and runs at its own rate.
struct Skewed {
    start: Instant,
    rate: f64,
}

impl Clock for Skewed {
    fn now(&self) -> Duration {
        (Duration::from_secs(100 * 86_400) + self.start.elapsed()).mul_f64(self.rate)
    }
}

/// Does not return in a process that was started as a node.
pub fn run_if_asked() {
    let Ok(settings) = env::var(VARIABLE) else { return };
    let [rate, fence, url] = settings.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!() };
    let clock = Skewed { start: Instant::now(), rate: rate.parse().unwrap() };
    let database = Database::builder(url.parse().unwrap()).timeout(PATIENCE).clock(clock);
    let table = &node(&database.connect().unwrap(), |table| table.triggers(fence == "fenced"));
    thread::scope(|scope| {
        scope.spawn(|| read(table, url));
        let mut orders = stdin().lines();
        while let Some(Ok(stall)) = orders.next() {
            match write(table, url, fence == "fenced", &stall, &mut orders) {
                Ok(()) => Event::Committed,
                Err(Error::LeaseLost) => Event::Refused,
                Err(_) => Event::Failed,
            }
            .send();
        }
        process::exit(0)
    });
}

fn write(
    table: &Table,
    url: &str,
    is_fenced: bool,
    stall: &str,
    orders: &mut Lines<StdinLock>,
) -> Result<(), Error> {
    let mut client = Client::connect(url, NoTls)?;
    let guard = (stall != UNGUARDED).then(|| table.write_guard()).transpose()?;
    let guard = guard.filter(|_| is_fenced);
    let mut transaction = client.transaction()?;
    // It keeps writers from deadlocking over the rows, and lets readers pass.
    transaction.batch_execute("LOCK rates IN EXCLUSIVE MODE")?;
    let update =
        "UPDATE rates SET value = (encode(value, 'escape')::int + 1)::text::bytea RETURNING value";
    let version = decode(transaction.query(update, &[])?[0].get(0));
    if let Some(guard) = guard.as_ref().filter(|_| stall == "after the fence") {
        transaction.batch_execute(guard.fence_sql()).or(Err(Error::LeaseLost))?;
    }
    if stall.ends_with("the fence") {
        Event::Stalled.send();
        orders.next();
    }
    let began = true_time();
    match guard.filter(|_| stall != "after the fence") {
        Some(guard) => guard.commit(transaction)?,
        None => transaction.commit()?,
    }
    Event::Saw(Sighting { version, began, ended: true_time(), source: Source::Commit }).send();
    Ok(())
}

fn read(table: &Table, url: &str) {
    let mut client = None;
    for step in 0_u32.. {
        let (key, began) = ((step % KEYS).to_be_bytes(), true_time());
        let found = match from_memory(table, &key, step % 50 == 0) {
            Ok(version) => Some((version, Source::Memory)),
            Err(_) => from_server(&mut client, url, &key).map(|version| (version, Source::Server)),
        };
        if let Some((version, source)) = found {
            Event::Saw(Sighting { version, began, ended: true_time(), source }).send();
        }
        thread::sleep(Duration::from_millis(1));
    }
}

fn from_memory(table: &Table, key: &[u8], is_scan: bool) -> Result<u32, Miss> {
    if !is_scan {
        return Ok(decode(table.get(key)?.expect("a key is missing").value()));
    }
    let versions = table.scan(b"", None)?.map(|record| Ok(decode(record?.value())));
    let versions = versions.collect::<Result<Vec<_>, Miss>>()?;
    assert_eq!(versions.len(), KEYS as usize);
    assert!(versions.iter().all(|&version| version == versions[0]), "a scan has mixed versions");
    Ok(versions[0])
}

/// `None` while the server is down.
fn from_server(kept: &mut Option<Client>, url: &str, key: &[u8]) -> Option<u32> {
    let mut client = kept.take().or_else(|| Client::connect(url, NoTls).ok())?;
    let row = client.query_one("SELECT value FROM rates WHERE key = $1", &[&key]).ok()?;
    *kept = Some(client);
    Some(decode(row.get(0)))
}

fn decode(value: &[u8]) -> u32 {
    str::from_utf8(value).unwrap().parse().unwrap()
}
