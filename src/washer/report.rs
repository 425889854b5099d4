//! What the washer contributes to the statistics.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::Washer;
use super::shard::Shard;
use crate::arena::Hazards;
use crate::budget::{Level, PartitionId, Quota};
use crate::reclaim::Retiree;
use crate::store::CacheMeta;

/// See [`WasherStats`](crate::WasherStats).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct Work {
    pub blocks_washed: u64,
    pub blocks_washed_by_writers: u64,
    pub blocks_freed: u64,
    pub freed_bytes: u64,
    pub entries_examined: u64,
    pub rescued_bytes: u64,
}

#[derive(Default)]
#[repr(align(64))]
pub struct WorkCounts {
    blocks_washed: AtomicU64,
    blocks_washed_by_writers: AtomicU64,
    entries_examined: AtomicU64,
    rescued_bytes: AtomicU64,
}

impl WorkCounts {
    pub fn count_wash(&self, is_by_writer: bool, entries: u64, rescued_bytes: usize) {
        self.blocks_washed.fetch_add(1, Relaxed);
        self.blocks_washed_by_writers.fetch_add(is_by_writer.into(), Relaxed);
        self.entries_examined.fetch_add(entries, Relaxed);
        self.rescued_bytes.fetch_add(rescued_bytes as u64, Relaxed);
    }

    pub fn blocks_washed(&self) -> u64 {
        self.blocks_washed.load(Relaxed)
    }
}

pub struct PoolReport {
    pub budget: usize,
    pub bytes: usize,
    pub index_bytes: usize,
    pub work: Work,
}

impl PoolReport {
    pub fn new(washer: &Washer) -> Self {
        let (counts, (blocks_freed, freed_bytes)) = (&washer.work, washer.memory.limbo.freed());
        let work = Work {
            blocks_washed_by_writers: counts.blocks_washed_by_writers.load(Relaxed),
            blocks_washed: counts.blocks_washed(),
            blocks_freed,
            freed_bytes,
            entries_examined: counts.entries_examined.load(Relaxed),
            rescued_bytes: counts.rescued_bytes.load(Relaxed),
        };
        Self {
            budget: washer.totals.budget(),
            bytes: washer.memory.resident(),
            index_bytes: washer.index.bytes(),
            work,
        }
    }
}

pub struct TenantReport {
    pub quota: Quota,
    pub bytes: usize,
    pub outside_bytes: usize,
    pub charged_bytes: usize,
    pub pinned_bytes: usize,
    pub room_wait: Duration,
    /// By the address of each cache's record.
    pinned_by_cache: HashMap<usize, usize>,
}

impl TenantReport {
    pub fn new(washer: &Washer, shard: &Shard) -> Self {
        let (arena, hazards, ledger) = (washer.index.arena(), Hazards::read(), shard.lock());
        let (account, usage) = (&ledger.account, ledger.account.usage(Level::Tenant));
        let mut report = Self {
            quota: account
                .check_open(PartitionId::COMMON)
                .map_or(Quota::new(0, 0), |()| account.quota()),
            bytes: usage.bytes - account.outside(),
            outside_bytes: account.outside() + account.pins().outside(),
            charged_bytes: usage.charged,
            pinned_bytes: 0,
            room_wait: shard.room_wait.get(),
            pinned_by_cache: HashMap::new(),
        };
        if account.pins().bytes() == 0 && arena.announced(&hazards).next().is_none() {
            return report;
        }
        let linked =
            ledger.blocks.lists().iter().flat_map(|(_, list)| list.records()).map(|it| &it.block);
        let retired = ledger.retirees.pinned().iter().filter_map(|it| match &it.retiree {
            Retiree::Block(block) => Some(&**block),
            Retiree::Objects(_) => None,
        });
        for block in linked.chain(retired).filter(|block| arena.is_pinned(block, &hazards)) {
            report.pinned_bytes += block.capacity();
            let manifest = block.meta().manifest();
            let mut caches = Vec::from_iter(
                manifest.generations.iter().map(|it| Arc::as_ptr(it.cache_meta()).addr()),
            );
            caches.sort_unstable();
            caches.dedup();
            caches.into_iter().for_each(|cache| {
                *report.pinned_by_cache.entry(cache).or_default() += block.capacity()
            });
        }
        report
    }

    pub fn pinned_by(&self, cache: &Arc<CacheMeta>) -> usize {
        self.pinned_by_cache.get(&Arc::as_ptr(cache).addr()).copied().unwrap_or(0)
    }
}
