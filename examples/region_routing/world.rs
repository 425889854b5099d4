//! The state of a cluster at one moment, and the changes that it goes through.

use std::collections::BTreeMap;

use blockwash::region::{Epoch, KeyRange, Peer, RegionInfo};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;

/// Keys are the numbers below this, as four bytes.
pub const KEYS: u32 = 100_000;
const REGIONS: u32 = 40;
const STORES: usize = 6;

pub fn key(number: u32) -> [u8; 4] {
    number.to_be_bytes()
}

#[derive(Clone)]
pub struct Shard {
    pub id: u64,
    pub start: u32,
    pub end: u32,
    pub epoch: Epoch,
    pub peers: Vec<Peer>,
    /// `None` during an election.
    pub leader: Option<Peer>,
}

impl Shard {
    pub fn range(&self) -> KeyRange {
        let bound = |at| if at % KEYS == 0 { Vec::new() } else { key(at).to_vec() };
        KeyRange::new(bound(self.start), bound(self.end))
    }

    /// As a store describes it, without a leader.
    pub fn info(&self) -> RegionInfo {
        RegionInfo::new(self.id, self.range(), self.epoch, self.peers.iter().copied())
    }
}

#[derive(Clone, Default)]
pub struct World {
    /// In key order, covering all keys.
    pub shards: Vec<Shard>,
    /// Of the stores that have not been removed.
    pub addresses: BTreeMap<u64, String>,
    /// At most one store is down, so every region keeps a majority.
    pub down: Option<u64>,
    last_id: u64,
}

impl World {
    pub fn new(rng: &mut StdRng) -> Self {
        let mut world = Self::default();
        (0..STORES).for_each(|_| world.add_store());
        for start in (0..KEYS).step_by((KEYS / REGIONS) as usize) {
            let stores = world.addresses.keys().copied().sample(rng, 3);
            let peers =
                stores.into_iter().map(|store| Peer::voter(world.new_id(), store)).collect();
            let (id, end, epoch) = (world.new_id(), start + KEYS / REGIONS, Epoch::new(1, 2));
            world.shards.push(Shard { id, start, end, epoch, peers, leader: None });
        }
        world.elect(rng);
        world
    }

    pub fn shard_of(&self, number: u32) -> &Shard {
        &self.shards[self.shards.partition_point(|shard| shard.end <= number)]
    }

    /// One change, at random.
    pub fn change(&mut self, rng: &mut StdRng) {
        let at = rng.random_range(0..self.shards.len());
        match rng.random_range(0..40) {
            0..10 => self.split(at, rng),
            10..20 => self.merge(at),
            20..28 => self.shards[at].leader = None,
            28..35 => self.move_peer(at, rng.random_range(0..3), rng),
            35..37 => self.change_address(rng),
            _ if self.down.is_none() => self.lose_store(rng),
            _ => {}
        }
    }

    /// Gives every region a leader.
    pub fn elect(&mut self, rng: &mut StdRng) {
        for shard in self.shards.iter_mut().filter(|shard| shard.leader.is_none()) {
            let alive = shard.peers.iter().filter(|peer| Some(peer.store()) != self.down);
            shard.leader = alive.copied().choose(rng);
        }
    }

    /// The store that is down comes back, or else is removed and its peers are made anew.
    pub fn end_outage(&mut self, rng: &mut StdRng) {
        let Some(lost) = self.down.take().filter(|_| rng.random_bool(0.5)) else { return };
        self.addresses.remove(&lost);
        self.add_store();
        for at in 0..self.shards.len() {
            if let Some(place) = self.shards[at].peers.iter().position(|it| it.store() == lost) {
                self.move_peer(at, place, rng);
            }
        }
    }

    /// Gives the `chosen` regions that `store` leads another leader.
    pub fn depose(&mut self, store: u64, chosen: impl Fn(&Shard) -> bool, rng: &mut StdRng) {
        for shard in self.shards.iter_mut().filter(|shard| chosen(shard)) {
            if shard.leader.is_some_and(|leader| leader.store() == store) {
                shard.leader =
                    shard.peers.iter().copied().filter(|it| it.store() != store).choose(rng);
            }
        }
    }

    /// A new store starts at the address of `store`, which is not removed.
    pub fn take_address(&mut self, store: u64) {
        let new = self.new_id();
        self.addresses.insert(new, self.addresses[&store].clone());
    }

    /// Replaces each region that has a peer on `lost` by a new one, as unsafe recovery does.
    pub fn recover(&mut self, lost: u64, rng: &mut StdRng) {
        for at in 0..self.shards.len() {
            if self.shards[at].peers.iter().any(|peer| peer.store() == lost) {
                let stores = self.addresses.keys().copied().filter(|&it| it != lost).sample(rng, 3);
                let peers = stores.into_iter().map(|it| Peer::voter(self.new_id(), it)).collect();
                let (id, epoch) = (self.new_id(), Epoch::new(1, 1));
                self.shards[at] = Shard { id, epoch, peers, leader: None, ..self.shards[at] };
            }
        }
        self.elect(rng);
    }

    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn add_store(&mut self) {
        let store = self.new_id();
        self.addresses.insert(store, format!("host{store}"));
    }

    /// Either half may keep the id.
    fn split(&mut self, at: usize, rng: &mut StdRng) {
        let old = &mut self.shards[at];
        let Some(middle) = (old.start + 1..old.end).choose(rng) else { return };
        old.epoch = Epoch::new(old.epoch.conf_ver(), old.epoch.version() + 1);
        let mut new = old.clone();
        new.id = self.new_id();
        new.peers.iter_mut().for_each(|peer| *peer = Peer::voter(self.new_id(), peer.store()));
        let led_from = new.leader.map(Peer::store);
        new.leader = new.peers.iter().copied().find(|peer| Some(peer.store()) == led_from);
        self.shards.insert(at + rng.random_range(0..2), new);
        (self.shards[at].end, self.shards[at + 1].start) = (middle, middle);
    }

    fn merge(&mut self, at: usize) {
        if at + 1 < self.shards.len() {
            let (right, left) = (self.shards.remove(at + 1), &mut self.shards[at]);
            let version = left.epoch.version().max(right.epoch.version()) + 1;
            (left.end, left.epoch) = (right.end, Epoch::new(left.epoch.conf_ver(), version));
        }
    }

    fn move_peer(&mut self, at: usize, place: usize, rng: &mut StdRng) {
        let (id, shard) = (self.new_id(), &mut self.shards[at]);
        let is_free = |&store: &u64| {
            Some(store) != self.down && shard.peers.iter().all(|peer| peer.store() != store)
        };
        let store = self.addresses.keys().copied().filter(is_free).choose(rng).unwrap();
        let old = std::mem::replace(&mut shard.peers[place], Peer::voter(id, store));
        shard.leader.take_if(|leader| *leader == old);
        shard.epoch = Epoch::new(shard.epoch.conf_ver() + 2, shard.epoch.version());
    }

    /// One store moves to a new host, and another may take its old one.
    fn change_address(&mut self, rng: &mut StdRng) {
        let mut address = format!("host{}", self.new_id());
        let count = rng.random_range(1..=2);
        for moved in self.addresses.values_mut().sample(rng, count) {
            std::mem::swap(moved, &mut address);
        }
    }

    fn lose_store(&mut self, rng: &mut StdRng) {
        self.down = self.addresses.keys().copied().choose(rng);
        for shard in &mut self.shards {
            shard.leader.take_if(|leader| Some(leader.store()) == self.down);
        }
    }
}
