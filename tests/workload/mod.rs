//! Pools, values and traffic for the tests of the core.

#![allow(dead_code, reason = "each test binary uses its own part")]

use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use blockwash::{Cache, Pool, Quota, Tenant};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const UNLIMITED: Quota = Quota::new(0, usize::MAX);

pub type Rows = Cache<u64, [u8]>;

pub fn threadless(budget: usize) -> Pool {
    Pool::builder(budget).background_washer(false).build().unwrap()
}

pub fn without_and_with_thread(budget: usize) -> [Pool; 2] {
    [threadless(budget), Pool::new(budget).unwrap()]
}

/// The cache `rows` of a new tenant.
pub fn rows(pool: &Pool, tenant: &str, quota: Quota) -> Rows {
    pool.add_tenant(tenant, quota).unwrap().typed_cache("rows").unwrap()
}

/// A tenant that has a threadless pool to itself.
pub fn lone_tenant(budget: usize) -> Tenant {
    threadless(budget).add_tenant("acme", UNLIMITED).unwrap()
}

/// A cache that has a threadless pool to itself.
pub fn lone_rows(budget: usize) -> Rows {
    lone_tenant(budget).typed_cache("rows").unwrap()
}

/// `len` bytes that start with `seed`. Their period is odd, so that a shifted copy differs.
pub fn value(seed: u64, len: usize) -> Vec<u8> {
    let mut period = [0xA5; 9];
    period[..8].copy_from_slice(&seed.to_le_bytes());
    let mut bytes = period.repeat(len.div_ceil(period.len()));
    bytes.truncate(len);
    bytes
}

/// Gives each key its own [`value`].
#[track_caller]
pub fn fill(cache: &Rows, keys: Range<u64>, len: usize) {
    for key in keys {
        cache.insert(&key, &value(key, len)).unwrap();
    }
}

/// Inserts `bytes` of values of 1 KiB, under keys that the tests use for nothing else.
#[track_caller]
pub fn flood(cache: &Rows, bytes: usize) {
    let first = (1 << 40) + cache.stats().inserts();
    fill(cache, first..first + (bytes / KIB) as u64, KIB);
}

/// Like [`flood`], but each value is read again a little later. That makes it worth more than an
/// entry that lies unused, which values that are never read are not.
#[track_caller]
pub fn crowd_out(cache: &Rows, bytes: usize) {
    let first = (1 << 40) + cache.stats().inserts();
    for key in first..first + (bytes / KIB) as u64 {
        fill(cache, key..key + 1, KIB);
        cache.get(&(key - 200));
    }
}

/// Washes every entry of a threadless pool, whatever its worth, by charging for all the room.
pub fn wash_out(tenant: &Tenant) {
    let charges: Vec<_> = std::iter::from_fn(|| tenant.charge(4 * KIB).ok()).collect();
    drop(charges);
}

/// Reads each key and inserts the missing ones, as an engine would. Returns the hit ratio.
#[track_caller]
pub fn read_through(cache: &Rows, keys: impl IntoIterator<Item = u64>, len: usize) -> f64 {
    let (mut hits, mut reads) = (0, 0);
    for key in keys {
        let expected = value(key, len);
        match cache.get(&key) {
            Some(found) => {
                assert!(*found == *expected, "key {key} has a wrong value");
                hits += 1;
            }
            None => cache.insert(&key, &expected).unwrap(),
        }
        reads += 1;
    }
    f64::from(hits) / f64::from(reads)
}

/// How many of the keys have a value. Adds no heat.
pub fn kept(cache: &Rows, keys: Range<u64>) -> usize {
    keys.filter(|key| cache.contains(key)).count()
}

/// Waits for another thread. The limit only turns a hang into a failure.
#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never came true");
        thread::sleep(Duration::from_micros(200));
    }
}
