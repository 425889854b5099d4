//! Which caches have a model, and when each is due to be brought up to date.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use super::Books;
use crate::policy;
use crate::shelf::{Shelf, ShelfId, Study};
use crate::sync::lock;

/// The most lessons that one caller is given.
const LESSONS_AT_ONCE: usize = 4;

pub struct Lesson {
    pub study: Arc<Study>,
    pub shelf: Arc<Shelf>,
    /// The shelf's, so far.
    pub turnovers: f64,
}

#[derive(Default)]
pub(super) struct Timetable {
    students: Vec<(Weak<Study>, ShelfId)>,
    due: VecDeque<(Weak<Study>, ShelfId)>,
    /// The pool's turnovers and ticks when all were last due.
    last: (f64, f64),
    last_tick: u64,
}

impl Books {
    /// Puts what a shelf has stored since the last call down to this cache, which is right on average.
    pub fn credit_activity(&mut self, id: ShelfId, study: &Arc<Study>) {
        let (now, budget, shelf) = (self.turnovers, self.budget, self.charged_shelf(id));
        let (reach, mut activity) = (shelf.reach, lock(&study.activity));
        activity.add(std::mem::take(&mut shelf.uncredited), now);
        let activity = *{ activity };
        if shelf.turnovers - shelf.last_lesson >= policy::own_lesson_interval(reach) {
            shelf.last_lesson = shelf.turnovers;
            self.timetable.call(|shelf| shelf == id);
        }
        if study.is_enrolled() || !activity.deserves_a_model(reach, budget) {
            return;
        }
        if self
            .dismiss_the_idlest(policy::most_models(budget) - 1, |other| activity.outweighs(other))
        {
            let bytes = policy::watch_bytes(reach, budget, self.timetable.students.len());
            let (book, total) =
                (self.shelf(id).expect("it was there just now"), Arc::clone(&self.study_bytes));
            let (student, shelf, start) =
                (Arc::clone(study), Arc::clone(&book.shelf), now + book.turnovers);
            study.set_watch_bytes(bytes);
            self.errands
                .push(Box::new(move || student.settle(Some((&shelf.dials, start, &total)))));
            self.timetable.students.push((Arc::downgrade(study), id));
        }
    }

    /// Takes models away until `most` are left, as far as `may` allows. Returns whether it got there.
    pub(super) fn dismiss_the_idlest(&mut self, most: usize, may: impl Fn(f64) -> bool) -> bool {
        let (students, now) = (&mut self.timetable.students, self.turnovers);
        students.retain(|(study, _)| study.strong_count() > 0);
        let activity = |it: &Weak<Study>| it.upgrade().map_or(0.0, |it| lock(&it.activity).at(now));
        while students.len() > most {
            let all = students.iter().map(|(study, _)| activity(study)).enumerate();
            let idlest = all.min_by(|a, b| a.1.total_cmp(&b.1)).filter(|&(_, it)| may(it));
            let Some((at, _)) = idlest else { return false };
            if let Some(study) = students.swap_remove(at).0.upgrade() {
                study.set_watch_bytes(0);
                self.errands.push(Box::new(move || study.settle(None)));
            }
        }
        true
    }

    /// Tells all shelves if the pool's clock has ticked, and returns some of the lessons that are due.
    pub fn take_lessons(&mut self) -> Vec<Lesson> {
        let tick = self.dial.ticks() as u64;
        if std::mem::replace(&mut self.timetable.last_tick, tick) != tick {
            let shelves = self.tenants.values().flat_map(|tenant| tenant.shelves.values());
            shelves.for_each(|book| book.shelf.dials.refresh());
        }
        let (timetable, now) = (&mut self.timetable, (self.turnovers, self.dial.ticks()));
        if policy::are_lessons_due(
            now.0 - timetable.last.0,
            now.1 - timetable.last.1,
            timetable.students.len(),
        ) {
            timetable.last = now;
            timetable.call(|_| true);
        }
        let due: Vec<_> = timetable.due.drain(..timetable.due.len().min(LESSONS_AT_ONCE)).collect();
        let lesson = |(study, id): (Weak<Study>, ShelfId)| {
            let (study, book) = study.upgrade().zip(self.shelf(id))?;
            Some(Lesson {
                study,
                shelf: Arc::clone(&book.shelf),
                turnovers: now.0 + book.turnovers,
            })
        };
        due.into_iter().filter_map(lesson).collect()
    }
}

impl Timetable {
    /// Makes the models of some shelves due, unless the last that were called are still waiting.
    fn call(&mut self, is_called: impl Fn(ShelfId) -> bool) {
        if self.due.len() < self.students.len() {
            self.due.extend(self.students.iter().filter(|it| is_called(it.1)).cloned());
        }
    }
}
