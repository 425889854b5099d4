//! Runs an aggregate and a top ten over ten million rows in a hundred regions: cold, warm, after a
//! write, and over a longer range. Each answer is checked against a scan of the whole table.
//!
//! ```text
//! cargo run --release --example query_cache
//! ```

mod sales;
mod summary;

use std::convert::Infallible;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use blockwash::query::{Computed, KeyRange, Outcome, Query, QueryCache, Task};
use blockwash::{Pool, Quota};

use crate::sales::{DAYS, Sale, Sales, day};
use crate::summary::{PLAN, Summary};

const ROWS: u32 = 10_000_000;
const REGIONS: u32 = 100;
/// A region here takes a fraction of a millisecond, which the default of 5 ms would never admit.
const MIN_COMPUTE_TIME: Duration = Duration::from_micros(10);
const ROUNDS: usize = 7;
const TARGET: f64 = 135.0;

struct Engine {
    sales: Sales,
    cache: QueryCache,
    timestamp: u64,
}

struct Measurement {
    step: &'static str,
    rows: u64,
    regions: usize,
    computed: usize,
    time: Duration,
}

fn main() -> Result<()> {
    let tenant = Pool::new(64 << 20)?.add_tenant("acme", Quota::new(0, 64 << 20))?;
    let cache =
        QueryCache::builder(&tenant, "results").min_compute_time(MIN_COMPUTE_TIME).create()?;
    let mut engine =
        Engine { sales: Sales::generate(&tenant, ROWS, REGIONS)?, cache, timestamp: 0 };
    let rounds = (0..ROUNDS).map(|_| engine.round()).collect::<Result<Vec<_>>>()?;

    println!("{ROWS} rows in {REGIONS} regions; the median of {ROUNDS} rounds\n");
    println!("{:28}{:>10}{:>9}{:>10}{:>11}", "", "rows", "regions", "computed", "time");
    let median = |step: usize| {
        let mut runs: Vec<_> = rounds.iter().map(|round| &round[step]).collect();
        runs.sort_by_key(|run| run.time);
        runs[ROUNDS / 2]
    };
    for Measurement { step, rows, regions, computed, time } in (0..rounds[0].len()).map(median) {
        println!("{step:28}{rows:10}{regions:9}{computed:10}{time:>11.1?}");
    }
    let speedup = median(0).time.div_duration_f64(median(1).time);
    println!("\nevery answer was right; warm is {speedup:.0} x faster than cold (target {TARGET})");
    Ok(())
}

impl Engine {
    fn round(&mut self) -> Result<Vec<Measurement>> {
        self.forget();
        let mut steps = vec![self.measure("cold", DAYS)?, self.measure("warm", DAYS)?];
        self.timestamp += 1;
        let committed = self.timestamp;
        self.sales.insert(Sale {
            key: day(9),
            cents: 20_000_000,
            shop: 3,
            quantity: 9,
            committed,
        })?;
        steps.push(self.measure("after a write to one region", DAYS)?);
        self.forget();
        steps.push(self.measure("days 1 to 15, cold", 15)?);
        steps.push(self.measure("then days 1 to 16", 16)?);
        Ok(steps)
    }

    fn forget(&self) {
        self.cache.set_enabled(false);
        self.cache.set_enabled(true);
    }

    /// Times the query from its lookups to its merged answer.
    fn measure(&mut self, step: &'static str, last_day: u32) -> Result<Measurement> {
        self.timestamp += 1;
        let (start, end) = (day(1), day(last_day + 1));
        let ranges = [KeyRange::new(&start, &end)?];

        let began = Instant::now();
        let query = Query::new(PLAN, &ranges, self.timestamp);
        let Ok(parts) = self.cache.run(query, &self.sales.regions, |task| self.compute(&task));
        let summaries = parts.iter().map(|part| bytemuck::pod_read_unaligned(part));
        let answer = summaries.fold(Summary::default(), Summary::merge);
        let time = began.elapsed();

        ensure!(answer == self.recompute(ranges[0]), "{step}: the answer is wrong");
        let computed = parts.iter().filter(|part| part.outcome() != Outcome::Hit).count();
        let rows = answer.counts.iter().sum();
        Ok(Measurement { step, rows, regions: parts.len(), computed, time })
    }

    fn compute(&self, task: &Task<'_>) -> Result<Computed, Infallible> {
        let mut summary = Summary::default();
        let add = |sale: &Sale| summary.add(sale);
        let met_newer = self.sales.scan(task.region(), task.ranges(), self.timestamp, add);
        Ok(Computed::new(bytemuck::bytes_of(&summary)).met_newer_data(met_newer))
    }

    /// Without the cache, its cutting of ranges, or any merging.
    fn recompute(&self, range: KeyRange<'_>) -> Summary {
        let mut summary = Summary::default();
        for region in 0..self.sales.regions.len() {
            self.sales.scan(region, &[KeyRange::ALL], self.timestamp, |sale| {
                if range.contains(&sale.key) {
                    summary.add(sale);
                }
            });
        }
        summary
    }
}
