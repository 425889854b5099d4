//! What the three databases do. Every setup gets the same reads, and each answer is checked.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use hdrhistogram::Histogram;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;
use slatedb::Db;
use slatedb::config::ScanOptions;
use tokio::sync::Semaphore;

use crate::Args;
use crate::delayed::Traffic;
use crate::setup::Database;
use crate::tables::{IDLE_ROWS, key, value};

/// Each starts a point read when its last one has ended.
const CLIENTS: u64 = 16;
/// YCSB's.
const SKEW: f64 = 0.99;
/// The scanner keeps step with the point reader, so a faster setup does not face more scanning.
const SCANNED_PER_READ: u64 = 2;
const READ_AHEAD: usize = 256 << 10;
/// Larger than any number of rows, so multiplying by it permutes them.
const PRIME: u64 = 2_654_435_761;

pub struct Outcome {
    pub points: Traffic,
    pub scans: Traffic,
    /// Of each point read.
    pub nanos: Histogram<u64>,
}

pub async fn warm_up(args: &Args, [points, scans, idle]: &[Database; 3]) -> Result<()> {
    // It was busy once, and has that in the cache.
    let rows = stream::iter(0..IDLE_ROWS).map(Ok);
    rows.try_for_each_concurrent(CLIENTS as usize, |row| read(&idle.db, row)).await?;
    phase(args, points, scans, 0).await.map(drop)
}

pub async fn measure(args: &Args, [points, scans, _]: &[Database; 3]) -> Result<Outcome> {
    phase(args, points, scans, 1).await
}

async fn phase(args: &Args, points: &Database, scans: &Database, seed: u64) -> Result<Outcome> {
    points.remote.take_traffic();
    scans.remote.take_traffic();
    let pace = Arc::new(Semaphore::new(0));
    let scanner = tokio::spawn(scan(args.clone(), scans.db.clone(), pace.clone()));
    let clients = (0..CLIENTS).map(|number| {
        tokio::spawn(client(args.clone(), points.db.clone(), pace.clone(), seed, number))
    });
    let mut nanos = Histogram::new(3)?;
    for latencies in try_join_all(clients).await? {
        nanos.add(latencies?)?;
    }
    scanner.await??;
    Ok(Outcome { points: points.remote.take_traffic(), scans: scans.remote.take_traffic(), nanos })
}

async fn client(
    args: Args,
    db: Db,
    pace: Arc<Semaphore>,
    seed: u64,
    number: u64,
) -> Result<Histogram<u64>> {
    let mut random = SmallRng::seed_from_u64(seed * CLIENTS + number);
    let (ranks, mut nanos) = (Zipf::new(args.rows as f64, SKEW)?, Histogram::new(3)?);
    for _ in (number..args.reads).step_by(CLIENTS as usize) {
        let rank = random.sample(ranks) as u64 - 1;
        let start = Instant::now();
        read(&db, if args.clustered { rank } else { rank * PRIME % args.rows }).await?;
        nanos.record(start.elapsed().as_nanos() as u64)?;
        pace.add_permits(SCANNED_PER_READ as usize);
    }
    Ok(nanos)
}

async fn read(db: &Db, row: u64) -> Result<()> {
    ensure!(db.get(key(row)).await? == Some(value(row).into()), "row {row} is wrong");
    Ok(())
}

/// Scans all rows, over and over.
async fn scan(args: Args, db: Db, pace: Arc<Semaphore>) -> Result<()> {
    let options = ScanOptions {
        read_ahead_bytes: READ_AHEAD,
        cache_blocks: args.cache_scans,
        ..ScanOptions::default()
    };
    let total = args.reads * SCANNED_PER_READ;
    for done in (0..total).step_by(args.rows as usize) {
        let mut rows = db.scan_with_options(.., &options).await?;
        for row in 0..args.rows.min(total - done) {
            pace.acquire().await?.forget();
            let found = rows.next().await?.context("a scan ended early")?;
            ensure!(found.value == value(row), "scanned row {row} is wrong");
        }
    }
    Ok(())
}
