//! Many lookups at once, with their memory accesses overlapped.

use std::marker::PhantomData;

use bytemuck::Pod;

use super::data::Data;
use super::raw::{Digest, RawCache, Value};
use crate::policy::Hint;

/// A key for [`Cache::get_many`](crate::Cache::get_many): a `&K`, or one that is owned.
///
/// ```
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let ids = tenant.typed_cache::<str, u64>("ids")?;
/// ids.insert("table 3", &3)?;
/// assert_eq!(ids.get_many((0..9).map(|n| format!("table {n}"))).flatten().count(), 1);
/// # Ok::<(), blockwash::Error>(())
/// ```
// Not `Borrow`: with only one implementation for references, their target can be inferred.
pub trait AsKey<K: ?Sized> {
    /// The key itself.
    fn as_key(&self) -> &K;
}

impl<K: ?Sized> AsKey<K> for &K {
    #[inline(always)]
    fn as_key(&self) -> &K {
        self
    }
}

impl<K: Pod> AsKey<K> for K {
    #[inline(always)]
    fn as_key(&self) -> &K {
        self
    }
}

macro_rules! owned_keys {
    ($([$($parameter:tt)*] $owned:ty => $key:ty,)*) => {$(
        impl<$($parameter)*> AsKey<$key> for $owned {
            #[inline(always)]
            fn as_key(&self) -> &$key {
                self
            }
        }
    )*};
}

owned_keys! {
    [] String => str,
    [T] Vec<T> => [T],
    [T, const LEN: usize] [T; LEN] => [T],
    [K: ?Sized] Box<K> => K,
    [K: ?Sized] std::sync::Arc<K> => K,
}

/// Keys that are on their way through the two prefetches at a time.
const WINDOW: usize = 32;

/// Takes keys a window at a time. It asks for all their buckets, then for all their entries, and
/// only then looks them up, one for each call of `next`.
pub struct Batch<'a, K: ?Sized, I: Iterator> {
    cache: &'a RawCache,
    keys: std::iter::Fuse<I>,
    window: [Option<(I::Item, Digest<'a>)>; WINDOW],
    next: usize,
    key: PhantomData<fn(&K)>,
}

impl<'a, K: Data + ?Sized, I: Iterator<Item: AsKey<K>>> Batch<'a, K, I> {
    #[inline]
    pub fn new(cache: &'a RawCache, keys: I) -> Self {
        let window = [const { None }; WINDOW];
        Self { cache, keys: keys.fuse(), window, next: WINDOW, key: PhantomData }
    }

    #[inline]
    fn refill(&mut self) {
        for place in &mut self.window {
            *place = self.keys.next().map(|key| {
                let digest = self.cache.reads().digest(key.as_key().as_bytes());
                (key, digest)
            });
        }
        let keys = self.window.iter().map_while(Option::as_ref);
        self.cache.index.prefetch_to_read(keys.map(|(_, digest)| digest.hashed));
        self.next = 0;
    }
}

impl<'a, K: Data + ?Sized, I: Iterator<Item: AsKey<K>>> Iterator for Batch<'a, K, I> {
    type Item = Option<Value<'a>>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.next == WINDOW {
            self.refill();
        }
        let (key, digest) = self.window[self.next % WINDOW].as_ref()?;
        self.next += 1;
        Some(self.cache.reads().get(key.as_key().as_bytes(), *digest, Hint::Normal))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let waiting = self.window[self.next..].iter().flatten().count();
        let (least, most) = self.keys.size_hint();
        (least.saturating_add(waiting), most.and_then(|most| most.checked_add(waiting)))
    }
}
