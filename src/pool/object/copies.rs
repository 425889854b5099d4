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

/// Decodes a copy, if it is this key's and may be served. A panic in the decoder is a miss.
pub fn accept<K, V, Q: Eq + ?Sized>(
    cache: &ObjectCache<K, V>,
    key: &Q,
    leader: &mut Leader<'_>,
    copy: Option<Recalled>,
) -> Option<(K, V)>
where
    K: Borrow<Q> + Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    let decoder = cache.core.raw.cache_meta.lower()?.decoder()?.downcast_ref::<Decoder<K, V>>()?;
    accept_with(decoder, key, leader, copy)
}

pub fn accept_with<K: Borrow<Q>, V, Q: Eq + ?Sized>(
    decode: impl FnOnce(&[u8]) -> Option<(K, V)>,
    key: &Q,
    leader: &mut Leader<'_>,
    copy: Option<Recalled>,
) -> Option<(K, V)> {
    let (copy, mut decoded) = (copy?, None);
    Callback::run(|| decoded = decode(copy.value()));
    decoded.filter(|it| it.0.borrow() == key && leader.adopt(&copy).is_some())
}

/// Ends the key's copy, unless it has a value in memory. Returns whether it has none.
pub fn forget<K, V, Q: Hash + Eq + ?Sized>(
    cache: &ObjectCache<K, V>,
    key: &Q,
    options: Options,
) -> bool
where
    K: Borrow<Q> + Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    !matches!(cache.erase(key, (options, Condition::NotInMemory), |_| ()), Ok(None))
}

/// Brings a copy back under the key that is in it. Returns whether there was one.
pub fn promote<K, V, Q: Hash + Eq + ?Sized>(cache: &ObjectCache<K, V>, key: &Q) -> bool
where
    K: Borrow<Q> + Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    let hash = cache.hash(key).to_le_bytes();
    let mut leader = Leader::beside(&cache.core.raw, &hash, Options::default());
    let copy = leader.read_copy(&hash);
    let found = accept(cache, key, &mut leader, copy).zip(leader.caching_flight());
    found.is_some_and(|((key, value), flight)| {
        cache
            .store(&mut cache.wrap(key, value), leader.options(), Condition::Undisturbed(flight))
            .is_ok()
    })
}
