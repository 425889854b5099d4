//! Handles on a cache that do not keep its pool alive.

use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;

use super::membership::WeakCore;
use super::object::Weigher;
use super::{Cache, Data, ObjectCache};
use crate::arena::Allocator;

/// A [`Cache`] that keeps neither itself nor its pool alive, from [`Cache::downgrade`].
///
/// A cache owns its listener. So a listener that owned the cache, its tenant or its pool would keep
/// all of them for ever.
///
/// ```
/// use std::sync::{Arc, OnceLock};
/// use blockwash::WeakCache;
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// // A page's parent goes with it.
/// let own = Arc::new(OnceLock::<WeakCache<u64, u64>>::new());
/// let known = Arc::clone(&own);
/// let parents = (tenant.cache_builder::<u64, u64>("parents"))
///     .on_evict(move |_page, parent, _cause| {
///         if let Some(parents) = known.get().and_then(WeakCache::upgrade) {
///             parents.remove(parent);
///         }
///     })
///     .create()?;
/// own.get_or_init(|| parents.downgrade());
///
/// parents.insert(&1, &0)?;
/// parents.insert(&2, &1)?;
/// parents.remove(&2);
/// assert!(!parents.contains(&1));
///
/// drop((parents, tenant));
/// assert!(own.get().unwrap().upgrade().is_none());
/// # Ok::<(), blockwash::Error>(())
/// ```
pub struct WeakCache<K: ?Sized = [u8], V: ?Sized = [u8]> {
    core: WeakCore,
    types: PhantomData<fn(&K, &V)>,
}

impl<K: Data + ?Sized, V: Data + ?Sized> WeakCache<K, V> {
    pub(super) fn new(core: WeakCore) -> Self {
        Self { core, types: PhantomData }
    }

    /// The cache, unless it has been removed or its pool has been dropped.
    pub fn upgrade(&self) -> Option<Cache<K, V>> {
        self.core.upgrade().map(Cache::new)
    }
}

impl<K: ?Sized, V: ?Sized> Clone for WeakCache<K, V> {
    fn clone(&self) -> Self {
        Self { core: self.core.clone(), types: PhantomData }
    }
}

impl<K: ?Sized, V: ?Sized> fmt::Debug for WeakCache<K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("WeakCache").finish_non_exhaustive()
    }
}

/// An [`ObjectCache`] that keeps neither itself nor its pool alive, from [`ObjectCache::downgrade`].
/// It is for a value or a listener that refers to its own cache.
///
/// ```
/// use blockwash::WeakObjectCache;
///
/// struct Node {
///     next: u64,
///     nodes: WeakObjectCache<u64, Node>,
/// }
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let nodes = tenant.object_cache::<u64, Node>("nodes", |_, _| 0)?;
/// let node = nodes.insert_and_get(1, Node { next: 1, nodes: nodes.downgrade() })?;
/// assert!(node.nodes.upgrade().is_some_and(|nodes| nodes.contains(&node.next)));
///
/// drop((nodes, tenant));
/// assert!(node.nodes.upgrade().is_none());
/// # Ok::<(), blockwash::Error>(())
/// ```
pub struct WeakObjectCache<K, V> {
    core: WeakCore,
    allocator: Allocator<K, V>,
    weigher: Weigher<K, V>,
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> WeakObjectCache<K, V> {
    pub(super) fn new(core: WeakCore, allocator: Allocator<K, V>, weigher: Weigher<K, V>) -> Self {
        Self { core, allocator, weigher }
    }

    /// The cache, unless it has been removed or its pool has been dropped.
    pub fn upgrade(&self) -> Option<ObjectCache<K, V>> {
        self.core
            .upgrade()
            .map(|core| ObjectCache::with(self.allocator.clone(), core, self.weigher.clone()))
    }
}

impl<K, V> Clone for WeakObjectCache<K, V> {
    fn clone(&self) -> Self {
        Self {
            core: self.core.clone(),
            allocator: self.allocator.clone(),
            weigher: self.weigher.clone(),
        }
    }
}

impl<K, V> fmt::Debug for WeakObjectCache<K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("WeakObjectCache").finish_non_exhaustive()
    }
}
