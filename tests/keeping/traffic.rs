//! Requests, and the caches that they are played on.

use blockwash::{Hint, Pool};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use crate::workload::*;

pub static ZEROS: [u8; 4 * MIB] = [0; 4 * MIB];
/// What an entry costs beside its value, and so what the peers are charged for one.
pub const OVERHEAD: usize = 34;

pub fn seeded() -> SmallRng {
    SmallRng::seed_from_u64(1)
}

/// Keys below `keys`, the lowest most often.
pub fn zipf(keys: u64, exponent: f64) -> impl FnMut() -> u64 {
    let (ranks, mut random) = (Zipf::new(keys as f64, exponent).unwrap(), seeded());
    move || random.sample(ranks) as u64 - 1
}

/// Looks a key up, stores `len` bytes if it is missing, and returns whether it was.
pub fn misses(cache: &Rows, key: u64, len: usize) -> bool {
    let is_missing = cache.get(&key).is_none();
    if is_missing {
        cache.insert(&key, &ZEROS[..len]).unwrap();
    }
    is_missing
}

#[derive(Clone, Copy)]
pub enum Request {
    Read { tenant: usize, key: u64 },
    Write { key: u64, hint: Hint },
}

pub fn read(key: u64) -> Request {
    Request::Read { tenant: 0, key }
}

/// The share of the reads in the last three quarters of `requests` for which `play` says true.
fn share(requests: &[Request], mut play: impl FnMut(Request) -> bool) -> f64 {
    let (warming, counted) = requests.split_at(requests.len() / 4);
    warming.iter().for_each(|&request| _ = play(request));
    let is_read = |request: &&Request| matches!(request, Request::Read { .. });
    counted.iter().filter(|&&request| play(request)).count() as f64
        / counted.iter().filter(is_read).count() as f64
}

pub fn miss_ratio(pool: &Pool, requests: &[Request], len: usize) -> f64 {
    let caches = ["a", "b", "c"].map(|name| rows(pool, name, UNLIMITED));
    share(requests, |request| match request {
        Request::Read { tenant, key } => misses(&caches[tenant], key, len),
        Request::Write { key, hint } => {
            caches[0].entry(&key).hint(hint).insert(&ZEROS[..len]).is_err()
        }
    })
}

/// `touch` puts a tenant's key in a peer, and says whether it was there.
pub fn peers_miss_ratio(requests: &[Request], mut touch: impl FnMut((usize, u64)) -> bool) -> f64 {
    share(requests, |request| match request {
        Request::Read { tenant, key } => !touch((tenant, key)),
        Request::Write { key, .. } => {
            touch((0, key));
            false
        }
    })
}
