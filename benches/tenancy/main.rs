//! How well one pool serves several tenants, beside fixed splits, LRU and quick_cache.
//!
//! `cargo bench --bench tenancy -- sharing` runs a part. `BLOCKWASH_TRACES` may name two trace
//! files, separated like `PATH`, for the tenants of that part; otherwise they are generated.
//! `BLOCKWASH_POINTS=FILE=MIB/KIB,..` gives the `dealt` part traces, each with a budget and a size of value.

mod crowd;
mod cut;
mod dealt;
mod idle;
#[path = "../load/mod.rs"]
mod load;
mod recovery;
#[path = "../root.rs"]
mod root;
mod sharing;

use blockwash::Cache;

/// Looks `key` up, and inserts `value` on a miss. Returns whether it was a hit.
fn request(cache: &Cache<u64, [u8]>, key: u64, value: &[u8]) -> bool {
    let is_hit = cache.get(&key).is_some();
    if !is_hit {
        cache.insert(&key, value).unwrap();
    }
    is_hit
}

type Part = (&'static str, fn() -> anyhow::Result<()>);

fn main() -> anyhow::Result<()> {
    let parts: [Part; 6] = [
        ("idle", idle::run),
        ("crowd", crowd::run),
        ("cut", cut::run),
        ("dealt", dealt::run),
        ("sharing", sharing::run),
        ("recovery", recovery::run),
    ];
    parts.iter().filter(|(name, _)| load::is_selected(name)).try_for_each(|(_, run)| run())
}
