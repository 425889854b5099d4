//! Many lookups at once, with their memory accesses overlapped.

use super::raw::{Probe, RawCache, Value};
use crate::policy::Hint;

/// Keys that are on their way through the two prefetches at a time.
const WINDOW: usize = 32;

/// Takes keys a window at a time. It asks for all their buckets, then for all their entries, and
/// only then looks them up, one for each call of `next`.
pub struct Batch<'a, 'k, I> {
    cache: &'a RawCache,
    keys: std::iter::Fuse<I>,
    window: [Option<Probe<'a, 'k>>; WINDOW],
    next: usize,
}

impl<'a, 'k, I: Iterator<Item = &'k [u8]>> Batch<'a, 'k, I> {
    #[inline]
    pub fn new(cache: &'a RawCache, keys: I) -> Self {
        Self { cache, keys: keys.fuse(), window: [None; WINDOW], next: WINDOW }
    }

    #[inline]
    fn refill(&mut self) {
        for place in &mut self.window {
            *place = self.keys.next().map(|key| self.cache.probe(key));
        }
        let probes = self.window.iter().map_while(Option::as_ref);
        self.cache.index.prefetch_to_read(probes.map(|probe| probe.key));
        self.next = 0;
    }
}

impl<'a, 'k, I: Iterator<Item = &'k [u8]>> Iterator for Batch<'a, 'k, I> {
    type Item = Option<Value<'a>>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.next == WINDOW {
            self.refill();
        }
        let probe = self.window[self.next % WINDOW]?;
        self.next += 1;
        Some(self.cache.get(probe, Hint::Normal))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let waiting = self.window[self.next..].iter().flatten().count();
        let (least, most) = self.keys.size_hint();
        (least.saturating_add(waiting), most.and_then(|most| most.checked_add(waiting)))
    }
}
