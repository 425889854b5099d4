//! Estimating what a cache would miss at other sizes, from the keys that its model samples.
//!
//! The forecast orders all classes and ages by worth, and the sampled keys say how many keys are in each.
//! So a use has a **depth**: the number of entries that rank no lower than its key did. A cache of more
//! entries than that would have hit.

use super::{BINS, CLASSES, Forecast};

/// The multiples of its memory at which a tenant's misses are estimated.
pub const SCALES: [f64; 3] = [0.5, 2.0, 4.0];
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

/// All uses so far, scaled up from the sample.
pub struct Curve {
    by_depth: [f64; DEPTHS],
    /// Of keys that were new or long forgotten, which no size would have hit.
    firsts: f64,
}

impl Default for Curve {
    fn default() -> Self {
        Self { by_depth: [0.0; DEPTHS], firsts: 0.0 }
    }
}

/// The depths in a step.
fn bounds(step: usize) -> (f64, f64) {
    let start = |step: usize| (step as f64 / STEPS as f64).exp2() - 1.0;
    (start(step), start(step + 1))
}

impl Curve {
    /// Takes in one update's sample, in which each key stands for `scale`. The `forecast` is the one
    /// that washes went by meanwhile.
    pub fn add(
        &mut self,
        forecast: &Forecast,
        cells: &[[Cell; BINS]; CLASSES],
        firsts: usize,
        scale: f64,
    ) {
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
        self.firsts += firsts as f64 * scale;
    }

    /// A cache that holds part of a run gets that part of its uses.
    fn spread(&mut self, uses: f64, from: f64, to: f64) {
        let first = ((from + 1.0).log2() * STEPS as f64) as usize;
        for step in (first..DEPTHS).take_while(|&step| uses > 0.0 && bounds(step).0 < to) {
            let (start, end) = bounds(step);
            self.by_depth[step] += uses * (end.min(to) - start.max(from)) / (to - from);
        }
    }

    fn misses(&self, entries: f64) -> f64 {
        let beyond = |(step, uses): (usize, &f64)| {
            let (start, end) = bounds(step);
            uses * ((end - entries) / (end - start)).clamp(0.0, 1.0)
        };
        self.firsts + self.by_depth.iter().enumerate().map(beyond).sum::<f64>()
    }

    /// The misses at each of [`SCALES`], for a cache of so many `entries` that has had these. The
    /// sample gives only the differences from there. `None` if it has seen nothing.
    pub fn estimate(
        &self,
        entries: usize,
        [hits, misses, evictions]: [u64; 3],
    ) -> Option<[u64; 3]> {
        let (modelled, real) = (self.misses(entries as f64), misses as f64);
        let at = |scale: f64| {
            let other = self.misses(scale * entries as f64);
            // Inserts that follow no miss are first uses too, so more memory saves a share of the misses.
            let estimate =
                if scale > 1.0 { real * other / modelled } else { real + other - modelled };
            // It saves none that follow an expiry or a removal, and so no more than were evicted.
            (estimate as u64).clamp(misses.saturating_sub(evictions), hits.saturating_add(misses))
        };
        (modelled > 0.0).then(|| SCALES.map(at))
    }
}
