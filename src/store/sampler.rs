//! Following a sample of a cache's keys, and teaching its model what they do.
//!
//! Everything here is advice. Threads race on it without locks, and at worst lose an observation.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwapOption;

use super::clock::PartitionClock;
use super::shared_model::SharedModel;
use crate::budget::Counted;
use crate::policy::{
    self, Activity, BANDS, BINS, CLASSES, Cell, Curve, Evidence, Forecast, Mark, MissCost, Model,
    RecentUses, SampledKey, Savings, Scorer, Tick,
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
    /// By band of sizes.
    recent_uses: [AtomicU64; BANDS],
    /// How many entries it had of late.
    pub entries: AtomicUsize,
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
    state: Mutex<Learned>,
    /// `None` while it does not depart from the shared one.
    forecast: ArcSwapOption<Forecast>,
    proof: [AtomicU32; 2],
    shared: Arc<SharedModel>,
    _counted: Counted,
}

#[derive(Default)]
struct Learned {
    /// These two are its part of the shared sums.
    model: Model,
    savings: Savings,
    curve: Curve,
    /// The ticks and turnovers at the last update, and a long while ago.
    times: [(f64, f64); 2],
}

impl Drop for Learner {
    fn drop(&mut self) {
        let Learned { model, savings, .. } = &*lock(&self.state);
        self.shared.replace((model, *savings), (&Model::default(), Savings::default()));
    }
}

impl Sampler {
    /// Says that a key has a new mark, because it was used or else only overwritten.
    #[inline(always)]
    pub fn see(&self, hash: u64, mark: Mark, is_use: bool) {
        let key = SampledKey::new(hash, mark);
        if key.is_within(self.share.load(Relaxed)) {
            self.begin(key, hash, is_use);
        }
    }

    /// For an entry's first hit in a tick, and for the return of a key that has a ghost.
    #[inline]
    pub fn note_use(&self, hash: u64, size: usize, now: Tick) {
        let word = &self.recent_uses[policy::band(size)];
        let old = RecentUses(word.load(Relaxed));
        let new = old.after_use(hash, now);
        if new != old {
            word.store(new.0, Relaxed);
        }
    }

    pub fn prefetch(&self) {
        crate::os::prefetch(&self.share);
        crate::os::prefetch(&self.recent_uses);
    }

    pub fn silences(&self, now: Tick) -> [f32; BANDS] {
        self.recent_uses.each_ref().map(|word| RecentUses(word.load(Relaxed)).silence(now))
    }

    /// For a key that has been removed, so that no amount of memory makes its next use a hit.
    #[inline]
    pub fn forget(&self, hash: u64, now: Tick) {
        self.end_watch(hash, now, false);
    }

    /// For a key that stops waiting for a use, with one or without.
    #[inline]
    pub fn end_watch(&self, hash: u64, now: Tick, is_use: bool) {
        let key = SampledKey::new(hash, Mark::from_bits(0));
        if key.is_within(self.share.load(Relaxed))
            && let Some(learner) = &*self.learner.load()
            && let Some((way, old)) = learner.find(key, hash)
        {
            learner.count(old.mark(), now, is_use);
            way.store(0, Relaxed);
        }
    }

    #[inline(never)]
    fn begin(&self, key: SampledKey, hash: u64, is_use: bool) {
        let Some(learner) = &*self.learner.load() else { return };
        if let Some((way, old)) = learner.find(key, hash) {
            learner.count(old.mark(), key.mark().tick(), is_use);
            return way.store(key.0, Relaxed);
        }
        learner.firsts.fetch_add(usize::from(is_use), Relaxed);
        let sets = learner.sets(hash);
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

    /// Its forecast, if its evidence sets it apart from the other caches, and its [`Model::proof`].
    pub fn own_knowledge(&self) -> (Option<Arc<Forecast>>, [f32; 2]) {
        let known = |it: &Learner| {
            (
                it.forecast.load_full(),
                it.proof.each_ref().map(|it| f32::from_bits(it.load(Relaxed))),
            )
        };
        let learner = (self.share.load(Relaxed) > 0).then(|| self.learner.load());
        learner.and_then(|it| it.as_deref().map(known)).unwrap_or_default()
    }

    pub fn scorer<'a>(
        &self,
        now: Tick,
        shared: &'a Forecast,
        (priority, miss_cost): (u32, MissCost),
    ) -> Scorer<'a> {
        let ((own, proof), silences) = (self.own_knowledge(), self.silences(now));
        Scorer { own, shared, proof, silences, priority: priority as f32, miss_cost, now }
    }

    /// `None` if its keys are not sampled.
    pub fn savings(&self, entries: usize) -> Option<Savings> {
        Some(lock(&self.learner.load_full()?.state).curve.savings(entries))
    }

    pub fn has_model(&self) -> bool {
        self.key_bytes.load(Relaxed) > 0
    }

    /// Takes effect at the next [`Self::settle`].
    pub fn set_key_bytes(&self, bytes: usize) {
        self.key_bytes.store(bytes, Relaxed);
    }

    /// Starts or stops learning.
    pub fn settle(&self, start: Option<(&PartitionClock, &Arc<SharedModel>)>) {
        let _changing = lock(&self.changing);
        match (self.key_bytes.load(Relaxed), start) {
            (0, _) => {
                self.share.store(0, Relaxed);
                self.learner.store(None);
            }
            (bytes, Some((clock, shared))) => self.begin_model(bytes, clock, shared),
            (_, None) => {}
        }
    }

    fn begin_model(&self, key_bytes: usize, clock: &PartitionClock, shared: &Arc<SharedModel>) {
        let tables = size_of::<Forecast>() + BINS * CLASSES * (8 + size_of::<Evidence>());
        let start = (clock.ticks(), clock.turnovers());
        self.learner.store(Some(Arc::new(Learner {
            keys: (0..key_bytes / (8 * WAYS)).map(|_| Default::default()).collect(),
            news: Box::new([const { [const { AtomicU64::new(0) }; BINS] }; CLASSES]),
            displaced: AtomicUsize::new(0),
            firsts: AtomicUsize::new(0),
            last_update: AtomicU32::new(clock.now().to_bits()),
            state: Mutex::new(Learned { times: [start; 2], ..Learned::default() }),
            forecast: ArcSwapOption::empty(),
            proof: Default::default(),
            shared: Arc::clone(shared),
            _counted: shared.count(size_of::<Learner>() + tables + key_bytes),
        })));
        self.share.store(u32::MAX, Relaxed);
    }

    /// Brings the forecast up to date.
    pub fn learn(&self, clock: &PartitionClock) {
        let Some(learner) = self.learner.load_full() else { return };
        let Ok(mut state) = learner.state.try_lock() else { return };
        let Learned { model, savings, curve, times: [last, first] } = &mut *state;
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
        let (old, passed) = (model.clone(), turnovers - last.1);
        model.learn(passed as f32, |class, bin| Evidence {
            uses: (news[class][bin] >> USES_SHIFT) as f32,
            ticks: (news[class][bin] % (1 << USES_SHIFT)) as f32,
        });
        let followed = learner.forecast.load_full().unwrap_or_else(|| learner.shared.forecast());
        let sample =
            (learner.firsts.swap(0, Relaxed), f64::from(u32::MAX) / f64::from(share.max(1)));
        curve.add(&followed, &cells, sample, ticks - last.0);
        let old_savings = std::mem::replace(savings, curve.savings(self.entries.load(Relaxed)));
        let all = learner.shared.replace((&old, old_savings), (model, *savings));
        learner.forecast.store(model.among(&all).map(|own| Arc::new(own.forecast(horizon))));
        learner
            .proof
            .iter()
            .zip(model.proof())
            .for_each(|(to, it)| to.store(it.to_bits(), Relaxed));
        learner.shared.set_forecast(all.forecast(horizon));
        *last = (ticks, turnovers);
        *first = policy::long_ago(*first, *last);
        let wanted = waiting + learner.displaced.swap(0, Relaxed);
        let next = policy::next_share(share, wanted, learner.keys.len() * WAYS);
        // Unless it has been dismissed meanwhile.
        let _ = self.share.try_update(Relaxed, Relaxed, |share| (share > 0).then_some(next));
    }
}

impl Learner {
    /// With a choice of two, hardly any sampled key has to make way, and lose its next use.
    fn sets(&self, hash: u64) -> [&[AtomicU64; WAYS]; 2] {
        [hash as u32, (hash >> 32) as u32].map(|it| &self.keys[it as usize % self.keys.len()])
    }

    fn find(&self, key: SampledKey, hash: u64) -> Option<(&AtomicU64, SampledKey)> {
        let ways = self.sets(hash).into_iter().flatten();
        ways.map(|way| (way, SampledKey(way.load(Relaxed)))).find(|it| it.1.has_key_of(key))
    }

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
