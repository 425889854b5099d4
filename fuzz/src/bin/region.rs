//! The region cache's search tree and its packed keys, against a plain list of ranges.

#![no_main]

use std::convert::Infallible;
use std::time::Duration;

use blockwash::region::{Driver, Epoch, KeyRange, Locator, Peer, RegionCache, RegionInfo};
use blockwash_fuzz::{Bytes, tenant};

/// Only what has been inserted can be found.
struct Unasked;

impl Driver for Unasked {
    type Error = Infallible;

    async fn region(&self, _: Locator<'_>) -> Result<Option<RegionInfo>, Infallible> {
        unreachable!()
    }

    async fn scan(&self, _: &[KeyRange], _: usize) -> Result<Vec<RegionInfo>, Infallible> {
        unreachable!()
    }

    async fn store_address(&self, _: u64) -> Result<Option<String>, Infallible> {
        unreachable!()
    }

    async fn sleep(&self, _: Duration) {}
}

libfuzzer_sys::fuzz_target!(|input: (Bytes, u8, Vec<(Bytes, Bytes)>)| {
    let (stem, count, others) = input;
    // Neighbours that share a prefix make the tree grow. The others cover and cut them.
    let numbered = (0..count).map(|at| [at, at + 1].map(|at| [&stem.to_vec()[..], &[at]].concat()));
    let bounds: Vec<_> =
        numbered.chain(others.iter().map(|(a, b)| [a.to_vec(), b.to_vec()])).collect();
    let cache = RegionCache::new(&tenant(), "regions", Unasked).unwrap();
    // An empty end stands for none.
    let is_before = |key: &[u8], end: &[u8]| end.is_empty() || key < end;
    let mut live: Vec<(u64, &[u8], &[u8])> = Vec::new();
    for (id, [start, end]) in (0..).zip(&bounds) {
        let info =
            RegionInfo::new(id, KeyRange::new(start, end), Epoch::new(1, id), [Peer::voter(1, 1)]);
        assert_eq!(cache.insert(&[info]).ok(), is_before(start, end).then_some(1));
        if is_before(start, end) {
            live.retain(|other| !(is_before(other.1, end) && is_before(start, other.2)));
            live.push((id, start, end));
        }
    }
    for key in bounds.iter().flatten() {
        let expected = live.iter().find(|region| region.1 <= key && is_before(key, region.2));
        let found = cache.cached(&key[..]);
        let found = found.as_ref().map(|it| (it.id(), it.range().start(), it.range().end()));
        assert_eq!(found.as_ref(), expected);
    }
});
