//! Requests that several reads share.
//!
//! A request belongs to all the reads that want it, and whichever is polled drives it. If only the
//! read that began it did, one that is left half polled, as `buffered` leaves them, would hold up
//! the others for ever. It is cancelled when the last of them is dropped.

use std::collections::HashMap;
use std::hash::Hash;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{BoxFuture, Shared, WeakShared};

/// A table that has emptied keeps room for this many keys.
const SPARE_KEYS: usize = 64;

/// Yields what the request has for those who joined it, or the default if it panicked.
///
/// Dropping one may lock its table, so none may be dropped while a [`Board`] is held.
pub type Flight<T> = Shared<BoxFuture<'static, T>>;

pub struct Flights<K, T>(Arc<Mutex<Table<K, T>>>);

struct Table<K, T> {
    by_key: HashMap<K, (FlightId, WeakShared<BoxFuture<'static, T>>)>,
    started: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct FlightId(u64);

/// The table, locked so that looking for a flight and starting one are a single step.
pub struct Board<'a, K, T> {
    flights: &'a Flights<K, T>,
    table: MutexGuard<'a, Table<K, T>>,
}

impl<K, T> Default for Flights<K, T> {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Table { by_key: HashMap::new(), started: 0 })))
    }
}

impl<K, T> Flights<K, T> {
    pub fn lock(&self) -> Board<'_, K, T> {
        Board { flights: self, table: self.0.lock().unwrap_or_else(PoisonError::into_inner) }
    }
}

impl<K, T> Board<'_, K, T>
where
    K: Clone + Eq + Hash + Send + 'static,
    T: Clone + Default + Send + Sync + 'static,
{
    pub fn id(&self, key: &K) -> Option<FlightId> {
        self.table.by_key.get(key).map(|(id, _)| *id)
    }

    pub fn join(&self, key: &K) -> Option<Flight<T>> {
        self.table.by_key.get(key)?.1.upgrade()
    }

    /// Keeps later reads from joining the key's flight.
    pub fn detach(&mut self, key: &K) {
        self.table.by_key.remove(key);
    }

    /// Lists `request` under `keys`. The first half of its output is for those who join. The
    /// second, or its panic, is for the caller, and like a [`Flight`] has to outlive the board.
    pub fn start<Own: Send + 'static>(
        &mut self,
        keys: Vec<K>,
        request: impl Future<Output = (T, Own)> + Send + 'static,
    ) -> BoxFuture<'static, Own> {
        self.table.started += 1;
        let id = FlightId(self.table.started);
        let listing = Listing { flights: Flights(self.flights.0.clone()), keys: keys.clone(), id };
        let (sender, receiver) = oneshot::channel();
        let flight = async move {
            let (common, own) = match AssertUnwindSafe(request).catch_unwind().await {
                Ok((common, own)) => (common, Ok(own)),
                Err(panic) => (T::default(), Err(panic)),
            };
            drop(listing);
            // The read that began it may be gone.
            let _ = sender.send(own);
            common
        };
        let flight = flight.boxed().shared();
        let weak = flight.downgrade().expect("it has not been polled");
        self.table.by_key.extend(keys.into_iter().map(|key| (key, (id, weak.clone()))));
        Box::pin(async move {
            flight.await;
            let own = receiver.await.expect("a flight sends before it ends");
            own.unwrap_or_else(|panic| resume_unwind(panic))
        })
    }
}

/// Takes a flight off the table when it ends or is cancelled.
struct Listing<K: Eq + Hash, T> {
    flights: Flights<K, T>,
    keys: Vec<K>,
    id: FlightId,
}

impl<K: Eq + Hash, T> Drop for Listing<K, T> {
    fn drop(&mut self) {
        let by_key = &mut self.flights.lock().table.by_key;
        for key in &self.keys {
            if by_key.get(key).is_some_and(|(id, _)| *id == self.id) {
                by_key.remove(key);
            }
        }
        if by_key.is_empty() {
            by_key.shrink_to(SPARE_KEYS);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::future::pending;

    use super::*;

    #[test]
    fn a_flight_is_listed_until_the_last_of_its_reads_is_dropped() {
        let flights = Flights::<u8, u8>::default();
        let first = flights.lock().start(vec![1, 2], pending::<(u8, ())>());
        let second = flights.lock().join(&2).unwrap();
        drop(first);
        assert!(flights.lock().id(&1).is_some());
        drop(second);
        assert!(flights.lock().table.by_key.is_empty());
    }

    #[test]
    fn a_panic_reaches_only_the_read_that_began_the_request() {
        let flights = Flights::<u8, u8>::default();
        let first = flights.lock().start::<()>(vec![1], async { panic!("in the store") });
        let second = flights.lock().join(&1).unwrap();
        assert_eq!(second.now_or_never(), Some(0));
        assert!(AssertUnwindSafe(first).catch_unwind().now_or_never().unwrap().is_err());
    }
}
