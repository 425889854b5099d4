//! A seeded cluster that keeps changing, with its stores and its placement driver.

pub mod fault;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use blockwash::Clock;
use blockwash::region::{Driver, Epoch, KeyRange, Liveness, Locator, Peer, RegionInfo, StoreError};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use self::fault::{DriverFault, Faults, Trouble};
use super::time::Time;
use super::world::{Shard, World};

/// The cluster changes once a tick. Elections end every third tick, outages every twentieth.
const TICK: Duration = Duration::from_millis(25);
/// The driver, and a peer that is behind, know the cluster as it was up to this many ticks ago.
const LAG: usize = 3;
/// The client's deadline for a store's answer.
const TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
#[error("the placement driver is away")]
pub struct Away;

pub struct Request<'a> {
    pub address: &'a str,
    pub peer: Peer,
    pub region: u64,
    pub epoch: Epoch,
    pub key: &'a [u8],
    pub needs_leader: bool,
}

#[derive(Clone)]
pub struct Cluster {
    pub time: Time,
    state: Arc<Mutex<State>>,
}

struct State {
    /// The present first.
    history: VecDeque<Arc<World>>,
    /// Apart from `noise`, so that one seed gives one history whatever the clients do.
    fate: StdRng,
    noise: StdRng,
    ticks: u64,
    is_settled: bool,
    trouble: Option<Trouble>,
    driver_calls: u64,
}

impl Cluster {
    pub fn new(seed: u64) -> Self {
        let (mut fate, noise) = (StdRng::seed_from_u64(seed), StdRng::seed_from_u64(!seed));
        let history = [Arc::new(World::new(&mut fate))].into();
        let state = State {
            history,
            fate,
            noise,
            ticks: 0,
            is_settled: false,
            trouble: None,
            driver_calls: 0,
        };
        Self { time: Time::default(), state: Arc::new(Mutex::new(state)) }
    }

    pub fn driver_calls(&self) -> u64 {
        self.state().driver_calls
    }

    /// The truth.
    pub fn world(&self) -> Arc<World> {
        Arc::clone(&self.state().history[0])
    }

    /// Ends all changes, and lets the driver catch up.
    pub fn settle(&self) {
        let state = &mut *self.state();
        let mut world = World::clone(&state.history[0]);
        world.end_outage(&mut state.fate);
        world.elect(&mut state.fate);
        (state.history, state.is_settled) = ([Arc::new(world)].into(), true);
    }

    /// Strikes a settled cluster with faults that never end.
    pub fn afflict(&self, faults: Faults) {
        let state = &mut *self.state();
        state.trouble = Some(Trouble::begin(faults, &mut state.history[0], &mut state.fate));
    }

    /// Carries a request to whichever store has its address, which answers as TiKV would.
    pub async fn send(&self, request: &Request<'_>) -> Result<(), StoreError> {
        self.delay(200..1_000).await;
        match self.intercept(request) {
            Some(StoreError::TimedOut) => {
                self.time.sleep(TIMEOUT).await;
                return Err(StoreError::TimedOut);
            }
            Some(error) => return Err(error),
            None => {}
        }
        let world = self.world();
        let listener = world.addresses.iter().find(|(_, address)| *address == request.address);
        match listener.map(|(&store, _)| store).filter(|&store| Some(store) != world.down) {
            None => return Err(StoreError::Unreachable),
            Some(store) if store != request.peer.store() => return Err(StoreError::StoreNotMatch),
            Some(_) => {}
        }
        match self.mishap() {
            Some(0) => Err(StoreError::ServerIsBusy),
            Some(1) => Err(StoreError::StaleCommand),
            Some(2) if request.needs_leader => Err(StoreError::MaxTimestampNotSynced),
            Some(2 | 3) if !request.needs_leader => Err(StoreError::DataIsNotReady),
            // A peer that is behind may refuse a good request, but cannot serve a bad one.
            Some(_) => answer(&self.rumour(), request).and_then(|()| answer(&world, request)),
            None => answer(&world, request),
        }
    }

    /// Closes the client's connection to `address`. The next request makes a new one.
    pub fn disconnect(&self, address: &str) {
        if let Some(trouble) = &mut self.state().trouble {
            trouble.disconnect(address);
        }
    }

    fn intercept(&self, request: &Request<'_>) -> Option<StoreError> {
        let State { trouble, history, fate, .. } = &mut *self.state();
        let trouble = trouble.as_mut()?;
        let error = trouble.intercept(request.peer.store());
        if error.is_none() {
            trouble.wake(request.region, &mut history[0], self.time.now(), fate);
        }
        error
    }

    /// Catches up with the clock first.
    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock().unwrap();
        while !state.is_settled && TICK * state.ticks as u32 + TICK <= self.time.now() {
            state.tick();
        }
        state
    }

    /// A small number for one request in twenty.
    fn mishap(&self) -> Option<u32> {
        let mut state = self.state();
        Some(state.noise.random_range(0..200)).filter(|&draw| draw < 10 && !state.is_settled)
    }

    /// The cluster as it was a little while ago.
    fn rumour(&self) -> Arc<World> {
        let state = &mut *self.state();
        Arc::clone(&state.history[state.noise.random_range(0..state.history.len())])
    }

    async fn delay(&self, micros: Range<u64>) {
        let micros = self.state().noise.random_range(micros);
        self.time.sleep(Duration::from_micros(micros)).await;
    }

    /// What the driver knows now, delivered later. Some replies are overtaken by many others.
    async fn reply(&self) -> Result<Arc<World>, Away> {
        self.state().driver_calls += 1;
        let mut world = self.rumour();
        self.delay(if self.mishap().is_some() { 20_000..200_000 } else { 500..2_000 }).await;
        let trouble =
            self.state().trouble.as_ref().map(|it| (it.faults.driver, Arc::clone(&it.before)));
        match trouble {
            None | Some((DriverFault::None, _)) => {}
            Some((DriverFault::Stale, before)) => world = before,
            Some((DriverFault::Leaderless, _)) => {
                Arc::make_mut(&mut world).shards.iter_mut().for_each(|shard| shard.leader = None);
            }
            Some((DriverFault::Away, _)) => return Err(Away),
            Some((DriverFault::Hung, _)) => std::future::pending().await,
        }
        Ok(world)
    }
}

impl State {
    fn tick(&mut self) {
        self.ticks += 1;
        let mut world = World::clone(&self.history[0]);
        if self.ticks.is_multiple_of(20) {
            world.end_outage(&mut self.fate);
        }
        if self.ticks.is_multiple_of(3) {
            world.elect(&mut self.fate);
        }
        world.change(&mut self.fate);
        self.history.push_front(Arc::new(world));
        self.history.truncate(LAG + 1);
    }
}

fn answer(world: &World, request: &Request<'_>) -> Result<(), StoreError> {
    let is_asked = |shard: &Shard| {
        shard.id == request.region && shard.peers.iter().any(|it| it.id() == request.peer.id())
    };
    let at = world.shards.iter().position(is_asked).ok_or(StoreError::RegionNotFound)?;
    let (shard, leader) = (&world.shards[at], world.shards[at].leader.map(Peer::id));
    if request.needs_leader && leader != Some(request.peer.id()) {
        Err(StoreError::NotLeader(leader))
    } else if shard.epoch != request.epoch {
        let is_local = |it: &&Shard| it.peers.iter().any(|it| it.store() == request.peer.store());
        let around = world.shards[at.saturating_sub(1)..].iter().take(3).filter(is_local);
        Err(StoreError::EpochNotMatch(around.map(Shard::info).collect()))
    } else if !shard.range().contains(request.key) {
        Err(StoreError::KeyNotInRegion)
    } else {
        Ok(())
    }
}

/// A region as the driver describes it.
fn describe(world: &World, shard: &Shard) -> RegionInfo {
    let mark = |&peer: &Peer| if Some(peer.store()) == world.down { peer.down() } else { peer };
    let info = RegionInfo::new(shard.id, shard.range(), shard.epoch, shard.peers.iter().map(mark));
    shard.leader.into_iter().fold(info, |info, leader| info.led_by(leader.id()))
}

impl Driver for Cluster {
    type Error = Away;

    async fn region(&self, by: Locator<'_>) -> Result<Option<RegionInfo>, Away> {
        let world = self.reply().await?;
        let shard = world.shards.iter().find(|shard| by.matches(shard.id, &shard.range()));
        Ok(shard.map(|shard| describe(&world, shard)))
    }

    async fn scan(&self, ranges: &[KeyRange], limit: usize) -> Result<Vec<RegionInfo>, Away> {
        let world = self.reply().await?;
        let is_wanted = |shard: &&Shard| {
            ranges.iter().any(|range| range.intersection(&shard.range()).is_some())
        };
        let shards = world.shards.iter().filter(is_wanted).take(limit);
        // A region whose heartbeat is missing leaves a hole.
        Ok(shards.filter(|_| self.mishap().is_none()).map(|it| describe(&world, it)).collect())
    }

    /// A store is registered before it gets peers, so this never calls a new one removed.
    async fn store_address(&self, store: u64) -> Result<Option<String>, Away> {
        let (present, known) = (self.world(), self.reply().await?);
        Ok(known.addresses.get(&store).or(present.addresses.get(&store)).cloned())
    }

    async fn sleep(&self, time: Duration) {
        self.time.sleep(time).await;
    }

    async fn check_liveness(&self, store: u64, _: &str) -> Liveness {
        self.state().trouble.as_ref().map_or(Liveness::Unknown, |trouble| trouble.liveness(store))
    }
}
