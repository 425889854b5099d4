//! Plays the workloads through a real pool, with real values.

use std::iter::Sum;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use blockwash::{Clock, Disk, ManualClock, MissCurve, Pool, Tenant};
use tempfile::TempDir;

use crate::interleave::interleave;
use crate::serve::{Store, serve};
use crate::size::Size;
use crate::tally::Tally;
use crate::timeline::Timeline;
use crate::trace::Request;
use crate::values::Values;
use crate::workload::Plan;

/// What one tenant, or all of them, got from the pool.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    pub tally: Tally,
    /// Held when the trace ended.
    pub memory: usize,
    /// Held when the trace ended.
    pub entries: u64,
    /// Spent in the pool; reading the trace is left out.
    pub time: Duration,
    /// The pool's own estimate, for one tenant and if it saw enough to make one.
    pub curve: Option<MissCurve>,
}

impl Outcome {
    pub fn requests_per_second(self) -> f64 {
        self.tally.requests() as f64 / self.time.max(Duration::from_nanos(1)).as_secs_f64()
    }
}

impl Sum for Outcome {
    fn sum<I: Iterator<Item = Self>>(outcomes: I) -> Self {
        outcomes.fold(Self::default(), |a, b| Self {
            tally: [a.tally, b.tally].into_iter().sum(),
            memory: a.memory + b.memory,
            entries: a.entries + b.entries,
            time: a.time + b.time,
            curve: None,
        })
    }
}

/// How the pool is built and filled.
#[derive(Clone, Copy, Debug, Default)]
pub struct Setup {
    pub background_washer: bool,
    pub objects: bool,
    pub disk: Option<Size>,
}

/// A pool with one tenant for each workload.
pub struct Player<'a> {
    plan: &'a Plan,
    budget: Size,
    pool: Pool,
    clock: ManualClock,
    tenants: Vec<(Tenant, Values)>,
    /// Where values are built. It grows only for an entry that could be stored.
    scratch: Vec<u8>,
    /// Last, so that it outlasts the pool.
    _folder: Option<TempDir>,
}

impl<'a> Player<'a> {
    pub fn new(plan: &'a Plan, budget: Size, setup: Setup) -> Result<Self> {
        let clock = ManualClock::new();
        let mut builder =
            Pool::builder(budget.0).background_washer(setup.background_washer).clock(clock.clone());
        let (mut flags, mut _folder) = (format!("--budget {budget}"), None);
        if let Some(size) = setup.disk {
            builder = builder.disk(Disk::new(
                _folder.insert(tempfile::tempdir().context("--disk")?).path(),
                size.0,
            ));
            flags += &format!(" --disk {size}");
        }
        let pool = builder.build().context(flags)?;
        let mut tenants = Vec::new();
        for workload in &plan.workloads {
            let context = || format!("tenant {} at a budget of {budget}", workload.name);
            let quota = workload.quota.at(budget);
            let tenant = pool.add_tenant(&workload.name, quota).with_context(context)?;
            let values = Values::new(&tenant, setup.objects).with_context(context)?;
            tenants.push((tenant, values));
        }
        Ok(Self { plan, budget, pool, clock, tenants, scratch: Vec::new(), _folder })
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Returns one outcome for each workload, and how their memory moved.
    pub fn play(&mut self) -> Result<(Vec<Outcome>, Timeline)> {
        let mut outcomes = vec![Outcome::default(); self.tenants.len()];
        let mut timeline = Timeline::new(self.plan.survey().requests(), self.memory());

        interleave(self.plan, format!("blockwash at {}", self.budget), |turn| {
            let start = Instant::now();
            for &request in turn {
                serve(self, request, &mut outcomes[request.tenant].tally)?;
            }
            // Timing each request would take longer than serving it, so a turn's tenants share.
            let each = start.elapsed() / turn.len() as u32;
            turn.iter().for_each(|request| outcomes[request.tenant].time += each);
            timeline.advance(turn.len() as u64, || self.memory());
            Ok(())
        })?;

        for (outcome, (tenant, _)) in outcomes.iter_mut().zip(&self.tenants) {
            let stats = tenant.stats();
            outcome.memory = stats.bytes();
            outcome.entries = stats.entries() as u64;
            outcome.curve = stats.miss_curve();
        }
        Ok((outcomes, timeline))
    }

    fn memory(&self) -> Vec<usize> {
        self.tenants.iter().map(|(tenant, _)| tenant.stats().bytes()).collect()
    }
}

impl Store for Player<'_> {
    fn advance_to(&mut self, now: u64) {
        if let Some(step) = Duration::from_nanos(now).checked_sub(self.clock.now())
            && !step.is_zero()
        {
            self.clock.advance(step);
        }
    }

    fn get(&mut self, request: Request) -> Result<bool> {
        let is_right = self.tenants[request.tenant].1.get(request);
        ensure!(
            is_right != Some(false),
            "blockwash gave tenant {} a wrong value for key {}, which is a bug in blockwash",
            self.plan.workloads[request.tenant].name,
            request.key
        );
        Ok(is_right.is_some())
    }

    fn insert(&mut self, request: Request) -> bool {
        // A damaged size must not cost gigabytes: what can never fit is not built.
        let max = self.plan.workloads[request.tenant].quota.at(self.budget).max();
        if request.size > max.min(self.budget.0).min(Pool::MAX_ENTRY_SIZE) as u64 {
            self.remove(request);
            return false;
        }
        self.tenants[request.tenant].1.insert(request, &mut self.scratch).is_ok()
    }

    fn remove(&mut self, request: Request) {
        self.tenants[request.tenant].1.remove(request.key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUDGET: Size = Size(16 << 20);

    #[test]
    fn wrong_value_stops_the_run() {
        let plan = Plan::of([(5, 64)]);
        let mut player = Player::new(&plan, BUDGET, Setup::default()).unwrap();
        let cache = player.tenants[0].0.cache("trace").unwrap();
        cache.insert(&5u64.to_le_bytes()[..], &[0; 56][..]).unwrap();
        let error = player.play().unwrap_err().to_string();
        assert!(error.contains("a wrong value for key 5"), "{error}");
    }

    #[test]
    fn hits_are_counted_in_requests_and_in_bytes() {
        let plan = Plan::of([(1, 100), (2, 8), (1, 100), (3, 792), (2, 8)]);
        let outcome = Player::new(&plan, BUDGET, Setup::default()).unwrap().play().unwrap().0[0];
        let expected = Tally { reads: 5, hits: 2, bytes: 1008, hit_bytes: 108, ..Tally::default() };
        assert_eq!((outcome.tally, outcome.entries), (expected, 3));
    }

    #[test]
    fn write_gives_a_key_its_new_size() {
        let write = Request { op: crate::trace::Op::Write, ..Request::read(1, 5000) };
        let plan = Plan::listed([vec![Request::read(1, 100), write]]);
        let mut player = Player::new(&plan, BUDGET, Setup::default()).unwrap();
        player.play().unwrap();
        let cache = player.tenants[0].0.cache("trace").unwrap();
        assert_eq!(cache.get(&1u64.to_le_bytes()).unwrap().len(), 5000 - 8);
    }

    #[test]
    fn entry_that_can_never_fit_is_refused_without_being_built() {
        for (budget, size) in [(BUDGET, 17 << 20), (Size(8 << 30), 2 << 30), (BUDGET, u64::MAX)] {
            let plan = Plan::of([(1, size), (1, size)]);
            let mut player = Player::new(&plan, budget, Setup::default()).unwrap();
            let tally = player.play().unwrap().0[0].tally;
            assert_eq!((tally.hits, tally.refused, player.scratch.capacity()), (0, 2, 0));
        }
    }
}
