//! The invariants of all accounts and blocks, checked at once.

use std::collections::HashMap;
use std::sync::Arc;

use super::Washer;
use super::ledger::Ledger;
use crate::budget::{BLOCK_RECORD_BYTES, ENTRY_SHARE, Level, Sum};
use crate::reclaim::Retiree;
use crate::store::{Generation, Live, Record, UniqueId};

/// Panics if they disagree. It waits for the pool's threads to finish what they are in. It is the one
/// caller that holds several tenants' locks, which keeps those threads from starting anything.
pub fn validate(washer: &Washer) {
    loop {
        let shards = Vec::from_iter(washer.directory.all());
        let locked = Vec::from_iter(shards.iter().map(|shard| shard.lock()));
        if washer.totals.credit() == 0
            && locked.iter().all(|it| it.backlog.tickets().next().is_none())
        {
            let ledgers = Vec::from_iter(locked.iter().map(|it| &**it));
            ledgers.iter().for_each(|ledger| validate_tenant(washer, ledger));
            validate_totals(washer, &ledgers);
            return validate_links(washer, &ledgers);
        }
        drop(locked);
        washer.notifiers.prod();
        std::thread::yield_now();
    }
}

fn records(ledger: &Ledger) -> impl Iterator<Item = &Record> {
    ledger.blocks.lists().iter().flat_map(|(_, list)| list.records())
}

fn validate_tenant(washer: &Washer, ledger: &Ledger) {
    ledger.blocks.validate();
    for record in records(ledger) {
        assert!(washer.index.arena().holds(&record.block));
        assert!(record.charge >= BLOCK_RECORD_BYTES + record.entries * ENTRY_SHARE);
    }
    let (usage, pinned) = (ledger.account.usage(Level::Tenant), ledger.retirees.pinned());
    let retired =
        pinned.iter().filter(|it| matches!(it.retiree, Retiree::Block(_))).map(|it| it.bytes);
    let charges = Vec::from_iter(records(ledger).map(|it| it.charge).chain(retired));
    assert_eq!((usage.in_blocks, usage.blocks), (charges.iter().sum(), charges.len()));
    assert_eq!(usage.entries, records(ledger).map(|it| it.entries).sum());
    assert_eq!(usage.leaving, ledger.retirees.fresh_bytes() + ledger.retirees.unfenced_bytes());
    let overdue = ledger.retirees.pinned_bytes() - ledger.retirees.fresh_bytes();
    assert!(usage.held >= overdue + ledger.blocks.parked().map(|it| it.1.bytes).sum::<usize>());
    let linked: usize = records(ledger).map(|it| it.charged_size() - it.charge).sum();
    assert!(linked + ledger.retirees.unfenced_bytes() <= usage.weight);
}

fn validate_totals(washer: &Washer, ledgers: &[&Ledger]) {
    let sum = |part: fn(&Ledger) -> usize| ledgers.iter().map(|ledger| part(ledger)).sum::<usize>();
    let totals = &washer.totals;
    assert_eq!(totals.used(), sum(|it| it.account.validate()));
    assert!(totals.sum(Sum::InUse) >= totals.used());
    assert_eq!(totals.minimums(), sum(|it| it.account.quota().min()));
    assert_eq!(totals.sum(Sum::InBlocks), sum(|it| it.account.usage(Level::Tenant).in_blocks));
    assert_eq!(totals.sum(Sum::Entries), sum(|it| it.account.usage(Level::Tenant).entries));
    assert_eq!(totals.sum(Sum::Washing), 0);
}

/// Every link leads into a listed block that owns the entry's generation, and each generation has
/// counted exactly its links.
fn validate_links(washer: &Washer, ledgers: &[&Ledger]) {
    let mut blocks: HashMap<_, (&Record, usize)> = HashMap::new();
    let mut generations: HashMap<_, (Arc<Generation>, Live)> = HashMap::new();
    for record in ledgers.iter().flat_map(|ledger| records(ledger)) {
        blocks.insert(record.block.id(), (record, 0));
        for generation in &record.block.meta().manifest().generations {
            generations
                .entry(generation.id())
                .or_insert_with(|| (Arc::clone(generation), Live::default()));
        }
    }
    let mut cursor = Default::default();
    for pinned in std::iter::from_fn(|| washer.index.scan(&mut cursor, None)).flatten() {
        let entry = pinned.entry();
        let (record, weight) =
            blocks.get_mut(&pinned.block().id()).expect("a link into a retired block");
        assert!(record.block.meta().manifest().find(entry.generation()).is_ok());
        assert!(entry.deadline().is_none_or(|it| it == u64::MAX || record.due < u64::MAX));
        assert_eq!(entry.object().is_some(), entry.weight() > 0);
        *weight += entry.weight();
        let (generation, live) =
            generations.get_mut(&entry.generation()).expect("it is in a manifest");
        if !generation.has_dropped(entry.group().map(UniqueId)) {
            *live = live.plus(Live::entry(entry.charged_size()));
        }
    }
    blocks
        .values()
        .for_each(|(record, weight)| assert_eq!(record.charged_size() - record.charge, *weight));
    for (generation, linked) in generations.values().filter(|(it, _)| !it.has_dropped(None)) {
        assert_eq!(generation.live(), *linked, "the count of {:?}", generation.cache_meta().name);
    }
}
