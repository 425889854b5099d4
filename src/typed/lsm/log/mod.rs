//! The bytes of write-ahead and replication logs.

mod generations;
mod line;
mod read;
mod state;
mod stream;

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use self::generations::Generations;
pub use self::line::LogBytes;
pub use self::stream::LogStream;
use super::key::Key;
use super::lock;
use crate::typed::require::require;
use crate::{Cache, CacheBuilder, Charge, Data, Error};

/// The most lines, 16 GiB of log, that are removed by trying each one's key.
const MOST_TRIED: u64 = 1 << 18;

pub(super) struct Settings {
    pub cap_percent: u8,
}

impl Default for Settings {
    fn default() -> Self {
        Self { cap_percent: 20 }
    }
}

/// Log bytes by stream and position, in lines of 64 KiB, within a share of the tenant.
///
/// ```
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let logs = blockwash::lsm::LogCache::new(&tenant, "logs")?;
/// logs.stream(1)?.append(0, b"put a");
/// assert!(logs.stream(1)?.get(0).is_some() && logs.stream(2)?.get(0).is_none());
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone)]
pub struct LogCache {
    lines: Arc<Lines>,
    streams: Arc<Mutex<HashMap<u64, LogStream>>>,
}

cache_basics!(LogCache, 1, lines.cache);

impl LogCache {
    pub(super) fn create(
        cache: CacheBuilder<'_, Key, [u8]>,
        settings: Settings,
    ) -> Result<Self, Error> {
        let percent = settings.cap_percent;
        require((1..=100).contains(&percent), "`cap_percent`", "from 1 to 100")?;
        let tail_percent = percent.div_ceil(10).min(percent - 1);
        let lines = Lines {
            cache: cache.cap_percent(percent - tail_percent).create()?,
            generations: AtomicU64::new(0),
            tail_percent,
            tails: Arc::new(()),
        };
        Ok(Self { lines: Arc::new(lines), streams: Arc::default() })
    }

    /// The way to one stream's bytes. Keep it: this call takes a lock. All handles on one id are
    /// the same stream.
    ///
    /// # Errors
    ///
    /// As for [`Tenant::charge`](crate::Tenant::charge), if a new stream's few hundred bytes of
    /// state do not fit.
    pub fn stream(&self, id: u64) -> Result<LogStream, Error> {
        if let Some(stream) = lock(&self.streams).get(&id) {
            return Ok(stream.clone());
        }
        // Charging may wash, and so call listeners.
        let new = LogStream::new(&self.lines, id)?;
        Ok(lock(&self.streams).entry(id).or_insert_with(|| new.clone()).clone())
    }

    /// Drops a stream's bytes and state, and frees its id. Handles on it cache nothing from then
    /// on, and their reads all go to their loaders. Returns whether there was one.
    pub fn remove_stream(&self, id: u64) -> bool {
        let Some(stream) = lock(&self.streams).get(&id).cloned() else { return false };
        // Closed before the id is free, or it would miss the truncations of its successor.
        stream.close();
        let mut streams = lock(&self.streams);
        if streams.get(&id).is_some_and(|current| current.is(&stream)) {
            streams.remove(&id);
        }
        true
    }
}

impl fmt::Debug for LogCache {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("LogCache").field(&self.lines.cache).finish()
    }
}

/// What a cache's streams share.
struct Lines {
    /// Each generation is a group.
    cache: Cache<Key>,
    generations: AtomicU64,
    tail_percent: u8,
    /// Has one more owner than there are tails.
    tails: Arc<()>,
}

/// The right to keep one unfinished line outside the pool.
struct TailRoom {
    _place: Arc<()>,
    _charge: Charge,
}

impl Lines {
    fn unused_generation(&self) -> u64 {
        self.generations.fetch_add(1, Relaxed)
    }

    fn store(&self, key: Option<[u64; 2]>, value: &[u8]) {
        if let Some(key @ [generation, _]) = key {
            // A refusal is counted in the statistics, and costs only a miss.
            let _ = self.cache.entry(Key::of(&key)).group(generation).insert(value);
        }
    }

    /// Removes the lines of one stream that have these numbers.
    fn remove(&self, generations: &Generations, numbers: Range<u64>) {
        let key_of = |number| generations.key(number * line::LINE);
        let remove = |key: [u64; 2]| _ = self.cache.remove(Key::of(&key));
        if numbers.end - numbers.start <= MOST_TRIED {
            return numbers.filter_map(key_of).for_each(remove);
        }
        // Positions may leap, so a stretch can have far more numbers than the pool has entries.
        (self
            .cache
            .iter()
            .map(|(key, _)| bytemuck::pod_read_unaligned::<[u64; 2]>(key.as_bytes())))
        .filter(|key @ &[_, number]| numbers.contains(&number) && key_of(number) == Some(*key))
        .for_each(remove);
    }

    fn tail_room(&self) -> Option<TailRoom> {
        let (tenant, bytes) = (self.cache.tenant(), line::HEADER + line::LINE as usize);
        let limit = tenant.quota().max().min(tenant.pool().budget());
        let most = limit / 100 * usize::from(self.tail_percent) / bytes;
        let _place = Arc::clone(&self.tails);
        if Arc::strong_count(&_place) - 1 > most {
            return None;
        }
        Some(TailRoom { _place, _charge: tenant.charge(bytes).ok()? })
    }
}
