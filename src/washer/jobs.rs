//! The steps that run a tenant's listeners and destructors, and deciding on whose thread they do.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::charge::Charged;
use super::ledger::{Checkout, Released};
use super::receipt::Receipt;
use super::search::Search;
use super::shard::{Locked, Shard};
use super::wash::{self, Leftover};
use super::{Owner, Washer};
use crate::Error;
use crate::arena::{ChargeGuard, Departed, Entry, Unlinked, Unread};
use crate::budget::{Access, Counted, Level, PartitionId, Purpose, Request};
use crate::event::event;
use crate::notify::{Callback, Cause, Departure, Ticket};
use crate::policy::{Caller, Goal, Retry, Wait};
use crate::reclaim::Retiree;
use crate::store::{BlockMeta, BlockOwner, CacheMeta, Generation, Occasion, Partition};

pub enum Job {
    Evict(Box<Evictions>),
    DropObjects(Vec<(PartitionId, Unread)>),
    /// Of caches that have been removed, and whose last blocks have gone.
    DropListeners(Vec<CacheMeta>),
}

/// Entries of one block whose caches have listeners or encoders. Each stays linked until its listener is called, so
/// that a write of its key either takes the call over or can wait for it.
pub struct Evictions {
    entries: Departed<BlockMeta>,
    /// By id.
    generations: Vec<Arc<Generation>>,
    partition: Arc<Partition>,
    /// The rest of their wash, with the bytes that count as leaving meanwhile.
    wash: Option<(Checkout, BlockOwner, Leftover, usize)>,
    _counted: Counted,
}

impl Evictions {
    pub fn new(
        washer: &Washer,
        owner: &Owner,
        (entries, generations): (Departed<BlockMeta>, Vec<Arc<Generation>>),
        wash: Option<(Checkout, BlockOwner, Leftover, usize)>,
    ) -> Self {
        let _counted = Counted::new(&washer.memory.other_bytes, entries.heap_bytes());
        Self { entries, generations, partition: Arc::clone(&owner.partition), wash, _counted }
    }
}

/// A job in a tenant's queue.
pub struct Posted {
    job: Job,
    receipt: Option<Arc<Receipt>>,
}

struct Awaited {
    shard: Arc<Shard>,
    ticket: Ticket,
    bytes: usize,
    wait: Wait,
}

/// The room that one request's washes have yet to bring.
#[derive(Default)]
pub struct InFlight {
    /// The tenants in which they have unlinked objects, and the weight of those.
    unfenced: Vec<Arc<Shard>>,
    unfenced_bytes: usize,
    awaited: Vec<Awaited>,
    receipt: Option<Arc<Receipt>>,
    /// The part of its credit that the request has put there itself.
    deposit: usize,
}

impl InFlight {
    pub fn note_unfenced(&mut self, shard: &Arc<Shard>, weight: usize) {
        self.unfenced_bytes += weight;
        if weight > 0 && !self.unfenced.iter().any(|it| Arc::ptr_eq(it, shard)) {
            self.unfenced.push(Arc::clone(shard));
        }
    }

    pub fn unfenced_bytes(&self) -> usize {
        self.unfenced_bytes
    }

    fn in_time<'a>(&'a self, retry: &'a Retry) -> impl Iterator<Item = &'a Awaited> {
        self.awaited.iter().filter(|it| !retry.patience(it.wait).is_zero())
    }

    /// Of the jobs that the request can still wait for.
    pub fn posted_bytes(&self, retry: &Retry) -> usize {
        self.in_time(retry).map(|it| it.bytes).sum()
    }

    /// The oldest of those.
    pub fn awaited(&self, retry: &Retry) -> Option<(Arc<Shard>, Ticket, Wait)> {
        self.in_time(retry).next().map(|it| (Arc::clone(&it.shard), it.ticket, it.wait))
    }

    fn receipt(&mut self, washer: &Washer) -> &Arc<Receipt> {
        self.receipt.get_or_insert_with(|| Receipt::new(&washer.totals))
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.receipt.take().inspect(|receipt| receipt.close());
    }
}

/// For a task that is about to wait. Its room goes back to the pool if it is not back by `deadline`.
pub fn deposit_credit(search: &mut Search<'_>, deadline: Instant) {
    search.in_flight.deposit = search.request.credit(Level::Pool);
    if search.in_flight.deposit > 0 || search.in_flight.receipt.is_some() {
        let receipt = search.in_flight.receipt(search.washer);
        receipt.put(&mut search.request, Some(deadline));
        search.washer.signals.set_alarm(deadline, Arc::clone(receipt).into());
    }
}

/// Forgets the request's jobs that have ended, and credits it with what they have freed.
pub fn take_receipts(search: &mut Search<'_>) {
    search.in_flight.awaited.retain(|it| it.shard.lock().backlog.is_open(it.ticket));
    let deposit = std::mem::take(&mut search.in_flight.deposit);
    match search.in_flight.receipt.as_ref().and_then(|it| it.take(&mut search.request)) {
        Some(bytes) => search.retry.note_regained(bytes - deposit),
        None => search.in_flight.receipt = None,
    }
}

/// Runs a job that holds up `bytes` here, or leaves it to the notifiers.
pub fn dispatch(
    search: &mut Search<'_>,
    (shard, mut ledger): (&Arc<Shard>, Locked<'_>),
    ticket: Ticket,
    job: Job,
    bytes: usize,
) {
    let (washer, is_own) = (search.washer, search.is_own(shard));
    if !shard.has_code() || search.retry.runs_code(is_own) {
        ledger.backlog.start(ticket);
        drop(ledger);
        return run(search, shard, ticket, Posted { job, receipt: None });
    }
    let is_awaited = search.retry.caller != Caller::Background && bytes > 0;
    let receipt = is_awaited.then(|| Arc::clone(search.in_flight.receipt(washer)));
    let must_call = ledger.backlog.post(ticket, Posted { job, receipt }, bytes.max(1));
    drop(ledger);
    if must_call && !washer.notifiers.call(Arc::clone(shard)) {
        shard.lock().backlog.stop_serving();
        while run_queued(search, shard) {}
    } else if is_awaited {
        let wait = if is_own { Wait::OwnCode } else { Wait::Neighbours };
        search.in_flight.awaited.push(Awaited { shard: Arc::clone(shard), ticket, bytes, wait });
        // What is washed next must not depend on how far a notifier has come.
        while washer.is_repeatable()
            && search.retry.may_wait(wait)
            && !search.sleep_for(shard, ticket, wait)
        {}
    }
}

/// Runs the oldest job in a tenant's queue. Returns false if there was none.
pub fn run_queued(search: &mut Search<'_>, shard: &Arc<Shard>) -> bool {
    let next = shard.lock().backlog.take();
    next.map(|(ticket, posted)| run(search, shard, ticket, posted)).is_some()
}

/// A notifier's turn with a tenant. Returns whether that needs another.
pub fn serve(washer: &Washer, shard: &Arc<Shard>) -> bool {
    let request = Request::for_bytes(PartitionId::COMMON, Access::Write, usize::MAX);
    run_queued(
        &mut Search::new(washer, None, request, Retry::new(Caller::Operator, Goal::Write)),
        shard,
    );
    shard.lock().backlog.stays_served()
}

fn run(
    search: &mut Search<'_>,
    shard: &Arc<Shard>,
    ticket: Ticket,
    Posted { job, receipt }: Posted,
) {
    match job {
        Job::Evict(evictions) => evict_all(search, shard, *evictions),
        Job::DropObjects(lists) => lists.into_iter().for_each(|it| drop_objects(search, shard, it)),
        Job::DropListeners(caches) => {
            caches.into_iter().for_each(|cache| Callback::run(|| drop(cache)))
        }
    }
    // A writer that has taken a job out of the queue keeps the room for itself.
    if let Some(receipt) = receipt.filter(|_| search.own.is_none()) {
        receipt.put(&mut search.request, None);
    }
    shard.lock().close(ticket);
}

fn evict_all(search: &mut Search<'_>, shard: &Arc<Shard>, evictions: Evictions) {
    let (washer, Evictions { entries, generations, partition, mut wash, _counted }) =
        (search.washer, evictions);
    let (owner, mut objects) = (Owner { shard: Arc::clone(shard), partition }, Unlinked::default());
    let age = wash.as_ref().map_or(Duration::ZERO, |(checkout, ..)| checkout.age);
    for entry in entries.entries() {
        let at = generations.partition_point(|it| it.id().to_bits() < entry.generation().to_bits());
        if !evict_and_report(washer, &owner, &generations[at], (entry, age), &mut objects) {
            wash.iter_mut()
                .for_each(|(_, _, leftover, _)| leftover.add(&generations[at], entry, true));
        }
    }
    Callback::run(|| drop((entries, generations)));
    let (id, has_objects) = (owner.partition.id, !objects.is_empty());
    if let Some((checkout, block, leftover, bytes)) = wash {
        let sweep =
            |block: BlockOwner| block.settle().and_then(|it| washer.index.sweep(it, |_| ()));
        let swept = if leftover.is_empty() { sweep(block) } else { Err(block) };
        let outcome = wash::outcome(washer, &checkout, swept, &leftover);
        let mut ledger = shard.lock();
        ledger.account.post(id, |usage| usage.leaving -= bytes);
        ledger.add_unfenced(id, objects);
        drop(wash::check_in(search, (shard, ledger), &checkout, outcome));
    } else {
        shard.lock().add_unfenced(id, objects);
    }
    // A fence that is refused shows in the next request that needs it.
    let _ = has_objects.then(|| fence(search, std::slice::from_ref(shard)));
    let _ = search.free_batch(search.request.level);
}

/// Unlinks an entry, with a copy on disk if it is worth one, and calls its cache's listener, unless a writer has got there first.
/// Returns false if it has to stay, because its object has handles. The caller keeps it pinned.
pub fn evict_and_report(
    washer: &Washer,
    owner: &Owner,
    generation: &Generation,
    (entry, age): (Entry<'_>, Duration),
    objects: &mut Unlinked,
) -> bool {
    let (cache, key) =
        (generation.cache_meta(), washer.index.key(generation.id(), entry.contents().key));
    let listener = cache.listener.as_ref();
    let cause = generation.lapse(entry, |_| washer.deadlines.now()).unwrap_or(Cause::Washed);
    let object = entry.object();
    let stays = cause == Cause::Washed && object.as_ref().is_some_and(|it| it.has_other_handles());
    let lower = cache
        .lower()
        .filter(|it| cause == Cause::Washed && !stays && it.wants(entry, Occasion::Eviction));
    let copy =
        lower.and_then(|lower| Some((lower, lower.stage(generation, entry, object.as_ref())?)));
    let eviction = listener.map(|it| it.begin_eviction(washer.load_hash(entry)));
    let unlinked = key.write(|writer| {
        let current =
            writer.current().filter(|it| !stays && it.entry().position() == entry.position())?;
        copy.inspect(|(lower, copy)| lower.publish(*copy));
        Some((current, writer.unlink()))
    });
    let link = unlinked.and_then(|(pinned, link)| {
        owner.count_unlinked(generation, &pinned);
        cache.count_evictions((cause == Cause::Washed).into(), age);
        cache.expiries.fetch_add((cause == Cause::Expired).into(), Relaxed);
        listener.inspect(|it| it.call(&cache.name, Departure::of(entry, object.as_ref()), cause));
        link
    });
    drop(eviction);
    // Ours may be its last handle, if a writer has taken the link.
    object.into_iter().for_each(|object| Callback::run(|| drop(object)));
    link.into_iter().for_each(|link| objects.push(link));
    !stays
}

fn drop_objects(
    search: &mut Search<'_>,
    shard: &Arc<Shard>,
    (id, mut objects): (PartitionId, Unread),
) {
    let (callback, mut dropped) = (Callback::enter(), objects.weight());
    let panics = objects.end(|weight| {
        dropped -= weight;
        shard
            .lock()
            .account
            .post(id, |it| (it.leaving, it.held) = (it.leaving - weight, it.held + weight));
        Some(Box::new(Charged::adopt(shard, id, Purpose::Objects, weight)) as ChargeGuard)
    });
    if panics > 0 {
        Callback::run(|| event!(ERROR, "a cached object's destructor panicked", count = panics));
    }
    drop(callback);
    if dropped > 0 {
        let mut ledger = shard.lock();
        ledger.account.post(id, |usage| usage.leaving -= dropped);
        ledger.account.refund(id, Purpose::Objects, dropped);
        search.earn(shard, &mut ledger, id, 0);
        drop(ledger);
        search.washer.memory.share_free_room();
    }
}

/// Lets go of generations. Where that ends a cache, its listener is dropped as a job.
pub fn drop_generations(search: &mut Search<'_>, shard: &Arc<Shard>, released: Released) {
    let last_cache = |generation: Generation| {
        let cache = Arc::clone(generation.cache_meta());
        drop(generation);
        Arc::into_inner(cache).filter(CacheMeta::has_code)
    };
    let caches: Vec<_> =
        released.0.into_iter().filter_map(Arc::into_inner).filter_map(last_cache).collect();
    if !caches.is_empty() {
        let mut ledger = shard.lock();
        let ticket = ledger.backlog.open();
        dispatch(search, (shard, ledger), ticket, Job::DropListeners(caches), 0);
    }
}

/// Takes back what only needs a look in these tenants. Returns whether there was anything.
pub fn collect(search: &mut Search<'_>, shards: &[Arc<Shard>]) -> Result<bool, Error> {
    let (mut has_any, mut unfenced) = (false, Vec::new());
    for shard in shards {
        let mut ledger = shard.lock();
        let pinned = ledger.retirees.pinned_bytes();
        let released = ledger.collect(search.washer);
        ledger.account.pay(&mut search.request, None, 0);
        has_any |= ledger.retirees.pinned_bytes() < pinned;
        if ledger.retirees.has_unfenced() && search.may_wash(shard, &ledger) {
            unfenced.push(Arc::clone(shard));
        }
        let takes_queue = search.retry.runs_code(search.is_own(shard)) && search.retry.depth == 0;
        let has_queue = ledger.backlog.has_queue() && takes_queue;
        drop(ledger);
        drop_generations(search, shard, released);
        has_any |= has_queue && run_queued(search, shard);
    }
    fence(search, &unfenced).map(|()| has_any || !unfenced.is_empty())
}

/// The fence for the objects that the request's own washes have unlinked.
pub fn fence_noted(search: &mut Search<'_>) -> Result<(), Error> {
    search.in_flight.unfenced_bytes = 0;
    let shards = std::mem::take(&mut search.in_flight.unfenced);
    fence(search, &shards)
}

/// Passes one heavy fence for all these tenants' unlinked objects, and has those dropped that no reader
/// has announced.
pub fn fence(search: &mut Search<'_>, shards: &[Arc<Shard>]) -> Result<(), Error> {
    let take = |shard| {
        let mut ledger = Shard::lock(shard);
        let lists = ledger.retirees.take_unfenced();
        (!lists.is_empty()).then(|| (ledger.backlog.open(), lists))
    };
    let mut batches: Vec<_> =
        shards.iter().filter_map(|shard| Some((shard, take(shard)?))).collect();
    if batches.is_empty() {
        return Ok(());
    }
    // Others' jobs are posted before this thread starts on its own.
    batches.sort_by_key(|(shard, _)| search.retry.runs_code(search.is_own(shard)));
    let lists = batches.iter_mut().flat_map(|(_, (_, lists))| lists).map(|(_, links)| links);
    let confirmed = search.washer.memory.limbo.note_fence(Unlinked::confirm(lists));
    let (mut unread, refusal) =
        confirmed.map_or_else(|it| (Vec::new().into_iter(), Some(it)), |it| (it.into_iter(), None));
    for (shard, (ticket, lists)) in batches {
        let (mut ledger, mut objects) = (shard.lock(), Vec::new());
        for (id, links) in lists {
            objects.extend(unread.next().map(|unread| (id, unread)));
            match links.weight() {
                0 => {}
                _ if refusal.is_some() => ledger.retirees.add_unfenced(id, links),
                weight => ledger.retirees.add_pinned(id, Retiree::Objects(links), weight),
            }
        }
        match objects.iter().map(|(_, unread)| unread.weight()).sum() {
            0 => ledger.close(ticket),
            bytes => dispatch(search, (shard, ledger), ticket, Job::DropObjects(objects), bytes),
        }
    }
    refusal.map_or(Ok(()), |cause| Err(Error::fence(cause)))
}
