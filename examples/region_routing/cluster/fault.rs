//! Faults that last: one of a store, and one of the placement driver.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use blockwash::region::{Liveness, StoreError};
use rand::RngExt;
use rand::rngs::StdRng;

use super::World;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StoreFault {
    /// It has lost its leaders, and says only that it is busy.
    StaysBusy,
    /// It has lost its leaders, and gives an error that the client does not know.
    Garbled,
    /// It refuses connections. Its followers sleep, and elect nobody until they get a request.
    Dead,
    /// The same, but requests to it time out.
    Frozen,
    /// It is offline, and a new store has its address.
    AddressTaken,
    /// It has moved to another host under the same name. The client's connection is to the old
    /// host, where another store runs now.
    Moved,
    /// It is dead, and unsafe recovery has made its regions anew with the first epoch.
    Recovered,
    /// It is healthy, but one connection to it breaks.
    Hiccup,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DriverFault {
    None,
    /// It goes on describing the cluster as it was.
    Stale,
    /// It has restarted, and knows no leaders.
    Leaderless,
    /// Its requests fail.
    Away,
    /// Its requests never end.
    Hung,
}

#[derive(Clone, Copy, Debug)]
pub struct Faults {
    pub store: StoreFault,
    pub driver: DriverFault,
    /// Whether the client can check a store's liveness.
    pub has_checks: bool,
}

impl StoreFault {
    pub const ALL: [Self; 8] = [
        Self::StaysBusy,
        Self::Garbled,
        Self::Dead,
        Self::Frozen,
        Self::AddressTaken,
        Self::Moved,
        Self::Recovered,
        Self::Hiccup,
    ];

    /// Those under which the client can still know of a store that serves.
    pub fn driver_faults(self) -> &'static [DriverFault] {
        use DriverFault::*;
        match self {
            // Only the driver can tell of a new region.
            Self::Recovered => &[None, Leaderless],
            _ => &[None, Stale, Leaderless, Away, Hung],
        }
    }
}

/// Faults that have struck.
pub struct Trouble {
    pub faults: Faults,
    pub before: Arc<World>,
    victim: u64,
    /// When each region that has been woken will have a leader.
    elections: BTreeMap<u64, Duration>,
    has_hiccupped: bool,
    has_reconnected: bool,
}

impl Trouble {
    /// Strikes the store that leads the first region.
    pub fn begin(faults: Faults, world: &mut Arc<World>, rng: &mut StdRng) -> Self {
        let before = Arc::clone(world);
        let victim = before.shards[0].leader.expect("a settled cluster").store();
        let world = Arc::make_mut(world);
        match faults.store {
            StoreFault::StaysBusy | StoreFault::Garbled => world.depose(victim, |_| true, rng),
            StoreFault::AddressTaken => {
                world.depose(victim, |_| true, rng);
                world.take_address(victim);
            }
            StoreFault::Recovered => world.recover(victim, rng),
            StoreFault::Dead | StoreFault::Frozen | StoreFault::Moved | StoreFault::Hiccup => {}
        }
        let elections = BTreeMap::new();
        Self { faults, before, victim, elections, has_hiccupped: false, has_reconnected: false }
    }

    pub fn disconnect(&mut self, address: &str) {
        self.has_reconnected |= self.before.addresses[&self.victim] == address;
    }

    /// What a request to `store` gets in place of an honest answer.
    pub fn intercept(&mut self, store: u64) -> Option<StoreError> {
        match self.faults.store {
            _ if store != self.victim => None,
            StoreFault::StaysBusy => Some(StoreError::ServerIsBusy),
            StoreFault::Garbled => Some(StoreError::Unknown),
            StoreFault::Dead | StoreFault::Recovered => Some(StoreError::Unreachable),
            StoreFault::Frozen => Some(StoreError::TimedOut),
            StoreFault::AddressTaken => Some(StoreError::StoreNotMatch),
            StoreFault::Moved => (!self.has_reconnected).then_some(StoreError::StoreNotMatch),
            StoreFault::Hiccup => {
                let is_first = !std::mem::replace(&mut self.has_hiccupped, true);
                is_first.then_some(StoreError::Unreachable)
            }
        }
    }

    /// A follower of `region` has got a request. Its election takes up to twelve seconds.
    pub fn wake(&mut self, region: u64, world: &mut Arc<World>, now: Duration, rng: &mut StdRng) {
        if matches!(self.faults.store, StoreFault::Dead | StoreFault::Frozen) {
            let election = || now + Duration::from_millis(rng.random_range(100..12_000));
            let ends = *self.elections.entry(region).or_insert_with(election);
            let is_due = |shard: &_| is_led_from(shard, region, self.victim);
            if ends <= now && world.shards.iter().any(is_due) {
                Arc::make_mut(world).depose(self.victim, is_due, rng);
            }
        }
    }

    pub fn liveness(&self, store: u64) -> Liveness {
        use StoreFault::*;
        match self.faults.store {
            _ if !self.faults.has_checks => Liveness::Unknown,
            Dead | Frozen | Recovered if store == self.victim => Liveness::Dead,
            _ => Liveness::Alive,
        }
    }
}

fn is_led_from(shard: &super::Shard, region: u64, store: u64) -> bool {
    shard.id == region && shard.leader.is_some_and(|leader| leader.store() == store)
}
