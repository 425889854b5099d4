//! Learning how soon a cache's entries are used again, and what that makes them worth keeping.

use std::array;
use std::sync::{Arc, LazyLock};

use super::mark::{CLASSES, NEW, PREWARMED, levels};

/// Ages fall in bins of half an octave.
pub const BINS: usize = 26;
/// How many bins ahead a stay in the cache is considered.
const LONGEST_STAY: usize = 14;
/// Evidence halves in so many turnovers.
const HALF_LIFE: f32 = 2.0;
/// It goes sooner where uses fall short of it by this many variances: the load has changed.
const SURPRISE: f32 = 16.0;
/// How many keys' worth of evidence it takes to outweigh the prior of a level, and of a class.
const LEVEL_PRIOR_KEYS: f32 = 10.0;
const CLASS_PRIOR_KEYS: f32 = 5.0;
/// How much likelier than another new entry a pre-warmed one is assumed to be read.
const PREWARM_PRIOR: f32 = 3.0;
/// A cache departs from the others only if its uses differ by this many times chance, and by so many
/// variances more in all.
const DOUBT: f32 = 2.0;
const LEAST_DEPARTURE: f32 = 10.0;
/// Where the others have seen no use, their evidence weighs as if the rate were this part of the prior.
const LEAST_RATE: f32 = 0.1;

#[inline(always)]
pub fn bin(age: u32) -> usize {
    let octave = (age + 2).ilog2();
    ((2 * octave + ((age + 2) >> (octave - 1) & 1)) as usize - 2).min(BINS - 1)
}

#[inline(always)]
fn bin_start(bin: usize) -> u32 {
    ((2 + bin as u32 % 2) << (bin / 2)) - 2
}

fn bin_width(bin: usize) -> f32 {
    (1 << (bin / 2)) as f32
}

/// How long keys of some class and age have waited, and how many of them were used meanwhile.
#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    pub uses: f32,
    pub ticks: f32,
}

/// What a key has shown that waited from age `from` to age `to`: for each bin, the uses and ticks.
#[inline(always)]
pub fn evidence(from: u32, to: u32, is_used: bool) -> impl Iterator<Item = (usize, u32, u32)> {
    let (mut age, end) = (from.max(1), to + u32::from(is_used));
    std::iter::from_fn(move || {
        let bin = (age < end).then(|| bin(age))?;
        let next = if bin + 1 < BINS { end.min(bin_start(bin + 1)) } else { end };
        let ticks = next - std::mem::replace(&mut age, next);
        Some((bin, u32::from(is_used && next == end), ticks))
    })
}

impl Evidence {
    fn plus(self, other: Self) -> Self {
        Self { uses: self.uses + other.uses, ticks: self.ticks + other.ticks }
    }

    fn without(self, part: Self) -> Self {
        Self { uses: (self.uses - part.uses).max(0.0), ticks: (self.ticks - part.ticks).max(0.0) }
    }

    /// Uses for each tick, with `prior` counted as if it had been seen for `prior_ticks`.
    fn rate(self, prior: f32, prior_ticks: f32) -> f32 {
        ((self.uses + prior * prior_ticks) / (self.ticks + prior_ticks)).min(0.999)
    }

    /// The uses that this would have led one to expect of `news`.
    fn expectation(self, news: Self) -> f32 {
        if self.ticks < 1e-3 { news.uses } else { self.uses / self.ticks * news.ticks }
    }

    /// How much of it `news` leaves standing, from 0 to 1. It is less than all after a surprise.
    fn credibility(self, news: Self) -> f32 {
        let expected = self.expectation(news);
        let variance =
            (expected + news.uses) / 2.0 * (1.0 + news.ticks / self.ticks.max(1e-3)) + 1.0;
        let surprise = (expected - news.uses).max(0.0).powi(2) / variance;
        (SURPRISE / surprise).min(1.0)
    }

    fn scaled(self, by: f32) -> Self {
        Self { uses: self.uses * by, ticks: self.ticks * by }
    }
}

/// How far uses have lived up to what was expected, from 0 to 1. A few say little.
fn record(uses: f32, expected: f32) -> f32 {
    ((uses + LEVEL_PRIOR_KEYS) / (expected + LEVEL_PRIOR_KEYS)).min(1.0)
}

/// The rate of use that is assumed where nothing has been seen. It falls with age, which by itself
/// evicts as LRU does. Where keys are seen to go unused, the ages beyond them still look promising,
/// and that keeps part of a loop until it comes round.
fn prior(bin: usize) -> f32 {
    1.0 / (bin_start(bin) as f32 + bin_width(bin) / 2.0 + 2.0)
}

/// A rate of use, and the part of it that has been seen and is not only assumed.
#[derive(Clone, Copy, Default)]
struct Rate {
    all: f32,
    seen: f32,
}

/// The rates of all the classes of a level together. More uses make more likely, so its prior rises
/// with the level, and adds what the level `below` has shown.
fn rates_of_level(level: usize, rows: &[[Evidence; BINS]], below: [Rate; BINS]) -> [Rate; BINS] {
    let mut faith = 1.0f32;
    array::from_fn(|bin| {
        let own = prior(bin) * if level == 0 { 1.0 } else { 0.5 + 0.3 * level as f32 };
        let Rate { all, seen } = below[bin];
        let assumed = if level == 0 { own } else { (own + 0.75 * (all - seen)) * faith.sqrt() };
        let seen = 0.75 * seen * faith.powf(0.25);
        let evidence = rows.iter().fold(Evidence::default(), |sum, row| sum.plus(row[bin]));
        let rate = |prior| evidence.rate(prior, LEVEL_PRIOR_KEYS * bin_width(bin));
        let rate = Rate { all: rate(assumed + seen), seen: rate(seen) };
        // Keys that have disappointed at one age promise less at the next.
        faith = (rate.all / own).min(1.0);
        rate
    })
}

/// The prior of a class whose entries have not been reused, given its `row` of evidence. It is as
/// high as the record of the class allows, and ends at `horizon`, where no key is watched any more.
fn prior_of_unused(class: usize, row: &[Evidence; BINS], horizon: u32) -> [f32; BINS] {
    let uses = row.iter().map(|seen| seen.uses).sum();
    let hope = record(uses, (0..BINS).map(|bin| row[bin].ticks * prior(bin)).sum());
    let hope = hope * if class == PREWARMED { PREWARM_PRIOR } else { 1.0 };
    array::from_fn(|at| prior(at) * if at < bin(horizon) { hope } else { 1e-6 * hope })
}

/// For each age, the best ratio of hits to ticks that any length of stay from there on gives.
fn densities(rates: [f32; BINS]) -> [f32; BINS] {
    // The chance of a use within each bin, and the time that a key can expect to wait in it.
    let steps: [(f32, f32); BINS] = array::from_fn(|bin| {
        let used = (1.0 - (1.0 - f64::from(rates[bin])).powi(bin_width(bin) as i32)) as f32;
        // Only the first use in a tick is seen. The likelier that is, the sooner it comes.
        let per_tick = -(-rates[bin]).ln_1p();
        if bin == 0 {
            (0.0, 0.5 * (1.0 - rates[1]))
        } else {
            (used, (used / per_tick).min(bin_width(bin)))
        }
    });
    array::from_fn(|age| {
        let (mut waiting, mut hits, mut ticks, mut best) = (1.0, 0.0, 0.0, 0.0f32);
        for (used, wait) in steps[age..].iter().take(LONGEST_STAY) {
            (hits, ticks) = (hits + waiting * used, ticks + waiting * wait);
            waiting *= 1.0 - used;
            best = best.max(hits / ticks);
        }
        best
    })
}

/// The variance of the ratio between one cache's rates and all caches', as far as chance does not
/// explain it. It is given both for each class and bin.
fn spread(cells: impl Iterator<Item = (Evidence, Evidence)>) -> f32 {
    let (mut excess, mut information) = (-LEAST_DEPARTURE, 0.0);
    for (own, all) in cells.filter(|(_, all)| all.ticks > 0.0) {
        let share = (own.ticks / all.ticks).min(1.0);
        let (error, variance) = (own.uses - share * all.uses, all.uses * share * (1.0 - share));
        excess += (error * error - DOUBT * variance) / (variance + 1.0);
        information += variance * variance / (variance + 1.0);
    }
    excess.max(0.0) / (information + 1.0)
}

/// What has been seen of the keys of one cache, or of all.
#[derive(Clone)]
pub struct Model {
    evidence: Box<[[Evidence; BINS]; CLASSES]>,
}

impl Default for Model {
    fn default() -> Self {
        Self { evidence: Box::new([[Evidence::default(); BINS]; CLASSES]) }
    }
}

impl Model {
    /// Takes in the `news` of each class and bin from the last `turnovers`.
    pub fn learn(&mut self, turnovers: f32, news: impl Fn(usize, usize) -> Evidence) {
        let kept = (-turnovers / HALF_LIFE).exp2();
        for (class, row) in self.evidence.iter_mut().enumerate() {
            // Keys that have just failed to come back are not believed to at ages still ahead of them.
            let mut doubt = 1.0f32;
            for (bin, seen) in row.iter_mut().enumerate() {
                let news = news(class, bin);
                let credibility = seen.credibility(news);
                let old = Evidence { uses: seen.uses * doubt.powi(3), ..*seen };
                *seen = news.plus(old.scaled(kept * credibility));
                doubt = if news.ticks > 0.0 { credibility } else { doubt.min(credibility) };
            }
        }
    }

    /// For a sum of models, of which one has changed.
    pub fn replace(&mut self, old: &Self, new: &Self) {
        let changes = old.evidence.as_flattened().iter().zip(new.evidence.as_flattened());
        for (sum, (&old, &new)) in self.evidence.as_flattened_mut().iter_mut().zip(changes) {
            *sum = sum.without(old).plus(new);
        }
    }

    /// Its own evidence with that of the other caches in `all`, which counts for less the more they
    /// differ. `None` if they differ only by chance.
    pub fn among(&self, all: &Self) -> Option<Self> {
        let (mut blend, mut departs) = (self.clone(), false);
        for classes in levels() {
            let (own, all) = (&mut blend.evidence[classes.clone()], &all.evidence[classes]);
            let (own, all) = (own.as_flattened_mut(), all.as_flattened());
            let spread = spread(own.iter().copied().zip(all.iter().copied()));
            departs |= spread > 0.0;
            let cells = own.iter().zip(all).map(|(own, all)| (*own, all.without(*own)));
            let (seen, expected) = cells.fold((0.0, 0.0), |(seen, expected), (own, others)| {
                (seen + own.uses, expected + others.expectation(own))
            });
            // Its uses are few or many at all ages alike, as far as nothing else is known.
            let ratio = (1.0 + spread * seen) / (1.0 + spread * expected);
            for (at, (own, all)) in own.iter_mut().zip(all).enumerate() {
                let (others, prior) = (all.without(*own), prior(at % BINS));
                let others = Evidence { uses: others.uses * ratio, ..others };
                let rate = others.rate(prior, 1.0).max(LEAST_RATE * prior);
                // The others then count as at most 1 / `spread` uses.
                *own = own.plus(others.scaled(1.0 / (1.0 + spread * others.ticks * rate)));
            }
        }
        departs.then_some(blend)
    }

    /// Keys are watched up to the age of `horizon`.
    pub fn forecast(&self, horizon: u32) -> Forecast {
        let (mut density, mut usual) = ([[0.0; BINS]; CLASSES], [Rate::default(); BINS]);
        for (level, classes) in levels().enumerate() {
            usual = rates_of_level(level, &self.evidence[classes.clone()], usual);
            for (class, row) in classes.map(|class| (class, &self.evidence[class])) {
                let prior = if level == 0 {
                    prior_of_unused(class, row, horizon)
                } else {
                    usual.map(|it| it.all)
                };
                let rate =
                    |bin: usize| row[bin].rate(prior[bin], CLASS_PRIOR_KEYS * bin_width(bin));
                density[class] = densities(array::from_fn(rate));
            }
        }
        Forecast { density }
    }

    /// For each class of unread entries: how far hits on those have been seen, from 0 to 1.
    pub fn proof(&self) -> [f32; 2] {
        let uses = |class: usize| self.evidence[class].iter().map(|it| it.uses).sum::<f32>();
        [NEW, PREWARMED].map(|class| uses(class) / (uses(class) + CLASS_PRIOR_KEYS))
    }
}

/// What a model expects.
pub struct Forecast {
    /// Hits for each tick in the cache, by class and bin.
    pub(super) density: [[f32; BINS]; CLASSES],
}

impl Forecast {
    /// For a pool that has seen nothing yet.
    pub fn prior() -> Arc<Self> {
        static PRIOR: LazyLock<Arc<Forecast>> =
            LazyLock::new(|| Arc::new(Model::default().forecast(1 << super::Tick::BITS)));
        Arc::clone(&PRIOR)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The density by age of new entries, after a thousand were each used at age `period`.
    fn after_a_loop(period: u32) -> [f32; BINS] {
        let (mut model, mut news) = (Model::default(), [Evidence::default(); BINS]);
        for (bin, uses, ticks) in evidence(0, period, true) {
            news[bin] = Evidence { uses: 1e3 * uses as f32, ticks: 1e3 * ticks as f32 };
        }
        model.learn(1.0, |class, bin| if class == NEW { news[bin] } else { Evidence::default() });
        model.forecast(1000).density[NEW]
    }

    #[test]
    fn the_prior_prefers_the_recent_and_a_loop_teaches_the_opposite() {
        assert!(Forecast::prior().density[NEW][1..].is_sorted_by(|young, old| young > old));
        let learned = after_a_loop(100);
        assert!(learned[bin(4)..=bin(100)].is_sorted());
        assert!((learned[bin(50)] * 50.0 - 1.0).abs() < 0.2, "one hit in 50 more ticks");
    }

    #[test]
    fn a_wait_gives_the_same_evidence_in_one_piece_as_in_two() {
        let sum = |from, to, is_used| {
            evidence(from, to, is_used).fold((0, 0), |sum, bin| (sum.0 + bin.1, sum.1 + bin.2))
        };
        for (pause, end) in [(0, 1), (1, 1), (3, 4), (7, 300), (300, 8000)] {
            let (first, second) = (sum(0, pause, false), sum(pause, end, true));
            assert_eq!((first.0 + second.0, first.1 + second.1), (1, end));
        }
    }
}
