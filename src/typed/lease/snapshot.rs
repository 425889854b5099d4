//! One load of the table: which page holds which keys, and reads through that.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::error::Miss;
use super::page::{Page, Record};
use crate::{Cache, Charge, Hint, Ref};

/// A load's number and a page's. No two loads share a number, so a page is never out of date.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct PageKey([u64; 2]);

pub type Pages = Cache<PageKey, [u8]>;

/// Owns the room that a load takes. It is apart from the [`Snapshot`] so that giving the room back,
/// which takes locks, never falls to a reader.
pub struct Footprint {
    pages: Pages,
    load: u64,
    charge: Option<Charge>,
}

impl Footprint {
    pub fn new(pages: &Pages, load: u64) -> Self {
        Self { pages: pages.clone(), load, charge: None }
    }

    pub async fn charge_for(&mut self, snapshot: &Snapshot) -> Result<(), crate::Error> {
        let keys: usize = snapshot.fences.iter().map(|fence| fence.key.len()).sum();
        let bytes = size_of::<Snapshot>() + snapshot.fences.capacity() * size_of::<Fence>() + keys;
        self.charge = Some(self.pages.tenant().charge_async(bytes).await?);
        Ok(())
    }
}

impl Drop for Footprint {
    fn drop(&mut self) {
        self.pages.drop_group(self.load);
    }
}

/// Where a page begins. It ends at the next one's fence.
struct Fence {
    key: Box<[u8]>,
    /// A reader has found the page washed.
    missed: AtomicBool,
    /// The [`ceiling`] under which the page proved too large, or zero.
    outgrown: AtomicUsize,
}

impl Fence {
    fn new(key: &[u8]) -> Self {
        Self { key: key.into(), missed: AtomicBool::new(false), outgrown: AtomicUsize::new(0) }
    }
}

/// The most that the tenant could hold. A page that is too large stays so until this rises.
pub fn ceiling(pages: &Pages) -> usize {
    pages.tenant().quota().max().min(pages.tenant().pool().budget())
}

pub struct Snapshot {
    load: u64,
    pub timestamp: Duration,
    /// Never empty, and the first key is empty, so every key has a page.
    fences: Vec<Fence>,
}

impl Snapshot {
    pub fn new(load: u64, timestamp: Duration) -> Self {
        Self { load, timestamp, fences: vec![Fence::new(&[])] }
    }

    /// Starts a page with the key `first`, after one that ended with `last`.
    pub fn add_page(&mut self, last: &[u8], first: &[u8]) {
        // The shortest key that separates the two keeps long keys from being stored twice.
        let shared = last.iter().zip(first).take_while(|(a, b)| a == b).count();
        self.fences.push(Fence::new(&first[..=shared]));
    }

    pub fn last_page(&self) -> usize {
        self.fences.len() - 1
    }

    /// The first key that belongs in a page, and the first that is past it.
    pub fn bounds(&self, page: usize) -> (&[u8], Option<&[u8]>) {
        (&self.fences[page].key, self.fences.get(page + 1).map(|next| &*next.key))
    }

    /// Returns whether the pool may take further pages. One that it refused is as good as washed.
    pub async fn store(&self, pages: &Pages, page: usize, bytes: &[u8], ceiling: usize) -> bool {
        let key = self.key(page);
        let stored =
            pages.entry(&key).group(self.load).hint(Hint::Prewarm).insert_async(bytes).await;
        let is_too_large = matches!(stored, Err(crate::Error::TooLarge { .. }));
        self.fences[page].outgrown.store(if is_too_large { ceiling } else { 0 }, Relaxed);
        // A page that can never fit says nothing of the room for others.
        stored.is_ok() || is_too_large
    }

    /// Whether readers have wanted a page that is absent and may fit, since this was last asked.
    pub fn take_miss(&self, pages: &Pages, page: usize, ceiling: usize) -> bool {
        let Fence { missed, outgrown, .. } = &self.fences[page];
        missed.swap(false, Relaxed)
            && ceiling > outgrown.load(Relaxed)
            && !pages.contains(&self.key(page))
    }

    pub fn get<'a>(&self, pages: &'a Pages, key: &[u8]) -> Result<Option<Record<'a>>, Miss> {
        let page = self.open(pages, self.page_of(key))?;
        Ok(Page::new(&page).search(key).ok().map(|index| Record::alone(page, index)))
    }

    pub fn scan<'a>(
        self: Arc<Self>,
        pages: &'a Pages,
        start: &[u8],
        end: Option<&[u8]>,
    ) -> impl DoubleEndedIterator<Item = Result<Record<'a>, Miss>> {
        let wanted = match end {
            Some(end) if end <= start => 0..0,
            Some(end) => self.page_of(start)..self.fences.partition_point(|at| *at.key < *end),
            None => self.page_of(start)..self.fences.len(),
        };
        UntilMiss(Some(wanted.flat_map(move |page| {
            let opened = self.open(pages, page).map(Arc::new);
            // A washed page stands for one item, the miss.
            let indices = opened.as_ref().map_or(0..1, |bytes| {
                let page = Page::new(bytes);
                page.rank(start)..end.map_or(page.len(), |end| page.rank(end))
            });
            indices.map(move |index| Ok(Record::shared(opened.as_ref().map_err(|m| *m)?, index)))
        })))
    }

    fn page_of(&self, key: &[u8]) -> usize {
        self.fences.partition_point(|fence| *fence.key <= *key) - 1
    }

    fn key(&self, page: usize) -> PageKey {
        PageKey([self.load, page as u64])
    }

    fn open<'a>(&self, pages: &'a Pages, page: usize) -> Result<Ref<'a>, Miss> {
        pages.get(&self.key(page)).ok_or_else(|| {
            let missed = &self.fences[page].missed;
            // Checked first, so that readers do not keep writing to the fences' cache lines.
            if !missed.load(Relaxed) {
                missed.store(true, Relaxed);
            }
            Miss::Washed
        })
    }
}

/// Ends a scan at its first miss, so that a caller who skips errors cannot get a scan with a hole.
struct UntilMiss<I>(Option<I>);

impl<'a, I: Iterator<Item = Result<Record<'a>, Miss>>> UntilMiss<I> {
    fn step(&mut self, next: impl FnOnce(&mut I) -> Option<I::Item>) -> Option<I::Item> {
        let item = next(self.0.as_mut()?);
        if !matches!(item, Some(Ok(_))) {
            self.0 = None;
        }
        item
    }
}

impl<'a, I: Iterator<Item = Result<Record<'a>, Miss>>> Iterator for UntilMiss<I> {
    type Item = I::Item;

    fn next(&mut self) -> Option<I::Item> {
        self.step(I::next)
    }
}

impl<'a, I> DoubleEndedIterator for UntilMiss<I>
where
    I: DoubleEndedIterator<Item = Result<Record<'a>, Miss>>,
{
    fn next_back(&mut self) -> Option<I::Item> {
        self.step(I::next_back)
    }
}
