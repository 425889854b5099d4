//! The work that every contender is given.

use std::sync::Arc;

use crate::contenders::{Capacity, Contender, Key, key};
use crate::crew::{BATCH, Crew};
use crate::load::{scaled, threads, zipf_ids};

pub const WORKLOADS: &[Workload] = &[
    Workload::new("zipf", Mix::Gets, 1_000_000, 100),
    Workload::new("batched", Mix::BatchedGets, 1_000_000, 100),
    Workload::new("hot-key", Mix::HotKey, 1_000_000, 100),
    Workload::new("evict", Mix::EvictingInserts, 1_000_000, 100),
    Workload::new("small", Mix::Gets, 10_000, 100),
    Workload::new("miss", Mix::Misses, 1_000_000, 100),
    Workload::new("mix-90-10", Mix::Overwrites { one_in: 10 }, 1_000_000, 100),
    Workload::new("mix-50-50", Mix::Overwrites { one_in: 2 }, 1_000_000, 100),
    Workload {
        threads_each: 32,
        ..Workload::new("crowded", Mix::Overwrites { one_in: 10 }, 1_000_000, 100)
    },
    Workload::new("get-4KiB", Mix::Gets, 65_536, 4 << 10),
    Workload::new("get-16KiB", Mix::Gets, 16_384, 16 << 10),
    Workload::new("evict-4KiB", Mix::EvictingInserts, 65_536, 4 << 10),
    Workload::new("evict-16KiB", Mix::EvictingInserts, 16_384, 16 << 10),
];

/// The length of a thread's list of ids, after which it starts again.
const IDS_PER_THREAD: usize = 1 << 22;

pub struct Workload {
    pub name: &'static str,
    pub mix: Mix,
    entries: usize,
    pub value_bytes: usize,
    /// How many threads it has for each of the benchmark's.
    threads_each: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mix {
    /// Zipf 0.99 over entries that are all present.
    Gets,
    /// The same, handed over a batch at a time.
    BatchedGets,
    HotKey,
    /// Keys that were never inserted, each asked for once.
    Misses,
    /// Zipf gets and overwrites. A get that misses inserts, so losing entries gains no speed.
    Overwrites {
        one_in: usize,
    },
    /// New keys into a cache that is already full.
    EvictingInserts,
}

impl Workload {
    const fn new(name: &'static str, mix: Mix, entries: usize, value_bytes: usize) -> Self {
        Self { name, mix, entries, value_bytes, threads_each: 1 }
    }

    pub fn threads(&self) -> usize {
        self.threads_each * threads()
    }

    /// Whether objects, and entries with a group or a deadline, are measured too.
    pub fn has_variants(&self) -> bool {
        ["zipf", "hot-key", "evict"].contains(&self.name)
    }

    pub fn entries(&self) -> usize {
        scaled(self.entries)
    }

    pub fn writes(&self) -> bool {
        matches!(self.mix, Mix::Overwrites { .. } | Mix::EvictingInserts)
    }

    pub fn value(&self) -> Vec<u8> {
        vec![0xb5; self.value_bytes]
    }

    /// Builds and fills a cache, and sets the threads to work on it.
    pub fn crew<C: Contender>(&self) -> Crew {
        let entries = self.entries();
        if self.mix == Mix::EvictingInserts {
            // Filled twice over, so that the ghost history and the allocator have settled too.
            return self.evicting_inserts(self.filled::<C>(entries, 2 * entries));
        }
        // With room to spare, uneven shards and open blocks evict nothing.
        let cache = self.filled::<C>(entries + entries / 2, entries);
        match self.mix {
            Mix::Misses => Crew::new(self.threads(), |thread| {
                let (cache, mut keys) = (cache.clone(), unused_keys(thread));
                move || (0..BATCH).filter(|_| cache.get(&keys())).count()
            }),
            Mix::Overwrites { one_in } => self.overwrites(cache, one_in),
            Mix::BatchedGets => self.gets(move |keys| cache.get_many(keys)),
            _ => self.gets(move |keys| keys.iter().filter(|key| cache.get(key)).count()),
        }
    }

    fn filled<C: Contender>(&self, capacity: usize, inserts: usize) -> Arc<C> {
        let cache = C::new(Capacity::of_entries(capacity, self.value_bytes));
        cache.fill(0..inserts as u64, &self.value());
        Arc::new(cache)
    }

    /// Sets the threads to call `get` on batches of keys. It returns the number of hits.
    pub fn gets(&self, get: impl Fn(&[Key]) -> usize + Clone + Send + 'static) -> Crew {
        Crew::new(self.threads(), |thread| {
            let (get, mut batches) = (get.clone(), self.batches(thread));
            move || BATCH - get(&batches())
        })
    }

    fn overwrites<C: Contender>(&self, cache: Arc<C>, one_in: usize) -> Crew {
        Crew::new(self.threads(), |thread| {
            let (cache, mut batches, value) = (cache.clone(), self.batches(thread), self.value());
            let mut is_write = (0..one_in).cycle().map(|turn| turn == 0);
            move || {
                let mut succeeds = |key: &Key| {
                    if is_write.next() == Some(true) {
                        return cache.insert(key, &value);
                    }
                    let hit = cache.get(key);
                    if !hit {
                        cache.insert(key, &value);
                    }
                    hit
                };
                batches().iter().filter(|key| !succeeds(key)).count()
            }
        })
    }

    fn evicting_inserts<C: Contender>(&self, cache: Arc<C>) -> Crew {
        Crew::new(self.threads(), |thread| {
            let (cache, mut keys, value) = (cache.clone(), unused_keys(thread), self.value());
            move || (0..BATCH).filter(|_| !cache.insert(&keys(), &value)).count()
        })
    }

    /// An endless supply of batches of keys that are in the cache.
    fn batches(&self, thread: usize) -> impl FnMut() -> [Key; BATCH] + use<> {
        let ids = match self.mix {
            Mix::HotKey => vec![self.entries() as u32 / 2; BATCH],
            _ => zipf_ids(
                self.entries(),
                scaled(IDS_PER_THREAD / self.threads_each).max(BATCH),
                thread,
            ),
        };
        let mut next = 0;
        move || {
            let (batches, _) = ids.as_chunks::<BATCH>();
            next = if next + 1 < batches.len() { next + 1 } else { 0 };
            batches[next].map(|id| key(id.into()))
        }
    }
}

/// An endless supply of keys that no other thread uses and no cache was filled with.
pub fn unused_keys(thread: usize) -> impl FnMut() -> Key {
    let mut id = (1 + thread as u64) << 40;
    move || {
        id += 1;
        key(id)
    }
}
