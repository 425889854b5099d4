//! Meeting limits that have been lowered. What pins or charges prevent is tried again later.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Washer;
use super::search::Search;
use super::shard::Shard;
use crate::budget::{self, Access, Request};
use crate::policy::{Caller, Goal, Retry};

/// For after a change of the budget, which every tenant's limits may depend on.
pub fn meet_budget(washer: &Washer, caller: Caller) {
    washer.models.fit(washer.totals.budget(), &washer.ticker.clock);
    washer.memory.heap().set_largest_slab(budget::largest_slab(washer.totals.budget()));
    washer.memory.drains.retry_now();
    washer.totals.begin_cut(washer.memory.usable());
    let shards = Vec::from_iter(washer.directory.all());
    shards.iter().for_each(|shard| _ = shard.lock().account.begin_cut());
    enforce(washer, (caller, washer.depth()), &shards);
    washer.signals.call();
}

/// Washes a tenant down to its limits.
fn enforce_in(washer: &Washer, (caller, depth): (Caller, usize), shard: &Arc<Shard>) {
    let mut ledger = shard.lock();
    ledger.account.write_back(washer.memory.usable());
    let partitions = { ledger }.account.begin_cut();
    for id in partitions {
        let mut retry = Retry::new(caller, Goal::Cut);
        retry.depth = depth;
        Search::new(washer, Some(shard), Request::new(id, Access::Cut), retry).make_room();
    }
    shard.lock().account.end_cut();
}

/// Goes on with the cuts among these tenants, and then with the pool's. The caller is in so many of the
/// pool's jobs.
pub fn enforce(washer: &Washer, (caller, depth): (Caller, usize), shards: &[Arc<Shard>]) {
    for shard in shards.iter().filter(|shard| shard.lock().account.is_cutting()) {
        enforce_in(washer, (caller, depth), shard);
    }
    let totals = &washer.totals;
    if totals.is_cutting.swap(false, Relaxed) {
        washer.generations.counters.shrink_to(budget::most_counter_bytes_in(totals.budget()));
        Search::for_pool(washer, caller, depth).make_room();
        totals.is_cutting.fetch_or(totals.used() > washer.memory.usable(), Relaxed);
    }
    // A fence that is refused shows in the next request that needs it.
    let _ = washer.memory.free_blocks();
}
