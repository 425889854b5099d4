//! The example engine's read path against a plain multi-version map, in a pool that washes all
//! the time.

#[path = "../examples/storage_engine/engine/mod.rs"]
mod engine;

use std::collections::BTreeMap;

use anyhow::Result;
use blockwash::lsm::Suite;
use blockwash::{Pool, Quota};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::engine::row::{self, COLUMNS};
use crate::engine::{Engine, Format};

const KEYS: u32 = 3000;
const STEPS: u32 = 30_000;

type Row = [Option<Vec<u8>>; COLUMNS];

/// Every version of every row, whole. `None` is a deleted row.
#[derive(Default)]
struct Model(BTreeMap<Vec<u8>, BTreeMap<u64, Option<Row>>>);

impl Model {
    fn get(&self, key: &[u8], snapshot: u64) -> Option<Row> {
        self.0.get(key)?.range(..=snapshot).next_back()?.1.clone()
    }

    fn scan(&self, from: &[u8], limit: usize, snapshot: u64) -> Vec<(Vec<u8>, Row)> {
        let keys = self.0.range(from.to_vec()..).map(|(key, _)| key);
        keys.filter_map(|key| Some((key.clone(), self.get(key, snapshot)?))).take(limit).collect()
    }
}

fn decode(patch: &[u8]) -> Row {
    row::columns(patch).map(|column| column.map(<[u8]>::to_vec))
}

fn borrowed(row: &Row) -> row::Columns<'_> {
    row.each_ref().map(Option::as_deref)
}

struct Trial {
    engine: Engine,
    model: Model,
    random: SmallRng,
    oldest: u64,
}

impl Trial {
    /// Half of the picks are of a few hot keys. Writes use only the even numbers.
    fn key(&mut self, step: u32) -> Vec<u8> {
        let among = if self.random.random() { 40 } else { KEYS };
        let number = self.random.random_range(0..among) / step * step;
        format!("{number:04}{}", "/".repeat(number as usize % 7)).into_bytes()
    }

    fn column(&mut self) -> Vec<u8> {
        (0..self.random.random_range(0..200)).map(|_| self.random.random_range(0..16)).collect()
    }

    fn snapshot(&mut self) -> u64 {
        match self.random.random_range(0..4) {
            0 => self.random.random_range(self.oldest..=self.engine.version()),
            1 => u64::MAX,
            _ => self.engine.version(),
        }
    }

    fn write(&mut self) {
        let key = self.key(2);
        let (patch, row) = match self.random.random_range(0..5) {
            0 => (row::TOMBSTONE.to_vec(), None),
            1 | 2 => {
                let row = [(); COLUMNS].map(|()| Some(self.column()));
                (row::put(borrowed(&row)), Some(row))
            }
            _ => {
                let (at, mut change) = (self.random.random_range(0..COLUMNS), Row::default());
                change[at] = Some(self.column());
                let mut row = self.model.get(&key, u64::MAX).unwrap_or_default();
                row[at].clone_from(&change[at]);
                (row::update(borrowed(&change)), Some(row))
            }
        };
        self.engine.write(&key, patch);
        self.model.0.entry(key).or_default().insert(self.engine.version(), row);
    }

    fn compact(&mut self) -> Result<()> {
        let end = self.random.random_range(0..=self.engine.levels());
        let start = if self.random.random() { 0 } else { self.random.random_range(0..=end) };
        self.oldest = self.random.random_range(self.oldest..=self.engine.version());
        self.engine.compact(start..end, self.oldest)
    }

    fn check_get(&mut self) -> Result<()> {
        let (key, snapshot) = (self.key(1), self.snapshot());
        let found = if self.random.random_ratio(1, 10) {
            self.engine.get_from_blocks(&key, snapshot)?
        } else {
            self.engine.get(&key, snapshot)?
        };
        let expected = self.model.get(&key, snapshot);
        assert_eq!(found.as_deref().map(decode), expected, "{} at {snapshot}", key.escape_ascii());
        Ok(())
    }

    fn check_scan(&mut self) -> Result<()> {
        let (from, snapshot) = (self.key(1), self.snapshot());
        let rows = self.engine.scan(&from, 30, snapshot)?.into_iter();
        let found: Vec<_> = rows.map(|[key, row]| (key, decode(&row))).collect();
        assert_eq!(found, self.model.scan(&from, 30, snapshot));
        Ok(())
    }

    fn run(seed: u64, tenant_bytes: usize) -> Result<Suite> {
        let pool = Pool::builder(Pool::MIN_BUDGET).background_washer(seed % 2 == 1).build()?;
        let tenant = pool.add_tenant("engine", Quota::new(0, tenant_bytes))?;
        let caches =
            Suite::builder(&tenant, "lsm").filters(|filters| filters.threshold(3)).create()?;
        let (folder, format) =
            (tempfile::tempdir()?, Format { macro_block: 16 << 10, micro_block: 1 << 10 });
        let mut trial = Self {
            engine: Engine::new(folder.path(), format, Some(caches.clone())),
            model: Model::default(),
            random: SmallRng::seed_from_u64(seed),
            oldest: 0,
        };
        for _ in 0..STEPS {
            match trial.random.random_range(0..2000) {
                0..600 => trial.write(),
                600..605 => trial.engine.flush()?,
                605..608 => trial.compact()?,
                608..618 => trial.check_scan()?,
                _ => trial.check_get()?,
            }
        }
        caches.filters().wait_for_builds();
        assert!(trial.engine.file_reads() > 1000 && tenant.stats().evictions() > 1000);
        Ok(caches)
    }
}

#[test]
fn every_answer_equals_that_of_a_multi_version_map() -> Result<()> {
    for (seed, tenant_bytes) in [(0, 1 << 20), (1, 1 << 20), (2, 256 << 10), (3, 512 << 10)] {
        let caches = Trial::run(seed, tenant_bytes)?;
        for stats in [
            caches.fused_rows().stats(),
            caches.rows().stats(),
            caches.filters().stats(),
            caches.indexes().stats(),
            caches.blocks().stats(),
        ] {
            assert!(stats.hits() > 100 && stats.misses() > 100, "hardly tested: {stats:?}");
        }
    }
    Ok(())
}
