//! Hundreds of tenants that hold, pin, charge, clear and have stuck listeners, while quotas change.
//!
//! A listener stays stuck over many steps, so a call that waited for a neighbour's would never return.
//! `BLOCKWASH_SEEDS=100` runs so many seeds.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex};
use std::thread::{self, ThreadId};

use blockwash::{Cause, Charge, Error, Handle, ObjectCache, ObjectHandle, Pool, Quota, Tenant};
use futures::executor::block_on;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::workload::*;

const TENANTS: usize = 200;
const BUDGET: usize = TENANTS * 320 * KIB;
const STEPS: usize = 3000;
/// What a small tenant can lack of its minimum: the block that did not fit, and one that straddled it.
const SLACK: usize = 64 * KIB;

static ZEROS: [u8; 100 * KIB] = [0; _];

/// A tenant's listener and destructors, which can be held up on any thread but the simulation's.
struct Code {
    driver: ThreadId,
    is_stuck: Mutex<bool>,
    released: Condvar,
    /// Calls for washed entries on the simulation's thread.
    calls_here: AtomicUsize,
}

impl Code {
    fn run(&self, is_washed: bool) {
        if thread::current().id() == self.driver {
            self.calls_here.fetch_add(is_washed.into(), Relaxed);
        } else {
            drop(self.released.wait_while(self.is_stuck.lock().unwrap(), |it| *it).unwrap());
        }
    }

    fn set_stuck(&self, is_stuck: bool) {
        *self.is_stuck.lock().unwrap() = is_stuck;
        self.released.notify_all();
    }

    fn is_stuck(&self) -> bool {
        *self.is_stuck.lock().unwrap()
    }
}

struct Thing(usize, Arc<Code>);

impl Drop for Thing {
    fn drop(&mut self) {
        self.1.run(false);
    }
}

struct Member {
    tenant: Tenant,
    rows: Rows,
    heard: Rows,
    things: ObjectCache<u64, Thing>,
    code: Arc<Code>,
    objects: Vec<ObjectHandle<Thing>>,
    pins: Vec<Handle>,
    charges: Vec<Charge>,
}

impl Member {
    fn new(pool: &Pool, number: usize) -> Self {
        let tenant =
            pool.add_tenant(&number.to_string(), Quota::new(BUDGET / TENANTS, BUDGET)).unwrap();
        let (is_stuck, released, calls_here) = Default::default();
        let code =
            Arc::new(Code { driver: thread::current().id(), is_stuck, released, calls_here });
        let called = Arc::clone(&code);
        let listener = move |_: &_, _: &_, cause| called.run(cause == Cause::Washed);
        Self {
            rows: tenant.typed_cache("rows").unwrap(),
            heard: tenant.cache_builder("heard").on_evict(listener).create().unwrap(),
            things: tenant.object_cache("things", |_, thing: &Thing| thing.0).unwrap(),
            tenant,
            code,
            objects: Vec::new(),
            pins: Vec::new(),
            charges: Vec::new(),
        }
    }

    fn holds_nothing(&self) -> bool {
        self.objects.is_empty() && self.pins.is_empty() && self.charges.is_empty()
    }

    fn bytes(&self) -> usize {
        self.tenant.stats().bytes()
    }
}

struct Simulation {
    pool: Pool,
    has_thread: bool,
    members: Vec<Member>,
    random: SmallRng,
    next_key: u64,
}

impl Drop for Simulation {
    fn drop(&mut self) {
        self.members.iter().for_each(|it| it.code.set_stuck(false));
    }
}

impl Simulation {
    fn key(&mut self) -> u64 {
        self.next_key += 1;
        self.next_key
    }

    fn stuck(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|it| it.code.is_stuck())
    }

    fn calls_here(&self) -> usize {
        self.members.iter().map(|it| it.code.calls_here.load(Relaxed)).sum()
    }

    fn step(&mut self, at: usize) {
        let others_calls = self.calls_here() - self.members[at].code.calls_here.load(Relaxed);
        match self.random.random_range(0..100) {
            0..40 => self.write(at),
            40..50 => self.write_async(at),
            50..62 => self.hold(at),
            62..76 => {
                let Member { objects, pins, charges, .. } = &mut self.members[at];
                (objects.clear(), pins.clear(), charges.clear()).0
            }
            76..80 => self.members[at].tenant.clear(),
            80..88 => return self.set_quota(at),
            88..90 if self.stuck().count() < 4 => self.members[at].code.set_stuck(true),
            90 => return self.release_and_wash(),
            _ => self.claim_minimum(at),
        }
        let own_calls = self.members[at].code.calls_here.load(Relaxed);
        assert_eq!(
            self.calls_here() - own_calls,
            others_calls,
            "a writer ran a neighbour's listener"
        );
    }

    /// Only what it holds itself can keep a tenant from replacing its entries.
    #[track_caller]
    fn check(&self, at: usize, outcome: Result<(), Error>) {
        let member = &self.members[at];
        let is_fair = |error: &Error| {
            let has_own = member.holds_nothing() && member.tenant.quota().min() >= 2 * SLACK;
            matches!(error, Error::NoRoom { .. }) && !(has_own && self.stuck().next().is_none())
        };
        assert!(
            outcome.as_ref().err().is_none_or(is_fair),
            "{outcome:?}: {:?}",
            member.tenant.stats()
        );
    }

    fn write(&mut self, at: usize) {
        let (kind, len) = (self.random.random_range(0..3), 1 << self.random.random_range(5..14));
        for _ in 0..self.random.random_range(1..100) {
            let (key, member) = (self.key(), &self.members[at]);
            let outcome = match kind {
                0 => member.rows.insert(&key, &ZEROS[..len]),
                1 => member.heard.insert(&key, &ZEROS[..len]),
                _ => member.things.insert(key, Thing(len, Arc::clone(&member.code))),
            };
            self.check(at, outcome);
        }
    }

    fn write_async(&mut self, at: usize) {
        let calls = self.calls_here();
        for _ in 0..40 {
            let key = self.key();
            let outcome = block_on(self.members[at].heard.entry(&key).insert_async(&ZEROS[..4000]));
            // A task waits for no other thread's wash, and so may go uncached.
            assert!(matches!(outcome, Ok(()) | Err(Error::NoRoom { .. })));
        }
        assert!(!self.has_thread || self.calls_here() == calls, "a task ran a listener");
    }

    fn hold(&mut self, at: usize) {
        let kind = self.random.random_range(0..3);
        for _ in 0..self.random.random_range(1..60) {
            let (key, member) = (self.key(), &mut self.members[at]);
            let is_held = match kind {
                0 => {
                    let thing = Thing(50 * KIB, Arc::clone(&member.code));
                    member
                        .things
                        .insert_and_get(key, thing)
                        .map(|it| member.objects.push(it))
                        .is_ok()
                }
                1 => {
                    let row = member.rows.entry(&key).insert_and_get(&ZEROS[..20 * KIB]);
                    row.map(|it| member.pins.push(it.to_handle())).is_ok()
                }
                _ => member.tenant.charge(50 * KIB).map(|it| member.charges.push(it)).is_ok(),
            };
            if !is_held {
                break;
            }
        }
    }

    /// Raised minimums often bring their sum back to the whole budget.
    fn set_quota(&mut self, at: usize) {
        let quotas = self.members.iter().map(|it| it.tenant.quota().min());
        let most = BUDGET - quotas.sum::<usize>() + self.members[at].tenant.quota().min();
        let min = self.random.random_range(0..700 * KIB).min(most);
        let max = if self.random.random() { BUDGET } else { min + 256 * KIB };
        let member = &self.members[at];
        member.tenant.set_quota(Quota::new(min, max)).unwrap();
        assert!(member.bytes() <= max || !member.holds_nothing(), "{:?}", member.tenant.stats());
    }

    fn release_and_wash(&mut self) {
        self.members.iter().for_each(|it| it.code.set_stuck(false));
        self.pool.wash();
        self.pool.validate();
    }

    /// It gets all of its minimum but its share of the pool's overhead, and what stuck neighbours have
    /// borrowed.
    fn claim_minimum(&mut self, at: usize) {
        let minimum = self.members[at].tenant.quota().min();
        if !self.members[at].holds_nothing() {
            return;
        }
        let mut most = 0;
        for _ in 0..2 * minimum / 2000 {
            let key = self.key();
            self.check(at, self.members[at].rows.insert(&key, &ZEROS[..2000]));
            most = most.max(self.members[at].bytes());
        }
        let borrowed = |it: &Member| it.bytes().saturating_sub(it.tenant.quota().min() * 9 / 10);
        let delayed: usize = self.stuck().map(borrowed).sum();
        let owed = (minimum * 9 / 10).saturating_sub(SLACK + delayed);
        assert!(most >= owed, "{most} of {minimum}: {:?}", self.members[at].tenant.stats());
    }
}

fn simulate(has_thread: bool) {
    for seed in 0..std::env::var("BLOCKWASH_SEEDS").map_or(1, |it| it.parse().unwrap()) {
        let pool = Pool::builder(BUDGET).background_washer(has_thread).build().unwrap();
        let members = (0..TENANTS).map(|number| Member::new(&pool, number)).collect();
        let random = SmallRng::seed_from_u64(seed);
        let mut simulation = Simulation { pool, has_thread, members, random, next_key: 0 };
        let mut most_outside = 0;
        for step in 0..STEPS {
            let at = simulation.random.random_range(0..TENANTS);
            // A tenant's own writers do wait for its code.
            if !simulation.members[at].code.is_stuck() {
                simulation.step(at);
            }
            if step % 20 == 0 {
                let stats = simulation.pool.stats();
                assert!(stats.bytes() <= BUDGET * 101 / 100, "seed {seed}: {}", stats.bytes());
                most_outside =
                    most_outside.max(stats.tenants().iter().map(|it| it.outside_bytes()).sum());
            }
        }
        assert!(most_outside > MIB, "seed {seed}: holders were never in the way");

        for Member { tenant, objects, pins, charges, .. } in &mut simulation.members {
            (objects.clear(), pins.clear(), charges.clear(), tenant.clear()).0
        }
        simulation.release_and_wash();
        for stats in simulation.pool.stats().tenants() {
            assert!(stats.outside_bytes() == 0 && stats.bytes() < SLACK, "seed {seed}: {stats:?}");
        }
    }
}

#[test]
fn minimums_hold_and_nobody_waits_for_a_neighbour_without_the_thread() {
    simulate(false);
}

#[test]
fn minimums_hold_and_nobody_waits_for_a_neighbour_with_the_thread() {
    simulate(true);
}
