//! A leased table, on a clock that each request moves. Every commit changes every record.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::Duration;

use blockwash::lease::{InProcessStore, LeasedTable, Record};
use blockwash::{Clock, Error, ManualClock, Tenant};
use rand::RngExt;
use rand::rngs::SmallRng;

use super::Traffic;
use crate::faults::{Failed, from_storage};
use crate::versions::{Name, check, lock};

const RECORDS: u64 = 200;
const LEASE: Duration = Duration::from_millis(500);

pub struct Leases {
    table: LeasedTable<InProcessStore>,
    name: Name,
    clock: ManualClock,
    /// The timestamps of the last few commits, newest first.
    commits: Mutex<VecDeque<Duration>>,
}

impl Leases {
    pub fn new(tenant: &Tenant, name: Name) -> Result<Self, Error> {
        let clock = ManualClock::new();
        let builder = LeasedTable::builder(tenant, "leased", InProcessStore::new(), clock.clone());
        let table = builder.read_lease(LEASE).write_lease(LEASE).create()?;
        Ok(Self { table, name, clock, commits: Mutex::new([Duration::ZERO].into()) })
    }

    /// `None` if storage no longer has that snapshot.
    fn version_at(&self, timestamp: Duration) -> Option<u64> {
        let commit = lock(&self.commits).iter().copied().find(|&commit| commit <= timestamp)?;
        Some(commit.as_nanos() as u64)
    }

    fn commit(&self) {
        let Ok(lease) = self.table.write_lease(|time| self.clock.advance(time)) else { return };
        let mut commits = lock(&self.commits);
        // Later than any snapshot that has been read.
        self.clock.advance(Duration::from_nanos(1));
        let timestamp = self.clock.now();
        if lease.check_commit(timestamp).is_ok() {
            commits.push_front(timestamp);
            commits.truncate(16);
        }
    }

    fn maintain(&self) {
        // A failure costs only misses, and is tried again.
        let _ = self.table.maintain(|timestamp, from| {
            let version = self.version_at(timestamp).ok_or(Failed)?;
            let keys = (0..RECORDS).filter(|key| key.to_be_bytes()[..] >= from[..]).take(50);
            let record = |key: u64| (key.to_be_bytes(), self.name.child(key).value(version));
            from_storage(|| keys.map(record).collect())
        });
    }

    fn read(&self, key: u64, is_scan: bool) {
        let timestamp = self.clock.now();
        let Some(version) = self.version_at(timestamp) else { return };
        let check_record = |key: u64, found: Option<Record<'_>>| {
            let found =
                found.map(|it| (it.key().to_vec(), self.name.child(key).version_of(it.value())));
            let expected = (key < RECORDS).then(|| (key.to_be_bytes().to_vec(), version));
            check(found == expected, "leased record");
        };
        if !is_scan {
            return self
                .table
                .get(&key.to_be_bytes(), timestamp)
                .map_or((), |it| check_record(key, it));
        }
        let start = key.to_be_bytes();
        let Ok(mut records) = self.table.scan(&start, None, timestamp) else { return };
        for key in key..key + 20 {
            let Ok(found) = records.next().transpose() else { return };
            check_record(key, found);
        }
    }
}

impl Traffic for Leases {
    fn step(&self, random: &mut SmallRng) {
        self.clock.advance(Duration::from_millis(1));
        match random.random_range(0..3000) {
            0 => self.commit(),
            1..300 => self.maintain(),
            choice => self.read(random.random_range(0..RECORDS + 10), choice < 400),
        }
    }
}
