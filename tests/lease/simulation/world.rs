//! Nodes that run the real protocol over a simulated network, storage and clock.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use blockwash::lease::{Error, InProcessStore, LeasedTable, Record};
use blockwash::{Clock, Pool, Quota, Tenant};
use futures::FutureExt;

use super::executor::{self, below, chance, millis, now, sleep, spawn};
use super::network::{Network, RemoteStore, WARM_UP};
use crate::lease::cluster::{LEASE, TICK};

/// Three pages, in five batches.
const KEYS: u8 = 40;
const VALUE_BYTES: usize = 512;
const BATCH: usize = 10;

#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    pub seed: u64,
    pub nodes: usize,
    pub length: Duration,
    /// Over the whole cluster.
    pub reads_per_second: u32,
    /// Pauses, crashes, skewed clocks, washed pages, and slow or lost messages.
    pub faults: bool,
    pub writers: Writers,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Writers {
    None,
    Careful,
    /// They commit without checking the timestamp.
    Careless,
}

impl Scenario {
    /// Waits for a node's next reads, which come a few at a time, and says how many they are.
    pub async fn next_reads(&self) -> u32 {
        let together = (self.reads_per_second / 8000).max(1);
        let gap = Duration::from_secs(self.nodes as u64) * together / self.reads_per_second;
        sleep(gap * (500 + below(1001) as u32) / 1000).await;
        together
    }

    pub fn per_half_lease(&self, count: usize) -> f64 {
        count as f64 / (self.length - WARM_UP).div_duration_f64(LEASE / 2)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    pub reads: usize,
    pub hits: usize,
    pub stale_reads: usize,
    pub commits: usize,
    pub refused_commits: usize,
    pub crashes: usize,
    pub pauses: usize,
    /// From wanting the write lease to having it, less the writer's own pauses.
    pub longest_wait: Duration,
    pub write_rate: f64,
}

struct World {
    scenario: Scenario,
    store: Arc<RemoteStore>,
    tenants: Vec<Tenant>,
    report: RefCell<Report>,
    /// In order. Every commit rewrites every value with its own number.
    commits: RefCell<Vec<Duration>>,
    /// Storage commits only above this, which makes its snapshots final.
    latest_scan: Cell<Duration>,
    /// Storage knows nothing of this. A commit at or below it makes an earlier hit stale.
    latest_hit: Cell<Duration>,
    /// By node: when its writer began to wait.
    waiting: RefCell<BTreeMap<usize, Duration>>,
}

#[derive(Clone, Copy)]
struct SkewedClock(Duration);

impl Clock for SkewedClock {
    fn now(&self) -> Duration {
        now() + self.0
    }
}

#[derive(Clone)]
struct Node {
    world: Rc<World>,
    number: usize,
    table: LeasedTable<Arc<RemoteStore>>,
    clock: SkewedClock,
}

pub fn simulate(scenario: Scenario) -> Report {
    let pool = Pool::builder(256 << 20).background_washer(false).build().unwrap();
    let tenant = |node: usize| pool.add_tenant(&node.to_string(), Quota::new(0, 8 << 20)).unwrap();
    let network =
        Network { faults: if scenario.faults { 0.03 } else { 0.0 }, ..Network::default() };
    let world = Rc::new(World {
        scenario,
        store: Arc::new(RemoteStore { network, rows: InProcessStore::new() }),
        tenants: (0..scenario.nodes).map(tenant).collect(),
        report: RefCell::default(),
        commits: RefCell::default(),
        latest_scan: Cell::default(),
        latest_hit: Cell::default(),
        waiting: RefCell::default(),
    });
    executor::run(scenario.seed, scenario.length, || {
        (0..scenario.nodes).for_each(|number| Node::start(&world, number));
        if scenario.faults {
            spawn(None, cause_faults(world.clone()));
        }
    });
    // A writer that never got its lease counts too.
    (0..scenario.nodes).for_each(|node| world.end_wait(node));
    let write_rate = scenario.per_half_lease(world.store.network.write_attempts.load(Relaxed));
    Report { write_rate, ..world.report.take() }
}

async fn cause_faults(world: Rc<World>) {
    loop {
        sleep(millis(0..2000)).await;
        let node = below(world.scenario.nodes);
        // Writers are few, so they are picked on.
        let node = *world.waiting.borrow().keys().next().filter(|_| chance(0.1)).unwrap_or(&node);
        match below(4) {
            0 => {
                executor::crash(node);
                world.end_wait(node);
                Node::start(&world, node);
                world.report.borrow_mut().crashes += 1;
            }
            1 => world.tenants[node].clear(),
            _ => {
                let length = millis(0..12_000);
                executor::pause(node, length);
                world.waiting.borrow_mut().entry(node).and_modify(|since| *since += length);
                world.report.borrow_mut().pauses += 1;
            }
        }
    }
}

impl World {
    fn version_at(&self, timestamp: Duration) -> usize {
        self.commits.borrow().partition_point(|&commit| commit <= timestamp)
    }

    async fn scan(&self, timestamp: Duration, from: Vec<u8>) -> Vec<([u8; 1], Vec<u8>)> {
        let slow = self.scenario.faults && chance(0.2);
        sleep(millis(if slow { 100..1500 } else { 1..10 })).await;
        self.latest_scan.update(|latest| latest.max(timestamp));
        let value = self.version_at(timestamp).to_le_bytes().repeat(VALUE_BYTES / 8);
        let keys = (0..KEYS).map(|key| [key]).filter(|key| key[..] >= from[..]);
        keys.take(BATCH).map(|key| (key, value.clone())).collect()
    }

    fn end_wait(&self, node: usize) {
        let Some(since) = self.waiting.borrow_mut().remove(&node) else { return };
        let mut report = self.report.borrow_mut();
        report.longest_wait = report.longest_wait.max(now().saturating_sub(since));
    }
}

impl Node {
    fn start(world: &Rc<World>, number: usize) {
        let skew = if world.scenario.faults { millis(0..300) } else { Duration::ZERO };
        let clock = SkewedClock(Duration::from_secs(1000) + skew);
        let table = LeasedTable::builder(&world.tenants[number], "t", world.store.clone(), clock);
        let table = table.jitter_seed(below(1 << 30) as u64).create().unwrap();
        let node = Self { world: world.clone(), number, table, clock };
        spawn(Some(number), node.clone().maintain());
        spawn(Some(number), node.clone().read());
        if world.scenario.writers != Writers::None {
            spawn(Some(number), node.write());
        }
    }

    async fn maintain(self) {
        loop {
            let scan = |at, from| self.world.scan(at, from).map(Ok::<_, String>);
            match self.table.maintain_async(scan).await {
                Ok(()) => {}
                Err(Error::Store(_) | Error::Expired) if self.world.scenario.faults => {}
                Err(error) => panic!("{error}"),
            }
            sleep(self.table.maintenance_due_in()).await;
        }
    }

    async fn read(self) {
        loop {
            let count = self.world.scenario.next_reads().await;
            // Some transactions are old, and some got their timestamp from a faster clock.
            let timestamp = match below(if self.world.scenario.faults { 10 } else { 1 }) {
                1 => self.clock.now() - millis(0..10_000),
                2 => self.clock.now() + millis(0..3000),
                _ => self.clock.now(),
            };
            (0..count).for_each(|_| self.check_read(timestamp));
        }
    }

    fn check_read(&self, timestamp: Duration) {
        let (key, world) = (below(KEYS.into()) as u8, &self.world);
        let mut report = world.report.borrow_mut();
        report.reads += 1;
        let found = if report.reads.is_multiple_of(16) {
            self.table.scan(&[key], None, timestamp).and_then(|mut scan| scan.next().transpose())
        } else {
            self.table.get(&[key], timestamp)
        };
        let Ok(found) = found else { return };
        let expected = world.version_at(timestamp).to_le_bytes();
        let is_right = |found: Record| found.key() == [key] && found.value().starts_with(&expected);
        report.hits += 1;
        report.stale_reads += usize::from(!found.is_some_and(is_right));
        world.latest_hit.update(|latest| latest.max(timestamp));
    }

    async fn write(self) {
        let world = &self.world;
        loop {
            // Over the cluster, about one transaction in twenty seconds.
            sleep(millis(0..1000)).await;
            if !chance(0.025 / world.scenario.nodes as f64) {
                continue;
            }
            while !self.transact().await {
                world.report.borrow_mut().refused_commits += 1;
            }
        }
    }

    /// Returns whether it committed.
    async fn transact(&self) -> bool {
        let world = &self.world;
        world.waiting.borrow_mut().insert(self.number, now());
        let lease = loop {
            if let Ok(lease) = self.table.write_lease_async(sleep).await {
                break lease;
            }
        };
        world.end_wait(self.number);
        for _ in 0..below(8) {
            sleep(millis(0..700)).await;
            // Whether this works shows when the commit is checked.
            _ = lease.renew_async().await;
        }
        let stalls = world.scenario.faults && chance(0.3);
        sleep(millis(if stalls { 0..8000 } else { 0..20 })).await;

        let mut commits = world.commits.borrow_mut();
        let floor = world.latest_scan.get().max(commits.last().copied().unwrap_or_default());
        let timestamp = self.clock.now().max(floor + TICK);
        if world.scenario.writers == Writers::Careful && lease.check_commit(timestamp).is_err() {
            return false;
        }
        commits.push(timestamp);
        let mut report = world.report.borrow_mut();
        report.commits += 1;
        report.stale_reads += usize::from(timestamp <= world.latest_hit.get());
        true
    }
}
