//! One SQLite file as both the multi-version storage and the metadata store.
//!
//! Its snapshots are final only because SQLite's readers wait for writers. The same statements give
//! stale reads on PostgreSQL, for which there is `integrations/postgres`.

use std::path::Path;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use blockwash::Clock;
use blockwash::lease::{Row, Store, WriteLease};
use rusqlite::{Connection, OptionalExtension, TransactionBehavior, params};

use crate::report::Event;

pub const KEYS: u32 = 10_000;
const BATCH: u32 = 2000;

/// The processes share a machine, so its clock can be their source of timestamps.
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }
}

/// Every commit gives every key a value of this form, so a stale read shows whatever its key.
pub fn encode_value(key: u32, version: u32) -> Vec<u8> {
    [key.to_be_bytes(), version.to_be_bytes()].concat()
}

pub fn decode_value(value: &[u8]) -> Option<(u32, u32)> {
    let ([key, version], []) = value.as_chunks() else { return None };
    Some((u32::from_be_bytes(*key), u32::from_be_bytes(*version)))
}

/// One connection.
pub struct Database(Mutex<Connection>);

impl Database {
    pub fn open(path: &Path) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.busy_timeout(Duration::from_secs(5))?;
        // Processes die here, but the machine does not. The default rollback journal is kept
        // because it makes readers wait for a commit, which a write-ahead log would not.
        connection.execute_batch("PRAGMA synchronous = OFF")?;
        Ok(Self(Mutex::new(connection)))
    }

    pub fn create(path: &Path) -> Result<Self> {
        let database = Self::open(path)?;
        database.connection().execute_batch(
            "CREATE TABLE leases (name TEXT PRIMARY KEY, lease BLOB NOT NULL);
             CREATE TABLE rates (key BLOB, committed INTEGER, value BLOB,
                                 PRIMARY KEY (key, committed)) WITHOUT ROWID;",
        )?;
        // No node has started yet, so this commit needs no lease.
        database.commit_if(0, |_| true)?;
        Ok(database)
    }

    pub fn get(&self, key: &[u8], timestamp: Duration) -> Result<Vec<u8>> {
        let sql = "SELECT value FROM rates WHERE key = ?1 AND committed <= ?2
                   ORDER BY committed DESC LIMIT 1";
        let connection = self.connection();
        let mut select = connection.prepare_cached(sql)?;
        Ok(select.query_row(params![key, nanos(timestamp)], |row| row.get(0))?)
    }

    pub fn scan(&self, timestamp: Duration, from: &[u8]) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        // In SQLite, a bare column beside `max` comes from the row that has the maximum.
        let sql = "SELECT key, value, max(committed) FROM rates WHERE key >= ?1 AND committed <= ?2
                   GROUP BY key ORDER BY key LIMIT ?3";
        let connection = self.connection();
        let mut select = connection.prepare_cached(sql)?;
        let rows = select.query(params![from, nanos(timestamp), BATCH])?;
        Ok(rows.mapped(|row| Ok((row.get(0)?, row.get(1)?))).collect::<Result<_, _>>()?)
    }

    /// Rewrites the table, and returns whether the lease allowed that.
    pub fn commit(&self, version: u32, lease: &WriteLease<Self>) -> Result<bool> {
        self.commit_if(version, |timestamp| lease.check_commit(timestamp).is_ok())
    }

    fn commit_if(&self, version: u32, allowed: impl Fn(Duration) -> bool) -> Result<bool> {
        let mut connection = self.connection();
        // The timestamp is taken while readers are shut out, so no snapshot can change afterwards.
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Exclusive)?;
        let timestamp = SystemClock.now();
        if !allowed(timestamp) {
            return Ok(false);
        }
        for key in 0..KEYS {
            let row = params![key.to_be_bytes(), nanos(timestamp), encode_value(key, version)];
            transaction.prepare_cached("INSERT INTO rates VALUES (?1, ?2, ?3)")?.execute(row)?;
        }
        transaction.commit()?;
        Ok(true)
    }

    fn connection(&self) -> MutexGuard<'_, Connection> {
        self.0.lock().expect("another thread has panicked")
    }
}

fn nanos(timestamp: Duration) -> i64 {
    timestamp.as_nanos().try_into().unwrap_or(i64::MAX)
}

impl Store for Database {
    type Error = anyhow::Error;

    async fn read(&self, table: &str) -> Result<Row> {
        let sql = "SELECT lease FROM leases WHERE name = ?1";
        let bytes = self.connection().query_row(sql, [table], |row| row.get(0)).optional()?;
        Ok(bytes.map_or(Ok(Row::NONE), |bytes: Vec<u8>| Row::from_bytes(&bytes))?)
    }

    async fn compare_and_swap(&self, table: &str, old: Row, new: Row) -> Result<bool> {
        Event::MetadataWrite { at: SystemClock.now() }.send()?;
        let connection = self.connection();
        let changed = if old == Row::NONE {
            let sql = "INSERT OR IGNORE INTO leases VALUES (?1, ?2)";
            connection.execute(sql, params![table, new.to_bytes()])?
        } else {
            let sql = "UPDATE leases SET lease = ?2 WHERE name = ?1 AND lease = ?3";
            connection.execute(sql, params![table, new.to_bytes(), old.to_bytes()])?
        };
        Ok(changed == 1)
    }
}
