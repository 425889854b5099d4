//! A cache on a manual clock, with a driver that a test scripts.

use std::collections::{HashMap, VecDeque};
use std::ops::Deref;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use blockwash::region::{
    Action, Backoff, Driver, Epoch, KeyRange, Liveness, Locator, Peer, Region, RegionCache,
    RegionCacheBuilder, RegionInfo, Role, StoreError, Target,
};
use blockwash::{Clock, ManualClock, Pool, Quota, Tenant};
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

pub const AWAY: &str = "the driver is away";

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Presence {
    #[default]
    Answering,
    Refusing,
    /// Its requests never end.
    Silent,
}

#[derive(Default)]
pub struct Script {
    pub presence: Presence,
    /// Stores whose addresses it fails to give.
    pub unlisted: Vec<u64>,
    /// What checks find, if anything.
    pub liveness: HashMap<u64, Liveness>,
    pub checks: Vec<u64>,
    /// Whether sleeping moves the clock.
    pub has_timer: bool,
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

pub struct Scripted(Mutex<Script>, ManualClock);

impl Scripted {
    async fn pass_gate(&self) -> Result<(), &'static str> {
        let gate = self.0.lock().unwrap().gates.pop_front();
        if let Some(gate) = gate {
            gate.await.unwrap_err();
        }
        let presence = self.0.lock().unwrap().presence;
        match presence {
            Presence::Answering => Ok(()),
            Presence::Refusing => Err(AWAY),
            Presence::Silent => std::future::pending().await,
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
        self.pass_gate().await?;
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
        self.pass_gate().await?;
        let mut script = self.0.lock().unwrap();
        script.address_calls += 1;
        if script.unlisted.contains(&store) {
            return Err(AWAY);
        }
        let scripted = script.addresses.get(&store).map(|address| address.map(String::from));
        Ok(scripted.unwrap_or_else(|| Some(format!("store{store}"))))
    }

    async fn sleep(&self, time: Duration) {
        let mut script = self.0.lock().unwrap();
        script.sleeps.push(time);
        if script.has_timer {
            self.1.advance(time);
        }
    }

    async fn check_liveness(&self, store: u64, _: &str) -> Liveness {
        let mut script = self.0.lock().unwrap();
        script.checks.push(store);
        script.liveness.get(&store).copied().unwrap_or(Liveness::Unknown)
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
        let driver = Scripted(Self::driver(regions).0, clock.clone());
        let builder = (RegionCache::builder(&tenant, "regions", driver).jitter_seed(1))
            .driver_backoff(Backoff::default().jitter_seed(1));
        Self { cache: set(builder).create().unwrap(), tenant, clock }
    }

    pub fn driver(regions: Vec<RegionInfo>) -> Scripted {
        Scripted(Mutex::new(Script { regions, ..Script::default() }), ManualClock::new())
    }

    pub fn script(&self) -> MutexGuard<'_, Script> {
        self.cache.driver().0.lock().unwrap()
    }

    pub fn region_calls(&self) -> usize {
        self.script().region_calls
    }

    pub fn slept(&self) -> Duration {
        self.script().sleeps.iter().sum()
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

    /// A request for the leader of "a".
    pub fn write(&self, stores: impl FnMut(&Target) -> Answer) -> Trip {
        self.request("a", Role::Leader, Backoff::default(), stores)
    }

    pub fn read(&self, stores: impl FnMut(&Target) -> Answer) -> Trip {
        self.request("a", Role::Follower, Backoff::default(), stores)
    }

    /// The retry loop of the module's documentation.
    pub fn request(
        &self,
        key: &str,
        role: Role,
        backoff: Backoff,
        mut stores: impl FnMut(&Target) -> Answer,
    ) -> Trip {
        let (began, mut backoff) = (self.clock.now(), backoff.jitter_seed(7));
        let (mut sends, mut actions) = (Vec::new(), Vec::new());
        let end = loop {
            assert!(sends.len() < 1000, "the request does not end");
            let region = self.locate(key).unwrap();
            let Some(target) = self.target(&region, role).unwrap() else { continue };
            sends.push(target.peer().store());
            let Err(error) = stores(&target) else { break Ok(target.peer().store()) };
            actions.push(self.on_error(target, &error, &mut backoff));
            match actions[actions.len() - 1] {
                Action::Retry | Action::Relocate => {}
                Action::Backoff(wait) => self.clock.advance(wait),
                Action::Fail => break Err(error),
            }
        };
        Trip { end, sends, actions, took: self.clock.now() - began, backoff }
    }
}

pub type Answer = Result<(), StoreError>;

#[derive(Debug)]
pub struct Trip {
    /// The store that served it, or the last answer.
    pub end: Result<u64, StoreError>,
    /// The store of each try.
    pub sends: Vec<u64>,
    pub actions: Vec<Action>,
    pub took: Duration,
    pub backoff: Backoff,
}

impl Trip {
    pub fn waits(&self) -> Vec<Duration> {
        let wait =
            |action: &Action| if let Action::Backoff(it) = action { Some(*it) } else { None };
        self.actions.iter().filter_map(wait).collect()
    }

    pub fn sends_to(&self, store: u64) -> usize {
        self.sends.iter().filter(|&&it| it == store).count()
    }
}

/// The answer of a healthy store, if the region is led from the store `leader`.
pub fn led_from(leader: u64, to: &Target) -> Answer {
    match to.peer().store() == leader {
        true => Ok(()),
        false => Err(StoreError::NotLeader(Some(10 * to.region().id() + leader))),
    }
}

/// Gives `error` once, and then serves.
pub fn once(error: StoreError) -> impl FnMut(&Target) -> Answer {
    let mut first = Some(error);
    move |_| first.take().map_or(Ok(()), Err)
}

impl Deref for Rig {
    type Target = RegionCache<Scripted>;

    fn deref(&self) -> &Self::Target {
        &self.cache
    }
}
