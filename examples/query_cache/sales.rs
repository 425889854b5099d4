//! A table of sales, ordered by time and cut into regions.

use std::sync::RwLock;

use anyhow::{Context, Result};
use blockwash::Tenant;
use blockwash::query::{KeyRange, Region};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub const DAYS: u32 = 31;
pub const SHOPS: usize = 16;
const MILLIS_PER_DAY: u32 = 86_400_000;

#[derive(Clone, Copy)]
pub struct Sale {
    /// Milliseconds into the month, as big-endian bytes.
    pub key: [u8; 4],
    pub cents: u32,
    pub shop: u8,
    pub quantity: u8,
    pub committed: u64,
}

/// The first key of a day, counted from 1.
pub fn day(number: u32) -> [u8; 4] {
    ((number - 1) * MILLIS_PER_DAY).to_be_bytes()
}

pub struct Sales {
    pub regions: Vec<Region>,
    /// By region, in the order of their keys. Rows are only ever inserted.
    rows: Vec<RwLock<Vec<Sale>>>,
}

impl Sales {
    pub fn generate(tenant: &Tenant, rows: u32, regions: u32) -> Result<Self> {
        let mut rng = StdRng::seed_from_u64(1);
        let key = |row: u64| {
            ((row * u64::from(DAYS * MILLIS_PER_DAY) / u64::from(rows)) as u32).to_be_bytes()
        };
        let mut sales = Self { regions: Vec::new(), rows: Vec::new() };
        for region in 0..u64::from(regions) {
            let [first, end] =
                [region, region + 1].map(|at| at * u64::from(rows) / u64::from(regions));
            sales.regions.push(Region::new(tenant, KeyRange::new(&key(first), &key(end))?)?);
            let sale = |row| Sale {
                key: key(row),
                cents: rng.random_range(100..10_000_000),
                shop: rng.random_range(0..SHOPS as u8),
                quantity: rng.random_range(1..10),
                committed: 0,
            };
            sales.rows.push(RwLock::new((first..end).map(sale).collect()));
        }
        Ok(sales)
    }

    pub fn insert(&self, sale: Sale) -> Result<()> {
        let holds_it = |region: &Region| region.bounds().contains(&sale.key);
        let at = self.regions.iter().position(holds_it).context("the sale is in another month")?;
        let _applying = self.regions[at].begin_apply()?;
        let mut rows = self.rows[at].write().expect("a writer has panicked");
        let place = rows.partition_point(|row| row.key <= sale.key);
        rows.insert(place, sale);
        Ok(())
    }

    /// Visits the sales that are visible at `timestamp`, and returns whether there were others.
    pub fn scan(
        &self,
        region: usize,
        ranges: &[KeyRange<'_>],
        timestamp: u64,
        mut visit: impl FnMut(&Sale),
    ) -> bool {
        let rows = self.rows[region].read().expect("a writer has panicked");
        let rank = |key: &[u8]| rows.partition_point(|row| row.key[..] < *key);
        let mut met_newer = false;
        for range in ranges {
            for sale in &rows[rank(range.start())..range.end().map_or(rows.len(), rank)] {
                if sale.committed <= timestamp { visit(sale) } else { met_newer = true }
            }
        }
        met_newer
    }
}
