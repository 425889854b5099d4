//! Objects on disk, where a key is known by a hash that outlasts the process.

use std::borrow::Borrow;
use std::hash::Hash;

use super::ObjectCache;
use crate::notify::Callback;
use crate::pool::leader::Leader;
use crate::pool::raw::{Condition, Options};
use crate::store::Recalled;

pub type Decoder<K, V> = Box<dyn Fn(&[u8]) -> Option<(K, V)> + Send + Sync>;

#[cfg(feature = "disk")]
#[inline(never)]
pub fn lasting_hash<Q: Hash + ?Sized>(seed: u64, key: &Q) -> u64 {
    let mut hasher = twox_hash::XxHash64::with_seed(seed);
    key.hash(&mut hasher);
    std::hash::Hasher::finish(&hasher)
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> ObjectCache<K, V> {
    /// Decodes a copy, if it is this key's and may be served. A panic in the decoder is a miss.
    pub(super) fn accept<Q: Eq + ?Sized>(
        &self,
        key: &Q,
        leader: &mut Leader<'_>,
        copy: Option<Recalled>,
    ) -> Option<(K, V)>
    where
        K: Borrow<Q>,
    {
        let decoder =
            self.core.raw.cache_meta.lower()?.decoder()?.downcast_ref::<Decoder<K, V>>()?;
        Self::accept_with(decoder, key, leader, copy)
    }

    pub(super) fn accept_with<Q: Eq + ?Sized>(
        decode: impl FnOnce(&[u8]) -> Option<(K, V)>,
        key: &Q,
        leader: &mut Leader<'_>,
        copy: Option<Recalled>,
    ) -> Option<(K, V)>
    where
        K: Borrow<Q>,
    {
        let (copy, mut decoded) = (copy?, None);
        Callback::run(|| decoded = decode(copy.value()));
        decoded.filter(|it| it.0.borrow() == key && leader.adopt(&copy).is_some())
    }

    /// Writes these keys' objects to disk, whatever they are worth, and frees their memory. Returns how many it
    /// has moved. It waits for the disk, so an [immutable](crate::Restart::immutable) cache has them after a crash.
    ///
    /// An object that the disk does not take stays in memory, as all do in a cache or a pool without a disk.
    /// A listener hears of the others as washed.
    ///
    /// ```
    /// use blockwash::{Disk, Pool, Quota, Restart};
    ///
    /// let folder = tempfile::tempdir()?;
    /// let pool = Pool::builder(8 << 20).disk(Disk::new(folder.path(), 64 << 20)).build()?;
    /// let tenant = pool.add_tenant("acme", Quota::new(0, 8 << 20))?;
    /// let levels = (tenant.object_cache_builder::<u8, u8>("levels", |_, _| 0))
    ///     .on_disk(Restart::cold(), |id, level, out| out.extend([id, level]), |it| Some((it[0], it[1])))
    ///     .create()?;
    /// levels.insert(7, 3)?;
    /// assert_eq!(levels.move_to_disk(levels.iter().map(|(id, _)| *id)), 1);
    /// assert!(levels.get(&7).is_none() && levels.fetch(&7).is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[cfg(feature = "disk")]
    pub fn move_to_disk(&self, keys: impl IntoIterator<Item = K>) -> usize {
        let Some(lower) = self.core.raw.cache_meta.lower() else { return 0 };
        let is_moved = |key: &K| {
            self.find(key).inspect(|(found, _)| lower.save(found.entry())).is_some()
                && matches!(self.erase(key, Condition::OnDisk, |_| ()), Ok(Some(Some(()))))
        };
        let moved = keys.into_iter().filter(is_moved).count();
        lower.flush();
        moved
    }

    /// Ends the key's copy, unless it has a value in memory. Returns whether it has none.
    pub(super) fn forget<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        !matches!(self.erase(key, Condition::NotInMemory, |_| ()), Ok(None))
    }

    /// Brings a copy back under the key that is in it. Returns whether there was one.
    pub(super) fn promote<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let hash = self.hash(key).to_le_bytes();
        let mut leader = Leader::beside(&self.core.raw, &hash, Options::default());
        let copy = leader.read_copy(&hash);
        let found = self.accept(key, &mut leader, copy).zip(leader.caching_flight());
        found.is_some_and(|((key, value), flight)| {
            self.store(&mut self.wrap(key, value), leader.options(), Condition::Undisturbed(flight))
                .is_ok()
        })
    }
}
