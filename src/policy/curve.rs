//! Estimating what a cache would miss at other sizes, from the keys that its model samples.
//!
//! The forecast orders all classes and ages by worth, and the sampled keys say how many keys are in each.
//! So a use has a **depth**: the number of entries that rank no lower than its key did. A cache of more
//! entries than that would have hit.

use super::{BINS, CLASSES, Forecast};

/// The multiples of its memory at which a tenant's misses are estimated.
const SCALES: [f64; 3] = [0.5, 2.0, 4.0];
/// Uses count half after so many ticks, which is a turnover or two.
const HALF_LIFE: f64 = 64.0;
/// New keys come in bursts, so their share is that of this many times as long, as far as that is no more
/// than [`MOST_BURST`] above the recent one.
const LONG_RUN: f64 = 16.0;
const MOST_BURST: f64 = 0.025;
/// Depths are counted in so many steps for each doubling, up to 2^32.
const STEPS: usize = 6;
const DEPTHS: usize = 32 * STEPS;

/// The watched keys of one class and bin of ages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cell {
    /// Those that are there now, and the uses there since the last update.
    pub waiting: u32,
    pub uses: u32,
}

/// The recent uses, scaled up from the sample.
pub struct Curve {
    by_depth: [f32; DEPTHS],
    /// Of keys that were new, removed or long forgotten, which no size would have hit.
    firsts: f64,
    /// Those and all uses, in the long run.
    lasting: [f64; 2],
}

impl Default for Curve {
    fn default() -> Self {
        Self { by_depth: [0.0; DEPTHS], firsts: 0.0, lasting: [0.0; 2] }
    }
}

/// What other sizes would change, in the uses of one curve or of several.
#[derive(Clone, Copy, Debug, Default)]
pub struct Savings {
    hits: f64,
    misses: f64,
    /// The misses at each of [`SCALES`].
    scaled: [f64; 3],
}

impl Savings {
    /// For a sum, of which one part has changed.
    pub fn replace(&mut self, old: Self, new: Self) {
        let replace = |sum: f64, old: f64, new: f64| (sum - old).max(0.0) + new;
        *self = Self {
            hits: replace(self.hits, old.hits, new.hits),
            misses: replace(self.misses, old.misses, new.misses),
            scaled: [0, 1, 2].map(|at| replace(self.scaled[at], old.scaled[at], new.scaled[at])),
        };
    }

    pub fn is_empty(self) -> bool {
        self.hits + self.misses < 1.0
    }

    /// The misses at each of [`SCALES`], for a cache that has had these. The sample gives only the
    /// differences from there.
    pub fn estimate(self, [hits, misses, evictions]: [f64; 3]) -> [f64; 3] {
        let at = |other: f64| {
            if other < self.misses {
                // Inserts that follow no miss are first uses too, so more memory saves a share of the
                // misses. It saves none that follow an expiry, and so no more than were evicted.
                return (misses * other / self.misses).max(misses - evictions);
            }
            // Further hits within a tick are no uses, and would stay hits. So it goes by the misses,
            // as far as there are enough of those to say how many uses there were.
            let lost = other - self.misses;
            let scale = (hits + misses) / (self.hits + self.misses).max(1.0);
            let has_enough = self.misses > lost / 16.0;
            misses
                + hits.min(lost * if has_enough { scale.min(misses / self.misses) } else { scale })
        };
        self.scaled.map(at)
    }
}

/// The depths in a step.
fn bounds(step: usize) -> (f64, f64) {
    let start = |step: usize| (step as f64 / STEPS as f64).exp2() - 1.0;
    (start(step), start(step + 1))
}

impl Curve {
    /// Takes in the sample of the last `ticks`, in which each key stands for `scale`. The `forecast` is
    /// the one that washes went by meanwhile.
    pub fn add(
        &mut self,
        forecast: &Forecast,
        cells: &[[Cell; BINS]; CLASSES],
        (firsts, scale): (usize, f64),
        ticks: f64,
    ) {
        let [kept, long_kept] = [1.0, LONG_RUN].map(|times| (-ticks / HALF_LIFE / times).exp2());
        self.by_depth.iter_mut().for_each(|uses| *uses *= kept as f32);
        let uses: u32 = cells.as_flattened().iter().map(|it| it.uses).sum();
        let [firsts, uses] = [firsts as f64 * scale, f64::from(uses) * scale];
        self.firsts = self.firsts * kept + firsts;
        self.lasting =
            [self.lasting[0] * long_kept + firsts, self.lasting[1] * long_kept + firsts + uses];
        // An entry grows old only if it is kept while young, so it ranks by its lowest worth so far.
        let mut runs: Vec<(f32, Cell)> = Vec::new();
        for (densities, row) in forecast.density.iter().zip(cells) {
            let mut lowest = f32::INFINITY;
            for (&density, cell) in densities.iter().zip(row) {
                match runs.last_mut().filter(|_| density >= lowest) {
                    Some((_, run)) => {
                        *run = Cell {
                            waiting: run.waiting + cell.waiting,
                            uses: run.uses + cell.uses,
                        };
                    }
                    None => runs.push((density, *cell)),
                }
                lowest = lowest.min(density);
            }
        }
        runs.retain(|(_, run)| run.waiting + run.uses > 0);
        runs.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut depth = 0.0;
        for (_, run) in runs {
            let width = f64::from(run.waiting) * scale;
            self.spread(f64::from(run.uses) * scale, depth, depth + width.max(1.0));
            depth += width;
        }
    }

    /// A cache that holds part of a run gets that part of its uses.
    fn spread(&mut self, uses: f64, from: f64, to: f64) {
        let first = ((from + 1.0).log2() * STEPS as f64) as usize;
        for step in (first..DEPTHS).take_while(|&step| uses > 0.0 && bounds(step).0 < to) {
            let (start, end) = bounds(step);
            self.by_depth[step] += (uses * (end.min(to) - start.max(from)) / (to - from)) as f32;
        }
    }

    /// The uses that are deeper than that.
    fn beyond(&self, entries: f64) -> f64 {
        let beyond = |(step, &uses): (usize, &f32)| {
            let (start, end) = bounds(step);
            f64::from(uses) * ((end - entries) / (end - start)).clamp(0.0, 1.0)
        };
        self.by_depth.iter().enumerate().filter(|it| *it.1 > 0.0).map(beyond).sum()
    }

    /// For a cache that has so many `entries`.
    pub fn savings(&self, entries: usize) -> Savings {
        let reuses: f64 = self.by_depth.iter().copied().map(f64::from).sum();
        let missed = self.beyond(entries as f64);
        let all = reuses + self.firsts;
        let firsts = (all * self.lasting[0] / self.lasting[1].max(1.0))
            .clamp(self.firsts, self.firsts + MOST_BURST * all);
        let scaled = SCALES.map(|scale| {
            let most = if scale < 1.0 { all } else { self.firsts + missed };
            (firsts + self.beyond(scale * entries as f64)).min(most)
        });
        Savings { hits: (reuses - missed).max(0.0), misses: self.firsts + missed, scaled }
    }
}
