//! Following a sample of a cache's keys, and teaching its model what they do.
//!
//! Everything here is advice. Threads race on it without locks, and at worst lose an observation.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwapOption;

use super::clock::PartitionClock;
use crate::budget::Counted;
use crate::policy::{
    self, Activity, BINS, CLASSES, Cell, Curve, Evidence, Forecast, Mark, Model, SampledKey, Tick,
};
use crate::sync::{Mutex, lock};

const WAYS: usize = 8;
/// A count of news has its uses above this bit, and its ticks below.
const USES_SHIFT: u32 = 40;

/// What is known of one cache's traffic.
#[derive(Default)]
pub struct Sampler {
    /// The share of keys that are watched, in 2^32nds. It is zero while there is no learner.
    share: AtomicU32,
    /// The tick of the last store or use.
    last_seen: AtomicU32,
    learner: ArcSwapOption<Learner>,
    pub activity: Mutex<Activity>,
    /// The room that it is meant to have for sampled keys. Zero if it is to have no learner.
    key_bytes: AtomicUsize,
    /// Held while the learner is made to match that.
    changing: Mutex<()>,
}

struct Learner {
    keys: Box<[[AtomicU64; WAYS]]>,
    /// The evidence of the sampled keys that have ended since the last update.
    news: Box<[[AtomicU64; BINS]; CLASSES]>,
    /// Sampled keys that had to make way for others since then.
    displaced: AtomicUsize,
    /// Sampled keys that began with a use, and took over from none.
    firsts: AtomicUsize,
    last_update: AtomicU32,
    /// The model, and the ticks and turnovers at the last update and when it began.
    model: Mutex<(Model, [(f64, f64); 2])>,
    forecast: Mutex<Option<Arc<Forecast>>>,
    curve: Mutex<Curve>,
    _counted: Counted,
}

impl Sampler {
    /// Says that a key has a new mark, because it was used or else only overwritten.
    #[inline(always)]
    pub fn see(&self, hash: u64, mark: Mark, is_use: bool) {
        let (key, tick) = (SampledKey::new(hash, mark), mark.tick().to_bits());
        if self.last_seen.load(Relaxed) != tick {
            self.last_seen.store(tick, Relaxed);
        }
        if key.is_within(self.share.load(Relaxed)) {
            self.begin(key, hash, is_use);
        }
    }

    #[inline(never)]
    fn begin(&self, key: SampledKey, hash: u64, is_use: bool) {
        let Some(learner) = &*self.learner.load() else { return };
        // With a choice of two sets, hardly any sampled key has to make way, and lose its key's next use.
        let sets = [hash as u32, (hash >> 32) as u32]
            .map(|it| &learner.keys[it as usize % learner.keys.len()]);
        let mut ways = sets.into_iter().flatten();
        if let Some((way, old)) = ways.find_map(|way| {
            Some((way, SampledKey(way.load(Relaxed)))).filter(|it| it.1.has_key_of(key))
        }) {
            learner.count(old.mark(), key.mark().tick(), is_use);
            return way.store(key.0, Relaxed);
        }
        learner.firsts.fetch_add(usize::from(is_use), Relaxed);
        let is_free = |way: &&AtomicU64| way.load(Relaxed) == 0;
        let free = sets.map(|set| set.iter().filter(is_free).count());
        let set = sets[usize::from(free[1] > free[0])];
        let way = set.iter().find(is_free);
        way.unwrap_or_else(|| &set[learner.displaced.fetch_add(1, Relaxed) % WAYS])
            .store(key.0, Relaxed);
    }

    /// Has the calling thread allocate now what its later hits may need.
    pub fn prepare_thread(&self) {
        drop(self.learner.load());
    }

    /// With the pulse that it is to be scaled by.
    pub fn forecast(&self, now: Tick) -> (Option<Arc<Forecast>>, f32) {
        if self.share.load(Relaxed) > 0
            && let Some(learner) = &*self.learner.load()
        {
            return (lock(&learner.forecast).clone(), 1.0);
        }
        (
            None,
            policy::pulse_without_model(now.since(Tick::from_bits(self.last_seen.load(Relaxed)))),
        )
    }

    /// See [`Curve::estimate`]. `None` also without a model.
    pub fn estimate_misses(&self, entries: usize, counts: [u64; 3]) -> Option<[u64; 3]> {
        lock(&self.learner.load_full()?.curve).estimate(entries, counts)
    }

    pub fn has_model(&self) -> bool {
        self.key_bytes.load(Relaxed) > 0
    }

    /// Takes effect at the next [`Self::settle`].
    pub fn set_key_bytes(&self, bytes: usize) {
        self.key_bytes.store(bytes, Relaxed);
    }

    /// Starts or stops learning, in memory that is counted in `total`.
    pub fn settle(&self, start: Option<(&PartitionClock, &Arc<AtomicUsize>)>) {
        let _changing = lock(&self.changing);
        match (self.key_bytes.load(Relaxed), start) {
            (0, _) => {
                self.share.store(0, Relaxed);
                self.learner.store(None);
            }
            (bytes, Some((clock, total))) => self.begin_model(bytes, clock, total),
            (_, None) => {}
        }
    }

    fn begin_model(&self, key_bytes: usize, clock: &PartitionClock, total: &Arc<AtomicUsize>) {
        let tables = size_of::<Forecast>() + BINS * CLASSES * (8 + size_of::<Evidence>());
        let start = (clock.ticks(), clock.turnovers());
        self.learner.store(Some(Arc::new(Learner {
            keys: (0..key_bytes / (8 * WAYS)).map(|_| Default::default()).collect(),
            news: Box::new([const { [const { AtomicU64::new(0) }; BINS] }; CLASSES]),
            displaced: AtomicUsize::new(0),
            firsts: AtomicUsize::new(0),
            curve: Mutex::default(),
            last_update: AtomicU32::new(clock.now().to_bits()),
            model: Mutex::new((Model::default(), [start; 2])),
            forecast: Mutex::default(),
            _counted: Counted::new(total, size_of::<Learner>() + tables + key_bytes),
        })));
        self.share.store(u32::MAX, Relaxed);
    }

    /// Brings the forecast up to date.
    pub fn learn(&self, clock: &PartitionClock) {
        let Some(learner) = self.learner.load_full() else { return };
        let Ok(mut model) = learner.model.try_lock() else { return };
        let (model, [last, first]) = &mut *model;
        let (now, ticks, turnovers) = (clock.now(), clock.ticks(), clock.turnovers());
        let horizon = policy::horizon(ticks - first.0, turnovers - first.1);
        let take =
            |count: &AtomicU64| if count.load(Relaxed) == 0 { 0 } else { count.swap(0, Relaxed) };
        let mut news = learner.news.each_ref().map(|row| row.each_ref().map(take));
        let (share, mut waiting) = (self.share.load(Relaxed), 0);
        let cell = |count: u64| Cell { waiting: 0, uses: (count >> USES_SHIFT) as u32 };
        let mut cells = news.map(|row| row.map(cell));
        for way in learner.keys.iter().flatten() {
            match SampledKey(way.load(Relaxed)) {
                SampledKey(0) => {}
                it if it.is_within(share) && it.mark().age(now) <= horizon => {
                    learner
                        .observe(it.mark(), now, false, |(class, bin), it| news[class][bin] += it);
                    if let Some(class) = it.mark().class() {
                        cells[class][policy::bin(it.mark().age(now))].waiting += 1;
                    }
                    waiting += 1;
                }
                _ => way.store(0, Relaxed),
            }
        }
        learner.last_update.store(now.to_bits(), Relaxed);
        model.learn((turnovers - last.1) as f32, (ticks - last.0) as f32, |class, bin| Evidence {
            uses: (news[class][bin] >> USES_SHIFT) as f32,
            ticks: (news[class][bin] % (1 << USES_SHIFT)) as f32,
        });
        *last = (ticks, turnovers);
        *first = policy::long_ago(*first, *last);
        let forecast = Arc::new(model.forecast(horizon));
        let followed = lock(&learner.forecast).replace(forecast);
        let followed = followed.as_deref().unwrap_or_else(|| Forecast::prior());
        let scale = f64::from(u32::MAX) / f64::from(share.max(1));
        lock(&learner.curve).add(followed, &cells, learner.firsts.swap(0, Relaxed), scale);
        let wanted = waiting + learner.displaced.swap(0, Relaxed);
        let next = policy::next_share(share, wanted, learner.keys.len() * WAYS);
        // Unless it has been dismissed meanwhile.
        let _ = self.share.try_update(Relaxed, Relaxed, |share| (share > 0).then_some(next));
    }
}

impl Learner {
    fn count(&self, mark: Mark, now: Tick, is_use: bool) {
        self.observe(mark, now, is_use, |(class, bin), count| {
            self.news[class][bin].fetch_add(count, Relaxed);
        });
    }

    /// Shows `add` what a sampled key has shown since the last update.
    #[inline(always)]
    fn observe(
        &self,
        mark: Mark,
        now: Tick,
        is_use: bool,
        mut add: impl FnMut((usize, usize), u64),
    ) {
        let (Some(class), age) = (mark.class(), mark.age(now)) else { return };
        let from = age.saturating_sub(now.since(Tick::new(self.last_update.load(Relaxed))));
        for (bin, uses, ticks) in policy::evidence(from, age, is_use) {
            add((class, bin), u64::from(uses) << USES_SHIFT | u64::from(ticks));
        }
    }
}
