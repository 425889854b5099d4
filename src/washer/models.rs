//! Which caches have a model, and when each is due to be brought up to date.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use crate::policy;
use crate::profile::timed;
use crate::store::{BlockList, LogicalClock, PartitionClock, Sampler, SharedModel};
use crate::sync::{Mutex, lock};

/// The most updates that one caller makes.
const UPDATES_AT_ONCE: usize = 4;

/// What a partition has stored since its last payment.
pub struct Traffic {
    pub bytes: usize,
    /// What it can count on.
    pub capacity: usize,
    /// Whether its own clock calls for an update of its models.
    pub is_update_due: bool,
}

impl Traffic {
    pub fn take(capacity: usize, list: &mut BlockList) -> Self {
        let now = list.partition.clock.own.turnovers();
        let is_update_due = now - list.last_update >= policy::own_update_interval(capacity);
        list.last_update = if is_update_due { now } else { list.last_update };
        Self { bytes: std::mem::take(&mut list.uncredited), capacity, is_update_due }
    }
}

/// `P` has the clock that the cache goes by.
type Member<P> = (Weak<Sampler>, Weak<P>);

struct Schedule<P> {
    members: Vec<Member<P>>,
    /// Whose turn is next.
    next: usize,
    due: VecDeque<Member<P>>,
}

pub struct Models<P> {
    schedule: Mutex<Schedule<P>>,
    /// The rest spares callers that lock. These are the lengths of its two lists.
    count: AtomicUsize,
    due: AtomicUsize,
    /// The bits of the pool's turnovers and ticks at the last turn.
    last: [AtomicU64; 2],
    /// The bits of the idlest member's activity, if a cache has failed to outweigh it in this round.
    bar: AtomicU64,
    pub shared: Arc<SharedModel>,
    /// What they are counted in.
    bytes: Arc<AtomicUsize>,
}

fn float(bits: &AtomicU64) -> f64 {
    f64::from_bits(bits.load(Relaxed))
}

impl<P: AsRef<PartitionClock>> Models<P> {
    pub fn new(bytes: &Arc<AtomicUsize>) -> Self {
        let (count, due, last, bar) = Default::default();
        let schedule = Mutex::new(Schedule { members: Vec::new(), next: 0, due: VecDeque::new() });
        Self {
            schedule,
            count,
            due,
            last,
            bar,
            shared: Arc::new(SharedModel::new(bytes)),
            bytes: Arc::clone(bytes),
        }
    }

    fn change<T>(&self, change: impl FnOnce(&mut Schedule<P>) -> T) -> T {
        let mut schedule = timed(lock(&self.schedule));
        let outcome = change(&mut schedule);
        self.count.store(schedule.members.len(), Relaxed);
        self.due.store(schedule.due.len(), Relaxed);
        outcome
    }

    /// Puts a partition's traffic down to this cache, which is right on average.
    pub fn credit(
        &self,
        sampler: &Arc<Sampler>,
        partition: &Arc<P>,
        traffic: Traffic,
        budget: usize,
    ) {
        let (now, mut activity) = (P::as_ref(partition).pool.turnovers(), lock(&sampler.activity));
        activity.add(traffic.bytes, now);
        let activity = *{ activity };
        if traffic.is_update_due && self.count.load(Relaxed) > 0 {
            self.change(|it| it.call(|member| std::ptr::eq(member.1.as_ptr(), &**partition)));
        }
        let deserves = activity.deserves_a_model() && activity.outweighs(float(&self.bar));
        if sampler.has_model() || !deserves {
            return;
        }
        let mut dismissed = Vec::new();
        let is_enrolled = self.change(|schedule| {
            let outweighs = |other| {
                activity.outweighs(other) || (self.bar.store(f64::to_bits(other), Relaxed), false).1
            };
            let most = policy::most_models(budget) - 1;
            let has_place =
                !sampler.has_model() && schedule.dismiss(most, now, outweighs, &mut dismissed);
            if has_place {
                sampler.set_key_bytes(policy::key_bytes(
                    traffic.capacity,
                    budget,
                    schedule.members.len(),
                ));
                schedule.members.push((Arc::downgrade(sampler), Arc::downgrade(partition)));
            }
            has_place
        });
        dismissed.iter().for_each(|sampler| sampler.settle(None));
        if is_enrolled {
            sampler.settle(Some((P::as_ref(partition), &self.shared)));
        }
    }

    /// For a new budget. The models' tables were sized for the old one.
    pub fn fit(&self, budget: usize, pool: &LogicalClock) {
        let is_deep_cut = self.bytes.load(Relaxed) > budget / 32;
        let (most, mut dismissed) =
            (if is_deep_cut { 0 } else { policy::most_models(budget) }, Vec::new());
        self.change(|schedule| schedule.dismiss(most, pool.turnovers(), |_| true, &mut dismissed));
        self.bar.store(0, Relaxed);
        dismissed.iter().for_each(|sampler| sampler.settle(None));
    }

    /// Brings the models up to date that are due, or a few of them.
    pub fn update(&self, pool: &LogicalClock) {
        let now = [pool.turnovers(), pool.ticks()];
        let is_next_turn = || {
            let [turnovers, ticks] = [0, 1].map(|at| now[at] - float(&self.last[at]));
            policy::are_updates_due(turnovers, ticks)
        };
        if self.due.load(Relaxed) == 0 && !is_next_turn() {
            return;
        }
        let due: Vec<_> = self.change(|schedule| {
            if is_next_turn() {
                self.last
                    .iter()
                    .zip(now)
                    .for_each(|(last, now)| last.store(now.to_bits(), Relaxed));
                if schedule.call_next() {
                    self.bar.store(0, Relaxed);
                }
            }
            schedule.due.drain(..schedule.due.len().min(UPDATES_AT_ONCE)).collect()
        });
        for (sampler, partition) in due.iter().filter_map(|it| it.0.upgrade().zip(it.1.upgrade())) {
            sampler.learn(P::as_ref(&partition));
        }
    }
}

impl<P> Schedule<P> {
    /// Makes some members due, unless the last that were called are still waiting.
    fn call(&mut self, is_called: impl Fn(&Member<P>) -> bool) {
        if self.due.len() < self.members.len() {
            self.due.extend(self.members.iter().filter(|it| is_called(it)).cloned());
        }
    }

    /// The same for those whose turn it is. Returns whether that ends a round of all members.
    fn call_next(&mut self) -> bool {
        let (first, all) = (self.next.min(self.members.len()), self.members.len());
        let end = all.min(first + policy::MODELS_PER_TURN);
        if self.due.len() < all {
            self.due.extend(self.members[first..end].iter().cloned());
        }
        self.next = if end == all { 0 } else { end };
        end == all
    }

    /// Takes models from the idlest until `most` are left, as far as `may` allows. Returns whether it got
    /// there.
    fn dismiss(
        &mut self,
        most: usize,
        now: f64,
        may: impl Fn(f64) -> bool,
        dismissed: &mut Vec<Arc<Sampler>>,
    ) -> bool {
        self.members.retain(|(sampler, _)| sampler.strong_count() > 0);
        let activity = |it: &Member<P>| it.0.upgrade().map_or(0.0, |it| lock(&it.activity).at(now));
        while self.members.len() > most {
            let idlest =
                self.members.iter().map(activity).enumerate().min_by(|a, b| a.1.total_cmp(&b.1));
            let Some((at, _)) = idlest.filter(|&(_, it)| may(it)) else { return false };
            dismissed
                .extend(self.members.swap_remove(at).0.upgrade().inspect(|it| it.set_key_bytes(0)));
        }
        true
    }
}
