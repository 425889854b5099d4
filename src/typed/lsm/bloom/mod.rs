//! Bloom filters for the macro blocks that turn out to need them.

mod counters;
mod filter;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use ahash::RandomState;

use self::counters::Counters;
use self::filter::Line;
use super::MacroBlockId;
use super::background::{Background, Spawner};
use super::key::Key;
use crate::typed::require::require;
use crate::{Cache, CacheBuilder, Claim, Entry, Error, Hint, Tenant};

/// Fixed, so that the same calls read the same blocks in every run. Keys that were chosen to
/// collide gain only false positives.
const HASHER: RandomState = RandomState::with_seeds(
    0x243f_6a88_85a3_08d3,
    0x1319_8a2e_0370_7344,
    0xa409_3822_299f_31d0,
    0x082e_fa98_ec4e_6c89,
);

/// How much of each key a filter is about. A macro block can have a filter for each length.
///
/// ```
/// use blockwash::lsm::{BloomCache, MacroBlockId, Prefix};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let (filters, block) = (BloomCache::new(&tenant, "filters")?, MacroBlockId::new(12, 0));
/// filters.prewarm(block, Prefix::Bytes(3), ["ada/1", "ada/2"])?;
/// assert!(filters.may_contain(block, Prefix::Bytes(3), b"ada"));
/// assert!(!filters.may_contain(block, Prefix::Bytes(3), b"bob"));
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Prefix {
    /// All of it, for gets.
    WholeKey,
    /// So many leading bytes, for scans of all keys that start alike.
    Bytes(u32),
}

impl Prefix {
    /// `None` for a key that is too short.
    #[inline]
    fn hash(self, key: &[u8]) -> Option<u64> {
        let prefix = match self {
            Self::WholeKey => key,
            Self::Bytes(len) => key.get(..len as usize)?,
        };
        Some(HASHER.hash_one(prefix))
    }
}

/// File, macro block and prefix length.
type FilterId = [u64; 3];

#[inline]
fn filter_id(block: MacroBlockId, prefix: Prefix) -> FilterId {
    let len = match prefix {
        Prefix::WholeKey => u64::MAX,
        Prefix::Bytes(len) => len.into(),
    };
    [block.file(), block.number(), len]
}

/// Takes the keys of a macro block whose filter is being built.
///
/// ```
/// use blockwash::lsm::{BloomCache, FilterKeys, MacroBlockId, Prefix};
///
/// fn list_keys(keys: &mut FilterKeys) -> std::io::Result<()> {
///     keys.add(b"ada");
///     keys.extend(["bob", "eve"]);
///     Ok(())
/// }
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// BloomCache::new(&tenant, "filters")?.record_empty_read(MacroBlockId::new(12, 0), Prefix::WholeKey, list_keys);
/// # Ok::<(), blockwash::Error>(())
/// ```
pub struct FilterKeys {
    prefix: Prefix,
    hashes: Vec<u64>,
}

impl FilterKeys {
    /// Adds a whole key. Order and repeats do not matter. Keys that have only a tombstone count.
    pub fn add(&mut self, key: &[u8]) {
        // In a sorted list, this alone keeps the repeats from taking memory.
        let hash = self.prefix.hash(key).filter(|hash| self.hashes.last() != Some(hash));
        self.hashes.extend(hash);
    }

    fn into_filter(mut self) -> Vec<Line> {
        self.hashes.sort_unstable();
        self.hashes.dedup();
        filter::build(&self.hashes)
    }
}

impl<K: AsRef<[u8]>> Extend<K> for FilterKeys {
    fn extend<I: IntoIterator<Item = K>>(&mut self, keys: I) {
        keys.into_iter().for_each(|key| self.add(key.as_ref()));
    }
}

impl fmt::Debug for FilterKeys {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("FilterKeys").field("prefix", &self.prefix).finish_non_exhaustive()
    }
}

pub(super) struct Settings {
    pub threshold: u32,
    pub counters: usize,
    pub half_life: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self { threshold: 100, counters: 1024, half_life: Duration::from_secs(60) }
    }
}

/// Bloom filters by macro block and key prefix length, built when reads keep finding nothing.
///
/// A filter has under 1% false positives and no false negatives.
///
/// ```
/// use blockwash::lsm::{BloomCache, MacroBlockId, Prefix};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let (filters, block) = (BloomCache::new(&tenant, "filters")?, MacroBlockId::new(12, 0));
/// for _ in 0..101 {
///     assert!(filters.may_contain(block, Prefix::WholeKey, b"zoe"));
///     // The engine searches the macro block, in vain.
///     filters.record_empty_read(block, Prefix::WholeKey, |keys| {
///         keys.extend(["ada", "bob"]);
///         std::io::Result::Ok(())
///     });
/// }
/// filters.wait_for_builds();
/// assert!(!filters.may_contain(block, Prefix::WholeKey, b"zoe"));
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone)]
pub struct BloomCache(Arc<Shared>);

struct Shared {
    cache: Cache<Key, [Line]>,
    threshold: u32,
    counters: Counters,
    builds: Background<FilterId>,
}

cache_basics!(BloomCache, 1, 0.cache);

impl BloomCache {
    pub(super) fn create(
        tenant: &Tenant,
        cache: CacheBuilder<'_, Key, [Line]>,
        settings: Settings,
        spawner: Spawner,
    ) -> Result<Self, Error> {
        let Settings { threshold, counters, half_life } = settings;
        require(counters > 0, "`counters`", "at least 1")?;
        require(!half_life.is_zero(), "`half_life`", "more than zero")?;
        Ok(Self(Arc::new(Shared {
            cache: cache.create()?,
            threshold,
            counters: Counters::new(tenant, counters, half_life)?,
            builds: Background::new(tenant, spawner, 1)?,
        })))
    }

    /// False only if no key of the macro block has the same `prefix` as `key`. It is true if there
    /// is no filter, or if `key` is shorter than the prefix.
    #[inline]
    pub fn may_contain(&self, block: MacroBlockId, prefix: Prefix, key: &[u8]) -> bool {
        let Some(lines) = self.0.cache.get(Key::of(&filter_id(block, prefix))) else { return true };
        prefix.hash(key).is_none_or(|hash| filter::may_contain(&lines, hash))
    }

    /// Notes that a search of the macro block found nothing.
    ///
    /// The call that passes the threshold has the filter built in the background, from its
    /// `list_keys`, which has to add every key of the macro block. All other calls drop theirs. If
    /// it fails or panics, or too many builds are waiting, there is no filter and counting starts
    /// again. The error is discarded, so report it in `list_keys`.
    pub fn record_empty_read<E>(
        &self,
        block: MacroBlockId,
        prefix: Prefix,
        list_keys: impl FnOnce(&mut FilterKeys) -> Result<(), E> + Send + 'static,
    ) {
        let (Shared { cache, threshold, counters, builds }, id) =
            (&*self.0, filter_id(block, prefix));
        // With a filter, this was a false positive, and another filter would be no better.
        if *threshold == 0 || cache.contains(Key::of(&id)) {
            return;
        }
        if counters.passes(HASHER.hash_one(id), *threshold, cache.tenant().pool().now()) {
            let shared = Arc::downgrade(&self.0);
            let build = move || _ = shared.upgrade().map(|it| it.build(id, prefix, list_keys));
            builds.submit(id, || true, Box::new(build));
        }
    }

    /// Builds a filter now, from all the keys of a macro block that has just been written.
    ///
    /// # Errors
    ///
    /// As for [`Cache::insert`].
    pub fn prewarm(
        &self,
        block: MacroBlockId,
        prefix: Prefix,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<(), Error> {
        let (mut all, id) = (FilterKeys { prefix, hashes: Vec::new() }, filter_id(block, prefix));
        all.extend(keys);
        self.0.entry(&id).insert(&all.into_filter())
    }

    /// Blocks until no build is waiting or under way. For tests and for shutting down: a build
    /// that is under way keeps the cache open.
    pub fn wait_for_builds(&self) {
        self.0.builds.wait_until_idle();
    }

    /// Drops the file's filters, those still to be built included. See
    /// [`Suite::drop_file`](super::Suite::drop_file).
    pub fn drop_file(&self, file: u64) {
        self.0.builds.cancel(|id| id[0] == file);
        self.0.cache.drop_group(file);
    }
}

impl Shared {
    /// A filter is dear to build and is wanted at once, so it is stored as pre-warmed.
    fn entry<'k>(&self, id: &'k FilterId) -> Entry<'_, 'k, [Line]> {
        self.cache.entry(Key::of(id)).group(id[0]).hint(Hint::Prewarm)
    }

    fn build<E>(
        &self,
        id: FilterId,
        prefix: Prefix,
        list_keys: impl FnOnce(&mut FilterKeys) -> Result<(), E>,
    ) {
        let Claim::Load(load) = self.entry(&id).claim() else { return };
        self.counters.note_build(HASHER.hash_one(id));
        let mut keys = FilterKeys { prefix, hashes: Vec::new() };
        // `drop_file` cancels first and drops the group second. So it either shows here, or comes
        // after the claim and keeps the load from being cached.
        if self.builds.is_wanted(id) && list_keys(&mut keys).is_ok() {
            drop(load.finish(&keys.into_filter()));
        }
    }
}

impl fmt::Debug for BloomCache {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("BloomCache").field(&self.0.cache).finish()
    }
}
