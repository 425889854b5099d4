//! What washing and entries cost in a pool, and in one ten times as large.
//!
//! Each step inserts a new key and asks for one of the keys that could still fit, so the work looks
//! the same at every size and the washer has entries to rescue.

use std::fs;

use blockwash::{Pool, Quota, WasherStats};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::contenders::{Capacity, KEY_BYTES, key};
use crate::load::is_measuring;
use crate::resident;

pub fn heading() -> (String, String) {
    let columns = ["entries", "overhead", "examined", "rescued KiB", "washer µs"];
    (
        "Bytes of budget an entry beyond key and value, and the work for each 2 MiB freed".into(),
        columns.map(|column| format!("{column:>14}")).concat(),
    )
}

pub fn measure(budget: usize, value_bytes: usize) -> String {
    let budget = if is_measuring() { budget } else { Pool::MIN_BUDGET };
    if resident::available() < budget + budget / 8 {
        return "skipped: the machine has too little free memory".into();
    }
    let pool = Pool::new(budget).unwrap();
    let cache = pool.add_tenant("bench", Quota::new(0, budget)).unwrap().cache("entries").unwrap();
    let (value, mut rng) = (vec![0xb5; value_bytes], SmallRng::seed_from_u64(1));
    let fit = Capacity::of_bytes(budget, value_bytes).entries as u64;
    let mut run = |laps: std::ops::Range<u64>| {
        for id in laps.start * fit..laps.end * fit {
            cache.insert(&key(id), &value).unwrap();
            cache.get(&key(rng.random_range(id.saturating_sub(fit)..=id)));
        }
        (pool.stats().washer(), washer_nanos())
    };
    let ((before, started), (after, ended)) = (run(0..3), run(3..5));

    let during = |figure: fn(&WasherStats) -> u64| (figure(&after) - figure(&before)) as f64;
    let freed = during(WasherStats::freed_bytes) / f64::from(2 << 20);
    let by_thread =
        1.0 - during(WasherStats::blocks_washed_by_writers) / during(WasherStats::blocks_washed);
    let entries = cache.stats().entries();
    format!(
        "{entries:>14}{:>14.1}{:>14.0}{:>14.0}{:>14.0}",
        budget as f64 / entries as f64 - (KEY_BYTES + value_bytes) as f64,
        during(WasherStats::entries_examined) / freed,
        during(WasherStats::rescued_bytes) / 1024.0 / freed,
        (ended - started) as f64 / 1e3 / (freed * by_thread),
    )
}

/// The processor time that the pool's thread has had.
fn washer_nanos() -> u64 {
    let mut threads = fs::read_dir("/proc/self/task").unwrap().map(|task| task.unwrap().path());
    let is_washer = |task: &std::path::PathBuf| {
        fs::read_to_string(task.join("comm")).is_ok_and(|name| name.trim() == "blockwash")
    };
    let times = fs::read_to_string(threads.find(is_washer).unwrap().join("schedstat")).unwrap();
    times.split(' ').next().unwrap().parse().unwrap()
}
