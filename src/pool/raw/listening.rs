//! What writes and loads owe a cache's listener: it hears of a key's last entry before the next is there.

use std::sync::Arc;

use super::collision::Slot;
use super::{Found, RawCache};
use crate::arena::{Borrowed, Departed};
use crate::notify::{Callback, Cause, Departure, is_in_callback};
use crate::store::{CacheMeta, Generation};
use crate::washer::await_jobs;

/// Tells it of an entry that the caller has unlinked. The caller holds no lock.
pub fn notify(cache: &Arc<CacheMeta>, entry: &Found<'_>, object: Option<&Borrowed>, cause: Cause) {
    let call = move |cache: &CacheMeta, departure: Departure<'_>| {
        cache.listener.iter().for_each(|listener| listener.call(&cache.name, departure, cause));
    };
    let is_postponed = Callback::postpone(|| {
        let (cache, mut entries) = (Arc::clone(cache), Departed::beside(entry));
        let object = object.map(|object| Borrowed::from(object.share()));
        entries.push(entry);
        Box::new(move || {
            entries.entries().for_each(|entry| call(&cache, Departure::of(entry, object.as_ref())));
        })
    });
    if !is_postponed {
        call(cache, Departure::of(entry.entry(), object));
    }
}

/// Has it told now if the entry of a key that is about to be loaded has expired or was dropped. An
/// object's `key` is its hash. Returns whether that was left to a notifier.
pub fn report_lapsed(
    cache: &RawCache,
    generation: &Arc<Generation>,
    key: &[u8],
    is_task: bool,
) -> bool {
    // In a callback the write does so, since it can put the call off if they nest too deep.
    if cache.cache_meta.listener.is_none() || is_in_callback() {
        return false;
    }
    let report = |key: &[u8]| {
        let entry = cache.writes().key(generation, key).write(|writer| writer.current());
        let has_lapsed =
            |it: &Found<'_>| generation.lapse(it.entry(), |_| cache.washer.time.now()).is_some();
        let entry = entry.filter(has_lapsed);
        entry
            .map(|entry| cache.washer.report_lapsed(&cache.owner, generation, entry, is_task))
            .is_some()
    };
    let has_reported =
        match cache.chains.as_ref().zip(key.first_chunk().copied().map(u64::from_le_bytes)) {
            Some((chains, hash)) => {
                (0..=chains.read(hash).last_slot())
                    .filter(|&it| report(Slot::new(hash, it).key()))
                    .count()
                    > 0
            }
            None => report(key),
        };
    has_reported && is_task
}

/// Returns once it has heard of an eviction of the key that is under way.
pub fn await_eviction(cache: &RawCache, generation: &Generation, key: &[u8]) {
    if let Some(listener) = &cache.cache_meta.listener {
        listener.await_eviction(cache.writes().key(generation, key).hash());
    }
}

/// The same for a task, which may also have a report on its way that `is_posted`.
pub async fn await_eviction_async(cache: &RawCache, key: &[u8], is_posted: bool) {
    let Some(listener) = &cache.cache_meta.listener else { return };
    if (is_posted || listener.is_evicting(cache.reads().hash_key(key).key.hash()))
        && !is_in_callback()
    {
        await_jobs(&cache.washer, &cache.owner).await;
    }
}
