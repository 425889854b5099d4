//! Three tenants read real, compressed SSTables through one pool: hot point reads, a large scan,
//! and lookups of absent keys. The same work is then done without any cache.
//!
//! ```text
//! cargo run --release --example storage_engine             # a summary
//! cargo run --release --example storage_engine -- --full   # and then every figure
//! cargo run --release --example storage_engine -- --restart   # killed, and warm again from disk
//! ```
//!
//! `engine/` is the part to copy, and `engine/get.rs` is its read path.

mod engine;
mod restart;
mod workload;

use std::hint::black_box;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use blockwash::lsm::Suite;
use blockwash::{Pool, Quota};

use crate::engine::Engine;
use crate::workload::{Client, ROUNDS, Role, Tally};

const BUDGET: usize = 32 << 20;

const USAGE: &str = "\
usage: storage_engine [--full | --restart]

  --full     after the summary, print every count, the pool's statistics and further measurements
  --restart  instead, add a disk, kill a run halfway, and start again warm";

fn main() -> Result<()> {
    let mut is_full = false;
    for argument in std::env::args_os().skip(1) {
        match argument.to_str() {
            Some("--full") => is_full = true,
            Some("--restart") => return restart::main(),
            Some("-h" | "--help") => {
                println!("{USAGE}");
                return Ok(());
            }
            _ => bail!("unknown argument {}\n\n{USAGE}", argument.display()),
        }
    }
    let folder = tempfile::tempdir()?;
    let everyone = [Role::Points, Role::Absent, Role::Scan];

    println!("Three tenants read compressed SSTables through one pool of {} MiB ...", BUDGET >> 20);
    let pool = Pool::new(BUDGET)?;
    let mut cached = run(folder.path(), Some(&pool), &everyone)?;
    println!("The same work without caches ...\n");
    let uncached = run(folder.path(), None, &everyone)?;
    summarize(&cached, &uncached, &pool)?;
    if !is_full {
        println!("For every count and the pool's statistics, add `-- --full`.");
        return Ok(());
    }

    println!("\n{}\n", pool.stats());
    compare(&cached, &uncached);
    let [points, absent, _] = &mut cached[..] else { unreachable!("there are three") };
    report_hit_ratio("\nBeside the scan", points, &pool)?;
    let quiet_pool = Pool::new(BUDGET)?;
    let unscanned = run(folder.path(), Some(&quiet_pool), &everyone[..2])?;
    report_hit_ratio("Without it", &unscanned[0], &quiet_pool)?;
    report_absent_keys(absent)?;
    report_fuse_row_hits(points)
}

/// Loads a table for each role, and has the tenants take turns.
fn run(folder: &Path, pool: Option<&Pool>, roles: &[Role]) -> Result<Vec<Client>> {
    let mut clients = Vec::new();
    for &role in roles {
        // Any tenant may take the whole pool, so it is the policy that keeps the scan from doing so.
        let quota = Quota::new(0, BUDGET);
        let caches = pool.map(|pool| Suite::new(&pool.add_tenant(role.name(), quota)?, "lsm"));
        clients.push(Client::load(role, folder, caches.transpose()?)?);
    }
    for round in 0..ROUNDS {
        clients.iter_mut().try_for_each(|client| client.play(round))?;
    }
    Ok(clients)
}

fn summarize(cached: &[Client], uncached: &[Client], pool: &Pool) -> Result<()> {
    for (cached, uncached) in cached.iter().zip(uncached) {
        let (name, with, without) = (cached.role.name(), &cached.tally, &uncached.tally);
        ensure!(with.has_same_answers_as(without), "the caches changed an answer for {name}");
        let work = match cached.role {
            Role::Points => "hot point reads",
            Role::Absent => "gets of absent keys",
            Role::Scan => "scans larger than the pool",
        };
        println!(
            "  {work:<28}{:>5.1}% fewer file reads, at {:>4.1} x the speed, in {:>4.1} MiB",
            percent_saved(with, without),
            with.per_second() / without.per_second(),
            mebibytes_held(cached, pool)?,
        );
    }
    println!("\nEvery answer was the same with the caches as without them.");
    Ok(())
}

fn percent_saved(with: &Tally, without: &Tally) -> f64 {
    100.0 - 100.0 * with.file_reads as f64 / without.file_reads as f64
}

fn mebibytes_held(client: &Client, pool: &Pool) -> Result<f64> {
    let bytes = pool.tenant(client.role.name()).context("a client's tenant")?.stats().bytes();
    Ok(bytes as f64 / f64::from(1 << 20))
}

fn compare(cached: &[Client], uncached: &[Client]) {
    println!("                  -------- file reads --------   ---- gets or rows a second ----");
    println!("tenant     reads   uncached    cached    saved    uncached      cached   speed-up");
    for (cached, uncached) in cached.iter().zip(uncached) {
        let (name, with, without) = (cached.role.name(), &cached.tally, &uncached.tally);
        println!(
            "{name:<7}{:>9}{:>11}{:>10}{:>8.1}%{:>12.0}{:>12.0}{:>9.1} x",
            with.reads,
            without.file_reads,
            with.file_reads,
            percent_saved(with, without),
            without.per_second(),
            with.per_second(),
            with.per_second() / without.per_second(),
        );
    }
}

fn report_hit_ratio(when: &str, client: &Client, pool: &Pool) -> Result<()> {
    println!(
        "{when}, {:.2}% of point gets read no file ({:.2}% in the second half), in {:.1} MiB",
        client.tally.hit_percent(&Tally::default()),
        client.tally.hit_percent(&client.halfway),
        mebibytes_held(client, pool)?,
    );
    Ok(())
}

/// Goes past the row caches, so that only the filters can save a block.
fn report_absent_keys(client: &mut Client) -> Result<()> {
    const LOOKUPS: u32 = 20_000;
    let caches = client.caches.clone().context("a client with caches")?;
    let block_lookups = || {
        let stats = caches.blocks().stats();
        stats.hits() + stats.misses()
    };
    let mut spared = 0;
    for _ in 0..LOOKUPS {
        let (key, before) = (client.absent_key(), block_lookups());
        client.engine.get_from_blocks(&key, u64::MAX)?;
        spared += u32::from(block_lookups() == before);
    }
    println!(
        "Absent keys that read no block, cached or not, in {} levels: {:.2}%",
        client.engine.levels(),
        100.0 * f64::from(spared) / f64::from(LOOKUPS),
    );
    Ok(())
}

/// Times the same gets both ways, on so few keys that all their blocks stay cached.
fn report_fuse_row_hits(client: &mut Client) -> Result<()> {
    let keys: Vec<_> = (0..400).map(|_| client.popular_key()).collect();
    let engine = &client.engine;
    let time = |get: fn(&Engine, &[u8], u64) -> Result<_>| {
        let (before, start) = (engine.file_reads(), Instant::now());
        for key in keys.iter().cycle().take(5 * keys.len()) {
            black_box(get(engine, key, u64::MAX)?);
        }
        let nanos = start.elapsed().as_nanos() as f64 / (5 * keys.len()) as f64;
        anyhow::Ok((engine.file_reads() == before).then_some(nanos))
    };
    let (mut fused, mut blocks) = (Vec::new(), Vec::new());
    for _ in 0..100 {
        fused.extend(time(Engine::get)?);
        blocks.extend(time(Engine::get_from_blocks)?);
    }
    let (fused, blocks) = median(fused).zip(median(blocks)).context("every pass read a file")?;
    println!(
        "A get in {} levels: {fused:.0} ns from a fused row, {blocks:.0} ns from cached blocks ({:.1} x)",
        engine.levels(),
        blocks / fused,
    );
    Ok(())
}

fn median(mut times: Vec<f64>) -> Option<f64> {
    times.sort_by(f64::total_cmp);
    times.get(times.len() / 2).copied()
}
