//! The end of an object's link: out of its entry, past the heavy fence, and released.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;

use super::hazard::Hazards;
use super::object::{ChargeGuard, Ended, Head, end_link};

/// A link that has been taken out of its entry. Dropping it leaks the object.
#[must_use]
pub struct Link {
    head: NonNull<Head>,
    weight: usize,
}

// SAFETY: an object's key and value are `Send + Sync`.
unsafe impl Send for Link {}

impl Link {
    /// # Safety
    ///
    /// `head` was an entry's link, and no word holds it any more.
    pub(super) unsafe fn new(head: NonNull<Head>, weight: usize) -> Self {
        Self { head, weight }
    }
}

/// Links that are in no entry any more. Earlier readers may still have their objects announced.
#[derive(Default)]
pub struct Unlinked {
    links: Vec<Link>,
    weight: usize,
}

impl Unlinked {
    #[inline]
    pub fn push(&mut self, link: Link) {
        self.weight += link.weight;
        self.links.push(link);
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn len(&self) -> usize {
        self.links.len()
    }

    pub fn is_empty(&self) -> bool {
        self.links.is_empty()
    }

    pub fn are_all_among(&self, hazards: &Hazards) -> bool {
        self.links.iter().all(|link| hazards.contains(link.head.as_ptr()))
    }

    pub fn append(&mut self, mut other: Self) {
        if self.links.len() < other.links.len() {
            std::mem::swap(&mut self.links, &mut other.links);
        }
        self.links.append(&mut other.links);
        self.weight += std::mem::take(&mut other.weight);
    }

    /// Takes out of each of `lists` the links that no reader has announced, after one heavy fence.
    pub fn confirm<'a>(
        lists: impl IntoIterator<Item = &'a mut Self>,
    ) -> std::io::Result<Vec<Unread>> {
        // Collected first, so that no link can be added after the fence.
        let lists: Vec<_> = lists.into_iter().collect();
        let hazards = Hazards::confirmed()?;
        let confirm = |list: &mut Self| {
            let mut links = std::mem::take(&mut list.links);
            list.links.extend(links.extract_if(.., |link| hazards.contains(link.head.as_ptr())));
            let left = list.links.iter().map(|link| link.weight).sum();
            Unread { links, weight: std::mem::replace(&mut list.weight, left) - left }
        };
        Ok(lists.into_iter().map(confirm).collect())
    }
}

impl Drop for Unlinked {
    /// An object that is still announced now was forgotten by its reader, and is leaked.
    fn drop(&mut self) {
        if !self.links.is_empty() {
            drop(Self::confirm([self]));
        }
    }
}

/// Links that no reader can reach. Dropping this ends them.
pub struct Unread {
    links: Vec<Link>,
    weight: usize,
}

impl Unread {
    pub fn weight(&self) -> usize {
        self.weight
    }

    /// Ends the links. An object that has handles outlives that, and takes with it what `charge` makes
    /// of its weight. Returns how many destructors panicked.
    pub fn end(&mut self, mut charge: impl FnMut(usize) -> Option<ChargeGuard>) -> u64 {
        const AHEAD: usize = 8;
        let (mut links, mut panics) = (std::mem::take(&mut self.links).into_iter(), 0);
        let mut ended = Ended::default();
        let mut end_the_rest = || {
            while let Some(Link { head, weight }) = links.next() {
                let ahead = links.as_slice().get(AHEAD);
                ahead.inspect(|link| crate::os::prefetch_to_write(link.head.as_ptr()));
                // SAFETY: we own the link, and `confirm` found the object in no hazard slot.
                unsafe { end_link(head, || charge(weight), &mut ended) };
            }
        };
        while let Err(payload) = catch_unwind(AssertUnwindSafe(&mut end_the_rest)) {
            panics += 1;
            // The payload's destructor is user code too.
            let _ = catch_unwind(AssertUnwindSafe(|| drop(payload))).map_err(std::mem::forget);
        }
        panics
    }
}

impl Drop for Unread {
    fn drop(&mut self) {
        self.end(|_| None);
    }
}
