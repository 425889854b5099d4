//! Which caches have a model, and when each is due to be brought up to date.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use super::Books;
use crate::policy;
use crate::store::{Partition, PartitionId, Sampler};
use crate::sync::lock;

/// The most updates that one caller is given.
const UPDATES_AT_ONCE: usize = 4;

pub struct Update {
    pub sampler: Arc<Sampler>,
    pub partition: Arc<Partition>,
    /// The partition's, so far.
    pub turnovers: f64,
}

#[derive(Default)]
pub(super) struct Timetable {
    students: Vec<(Weak<Sampler>, PartitionId)>,
    due: VecDeque<(Weak<Sampler>, PartitionId)>,
    /// The pool's turnovers and ticks when all were last due.
    last: (f64, f64),
    last_tick: u64,
}

impl Books {
    /// Puts what a partition has stored since the last call down to this cache, which is right on average.
    pub fn credit_activity(&mut self, id: PartitionId, sampler: &Arc<Sampler>) {
        let (now, budget, partition) = (self.turnovers, self.budget, self.charged_partition(id));
        let (capacity, mut activity) = (partition.capacity, lock(&sampler.activity));
        activity.add(std::mem::take(&mut partition.uncredited), now);
        let activity = *{ activity };
        if partition.turnovers - partition.last_update >= policy::own_update_interval(capacity) {
            partition.last_update = partition.turnovers;
            self.timetable.call(|partition| partition == id);
        }
        if sampler.has_model() || !activity.deserves_a_model(capacity, budget) {
            return;
        }
        if self
            .dismiss_the_idlest(policy::most_models(budget) - 1, |other| activity.outweighs(other))
        {
            let bytes = policy::key_bytes(capacity, budget, self.timetable.students.len());
            let (book, total) = (
                self.partition(id).expect("it was there just now"),
                Arc::clone(&self.sampler_bytes),
            );
            let (student, partition, start) =
                (Arc::clone(sampler), Arc::clone(&book.partition), now + book.turnovers);
            sampler.set_key_bytes(bytes);
            self.errands
                .push(Box::new(move || student.settle(Some((&partition.clock, start, &total)))));
            self.timetable.students.push((Arc::downgrade(sampler), id));
        }
    }

    /// Takes models away until `most` are left, as far as `may` allows. Returns whether it got there.
    pub(super) fn dismiss_the_idlest(&mut self, most: usize, may: impl Fn(f64) -> bool) -> bool {
        let (students, now) = (&mut self.timetable.students, self.turnovers);
        students.retain(|(sampler, _)| sampler.strong_count() > 0);
        let activity =
            |it: &Weak<Sampler>| it.upgrade().map_or(0.0, |it| lock(&it.activity).at(now));
        while students.len() > most {
            let all = students.iter().map(|(sampler, _)| activity(sampler)).enumerate();
            let idlest = all.min_by(|a, b| a.1.total_cmp(&b.1)).filter(|&(_, it)| may(it));
            let Some((at, _)) = idlest else { return false };
            if let Some(sampler) = students.swap_remove(at).0.upgrade() {
                sampler.set_key_bytes(0);
                self.errands.push(Box::new(move || sampler.settle(None)));
            }
        }
        true
    }

    /// Tells all partitions if the pool's clock has ticked, and returns some of the updates that are due.
    pub fn take_updates(&mut self) -> Vec<Update> {
        let tick = self.clock.ticks() as u64;
        if std::mem::replace(&mut self.timetable.last_tick, tick) != tick {
            let partitions = self.tenants.values().flat_map(|tenant| tenant.partitions.values());
            partitions.for_each(|book| book.partition.clock.refresh());
        }
        let (timetable, now) = (&mut self.timetable, (self.turnovers, self.clock.ticks()));
        if policy::are_updates_due(
            now.0 - timetable.last.0,
            now.1 - timetable.last.1,
            timetable.students.len(),
        ) {
            timetable.last = now;
            timetable.call(|_| true);
        }
        let due: Vec<_> = timetable.due.drain(..timetable.due.len().min(UPDATES_AT_ONCE)).collect();
        let update = |(sampler, id): (Weak<Sampler>, PartitionId)| {
            let (sampler, book) = sampler.upgrade().zip(self.partition(id))?;
            Some(Update {
                sampler,
                partition: Arc::clone(&book.partition),
                turnovers: now.0 + book.turnovers,
            })
        };
        due.into_iter().filter_map(update).collect()
    }
}

impl Timetable {
    /// Makes the models of some partitions due, unless the last that were called are still waiting.
    fn call(&mut self, is_called: impl Fn(PartitionId) -> bool) {
        if self.due.len() < self.students.len() {
            self.due.extend(self.students.iter().filter(|it| is_called(it.1)).cloned());
        }
    }
}
