//! Nodes on one manual clock, with a store whose replies a test can hold back or break.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::future::{poll_fn, ready};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use blockwash::lease::{Error, InProcessStore, LeasedTable, LeasedTableBuilder, Miss, Row, Store};
use blockwash::{Clock, ManualClock, Pool, Quota, Tenant};

pub const LEASE: Duration = Duration::from_secs(3);
pub const TICK: Duration = Duration::from_nanos(1);
const BATCH: usize = 100;

pub type Records = Vec<(Vec<u8>, Vec<u8>)>;

/// One node's connection to the store.
#[derive(Default)]
pub struct Link {
    rows: InProcessStore,
    clock: ManualClock,
    /// How long the reply to a swap takes.
    pub swap_time: Mutex<Duration>,
    pub reads: AtomicUsize,
    pub writes: AtomicUsize,
    pub down: AtomicBool,
    /// Swaps wait before they take effect.
    pub hold_swaps: AtomicBool,
    /// Calls wait after they have taken effect.
    pub hold_replies: AtomicBool,
    /// Swaps take effect, and then fail.
    pub lose_swap_replies: AtomicBool,
}

impl Link {
    pub fn calls(&self) -> [usize; 2] {
        [self.reads.load(Relaxed), self.writes.load(Relaxed)]
    }
}

pub async fn released(hold: &AtomicBool) {
    poll_fn(|_| if hold.load(Relaxed) { Poll::Pending } else { Poll::Ready(()) }).await;
}

fn fail_if(broken: &AtomicBool) -> Result<(), &'static str> {
    if broken.load(Relaxed) { Err("timed out") } else { Ok(()) }
}

impl Store for Link {
    type Error = &'static str;

    async fn read(&self, table: &str) -> Result<Row, Self::Error> {
        self.reads.fetch_add(1, Relaxed);
        fail_if(&self.down)?;
        let Ok(row) = self.rows.read(table).await;
        released(&self.hold_replies).await;
        Ok(row)
    }

    async fn compare_and_swap(&self, table: &str, old: Row, new: Row) -> Result<bool, Self::Error> {
        self.writes.fetch_add(1, Relaxed);
        released(&self.hold_swaps).await;
        let Ok(swapped) = self.rows.compare_and_swap(table, old, new).await;
        self.clock.advance(*self.swap_time.lock().unwrap());
        released(&self.hold_replies).await;
        fail_if(&self.lose_swap_replies).map(|()| swapped)
    }
}

pub fn poll<T>(future: Pin<&mut impl Future<Output = T>>) -> Poll<T> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

pub fn key(number: usize) -> Vec<u8> {
    format!("key {number:06}").into_bytes()
}

pub struct Cluster {
    pub pool: Pool,
    pub clock: ManualClock,
    rows: InProcessStore,
    /// Only the latest version: these tests never scan at an older one.
    pub storage: Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
    nodes: AtomicUsize,
}

impl Cluster {
    /// With `records` keys, each with a value of 100 zeros.
    pub fn new(records: usize) -> Self {
        let clock = ManualClock::new();
        clock.advance(Duration::from_secs(1000));
        Self {
            pool: Pool::builder(256 << 20).background_washer(false).build().unwrap(),
            clock,
            rows: InProcessStore::new(),
            storage: Mutex::new((0..records).map(|number| (key(number), vec![0; 100])).collect()),
            nodes: AtomicUsize::new(0),
        }
    }

    pub fn node(&self) -> Node<'_> {
        self.node_with(|builder| builder)
    }

    pub fn loaded_node(&self) -> Node<'_> {
        let node = self.node();
        node.maintain().unwrap();
        node
    }

    pub fn node_with(
        &self,
        set: impl FnOnce(LeasedTableBuilder<Arc<Link>>) -> LeasedTableBuilder<Arc<Link>>,
    ) -> Node<'_> {
        let number = self.nodes.fetch_add(1, Relaxed);
        let tenant = self.pool.add_tenant(&number.to_string(), Quota::new(0, 128 << 20)).unwrap();
        let (rows, clock) = (self.rows.clone(), self.clock.clone());
        let link = Arc::new(Link { rows, clock, ..Link::default() });
        let builder = LeasedTable::builder(&tenant, "table", link.clone(), self.clock.clone());
        let table = set(builder.jitter_seed(number as u64)).create().unwrap();
        Node { cluster: self, table, tenant, link, scans: Mutex::default() }
    }

    pub fn now(&self) -> Duration {
        self.clock.now()
    }

    pub fn advance_to(&self, time: Duration) {
        self.clock.advance(time - self.now());
    }

    pub fn row(&self) -> Row {
        futures::executor::block_on(self.rows.read("table")).unwrap()
    }

    pub fn batch(&self, from: &[u8]) -> Records {
        let storage = self.storage.lock().unwrap();
        storage.range(from.to_vec()..).take(BATCH).map(|(k, v)| (k.clone(), v.clone())).collect()
    }

    /// Sets the first key's value under a write lease, and lets that expire.
    pub fn write(&self, value: &[u8]) {
        let lease = self.node().table.write_lease(|time| self.clock.advance(time)).unwrap();
        lease.check_commit(self.now()).unwrap();
        self.storage.lock().unwrap().insert(key(0), value.to_vec());
        self.advance_to(lease.timestamps().end);
    }
}

pub struct Node<'c> {
    cluster: &'c Cluster,
    pub table: LeasedTable<Arc<Link>>,
    pub tenant: Tenant,
    pub link: Arc<Link>,
    /// Where each batch that it asked storage for began.
    pub scans: Mutex<Vec<Vec<u8>>>,
}

impl Node<'_> {
    pub fn maintain(&self) -> Result<(), Error> {
        self.table.maintain(|_, from| self.scan(from))
    }

    pub async fn maintain_async(&self) -> Result<(), Error> {
        self.table.maintain_async(|_, from| ready(self.scan(from))).await
    }

    pub fn sleep_until_due(&self) {
        self.cluster.clock.advance(self.table.maintenance_due_in());
    }

    pub fn maintain_when_due(&self) -> Result<(), Error> {
        self.sleep_until_due();
        self.maintain()
    }

    pub fn scan(&self, from: Vec<u8>) -> Result<Records, Infallible> {
        let batch = self.cluster.batch(&from);
        self.scans.lock().unwrap().push(from);
        Ok(batch)
    }

    /// How often it has started at the first key.
    pub fn loads(&self) -> usize {
        self.scans.lock().unwrap().iter().filter(|from| from.is_empty()).count()
    }

    /// A key's value, now.
    pub fn read(&self, number: usize) -> Result<Vec<u8>, Miss> {
        let record = self.table.get(&key(number), self.cluster.now())?;
        Ok(record.expect("the key is in storage").value().to_vec())
    }

    pub fn lease_end(&self) -> Duration {
        self.table.cached_timestamps().expect("the table is loaded").end
    }
}
