//! What the books contribute to the statistics.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Books, Purpose};
use crate::arena::Hazards;
use crate::policy::Quota;
use crate::store::{CacheMeta, TenantId};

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

pub struct PoolReport {
    pub budget: usize,
    pub bytes: usize,
    pub index_bytes: usize,
    pub work: Work,
}

pub struct TenantReport {
    pub quota: Quota,
    pub bytes: usize,
    pub charged_bytes: usize,
    pub pinned_bytes: usize,
    /// By the address of each cache's source.
    pinned_by_cache: HashMap<usize, usize>,
}

impl TenantReport {
    pub fn pinned_by(&self, cache: &Arc<CacheMeta>) -> usize {
        self.pinned_by_cache.get(&Arc::as_ptr(cache).addr()).copied().unwrap_or(0)
    }
}

impl Books {
    pub fn report(&self) -> PoolReport {
        // Spares beyond those that are allowed are on their way out, unless the system refuses them.
        let most = if self.reserve.is_refused() { usize::MAX } else { self.most_spare_bytes };
        let bytes = self.used() - self.escrow + self.reserve.spare_bytes().min(most);
        let bytes = bytes + self.generations.counters.bytes().saturating_sub(self.budget / 4);
        PoolReport { budget: self.budget, bytes, index_bytes: self.index.bytes(), work: self.work }
    }

    pub fn tenant_report(&self, id: TenantId, hazards: &Hazards) -> TenantReport {
        let quota = self.quota(id);
        let mut report = TenantReport {
            quota,
            bytes: 0,
            charged_bytes: 0,
            pinned_bytes: 0,
            pinned_by_cache: HashMap::new(),
        };
        let Some(tenant) = self.tenants.get(&id) else { return report };
        report.bytes = tenant.account.bytes - tenant.charges[Purpose::Escrow as usize];
        report.charged_bytes = tenant.charges[Purpose::Engine as usize];

        let mut suspects: Vec<_> = self.index.arena().announced(hazards).collect();
        if tenant.pins.bytes.load(Relaxed) > 0 {
            suspects
                .extend(tenant.partitions.values().flat_map(|partition| partition.blocks_from(0)));
            suspects.extend(self.retired.iter().map(|block| block.id()));
            suspects.sort_unstable();
            suspects.dedup();
        }
        let books = suspects.into_iter().filter_map(|block| self.find_block(block));
        for book in books.filter(|book| {
            book.partition.tenant == id && self.index.arena().is_pinned(&book.block, hazards)
        }) {
            report.pinned_bytes += book.block.capacity();
            for generation in &book.block.meta().manifest().generations {
                *report
                    .pinned_by_cache
                    .entry(Arc::as_ptr(generation.cache_meta()).addr())
                    .or_default() += book.block.capacity();
            }
        }
        report
    }
}
