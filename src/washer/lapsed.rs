//! Telling a listener of an entry that has expired or was dropped, ahead of its wash, because its key
//! is about to be loaded again.

use std::sync::Arc;
use std::time::Instant;

use super::jobs::{self, Evictions, Job};
use super::search::Search;
use super::signals::SLICE;
use super::{Owner, Washer};
use crate::arena::{Departed, Pinned};
use crate::policy::Caller;
use crate::store::{BlockMeta, Generation};

/// Has the entry evicted and reported. A task then calls [`await_jobs`].
pub fn report(
    washer: &Washer,
    owner: &Owner,
    generation: &Arc<Generation>,
    entry: Pinned<'_, BlockMeta>,
    caller: Caller,
) {
    let mut entries = Departed::beside(&entry);
    entries.push(&{ entry });
    let job = Job::Evict(Box::new(Evictions::new(
        washer,
        owner,
        (entries, vec![Arc::clone(generation)]),
        None,
    )));
    let (search, mut ledger) =
        (&mut Search::for_write(washer, owner.key(), caller), owner.shard.lock());
    let ticket = ledger.backlog.open();
    jobs::dispatch(search, (&owner.shard, ledger), ticket, job, 0);
}

/// Returns when the jobs that the tenant has now have ended.
pub async fn await_jobs(washer: &Washer, owner: &Owner) {
    let tickets = Vec::from_iter(owner.shard.lock().backlog.jobs());
    let start = Instant::now();
    for ticket in tickets {
        let end = || Instant::now() + start.elapsed().max(SLICE);
        while !washer.pause(Some((&owner.shard, ticket)), end()).await {
            washer.notifiers.prod();
        }
    }
}
