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
        let (copy, mut decoded) = (copy?, None);
        Callback::run(|| decoded = decoder(copy.value()));
        decoded.filter(|it| it.0.borrow() == key && leader.adopt(&copy).is_some())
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
