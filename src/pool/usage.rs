//! The figures that a cache and a tenant both have.

use std::time::Duration;

use crate::store::DiskStats;

/// A part of a snapshot that differs between runs of the same calls: a measured time, or where it came from.
#[derive(Clone, Copy, Default)]
pub struct Uncompared<T>(pub T);

impl<T> PartialEq for Uncompared<T> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<T> Eq for Uncompared<T> {}

impl<T> std::fmt::Debug for Uncompared<T> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("..")
    }
}

#[cfg(feature = "serde")]
impl serde::Serialize for Uncompared<Duration> {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_f64(self.0.as_secs_f64())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct Usage {
    pub bytes: usize,
    pub entries: usize,
    pub pinned_bytes: usize,
    #[cfg_attr(feature = "serde", serde(flatten))]
    pub counts: Counts,
    pub disk: DiskStats,
}

impl Usage {
    pub fn plus(self, other: Self) -> Self {
        Self {
            bytes: self.bytes + other.bytes,
            entries: self.entries + other.entries,
            pinned_bytes: self.pinned_bytes + other.pinned_bytes,
            counts: self.counts.plus(other.counts),
            disk: self.disk.plus(other.disk),
        }
    }

    /// What happened, without what is held.
    pub fn counts_only(self) -> Self {
        Self { counts: self.counts, disk: self.disk.counts_only(), ..Self::default() }
    }
}

/// What has happened in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct Counts {
    pub hits: u64,
    pub misses: u64,
    pub inserts: u64,
    pub refusals: u64,
    pub loads: u64,
    pub failed_loads: u64,
    pub load_time: Uncompared<Duration>,
    pub waits: u64,
    pub evictions: u64,
    pub total_eviction_age: Uncompared<Duration>,
    pub expiries: u64,
    pub rescued_bytes: u64,
    pub listener_panics: u64,
}

impl Counts {
    fn plus(self, other: Self) -> Self {
        Self {
            hits: self.hits.wrapping_add(other.hits),
            misses: self.misses.wrapping_add(other.misses),
            inserts: self.inserts.wrapping_add(other.inserts),
            refusals: self.refusals.wrapping_add(other.refusals),
            loads: self.loads.wrapping_add(other.loads),
            failed_loads: self.failed_loads.wrapping_add(other.failed_loads),
            load_time: Uncompared(self.load_time.0 + other.load_time.0),
            waits: self.waits.wrapping_add(other.waits),
            evictions: self.evictions.wrapping_add(other.evictions),
            total_eviction_age: Uncompared(self.total_eviction_age.0 + other.total_eviction_age.0),
            expiries: self.expiries.wrapping_add(other.expiries),
            rescued_bytes: self.rescued_bytes.wrapping_add(other.rescued_bytes),
            listener_panics: self.listener_panics.wrapping_add(other.listener_panics),
        }
    }
}
