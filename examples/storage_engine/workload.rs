//! Three tenants' tables, and what each does with its own.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use blockwash::lsm::Suite;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use crate::engine::{Engine, Format, row};

const FORMAT: Format = Format { macro_block: 2 << 20, micro_block: 16 << 10 };

pub const ROUNDS: u32 = 200;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Gets of Zipf-distributed keys, with updates, flushes and a compaction.
    Points,
    /// Passes over the whole table, which is larger than the pool.
    Scan,
    /// Gets of keys that lie between those of the table.
    Absent,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Points => "points",
            Self::Scan => "scan",
            Self::Absent => "absent",
        }
    }

    fn rows(self) -> u64 {
        match self {
            Self::Points | Self::Absent => 100_000,
            Self::Scan => 400_000,
        }
    }
}

/// What a tenant's reads came to.
#[derive(Clone, Default)]
pub struct Tally {
    /// Gets, or rows scanned.
    pub reads: u64,
    /// The gets during which no file was read.
    pub hits: u64,
    pub file_reads: u64,
    pub time: Duration,
    /// Of every answer.
    pub digest: DefaultHasher,
}

pub struct Client {
    pub role: Role,
    pub engine: Engine,
    pub caches: Option<Suite>,
    pub tally: Tally,
    /// What `tally` was after half of the rounds.
    pub halfway: Tally,
    random: SmallRng,
    popularity: Zipf<f64>,
    scanned: u64,
}

/// Rows have the even numbers.
fn key(number: u64) -> Vec<u8> {
    format!("user{number:012}").into_bytes()
}

impl Client {
    /// Writes three levels: every row, then updates of one column in each of two levels above.
    pub fn load(role: Role, folder: &Path, caches: Option<Suite>) -> Result<Self> {
        let mut client = Self {
            role,
            engine: Engine::new(folder, FORMAT, caches.clone()),
            caches,
            tally: Tally::default(),
            halfway: Tally::default(),
            random: SmallRng::seed_from_u64(role as u64),
            popularity: Zipf::new(role.rows() as f64, 0.99)?,
            scanned: 0,
        };
        for row in 0..role.rows() {
            let columns = [(); row::COLUMNS].map(|()| client.text());
            client.engine.write(&key(2 * row), row::put(columns.each_ref().map(|c| Some(&c[..]))));
        }
        client.engine.flush()?;
        for one_in in [2, 5] {
            for row in 0..role.rows() {
                if client.random.random_ratio(1, one_in) {
                    client.update(&key(2 * row));
                }
            }
            client.engine.flush()?;
        }
        Ok(client)
    }

    pub fn play(&mut self, round: u32) -> Result<()> {
        if round == ROUNDS / 2 {
            self.halfway = self.tally.clone();
        }
        match self.role {
            Role::Points => {
                self.gets(1000, Self::popular_key)?;
                self.write(round)
            }
            Role::Scan => self.scan(4000),
            Role::Absent => self.gets(200, Self::absent_key),
        }
    }

    /// The popular rows are scattered over the table.
    pub fn popular_key(&mut self) -> Vec<u8> {
        let rank = self.random.sample(self.popularity) as u64;
        key(2 * (rank * 48_271 % self.role.rows()))
    }

    pub fn absent_key(&mut self) -> Vec<u8> {
        key(2 * self.random.random_range(0..self.role.rows()) + 1)
    }

    fn gets(&mut self, count: usize, choose: fn(&mut Self) -> Vec<u8>) -> Result<()> {
        for _ in 0..count {
            let key = choose(self);
            let file_reads = self.measure(|engine| engine.get(&key, engine.version()))?;
            self.tally.reads += 1;
            self.tally.hits += u64::from(file_reads == 0);
        }
        Ok(())
    }

    fn scan(&mut self, rows: u64) -> Result<()> {
        let from = key(2 * (self.scanned % self.role.rows()));
        self.measure(|engine| engine.scan(&from, rows as usize, engine.version()))?;
        self.scanned += rows;
        self.tally.reads += rows;
        Ok(())
    }

    /// Returns how many file reads it took.
    fn measure<T: Hash>(&mut self, read: impl FnOnce(&Engine) -> Result<T>) -> Result<u64> {
        let (before, start) = (self.engine.file_reads(), Instant::now());
        let answer = read(&self.engine)?;
        self.tally.time += start.elapsed();
        answer.hash(&mut self.tally.digest);
        // Filter builds go on beside the reads. Waiting for them keeps the counts repeatable.
        let own = self.engine.file_reads() - before;
        self.caches.as_ref().inspect(|caches| caches.filters().wait_for_builds());
        self.tally.file_reads += self.engine.file_reads() - before;
        Ok(own)
    }

    fn write(&mut self, round: u32) -> Result<()> {
        for _ in 0..20 {
            let key = self.popular_key();
            self.update(&key);
        }
        let key = self.absent_key();
        self.engine.write(&key, row::TOMBSTONE.to_vec());
        if (round + 1).is_multiple_of(ROUNDS / 4) {
            self.engine.flush()?;
        }
        if round + 1 == ROUNDS * 5 / 8 {
            // Snapshots are kept for a while, and so fused rows from then stay usable.
            self.engine.compact(2..self.engine.levels(), self.engine.version() - 1000)?;
        }
        Ok(())
    }

    fn update(&mut self, key: &[u8]) {
        let (text, mut columns) = (self.text(), [None; row::COLUMNS]);
        columns[self.random.random_range(0..row::COLUMNS)] = Some(&text[..]);
        self.engine.write(key, row::update(columns));
    }

    /// 48 hexadecimal digits, which compress to about half.
    fn text(&mut self) -> Vec<u8> {
        let bytes: [u8; 48] = self.random.random();
        bytes.iter().map(|byte| b"0123456789abcdef"[usize::from(byte % 16)]).collect()
    }
}

impl Tally {
    pub fn hit_percent(&self, since: &Self) -> f64 {
        100.0 * (self.hits - since.hits) as f64 / (self.reads - since.reads) as f64
    }

    pub fn per_second(&self) -> f64 {
        self.reads as f64 / self.time.as_secs_f64()
    }

    pub fn has_same_answers_as(&self, other: &Self) -> bool {
        self.digest.finish() == other.digest.finish()
    }
}
