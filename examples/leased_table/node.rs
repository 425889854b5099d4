//! One process of the cluster. All of them read, and one writes too.

use std::path::Path;
use std::thread::{self, sleep};
use std::time::Duration;

use anyhow::{Context, Result};
use blockwash::lease::LeasedTable;
use blockwash::{Clock, Pool, Quota};
use rand::RngExt;

use crate::database::{Database, KEYS, SystemClock, decode_value};
use crate::report::{Event, Reads};

const REPORT_EVERY: Duration = Duration::from_millis(20);

type Table = LeasedTable<Database>;

pub fn run(path: &Path, length: Duration, write_after: Option<Duration>) -> Result<()> {
    let tenant = Pool::new(64 << 20)?.add_tenant("acme", Quota::new(0, 64 << 20))?;
    let table = LeasedTable::new(&tenant, "rates", Database::open(path)?, SystemClock)?;

    let (maintained, storage) = (table.clone(), Database::open(path)?);
    thread::spawn(move || maintain(&maintained, &storage));
    let (written, storage) = (table.clone(), Database::open(path)?);
    let writer = write_after.map(|delay| thread::spawn(move || write(&written, &storage, delay)));
    read(&table, &Database::open(path)?, SystemClock.now() + length)?;
    writer.map_or(Ok(()), |writer| writer.join().expect("the writer has panicked"))
}

fn maintain(table: &Table, storage: &Database) {
    loop {
        if let Err(error) = table.maintain(|timestamp, from| storage.scan(timestamp, &from)) {
            eprintln!("maintenance: {:#}", anyhow::Error::from(error));
        }
        sleep(table.maintenance_due_in());
    }
}

/// Commits three new versions of the table, half a second apart.
fn write(table: &Table, storage: &Database, delay: Duration) -> Result<()> {
    sleep(delay);
    let mut lease = table.write_lease(sleep)?;
    for version in 1..=3 {
        while !storage.commit(version, &lease)? {
            lease = table.write_lease(sleep)?;
        }
        Event::Commit { at: SystemClock.now() }.send()?;
        sleep(Duration::from_millis(500));
        // If this fails, the next commit is refused and takes a new lease.
        _ = lease.renew();
    }
    Ok(())
}

fn read(table: &Table, storage: &Database, end: Duration) -> Result<()> {
    let (mut rng, mut run) = (rand::rng(), None::<Reads>);
    loop {
        let (number, now) = (rng.random_range(0..KEYS), SystemClock.now());
        if now >= end {
            return run.map_or(Ok(()), |run| Event::Reads(run).send());
        }
        let key = number.to_be_bytes();
        let (value, cached) = match table.get(&key, now) {
            Ok(record) => (record.and_then(|record| decode_value(record.value())), true),
            Err(_miss) => (decode_value(&storage.get(&key, now)?), false),
        };
        let own = value.filter(|&(owner, _)| owner == number);
        let (_, version) = own.with_context(|| format!("key {number} has the value {value:?}"))?;

        if let Some(run) =
            run.take_if(|run| run.version != version || now > run.first + REPORT_EVERY)
        {
            Event::Reads(run).send()?;
        }
        let empty = Reads { version, first: now, last: now, from_memory: 0, from_storage: 0 };
        let run = run.get_or_insert(empty);
        run.last = now;
        *(if cached { &mut run.from_memory } else { &mut run.from_storage }) += 1;
    }
}
