//! The keys of one cache, so that a walk over it need not search the index of the whole pool.
//!
//! Nothing tells the list of evictions. Each addition pays for checking two older keys instead, a
//! file at a time. A file's keys differ in only four bytes, so only those are kept for each.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

use smallvec::SmallVec;

use crate::key::{self, Key};

/// Where a block's offset shows in its key.
const OFFSET: Range<usize> = 8..12;
/// With this, about a quarter of the listed keys have gone.
const CHECKS_PER_ADDITION: usize = 2;
const SHARDS: usize = 8;

type Offsets = SmallVec<[[u8; 4]; 4]>;

#[derive(Default)]
pub struct KeyList([Mutex<Shard>; SHARDS]);

#[derive(Default)]
struct Shard {
    /// By the key with zeroes for its offset. An offset may be there more than once.
    files: BTreeMap<Key, Offsets>,
    /// The file that additions have checked last, and how many checks they have paid for since.
    checked: Option<Key>,
    credit: usize,
}

impl KeyList {
    /// About what the list needs for this key.
    pub fn bytes_for(key: &[u8]) -> usize {
        if key::is_in_file(key) { 8 } else { 2 * size_of::<(Key, Offsets)>() }
    }

    /// For a key that has just been given a value.
    pub fn add(&self, key: &[u8], is_cached: impl Fn(&[u8]) -> bool) {
        let (mut file, mut offset) = (Key::from_slice(key), [0; 4]);
        file.get_mut(OFFSET).into_iter().for_each(|it| it.swap_with_slice(&mut offset));
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(&file);
        let mut shard = lock(&self.0[hash as usize % SHARDS]);
        shard.files.entry(file).or_default().push(offset);
        shard.credit += CHECKS_PER_ADDITION;
        while let Some((file, len)) =
            shard.after(shard.checked.as_ref()).or_else(|| shard.after(None))
            && len <= shard.credit
        {
            shard.credit -= len;
            shard.check(&file, &is_cached);
            shard.checked = Some(file);
        }
    }

    /// A key that has a value throughout comes up exactly once. No lock is held between the steps.
    pub fn iter(&self, is_cached: impl Fn(&[u8]) -> bool + Copy) -> impl Iterator<Item = Key> {
        self.0.iter().flat_map(move |shard| {
            let mut last = None;
            let files = std::iter::from_fn(move || {
                let mut shard = lock(shard);
                let file = last.insert(shard.after(last.as_ref())?.0).clone();
                shard.check(&file, is_cached);
                let offsets = shard.files.get(&file).cloned().unwrap_or_default();
                Some(offsets.into_iter().map(move |offset| join(&file, offset)))
            });
            files.flatten()
        })
    }
}

impl Shard {
    /// The next file, and how many offsets it has.
    fn after(&self, file: Option<&Key>) -> Option<(Key, usize)> {
        let mut later = self.files.range::<Key, _>((file.map_or(Unbounded, Excluded), Unbounded));
        later.next().map(|(file, offsets)| (file.clone(), offsets.len()))
    }

    /// Leaves each key that has a value, once. One that gets a value later is added later.
    fn check(&mut self, file: &Key, is_cached: impl Fn(&[u8]) -> bool) {
        let Some(offsets) = self.files.get_mut(file) else { return };
        offsets.sort_unstable_by_key(|offset| u32::from_ne_bytes(*offset));
        offsets.dedup();
        offsets.retain(|offset| is_cached(&join(file, *offset)));
        offsets.shrink_to_fit();
        if offsets.is_empty() {
            self.files.remove(file);
        }
    }
}

fn join(file: &Key, offset: [u8; 4]) -> Key {
    let mut key = Key::from_slice(file);
    key.get_mut(OFFSET).into_iter().for_each(|it| it.copy_from_slice(&offset));
    key
}

fn lock(shard: &Mutex<Shard>) -> MutexGuard<'_, Shard> {
    shard.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeSet, VecDeque};

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_equals_a_set_and_stays_near_its_size_as_files_come_and_go() {
        const CACHED: usize = 2000;
        let (list, mut random) = (KeyList::default(), StdRng::seed_from_u64(1));
        let (mut cached, mut order) = (BTreeSet::<Key>::new(), VecDeque::new());
        for step in 0..100_000u64 {
            let file = step / 1000 + random.random_range(1..20);
            let words = [file, random.random_range(0..300)].map(u64::to_le_bytes);
            let len = if step % 10 == 0 { random.random_range(0..16) } else { 16 };
            let key = Key::from_slice(&words.as_flattened()[..len]);
            order.extend(cached.insert(key.clone()).then(|| key.clone()));
            list.add(&key, |key| cached.contains(key));
            if order.len() > CACHED {
                cached.remove(&order.pop_front().unwrap());
            }
            if step % 25_000 == 24_999 {
                let sizes = |shard| lock(shard).files.values().map(Offsets::len).sum::<usize>();
                assert!(list.0.iter().map(sizes).sum::<usize>() < 2 * CACHED);
                let mut seen = Vec::from_iter(list.iter(|key| cached.contains(key)));
                seen.sort();
                assert!(seen.iter().eq(&cached));
            }
        }
    }
}
