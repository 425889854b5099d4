//! Where the metadata rows live.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use super::row::Row;
use crate::os::lock;

/// Keeps one [`Row`] for each table, where all nodes can reach it.
///
/// The two calls have to be linearizable, and a swap has to be durable before it returns. Replies
/// may be slow or lost, and a call that fails may still take effect, at once or later. Give every
/// call a timeout: a node renews nothing while it waits for a reply.
///
/// A store for threads may simply block inside `async fn`. The blocking methods of
/// [`LeasedTable`](super::LeasedTable) poll these futures on the calling thread, with no runtime.
///
/// ```
/// use blockwash::lease::{InProcessStore, Row, Store};
///
/// struct Logged<S>(S);
///
/// impl<S: Store> Store for Logged<S> {
///     type Error = S::Error;
///
///     async fn read(&self, table: &str) -> Result<Row, S::Error> {
///         self.0.read(table).await
///     }
///
///     async fn compare_and_swap(&self, table: &str, old: Row, new: Row) -> Result<bool, S::Error> {
///         println!("{table}: {old:?} -> {new:?}");
///         self.0.compare_and_swap(table, old, new).await
///     }
/// }
///
/// let store = Logged(InProcessStore::new());
/// assert_eq!(futures::executor::block_on(store.read("rates")), Ok(Row::NONE));
/// ```
pub trait Store: Send + Sync + 'static {
    /// Why a call failed.
    type Error: Into<Box<dyn std::error::Error + Send + Sync>>;

    /// The table's row, or [`Row::NONE`] if it has none.
    fn read(&self, table: &str) -> impl Future<Output = Result<Row, Self::Error>> + Send;

    /// Replaces the table's row if it equals `old`, and returns whether it did. A table without a
    /// row counts as having [`Row::NONE`].
    fn compare_and_swap(
        &self,
        table: &str,
        old: Row,
        new: Row,
    ) -> impl Future<Output = Result<bool, Self::Error>> + Send;
}

impl<S: Store> Store for Arc<S> {
    type Error = S::Error;

    fn read(&self, table: &str) -> impl Future<Output = Result<Row, S::Error>> + Send {
        S::read(self, table)
    }

    fn compare_and_swap(
        &self,
        table: &str,
        old: Row,
        new: Row,
    ) -> impl Future<Output = Result<bool, S::Error>> + Send {
        S::compare_and_swap(self, table, old, new)
    }
}

/// A [`Store`] for nodes that are all in one process. Clones share their rows.
///
/// ```
/// use blockwash::lease::{InProcessStore, LeasedTable};
/// use blockwash::{ManualClock, Pool, Quota};
///
/// let (pool, store, clock) = (Pool::new(64 << 20)?, InProcessStore::new(), ManualClock::new());
/// for node in ["east", "west"] {
///     let tenant = pool.add_tenant(node, Quota::new(0, 32 << 20))?;
///     let rates = LeasedTable::new(&tenant, "rates", store.clone(), clock.clone())?;
/// }
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct InProcessStore(Arc<Mutex<HashMap<String, Row>>>);

impl InProcessStore {
    /// A store with no rows.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Store for InProcessStore {
    type Error = Infallible;

    async fn read(&self, table: &str) -> Result<Row, Infallible> {
        let rows = lock(&self.0);
        Ok(rows.get(table).copied().unwrap_or(Row::NONE))
    }

    async fn compare_and_swap(&self, table: &str, old: Row, new: Row) -> Result<bool, Infallible> {
        let mut rows = lock(&self.0);
        let unchanged = *rows.get(table).unwrap_or(&Row::NONE) == old;
        if unchanged {
            rows.insert(table.to_owned(), new);
        }
        Ok(unchanged)
    }
}
