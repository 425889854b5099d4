//! The invariants of the books, checked all at once.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use super::{Account, Books, Garbage};
use crate::policy::{BLOCK_RECORD_BYTES, ENTRY_SHARE, Mix, Queue};
use crate::washer::scope::{Live, Scope};

fn sum(accounts: impl Iterator<Item = Account>) -> Account {
    accounts.fold(Account::default(), |sum, account| Account {
        bytes: sum.bytes + account.bytes,
        entries: sum.entries + account.entries,
        washing: sum.washing + account.washing,
        retired: sum.retired + account.retired,
    })
}

impl Books {
    /// Panics if the books disagree with themselves. No wash may be under way.
    pub fn validate(&self) {
        assert_eq!(self.pool, sum(self.tenants.values().map(|tenant| tenant.account)));
        assert_eq!((self.pool.washing, self.escrow), (0, 0));
        assert_eq!(self.minimums, self.tenants.values().map(|tenant| tenant.quota.min()).sum());
        assert_eq!(self.block_count, self.blocks.iter().flatten().count());
        assert_eq!(self.spare_bytes, self.spares.iter().map(|spare| spare.len()).sum());
        assert_eq!(self.garbage, self.graded(|_| true));
        for (&id, tenant) in &self.tenants {
            assert_eq!(tenant.account, sum(tenant.shelves.values().map(|shelf| shelf.account)));
            assert_eq!(tenant.garbage, self.graded(|tenant| tenant == id));
            let blocks = self.blocks.iter().flatten().filter(|book| book.shelf.tenant == id);
            let in_blocks: usize = blocks.map(|book| book.charge).sum();
            assert_eq!(tenant.account.bytes, in_blocks + tenant.charges.iter().sum::<usize>());
        }
        self.validate_queues();
        self.validate_links();
    }

    fn graded(&self, of: impl Fn(super::TenantId) -> bool) -> Garbage {
        let graded =
            self.blocks.iter().flatten().filter(|book| book.grade > 0 && of(book.shelf.tenant));
        graded.map(|book| (book.grade, Reverse(book.serial), book.block.id())).collect()
    }

    /// Every block is retired, or else in the one place in a queue that its book says.
    fn validate_queues(&self) {
        let mut queued = 0;
        for shelf in self.tenants.values().flat_map(|tenant| tenant.shelves.values()) {
            let mut mix = Mix::default();
            for queue in Queue::ALL {
                let mut capacity = 0;
                for (&serial, &block) in &shelf.queue(queue).blocks {
                    let book = self.block(block);
                    assert_eq!(
                        (book.shelf, book.queue, book.serial),
                        (shelf.shelf.id, queue, serial)
                    );
                    assert!(book.deed.is_some() && self.index.arena().holds(&book.block));
                    assert!(
                        book.charge
                            >= book.block.capacity()
                                + BLOCK_RECORD_BYTES
                                + book.entries * ENTRY_SHARE
                    );
                    (capacity, mix, queued) =
                        (capacity + book.block.capacity(), mix.plus(book.mix), queued + 1);
                }
                assert_eq!(shelf.queue(queue).capacity, capacity);
            }
            assert_eq!(shelf.mix, mix);
        }
        assert_eq!(queued + self.retired.len(), self.block_count);
        assert_eq!(
            self.pool.retired,
            self.retired.iter().map(|block| self.block(block.id()).charge).sum()
        );
    }

    /// Every link leads into a queued block that owns the entry's scope, and each scope has
    /// counted exactly its links.
    fn validate_links(&self) {
        let mut scopes: HashMap<_, (Arc<Scope>, Live)> = HashMap::new();
        for book in self.blocks.iter().flatten() {
            for (&id, tally) in &*book.block.notes().roster() {
                scopes.entry(id).or_insert_with(|| (Arc::clone(&tally.scope), Live::default()));
            }
        }
        let mut cursor = Default::default();
        while let Some(entries) = self.index.scan(&mut cursor, None) {
            for pinned in entries {
                let (entry, book) = (pinned.entry(), self.block(pinned.block().id()));
                assert!(book.deed.is_some(), "a link into a retired block");
                let ids = [Some(entry.scope()), entry.group()].into_iter().flatten();
                assert!(ids.clone().all(|id| book.block.notes().roster().contains_key(&id)));
                if ids.clone().all(|id| !scopes[&id].0.is_dropped()) {
                    for id in ids {
                        scopes
                            .entry(id)
                            .and_modify(|(_, live)| *live = live.plus(Live::entry(entry.size())));
                    }
                }
            }
        }
        for (scope, linked) in scopes.values().filter(|(scope, _)| !scope.is_dropped()) {
            assert_eq!(scope.live(), *linked, "the count of {:?}", scope.source().name);
        }
    }
}
