//! The governor against a made-up container. Sizes are in percent of its limit, and a tick is a second.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const UNIT: usize = 10 << 20;
const LIMIT: usize = 100 * UNIT;

struct SimulatedPool {
    governor: Governor,
    standing: Standing,
    /// The most that it has held since its allocator last returned memory.
    resident: usize,
    evicted: usize,
}

struct World {
    pools: Vec<SimulatedPool>,
    others: usize,
    /// What each pool takes in during a tick, in bytes.
    inflow: usize,
    heap_is_kept: bool,
    now: Duration,
    peak: usize,
}

impl World {
    fn new(percents: &[u8], others: usize) -> Self {
        let standing = Standing { budget: LIMIT, held: 0, minimums: 0, ceiling: LIMIT };
        let pool = |&percent| SimulatedPool {
            governor: Governor::new(percent),
            standing,
            resident: 0,
            evicted: 0,
        };
        let mut world = Self {
            pools: percents.iter().map(pool).collect(),
            others: others * UNIT,
            inflow: UNIT,
            heap_is_kept: false,
            now: Duration::ZERO,
            peak: 0,
        };
        world.decide();
        world
    }

    /// One pool, with half of the limit, that has filled.
    fn full(others: usize, heap_is_kept: bool) -> Self {
        let mut world = Self { heap_is_kept, ..Self::new(&[50], others) };
        world.run(100);
        world
    }

    fn usage(&self) -> usize {
        self.others + self.pools.iter().map(|pool| pool.resident).sum::<usize>()
    }

    fn levels(&self) -> [MemoryLevel; 1] {
        [MemoryLevel { limit: LIMIT as u64, usage: self.usage() as u64 }]
    }

    fn hold(&mut self, at: usize, bytes: usize) {
        let pool = &mut self.pools[at];
        pool.standing.held = bytes;
        pool.resident = if self.heap_is_kept { pool.resident.max(bytes) } else { bytes };
    }

    /// All pools act on the same reading, which is the worst case for overshooting.
    fn decide(&mut self) {
        let (levels, mut cut) = (self.levels(), Vec::new());
        self.peak = self.peak.max(self.usage());
        for at in 0..self.pools.len() {
            let pool = &mut self.pools[at];
            let Standing { budget: old, held, .. } = pool.standing;
            let budget = pool.governor.decide(&levels, pool.standing, self.now);
            pool.standing.budget = budget;
            pool.evicted += held.saturating_sub(budget);
            self.hold(at, held.min(budget));
            cut.extend((budget < old).then_some(at));
        }
        let levels = self.levels();
        for at in cut {
            let pool = &mut self.pools[at];
            pool.governor.observe(&levels, pool.standing.held);
        }
    }

    fn run(&mut self, ticks: usize) {
        for _ in 0..ticks {
            self.now += Duration::from_secs(1);
            for at in 0..self.pools.len() {
                let Standing { budget, held, .. } = self.pools[at].standing;
                self.hold(at, budget.min(held + self.inflow));
            }
            self.decide();
        }
    }

    /// Runs while others' usage wanders by `swing` above what it is, and blocks come and go.
    fn run_with_noise(&mut self, ticks: usize, swing: usize) {
        let (mut random, least) = (StdRng::seed_from_u64(1), self.others);
        for _ in 0..ticks {
            self.now += Duration::from_secs(1);
            self.others = least + random.random_range(0..=swing * UNIT);
            self.hold(0, self.pools[0].standing.budget - random.random_range(0..UNIT / 3));
            self.decide();
        }
    }

    fn budgets(&self) -> Vec<usize> {
        self.pools.iter().map(|pool| pool.standing.budget).collect()
    }

    fn budget(&self) -> f64 {
        self.budgets()[0] as f64 / UNIT as f64
    }

    fn budget_after(&mut self, others: usize, ticks: usize) -> f64 {
        self.others = others * UNIT;
        self.run(ticks);
        self.budget()
    }
}

#[test]
fn the_first_budget_is_the_share_or_what_is_free() {
    assert_eq!(World::new(&[50], 10).budget(), 50.0);
    assert_eq!(World::new(&[50], 60).budget(), 25.0);
    assert_eq!(World::new(&[100], 0).budget(), 85.0);
    assert_eq!(World::new(&[50], 120).budgets(), [MIN_BUDGET]);
}

#[test]
fn the_pools_own_growth_does_not_move_the_budget() {
    for others in [0, 38, 60, 80] {
        let mut world = World::new(&[50], others);
        let first = world.budget();
        assert!((0..200).all(|_| world.budget_after(others, 1) == first), "beside {others}");
    }
}

#[test]
fn a_cut_comes_at_once_and_the_rise_waits_and_is_slow() {
    let mut world = World::full(10, false);
    assert_eq!(world.budget_after(40, 100), 50.0);
    assert_eq!(world.budget_after(45, 1), 40.0);
    assert_eq!(world.budget_after(10, 30), 40.0);
    assert_eq!(world.budget_after(10, 1), 40.5);
    assert_eq!(world.budget_after(10, 9), 45.0);
    assert_eq!(world.budget_after(10, 1000), 50.0);
}

#[test]
fn the_rise_goes_by_time_and_not_by_readings_and_a_pause_earns_little() {
    let mut world = World::full(65, false);
    world.others = 0;
    (0..1000).for_each(|_| world.decide());
    assert_eq!(world.budget(), 20.0);
    world.now = Duration::MAX;
    world.decide();
    assert_eq!(world.budget(), 25.0);
}

#[test]
fn room_that_was_never_filled_is_given_up_without_evicting() {
    let mut world = World::new(&[50], 10);
    world.run(20);
    world.inflow = 0;
    assert_eq!(world.budget_after(55, 1), 30.0);
    assert_eq!(world.budget_after(68, 100), 20.0);
    assert_eq!(world.pools[0].evicted, 0);
}

#[test]
fn noise_in_usage_causes_no_further_cuts() {
    for heap_is_kept in [false, true] {
        let mut world = World::full(10, heap_is_kept);
        assert_eq!(world.budget_after(43, 1), 42.0);
        world.others = 41 * UNIT;
        world.run_with_noise(10_000, 3);
        assert!((42.0..=44.0).contains(&world.budget()), "{}", world.budget());
        assert_eq!(world.pools[0].evicted, 8 * UNIT);
    }
}

#[test]
fn steady_growth_of_others_is_met_every_time() {
    for rate in [1, 3, 6, 9] {
        let mut world = World::new(&[80], 0);
        world.run(100);
        (0..80).step_by(rate).for_each(|others| _ = world.budget_after(others, 1));
        assert!(world.peak <= (90 + rate) * UNIT, "{} at {rate}", world.peak / UNIT);
    }
}

#[test]
fn heap_that_the_allocator_keeps_is_not_paid_for_twice() {
    let mut world = World::full(10, true);
    assert_eq!(world.budget_after(42, 1000), 43.0);
    assert_eq!(world.usage(), 92 * UNIT);
    // Growth in spite of the heap that is free calls for more.
    assert_eq!(world.budget_after(45, 1000), 33.0);
    assert_eq!(world.budget_after(10, 1000), 50.0);
}

#[test]
fn heap_that_is_returned_late_is_no_longer_counted_on() {
    let mut world = World::full(10, true);
    assert_eq!(world.budget_after(45, 10), 40.0);
    world.heap_is_kept = false;
    assert_eq!(world.budget_after(45, 100), 40.0);
    assert_eq!(world.budget_after(51, 1), 34.0);
}

#[test]
fn a_cleared_pool_may_refill_the_heap_that_it_left() {
    let mut world = World::full(10, true);
    assert_eq!(world.budget_after(38, 1), 50.0);
    world.hold(0, 0);
    assert!((0..100).all(|_| world.budget_after(38, 1) == 50.0));
}

#[test]
fn at_the_very_limit_the_pool_gives_way_down_to_the_minimums() {
    let mut world = World::full(10, true);
    world.pools[0].standing.minimums = 7 * UNIT;
    assert_eq!(world.budget_after(49, 1), 36.0);
    assert_eq!(world.budget_after(49, 10), 7.0);
}

#[test]
fn a_cut_that_the_minimums_prevented_is_made_when_they_go() {
    let mut world = World::full(10, false);
    world.pools[0].standing.minimums = 48 * UNIT;
    assert_eq!(world.budget_after(45, 100), 48.0);
    world.pools[0].standing.minimums = 0;
    assert_eq!(world.budget_after(45, 1), 40.0);
}

#[test]
fn a_pool_that_cannot_shrink_is_cut_once() {
    let mut world = World::full(10, false);
    world.others = 45 * UNIT;
    let (levels, pool) = (world.levels(), &mut world.pools[0]);
    for _ in 0..10 {
        pool.standing.budget = pool.governor.decide(&levels, pool.standing, world.now);
        assert_eq!(pool.standing.budget, 40 * UNIT);
    }
}

#[test]
fn several_pools_that_want_too_much_come_to_rest() {
    let crowds: [&[u8]; 5] = [&[50, 50], &[100, 10], &[100; 4], &[25; 8], &[10; 30]];
    for (percents, heap_is_kept) in crowds.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        for inflow in [UNIT / 50, UNIT / 5, UNIT, 4 * UNIT / percents.len()] {
            let mut world = World { inflow, heap_is_kept, ..World::new(percents, 10) };
            world.run(5000);
            world.others = 16 * UNIT;
            world.run(5000);
            let (settled, case) =
                (world.budgets(), format!("{percents:?} {inflow} {heap_is_kept}"));
            for _ in 0..500 {
                world.run(1);
                assert_eq!(world.budgets(), settled, "{case}");
            }
            assert!(heap_is_kept || (85 * UNIT..=90 * UNIT).contains(&world.usage()), "{case}");
        }
    }
}

#[test]
fn the_share_is_of_the_least_limit_and_the_room_is_that_of_the_fullest_level() {
    let level =
        |limit, usage| MemoryLevel { limit: limit * UNIT as u64, usage: usage * UNIT as u64 };
    let pool = Standing { budget: LIMIT, held: 0, minimums: 0, ceiling: LIMIT };
    let first = |levels: &[_]| Governor::new(50).decide(levels, pool, Duration::ZERO) / UNIT;
    assert_eq!(first(&[level(100, 0), level(60, 0)]), 30);
    assert_eq!(first(&[level(100, 0), level(200, 160)]), 10);
}

#[test]
fn any_readings_leave_the_budget_between_the_floor_and_the_ceiling() {
    let mut random = StdRng::seed_from_u64(2);
    let mut any = move || {
        [0, u64::MAX, random.random(), random.random_range(0..1 << 31)][random.random_range(0..4)]
    };
    let (mut governor, minimums) = (Governor::new(100), 3 * UNIT);
    let mut pool = Standing { budget: LIMIT, held: 0, minimums, ceiling: LIMIT };
    for _ in 0..100_000 {
        let levels = [(); 2].map(|()| MemoryLevel { limit: any(), usage: any() });
        pool.held = any() as usize;
        pool.budget = governor.decide(&levels, pool, Duration::from_secs(any()));
        assert!((minimums..=LIMIT).contains(&pool.budget));
    }
}
