//! The slabs of one type of object, which all tenants share, and which of their chunks are free.
//!
//! Threads take chunks in batches, from the slab with the lowest id, so that the others can empty.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::object::Kind;
use super::slab::{Chunk, Slab, Slabs};
use super::{BlockId, thread_number};
use crate::os::{lock, prefetch_to_write};
use crate::profile::timed;

const SMALLEST_SLAB: usize = 4 << 10;
/// A new slab is at most this part of what the class's objects take.
const GROWTH: usize = 4;
const STRIPES: usize = 32;
const MOST_BATCH: usize = 64;
/// Chunks in stripes count against nothing, so a stripe has at most this part of the class's, or else so
/// many bytes.
const BATCH_SHARE: usize = 128 * STRIPES;
const LEAST_BATCH_BYTES: usize = 1 << 10;
/// Chunks are given back so many in each turn of the lock.
const FREED_AT_ONCE: usize = 256;

#[derive(Default)]
#[repr(align(128))]
struct Stripe(Mutex<Vec<Chunk>>);

pub(super) struct Class {
    pub kind: &'static Kind,
    pub slabs: Arc<Slabs>,
    state: Mutex<State>,
    stripes: [Stripe; STRIPES],
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    InUse,
    /// With what had been trimmed, if it was stranded.
    Draining(Option<usize>),
    /// A drain has had to leave objects in it, and has returned so many bytes between them.
    Stranded(usize),
}

struct Record {
    slab: Arc<Slab>,
    /// A bit for each chunk, and the first word that may have any.
    free: Vec<u64>,
    first: usize,
    used: usize,
    stage: Stage,
}

impl Record {
    fn new(slab: Arc<Slab>) -> Self {
        let word = |at: usize| u64::MAX >> 64usize.saturating_sub(slab.chunks - 64 * at);
        let free = (0..slab.chunks.div_ceil(64)).map(word).collect();
        Self { slab, free, first: 0, used: 0, stage: Stage::InUse }
    }

    fn take(&mut self) -> Option<Chunk> {
        self.first += self.free[self.first..].iter().position(|&word| word != 0)?;
        let word = &mut self.free[self.first];
        let bit = word.trailing_zeros() as usize;
        (*word, self.used) = (*word & (*word - 1), self.used + 1);
        Some(self.slab.chunk(64 * self.first + bit))
    }

    fn put(&mut self, chunk: &Chunk) {
        let number = self.slab.number_of(chunk.start);
        debug_assert!(!self.is_free(number), "a chunk is freed once");
        self.free[number / 64] |= 1 << (number % 64);
        (self.first, self.used) = (self.first.min(number / 64), self.used - 1);
    }

    fn begin_drain(&mut self) {
        self.stage =
            Stage::Draining(if let Stage::Stranded(it) = self.stage { Some(it) } else { None });
    }

    fn is_free(&self, number: usize) -> bool {
        self.free[number / 64] >> (number % 64) & 1 == 1
    }

    fn free_runs(&self) -> Vec<Range<usize>> {
        let mut start = 0;
        let used = (0..self.slab.chunks).filter(|&number| !self.is_free(number));
        let run = |end: usize| std::mem::replace(&mut start, end + 1)..end;
        used.chain([self.slab.chunks]).map(run).filter(|run| !run.is_empty()).collect()
    }

    /// Its bytes that objects have, those that are unused, and those that are stranded.
    fn bytes(&self) -> [usize; 3] {
        let used = self.used * self.slab.kind.size;
        match self.stage {
            Stage::Stranded(trimmed) | Stage::Draining(Some(trimmed)) => {
                [used, 0, self.slab.capacity - used - trimmed]
            }
            _ => [used, self.slab.capacity - used, 0],
        }
    }
}

#[derive(Default)]
struct State {
    records: BTreeMap<BlockId, Record>,
    /// Those that have a chunk to give, with the stranded ones last.
    open: BTreeSet<(bool, BlockId)>,
    /// The sums of [`Record::bytes`].
    bytes: [usize; 3],
    /// They are dropped once the lock has been released.
    emptied: Vec<Arc<Slab>>,
}

impl State {
    fn list(&mut self, record: Record) {
        self.bytes.iter_mut().zip(record.bytes()).for_each(|(sum, bytes)| *sum += bytes);
        self.open.insert((false, record.slab.id));
        self.records.insert(record.slab.id, record);
    }

    /// Changes a record, and keeps the rest in step.
    fn change<T>(&mut self, id: BlockId, change: impl FnOnce(&mut Record) -> T) -> T {
        let record = self.records.get_mut(&id).expect("a slab that has a chunk out");
        let listing = |it: &Record| {
            let is_open = it.used < it.slab.chunks && !matches!(it.stage, Stage::Draining(_));
            is_open.then_some((it.stage != Stage::InUse, id))
        };
        let (old_bytes, old_listing) = (record.bytes(), listing(record));
        let outcome = change(record);
        let (mut new_bytes, mut new_listing) = (record.bytes(), listing(record));
        if record.used == 0 && !matches!(record.stage, Stage::Draining(_)) {
            (new_bytes, new_listing) = ([0; 3], None);
            self.emptied.extend(self.records.remove(&id).map(|it| it.slab));
        }
        self.bytes = [0, 1, 2].map(|at| self.bytes[at] + new_bytes[at] - old_bytes[at]);
        if old_listing != new_listing {
            old_listing.inspect(|it| _ = self.open.remove(it));
            self.open.extend(new_listing);
        }
        outcome
    }
}

impl Class {
    pub fn new(kind: &'static Kind, slabs: &Arc<Slabs>) -> Self {
        Self {
            kind,
            slabs: Arc::clone(slabs),
            state: Mutex::default(),
            stripes: Default::default(),
        }
    }

    /// Runs `work` under the lock, and tells the pool what has changed.
    fn with<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let mut state = timed(lock(&self.state));
        let (before, outcome) = (state.bytes, work(&mut state));
        for (sum, at) in [(&self.slabs.unused_bytes, 1), (&self.slabs.stranded_bytes, 2)] {
            if state.bytes[at] != before[at] {
                sum.fetch_add(state.bytes[at].wrapping_sub(before[at]), Relaxed);
            }
        }
        let emptied = std::mem::take(&mut state.emptied);
        drop((state, emptied));
        outcome
    }

    fn slab_size(&self, state: &State) -> usize {
        let bytes = (state.bytes[0] / GROWTH).min(self.slabs.largest.load(Relaxed));
        1 << bytes.max(SMALLEST_SLAB).ilog2()
    }

    #[inline]
    pub fn allocate(self: &Arc<Self>) -> Chunk {
        let stripe = &self.stripes[thread_number().unwrap_or(0) % STRIPES].0;
        let mut chunks = lock(stripe);
        let Some(chunk) = chunks.pop() else {
            drop(chunks);
            return self.refill(stripe);
        };
        // The writer's next lock waits for its stores, so the lines have to be there beforehand.
        chunks.iter().nth_back(1).inspect(|next| self.prefetch(next));
        chunk
    }

    #[inline]
    fn prefetch(&self, chunk: &Chunk) {
        let lines = (0..self.kind.size.min(256) + 63).step_by(64);
        lines.for_each(|at| prefetch_to_write(chunk.start.as_ptr().wrapping_add(at)));
    }

    #[cold]
    fn refill(self: &Arc<Self>, stripe: &Mutex<Vec<Chunk>>) -> Chunk {
        let mut batch = Vec::with_capacity(MOST_BATCH);
        if let Some(size) = self.with(|state| self.take_batch(state, &mut batch)) {
            let record = Record::new(Slab::open(self, size));
            self.with(|state| {
                // Its first chunk keeps it in the class.
                let id = record.slab.id;
                state.list(record);
                batch.extend(state.change(id, Record::take));
            });
        }
        batch.iter().take(3).for_each(|chunk| self.prefetch(chunk));
        batch.reverse();
        let chunk = batch.pop().expect("a slab has a chunk");
        lock(stripe).append(&mut batch);
        chunk
    }

    /// Returns the size of the slab to open, if there is no free chunk.
    fn take_batch(&self, state: &mut State, batch: &mut Vec<Chunk>) -> Option<usize> {
        let (bytes, size) = (state.bytes[0] / BATCH_SHARE, self.slab_size(state));
        let count = (bytes.max(LEAST_BATCH_BYTES) / self.kind.size).clamp(1, MOST_BATCH);
        while batch.len() < count {
            // A stranded slab counts in full again, so it has to be one that could be opened now.
            let fits = |&&(is_stranded, id): &&(bool, BlockId)| {
                !is_stranded || batch.is_empty() && state.records[&id].slab.capacity <= size
            };
            let Some(&(_, id)) = state.open.iter().take(MOST_BATCH).find(fits) else { break };
            state.change(id, |record| {
                record.stage = Stage::InUse;
                batch.extend(std::iter::from_fn(|| record.take()).take(count - batch.len()));
            });
        }
        batch.is_empty().then_some(size)
    }

    /// Gives chunks of any classes back. Nobody refers to them any more.
    pub fn free(chunks: &[Chunk]) {
        let is_same_class = |a: &Chunk, b: &Chunk| {
            a.slab == b.slab || Arc::ptr_eq(&a.slab().class, &b.slab().class)
        };
        let mut rest = chunks;
        // A slab may end with its last chunk, so each run is measured before it is freed.
        while let Some(run) = rest[..rest.len().min(FREED_AT_ONCE)].chunk_by(is_same_class).next() {
            rest = &rest[run.len()..];
            Arc::clone(&run[0].slab().class).with(|state| {
                for run in run.chunk_by(|a, b| a.slab == b.slab) {
                    state.change(run[0].slab().id, |it| run.iter().for_each(|chunk| it.put(chunk)));
                }
            });
        }
    }

    pub fn empty_stripes(&self) {
        self.stripes.iter().for_each(|it| Self::free(&{ std::mem::take(&mut *lock(&it.0)) }));
    }

    /// What a drain would gain at least, if up to one part in `waste` may stay unused.
    pub fn excess(&self, waste: usize) -> usize {
        self.with(|state| self.excess_of(state, waste))
    }

    fn excess_of(&self, state: &State, waste: usize) -> usize {
        state.bytes[1].saturating_sub(self.slab_size(state) + state.bytes[0] / (waste - 1))
    }

    /// Closes the stranded slabs, and the emptiest ones whose objects the others have room for.
    pub fn choose_for_drain(&self, waste: usize) -> Vec<Arc<Slab>> {
        self.empty_stripes();
        self.with(|state| {
            let is_sparse = |it: &&Record| it.bytes()[1] * waste >= it.slab.capacity;
            let mut sparse: Vec<_> = state.records.values().filter(is_sparse).collect();
            sparse.sort_by_key(|it| (1 << 16) * it.used / it.slab.chunks);
            let is_due = self.excess_of(state, waste) > 0;
            let mut gain = if is_due { state.bytes[1] - self.slab_size(state) / 2 } else { 0 };
            let is_needed = |it: &&Record| {
                let rest = gain.saturating_sub(it.slab.capacity);
                std::mem::replace(&mut gain, rest) > 0
            };
            let stranded = state.records.values().filter(|it| it.stage != Stage::InUse);
            let chosen = sparse.into_iter().take_while(is_needed).chain(stranded);
            let chosen: Vec<_> = chosen.map(|it| Arc::clone(&it.slab)).collect();
            for slab in &chosen {
                state.change(slab.id, Record::begin_drain);
            }
            chosen
        })
    }

    /// Frees a slab that was chosen for a drain, or else returns the pages between what is left in it.
    pub fn end_drain(&self, slab: &Slab) {
        let runs = self.with(|state| {
            Some(&state.records[&slab.id]).filter(|it| it.used > 0).map(Record::free_runs)
        });
        // SAFETY: nobody is given a chunk of a slab that is being drained.
        let trimmed = runs.map_or(0, |runs| unsafe { slab.trim(runs.into_iter()) });
        self.with(|state| state.change(slab.id, |record| record.stage = Stage::Stranded(trimmed)));
    }
}
