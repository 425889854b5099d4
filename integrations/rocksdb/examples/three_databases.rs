//! Three databases share one budget: one serves point reads, one is scanned, and one is idle.
//!
//! The same reads run on a blockwash pool, and on RocksDB's own caches, both split and shared.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use blockwash::{Pool, Quota};
use blockwash_rocksdb::OptionsExt;
use clap::Parser;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;
use rocksdb::statistics::Ticker;
use rocksdb::{BlockBasedOptions, Cache, DB, DBCompressionType, Options, SstFileWriter};

const MIB: usize = 1 << 20;
const NAMES: [&str; 3] = ["points", "scan", "idle"];
/// Ten rows fill a block of 4 KiB.
const VALUE: usize = 400;
const ROWS_IN_A_BLOCK: usize = 10;

/// Compares caches for three databases: point reads, a scan that fills the cache, and one idle.
#[derive(Parser)]
struct Arguments {
    /// Memory for all three, in MiB. The databases hold twice, four times and half as much.
    #[arg(long, default_value_t = 96, value_parser = clap::value_parser!(u16).range(8..))]
    budget: u16,
    /// Point reads that are counted. As many again come first, to warm the caches.
    #[arg(long, default_value_t = 300_000)]
    reads: usize,
    /// The exponent of the point reads' Zipf distribution.
    #[arg(long, default_value_t = 0.99)]
    skew: f64,
    /// Chooses the keys that are read.
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Arguments {
    fn budget(&self) -> usize {
        usize::from(self.budget) * MIB
    }

    /// What each database is owed in a pool.
    fn minimum(&self) -> usize {
        self.budget() / 8
    }

    fn rows(&self) -> [usize; 3] {
        [2 * self.budget(), 4 * self.budget(), self.budget() / 2].map(|bytes| bytes / VALUE)
    }
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let (budget, folder) = (arguments.budget(), tempfile::tempdir()?);
    let keys = point_reads(&arguments)?;
    for (name, rows) in NAMES.into_iter().zip(arguments.rows()) {
        fill(&folder.path().join(name), rows)?;
    }
    let run = |options| run(folder.path(), options, &keys);

    let pool = Pool::new(budget)?;
    let mut in_pool = NAMES.map(|_| options());
    for (name, options) in NAMES.into_iter().zip(&mut in_pool) {
        let tenant = pool.add_tenant(name, Quota::new(arguments.minimum(), budget))?;
        options.set_tenant_cache(&tenant)?;
    }
    // The clone keeps the caches, for the pool's table at the end.
    let ours = run(in_pool.clone())?;

    println!(
        "| {} MiB in all | blocks read by the point reader | blockwash / this | by the scan | MiB that the idle one keeps |",
        arguments.budget
    );
    println!("|---|--:|--:|--:|--:|");
    ours.print("blockwash", &ours);
    let lru: fn(usize) -> Cache = Cache::new_lru_cache;
    let hyper_clock = |bytes| Cache::new_hyper_clock_cache(bytes, 0);
    for (name, new) in [("`LRUCache`", lru), ("`HyperClockCache`", hyper_clock)] {
        run(NAMES.map(|_| options_with(&new(budget / 3))))?
            .print(&format!("{name}, a third each"), &ours);
        let shared = new(budget);
        run(NAMES.map(|_| options_with(&shared)))?.print(&format!("{name}, shared"), &ours);
    }

    let idle = pool.tenant("idle").context("the idle tenant has gone")?.stats().bytes();
    println!(
        "\nThe idle tenant has {:.1} MiB, and a minimum of {:.1}.",
        mib(idle),
        mib(arguments.minimum())
    );
    println!("\n{}", pool.stats());
    Ok(())
}

fn options() -> Options {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_compression_type(DBCompressionType::None);
    options.enable_statistics();
    options
}

fn options_with(cache: &Cache) -> Options {
    let (mut options, mut table) = (options(), BlockBasedOptions::default());
    table.set_block_cache(cache);
    options.set_block_based_table_factory(&table);
    options
}

fn fill(path: &Path, rows: usize) -> Result<()> {
    let (options, table) = (options(), path.with_extension("sst"));
    let mut writer = SstFileWriter::create(&options);
    writer.open(&table)?;
    for row in 0..rows {
        writer.put(row.to_be_bytes(), [row as u8; VALUE])?;
    }
    writer.finish()?;
    DB::open(&options, path)?.ingest_external_file(vec![&table])?;
    Ok(std::fs::remove_file(table)?)
}

/// Rows by a Zipf distribution, with the popular ones scattered over the table.
fn point_reads(arguments: &Arguments) -> Result<Vec<usize>> {
    let mut random = StdRng::seed_from_u64(arguments.seed);
    let mut rows: Vec<_> = (0..arguments.rows()[0]).collect();
    rows.shuffle(&mut random);
    let ranks = Zipf::new(rows.len() as f64, arguments.skew).context("bad --skew")?;
    Ok((0..2 * arguments.reads).map(|_| rows[random.sample(ranks) as usize - 1]).collect())
}

struct Outcome {
    point_blocks: u64,
    scan_blocks: u64,
    idle_bytes: usize,
}

impl Outcome {
    fn print(&self, name: &str, ours: &Self) {
        let Self { point_blocks, scan_blocks, idle_bytes } = *self;
        let (ratio, idle) = (ours.point_blocks as f64 / point_blocks as f64, mib(idle_bytes));
        println!("| {name} | {point_blocks} | {ratio:.2} | {scan_blocks} | {idle:.1} |");
    }
}

/// One thread takes turns between the databases, so that each cache gets the same requests.
fn run(folder: &Path, options: [Options; 3], keys: &[usize]) -> Result<Outcome> {
    let open = |i: usize| DB::open(&options[i], folder.join(NAMES[i]));
    let (points, scanned, idle) = (open(0)?, open(1)?, open(2)?);
    let blocks_read = || [0, 1].map(|i| options[i].get_ticker_count(Ticker::BlockCacheDataMiss));

    // The idle database was busy once.
    read_through(&idle, true)?;
    let mut scan = scanned.raw_iterator();
    let mut serve = |keys: &[usize]| {
        for &key in keys {
            let value = points.get_pinned(key.to_be_bytes())?.context("a row is missing")?;
            ensure!(value[..] == [key as u8; VALUE], "row {key} is wrong");
            for _ in 0..ROWS_IN_A_BLOCK {
                if scan.valid() {
                    scan.next()
                } else {
                    scan.seek_to_first()
                }
                scan.status()?;
            }
        }
        Ok(blocks_read())
    };
    let (warming, counted) = keys.split_at(keys.len() / 2);
    let (before, after) = (serve(warming)?, serve(counted)?);

    let cached = || options[2].get_ticker_count(Ticker::BlockCacheBytesRead) as usize;
    let cached_before = cached();
    read_through(&idle, false)?;
    Ok(Outcome {
        point_blocks: after[0] - before[0],
        scan_blocks: after[1] - before[1],
        idle_bytes: cached() - cached_before,
    })
}

fn read_through(db: &DB, fill_cache: bool) -> Result<()> {
    let mut read = rocksdb::ReadOptions::default();
    read.fill_cache(fill_cache);
    let mut rows = db.raw_iterator_opt(read);
    rows.seek_to_first();
    while rows.valid() {
        rows.next();
    }
    Ok(rows.status()?)
}

fn mib(bytes: usize) -> f64 {
    bytes as f64 / MIB as f64
}
