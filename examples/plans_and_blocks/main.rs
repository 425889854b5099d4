//! Query plans, which are Rust objects, and data blocks, which are bytes, share one tenant. Nobody
//! says how much each gets: memory follows the load.
//!
//! `cargo run --release --example plans_and_blocks`

use std::collections::BTreeMap;

use anyhow::Result;
use blockwash::{Cache, CacheStats, LoadError, ObjectCache, Pool, Quota};
use rand::prelude::*;

const MIB: usize = 1 << 20;
const BLOCK_BYTES: usize = 4096;
const QUERIES_PER_PHASE: usize = 300_000;

/// It owns strings and a map, so it could not be read in place as bytes.
struct Plan {
    operators: Vec<String>,
    estimates: BTreeMap<u32, f64>,
}

impl Plan {
    fn compile(sql: &str) -> Result<Self> {
        let table: u32 = sql.rsplit('_').next().unwrap_or_default().parse()?;
        let steps = 20 + table % 40;
        Ok(Self {
            operators: (0..steps).map(|step| format!("{step}: scan t_{table:<48}")).collect(),
            estimates: (0..steps).map(|step| (step, f64::from(table + step))).collect(),
        })
    }

    fn heap_bytes(&self) -> usize {
        let text: usize = self.operators.iter().map(String::capacity).sum();
        // The nodes of a `BTreeMap` are about half full.
        text + self.operators.capacity() * size_of::<String>() + self.estimates.len() * 24
    }
}

struct Engine {
    plans: ObjectCache<String, Plan>,
    blocks: Cache<u32, [u8]>,
}

impl Engine {
    fn query(&self, table: u32, block: u32) -> Result<usize> {
        let sql = format!("select * from t_{table}");
        let plan = self.plans.get_or_load(&sql, || Plan::compile(&sql));
        let rows = self.blocks.get_or_insert_with(&block, || [block as u8; BLOCK_BYTES]);
        Ok(plan.map_err(LoadError::flatten)?.operators.len() + rows.len())
    }

    fn stats(&self) -> [CacheStats; 2] {
        [self.plans.stats(), self.blocks.stats()]
    }
}

fn main() -> Result<()> {
    let tenant = Pool::new(64 * MIB)?.add_tenant("acme", Quota::new(0, Quota::NO_MAX))?;
    let plans =
        tenant.object_cache::<String, Plan>("plans", |sql, plan| sql.len() + plan.heap_bytes())?;
    let engine = Engine { plans, blocks: tenant.typed_cache("blocks")? };
    let mut random = SmallRng::seed_from_u64(1);

    println!("{:<34}{:>20}{:>20}", "in a pool of 64 MiB", "plans", "blocks");
    for (phase, tables, blocks) in [
        ("few statements, much data", 500, 13_000),
        ("many statements, little data", 12_000, 500),
        ("both", 6000, 7000),
    ] {
        let before = engine.stats();
        for _ in 0..QUERIES_PER_PHASE {
            engine.query(random.random_range(0..tables), random.random_range(0..blocks))?;
        }
        print!("{phase:<34}");
        for (after, before) in engine.stats().iter().zip(before) {
            let percent = 100 * (after.hits() - before.hits()) as usize / QUERIES_PER_PHASE;
            print!("{:>20}", format!("{} MiB, {percent}% hits", after.bytes() / MIB));
        }
        println!();
    }
    println!("\n{}", tenant.pool().stats());
    Ok(())
}
