//! The records of stores by id, read without a lock. No store ever has two.
//!
//! Readers find only weak references. A sweep lets go of every record and takes back those that
//! are still alive, so a record's own count decides whether a racing reader or the sweep was first.

use std::sync::{Arc, Mutex, Weak};

use super::lock;
use super::store::Store;
use super::tree::{Keyed, Tree};
use crate::epoch::{self, Published};

/// Stores that no region is on are forgotten once there are more than this.
const REMEMBERED: usize = 1024;

#[derive(Clone)]
struct Listing {
    id: [u8; 8],
    store: Weak<Store>,
}

impl Keyed for Listing {
    fn key(&self) -> &[u8] {
        &self.id
    }
}

#[derive(Default)]
pub struct Directory {
    published: Published<Tree<Listing>>,
    /// Its lock is held by the one writer.
    owned: Mutex<Owned>,
}

#[derive(Default)]
struct Owned {
    stores: Vec<Arc<Store>>,
    /// How many were left by the last sweep.
    survivors: usize,
}

impl Directory {
    /// A record, its listing, and its place in a vector that may be half empty.
    pub const BYTES_PER_STORE: usize =
        Store::BYTES + Tree::<Listing>::BYTES_PER_ITEM + 2 * size_of::<Arc<Store>>();

    pub fn get(&self, id: u64) -> Option<Arc<Store>> {
        find(&self.published.read(), id)
    }

    pub fn len(&self) -> usize {
        self.published.read().len()
    }

    /// Finds or makes a record. Returns it with the number of records that are gone: those swept,
    /// and the new one if another thread was first.
    pub fn open(&self, id: u64) -> (Arc<Store>, usize) {
        let mut owned = lock(&self.owned);
        if let Some(store) = self.get(id) {
            return (store, 1);
        }
        let (before, mut listings) = (owned.stores.len(), Tree::clone(&self.published.read()));
        if before >= REMEMBERED.max(2 * owned.survivors) {
            owned.sweep();
            listings = Tree::default();
            owned.stores.iter().for_each(|store| list(&mut listings, store));
        }
        let (store, swept) = (Arc::new(Store::new(id)), before - owned.stores.len());
        list(&mut listings, &store);
        owned.stores.push(Arc::clone(&store));
        self.published.replace(listings);
        drop(owned);
        epoch::collect();
        (store, swept)
    }
}

impl Owned {
    fn sweep(&mut self) {
        let released: Vec<_> = self.stores.drain(..).map(|store| Arc::downgrade(&store)).collect();
        self.stores = released.iter().filter_map(Weak::upgrade).collect();
        self.survivors = self.stores.len();
    }
}

fn find(listings: &Tree<Listing>, id: u64) -> Option<Arc<Store>> {
    listings.get(&id.to_be_bytes())?.store.upgrade()
}

fn list(listings: &mut Tree<Listing>, store: &Arc<Store>) {
    listings.insert(Listing { id: store.id().to_be_bytes(), store: Arc::downgrade(store) });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_that_a_sweep_overtakes_gets_the_stores_one_record_or_none() {
        let directory = Directory::default();
        (0..REMEMBERED as u64).for_each(|id| drop(directory.open(id)));
        let seen = directory.published.read();
        let in_time = find(&seen, 1).unwrap();

        assert_eq!(directory.open(u64::MAX).1, REMEMBERED - 1);
        assert!(find(&seen, 2).is_none());
        assert!(Arc::ptr_eq(&in_time, &directory.open(1).0));
        assert_eq!(directory.len(), 2);
    }
}
