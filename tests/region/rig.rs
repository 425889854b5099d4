//! A cache on a manual clock, with a driver that a test scripts.

use std::collections::{HashMap, VecDeque};
use std::ops::Deref;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use blockwash::region::{
    Action, Backoff, Driver, Epoch, KeyRange, Locator, Peer, Region, RegionCache,
    RegionCacheBuilder, RegionInfo, Role, StoreError, Target,
};
use blockwash::{ManualClock, Pool, Quota, Tenant};
use futures::channel::oneshot;

pub const MINUTE: Duration = Duration::from_secs(60);

/// With peers `10 * id + store` on stores 1 to 3, and no leader.
pub fn leaderless(id: u64, start: &str, end: &str, version: u64) -> RegionInfo {
    let peers = [1, 2, 3].map(|store| Peer::voter(10 * id + store, store));
    RegionInfo::new(id, KeyRange::new(start, end), Epoch::new(1, version), peers)
}

/// Led from store 1.
pub fn region(id: u64, start: &str, end: &str, version: u64) -> RegionInfo {
    leaderless(id, start, end, version).led_by(10 * id + 1)
}

/// Region 1 with all keys, led by the first of `peers`.
pub fn whole(conf_ver: u64, peers: &[Peer]) -> RegionInfo {
    RegionInfo::new(1, KeyRange::new("", ""), Epoch::new(conf_ver, 1), peers.iter().copied())
        .led_by(peers[0].id())
}

/// Regions 1 and 2, which meet at "m".
pub fn halves() -> Vec<RegionInfo> {
    vec![region(1, "", "m", 2), region(2, "m", "", 2)]
}

pub fn name(number: u64) -> String {
    format!("{number:06}")
}

/// Regions from 0, each starting at its id's [`name`].
pub fn many(count: u64) -> Vec<RegionInfo> {
    (0..count).map(|id| region(id, &name(id), &name(id + 1), 1)).collect()
}

pub fn ids(regions: &[Region]) -> Vec<u64> {
    regions.iter().map(Region::id).collect()
}

pub type Reply = Result<Vec<RegionInfo>, &'static str>;

#[derive(Default)]
pub struct Script {
    /// The truth, in key order.
    pub regions: Vec<RegionInfo>,
    /// Given instead of the truth, one for each request for regions.
    pub replies: VecDeque<Reply>,
    /// Where they differ from `store<id>`.
    pub addresses: HashMap<u64, Option<&'static str>>,
    /// Each holds back one reply, which is made before it waits.
    gates: VecDeque<oneshot::Receiver<()>>,
    pub region_calls: usize,
    pub address_calls: usize,
    pub scans: Vec<Vec<KeyRange>>,
    pub sleeps: Vec<Duration>,
}

pub struct Scripted(Mutex<Script>);

impl Scripted {
    async fn pass_gate(&self) {
        let gate = self.0.lock().unwrap().gates.pop_front();
        if let Some(gate) = gate {
            gate.await.unwrap_err();
        }
    }

    async fn reply(&self, limit: usize, is_wanted: impl Fn(&&RegionInfo) -> bool) -> Reply {
        let reply = {
            let mut script = self.0.lock().unwrap();
            script.region_calls += 1;
            let scripted = script.replies.pop_front();
            let truth = script.regions.iter().filter(is_wanted).take(limit).cloned();
            scripted.unwrap_or_else(|| Ok(truth.collect()))
        };
        self.pass_gate().await;
        reply
    }
}

impl Driver for Scripted {
    type Error = &'static str;

    async fn region(&self, by: Locator<'_>) -> Result<Option<RegionInfo>, Self::Error> {
        Ok(self.reply(1, |region| by.matches(region.id(), region.range())).await?.pop())
    }

    async fn scan(&self, ranges: &[KeyRange], limit: usize) -> Reply {
        self.0.lock().unwrap().scans.push(ranges.to_vec());
        self.reply(limit, |it| ranges.iter().any(|range| range.intersection(it.range()).is_some()))
            .await
    }

    async fn store_address(&self, store: u64) -> Result<Option<String>, Self::Error> {
        self.pass_gate().await;
        let mut script = self.0.lock().unwrap();
        script.address_calls += 1;
        let scripted = script.addresses.get(&store).map(|address| address.map(String::from));
        Ok(scripted.unwrap_or_else(|| Some(format!("store{store}"))))
    }

    async fn sleep(&self, time: Duration) {
        self.0.lock().unwrap().sleeps.push(time);
    }
}

pub struct Rig {
    pub cache: RegionCache<Scripted>,
    pub tenant: Tenant,
    pub clock: ManualClock,
}

type Builder<'t> = RegionCacheBuilder<'t, Scripted>;

impl Rig {
    pub const BUDGET: usize = 8 << 20;

    pub fn new(regions: Vec<RegionInfo>) -> Self {
        Self::with(regions, |builder| builder)
    }

    pub fn with(regions: Vec<RegionInfo>, set: impl FnOnce(Builder<'_>) -> Builder<'_>) -> Self {
        let clock = ManualClock::new();
        let pool = Pool::builder(Self::BUDGET).background_washer(false).clock(clock.clone());
        let tenant = pool.build().unwrap().add_tenant("t", Quota::new(0, Self::BUDGET)).unwrap();
        let builder =
            RegionCache::builder(&tenant, "regions", Self::driver(regions)).jitter_seed(1);
        Self { cache: set(builder).create().unwrap(), tenant, clock }
    }

    pub fn driver(regions: Vec<RegionInfo>) -> Scripted {
        Scripted(Mutex::new(Script { regions, ..Script::default() }))
    }

    pub fn script(&self) -> MutexGuard<'_, Script> {
        self.cache.driver().0.lock().unwrap()
    }

    pub fn region_calls(&self) -> usize {
        self.script().region_calls
    }

    /// Holds back the driver's next reply until the result is dropped.
    pub fn hold_reply(&self) -> oneshot::Sender<()> {
        let (hold, gate) = oneshot::channel();
        self.script().gates.push_back(gate);
        hold
    }

    pub fn cached_id<'k>(&self, by: impl Into<Locator<'k>>) -> Option<u64> {
        self.cached(by).map(|region| region.id())
    }

    pub fn route(&self, key: &str, role: Role) -> Target {
        self.target(&self.locate(key).unwrap(), role).unwrap().unwrap()
    }

    pub fn leader_of(&self, key: &str) -> Target {
        self.route(key, Role::Leader)
    }

    /// The first failure of a request.
    pub fn report(&self, target: Target, error: StoreError) -> Action {
        self.on_error(target, &error, &mut Backoff::default())
    }
}

impl Deref for Rig {
    type Target = RegionCache<Scripted>;

    fn deref(&self) -> &Self::Target {
        &self.cache
    }
}
