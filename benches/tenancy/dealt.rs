//! What it costs to deal the same keys to many tenants: in misses, in evenness and in payload.

use anyhow::{Context, Result};
use blockwash::{Pool, PoolStats, Quota};
use blockwash_replay::{hand_of, read_keys};

use crate::load::{scaled, zipf_ids};
use crate::request;
use crate::root::from_root;

const MIB: usize = 1 << 20;
const REQUESTS: usize = 1_500_000;

struct Point {
    name: String,
    keys: Vec<u64>,
    budget: usize,
    value: usize,
}

impl Point {
    fn generated(keys: usize, requests: usize, budget: usize) -> Self {
        let keys = zipf_ids(keys, scaled(requests), 1).into_iter().map(u64::from).collect();
        Self { name: "Zipf".into(), keys, budget, value: 4 << 10 }
    }

    /// From `FILE=MIB/KIB`: a trace, the budget, and the size of every value.
    fn read(text: &str) -> Result<Self> {
        let parts = text.rsplit_once('=').and_then(|(path, it)| Some((path, it.split_once('/')?)));
        let (path, (budget, value)) = parts.context("a point is FILE=MIB/KIB")?;
        let path = from_root(path);
        let name = path.file_prefix().unwrap_or_default().display().to_string();
        let keys = read_keys(&path)?.into_iter().take(REQUESTS).collect();
        Ok(Self {
            name,
            keys,
            budget: budget.parse::<usize>()? * MIB,
            value: value.parse::<usize>()? << 10,
        })
    }

    /// Returns the misses, and the pool's state at the end.
    fn play(&self, tenants: usize, caches: usize) -> Result<(f64, PoolStats)> {
        let (pool, mut all) =
            (Pool::builder(self.budget).background_washer(false).build()?, Vec::new());
        for tenant in 0..tenants {
            let tenant = pool.add_tenant(&tenant.to_string(), Quota::new(0, Quota::NO_MAX))?;
            for cache in 0..caches {
                all.push(tenant.typed_cache(&cache.to_string())?);
            }
        }
        let value = vec![0; self.value];
        let misses =
            self.keys.iter().filter(|&&key| !request(&all[hand_of(key, all.len())], key, &value));
        Ok((misses.count() as f64, pool.stats()))
    }
}

/// The bytes of the tenant at the 90th percentile, over those of the one at the 10th.
fn unevenness(stats: &PoolStats) -> f64 {
    let mut bytes = Vec::from_iter(stats.tenants().iter().map(|tenant| tenant.bytes()));
    bytes.sort_unstable();
    bytes[bytes.len() * 9 / 10] as f64 / bytes[bytes.len() / 10] as f64
}

pub fn run() -> Result<()> {
    let points = match std::env::var("BLOCKWASH_POINTS") {
        Ok(list) => list.split(',').map(Point::read).collect::<Result<_>>()?,
        Err(_) => vec![Point::generated(500_000, REQUESTS, 128 * MIB)],
    };
    println!("\nMisses / one tenant's, and bytes at the 90th percentile of tenants / the 10th");
    println!("{:<16}{:>16}{:>16}{:>16}", "trace", "50 tenants", "50 x 8 caches", "one a MiB");
    let mut ratios = Vec::new();
    for point in &points {
        print!("{:<16}", point.name);
        let (alone, _) = point.play(1, 1)?;
        for (tenants, caches) in [(50, 1), (50, 8), ((point.budget / MIB).min(250), 1)] {
            let (misses, stats) = point.play(tenants, caches)?;
            print!("{:>10.3}{:>6.2}", misses / alone, unevenness(&stats));
            ratios.push(misses / alone);
        }
        println!();
    }
    let mean = (ratios.iter().map(|it| it.ln()).sum::<f64>() / ratios.len() as f64).exp();
    println!("  geometric mean {mean:.3}, worst {:.3}", ratios.into_iter().fold(0.0, f64::max));

    let point = Point::generated(4_000_000, 600_000, 256 * MIB);
    println!("\nPayload in {} MiB of 4 KiB values", point.budget / MIB);
    for tenants in [1, 50, 250, 1000] {
        let entries: usize =
            point.play(tenants, 1)?.1.tenants().iter().map(|it| it.entries()).sum();
        println!(
            "  {tenants:>4} tenants: {:.1}%",
            100.0 * (entries * point.value) as f64 / point.budget as f64
        );
    }
    Ok(())
}
