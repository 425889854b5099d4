//! As much of dashmap as the library uses, behind one lock that loom can see.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::ops::{Deref, DerefMut};

use super::{Mutex, MutexGuard, lock};

#[derive(Default)]
pub struct DashMap<K, V, S>(Mutex<HashMap<K, V, S>>);

/// A key, with the map locked.
pub struct Entry<'a, K, V, S>(MutexGuard<'a, HashMap<K, V, S>>, K);

impl<K: Copy + Eq + Hash, V: Default, S: BuildHasher> DashMap<K, V, S> {
    pub fn entry(&self, key: K) -> Entry<'_, K, V, S> {
        Entry(lock(&self.0), key)
    }

    pub fn remove_if_mut(&self, key: &K, remove: impl FnOnce(&K, &mut V) -> bool) {
        let mut map = lock(&self.0);
        if map.get_mut(key).is_some_and(|value| remove(key, value)) {
            map.remove(key);
        }
    }
}

impl<K: Copy + Eq + Hash, V: Default, S: BuildHasher> Entry<'_, K, V, S> {
    pub fn or_default(mut self) -> Self {
        self.0.entry(self.1).or_default();
        self
    }
}

impl<K: Eq + Hash, V, S: BuildHasher> Deref for Entry<'_, K, V, S> {
    type Target = V;

    fn deref(&self) -> &V {
        &self.0[&self.1]
    }
}

impl<K: Eq + Hash, V, S: BuildHasher> DerefMut for Entry<'_, K, V, S> {
    fn deref_mut(&mut self) -> &mut V {
        self.0.get_mut(&self.1).expect("`or_default` comes first")
    }
}
