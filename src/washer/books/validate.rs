//! The invariants of the books, checked all at once.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::blocks::State;
use super::{Account, Books, Garbage};
use crate::policy::{BLOCK_RECORD_BYTES, ENTRY_SHARE, Grade};
use crate::store::{Generation, Live, UniqueId};

fn sum(accounts: impl Iterator<Item = Account>) -> Account {
    accounts.fold(Account::default(), |sum, account| Account {
        bytes: sum.bytes + account.bytes,
        in_blocks: sum.in_blocks + account.in_blocks,
        block_sizes: std::array::from_fn(|at| sum.block_sizes[at] + account.block_sizes[at]),
        entries: sum.entries + account.entries,
        washing: sum.washing + account.washing,
        rescuing: sum.rescuing + account.rescuing,
        retired: sum.retired + account.retired,
        weight: sum.weight + account.weight,
        dying: sum.dying + account.dying,
    })
}

impl Books {
    /// Panics if the books disagree with themselves. No wash may be under way.
    pub fn validate(&self) {
        assert_eq!(self.pool, sum(self.tenants.values().map(|tenant| tenant.account)));
        assert_eq!((self.pool.washing, self.pool.rescuing, self.escrow), (0, 0, 0));
        assert_eq!(self.pool.dying, self.graves.weight());
        assert_eq!(self.minimums, self.tenants.values().map(|tenant| tenant.quota.min()).sum());
        assert_eq!(
            self.block_count,
            self.blocks.iter().flatten().count() + self.limbo.checked_len()
        );
        assert_eq!(self.garbage, self.graded(|_| true));
        for (&id, tenant) in &self.tenants {
            assert_eq!(
                tenant.account,
                sum(tenant.partitions.values().map(|partition| partition.account))
            );
            assert_eq!(
                tenant.blocks,
                tenant.partitions.values().map(|partition| partition.blocks.len()).sum()
            );
            assert_eq!(tenant.garbage, self.graded(|tenant| tenant == id));
            let blocks = self.blocks.iter().flatten().filter(|book| book.partition.tenant == id);
            let in_blocks: usize = blocks.map(|book| book.charge).sum();
            assert_eq!(tenant.account.in_blocks, in_blocks);
            assert_eq!(tenant.account.bytes, in_blocks + tenant.charges.iter().sum::<usize>());
        }
        self.validate_blocks();
        self.validate_links();
    }

    fn graded(&self, of: impl Fn(super::TenantId) -> bool) -> Garbage {
        let graded = self
            .blocks
            .iter()
            .flatten()
            .filter(|book| book.grade > Grade::LIVE && of(book.partition.tenant));
        graded.map(|book| (book.grade, Reverse(book.serial), book.block.id())).collect()
    }

    /// Every block is retired, or else on its partition and in each list that its book says.
    fn validate_blocks(&self) {
        let (mut shelved, mut owners, mut expiring) = (0, BTreeSet::new(), BTreeSet::new());
        for partition in self.tenants.values().flat_map(|tenant| tenant.partitions.values()) {
            for block in partition.blocks_from(0) {
                let book = self.block(block);
                assert!(book.partition == partition.id && self.index.arena().holds(&book.block));
                assert!(book.charge >= BLOCK_RECORD_BYTES + book.entries * ENTRY_SHARE);
                assert_eq!(
                    partition.open.contains(&block),
                    !matches!(book.state, State::Sealed(_))
                );
                if !partition.open.contains(&block) {
                    owners.extend(book.block.meta().manifest().owners().map(|it| (it, block)));
                }
                expiring.extend((book.due < u64::MAX).then_some((book.due, block)));
                shelved += 1;
            }
        }
        assert_eq!((&self.owners, &self.expiring), (&owners, &expiring));
        assert_eq!(shelved + self.retired.len() + self.limbo.checked_len(), self.block_count);
        assert_eq!(
            self.pool.retired,
            self.retired.iter().map(|block| self.block(block.id()).charge).sum()
        );
    }

    /// Every link leads into a shelved block that owns the entry's generation, and each generation has
    /// counted exactly its links.
    fn validate_links(&self) {
        let mut generations: HashMap<_, (Arc<Generation>, Live)> = HashMap::new();
        for book in self.blocks.iter().flatten() {
            for generation in &book.block.meta().manifest().generations {
                generations
                    .entry(generation.id())
                    .or_insert_with(|| (Arc::clone(generation), Live::default()));
            }
        }
        let (mut cursor, mut weights) = (Default::default(), vec![0; self.blocks.len()]);
        while let Some(entries) = self.index.scan(&mut cursor, None) {
            for pinned in entries {
                let (entry, book) = (pinned.entry(), self.block(pinned.block().id()));
                assert!(
                    !matches!(book.state, State::Retired { .. }),
                    "a link into a retired block"
                );
                assert!(book.block.meta().manifest().find(entry.generation()).is_ok());
                assert!(entry.deadline().is_none_or(|it| it == u64::MAX || book.due < u64::MAX));
                assert_eq!(entry.object().is_some(), entry.weight() > 0);
                weights[pinned.block().id().index()] += entry.weight();
                let (generation, live) =
                    generations.get_mut(&entry.generation()).expect("it is in a manifest");
                if !generation.has_dropped(entry.group().map(UniqueId)) {
                    *live = live.plus(Live::entry(entry.charged_size()));
                }
            }
        }
        for book in self.blocks.iter().flatten() {
            assert_eq!(book.charged_size() - book.charge, weights[book.block.id().index()]);
        }
        assert!(weights.iter().sum::<usize>() + self.pool.dying <= self.pool.weight);
        for (generation, linked) in
            generations.values().filter(|(generation, _)| !generation.has_dropped(None))
        {
            assert_eq!(
                generation.live(),
                *linked,
                "the count of {:?}",
                generation.cache_meta().name
            );
        }
    }
}
