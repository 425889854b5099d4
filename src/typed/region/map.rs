//! Regions by range and by id. No two overlap or share an id, and newer ones win.

use super::entry::Region;
use super::key::{Key, KeyRange, Locator, is_before};
use super::lifetime::Lifetime;
use super::tree::{Keyed, Tree};

/// Cloned in constant time.
#[derive(Clone, Default)]
pub struct Map {
    by_start: Tree<ByStart>,
    by_id: Tree<ById>,
}

#[derive(Clone)]
struct ByStart(Region);

impl Keyed for ByStart {
    #[inline]
    fn key(&self) -> &[u8] {
        self.0.range().start()
    }
}

/// Holds no handle, since copying a leaf of those costs a cache miss for each reference count.
#[derive(Clone)]
struct ById {
    id: [u8; 8],
    start: Key,
}

impl Keyed for ById {
    #[inline]
    fn key(&self) -> &[u8] {
        &self.id
    }
}

/// How much a region counts against newer ones.
#[derive(Clone, Copy)]
pub enum Authority {
    /// It may be of any age.
    Hearsay,
    /// The driver gave it in reply to a request that was made at this time.
    Asked(u64),
    /// Nothing newer has led anywhere.
    Overruling,
}

/// How regions came to the cache.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub authority: Authority,
    pub lifetime: &'a Lifetime,
    pub now: u64,
}

/// What became of a region that was offered to the cache.
pub enum Offer {
    /// It is the newest that the cache knows of its keys.
    Taken(Region),
    /// This valid entry has the same epoch, and may know a later leader.
    Known(Region),
    /// The cache has seen a newer one.
    Superseded,
}

impl Offer {
    pub fn into_region(self) -> Option<Region> {
        match self {
            Self::Taken(region) | Self::Known(region) => Some(region),
            Self::Superseded => None,
        }
    }
}

/// Decides between `region` and its `rivals`. One that it only repeats is believed again, and keeps
/// what requests have found out.
///
/// An invalidated or expired entry still counts as evidence against a late reply. It yields to a
/// request made after it expired.
pub fn judge(region: &Region, rivals: &[Region], arrival: Arrival<'_>) -> Offer {
    let (id, range, epoch) = (region.id(), region.range(), region.epoch());
    let yields = |rival: &Region| match arrival.authority {
        Authority::Hearsay => false,
        Authority::Asked(asked) => rival.has_expired(asked),
        Authority::Overruling => true,
    };
    if rivals.iter().any(|rival| rival.supersedes(id, range, epoch) && !yields(rival)) {
        return Offer::Superseded;
    }
    if let Some(twin) = rivals.iter().find(|rival| *rival == region && rival.range() == range) {
        let is_valid = twin.is_valid(arrival.now);
        if is_valid || twin.has_peers_of(region) {
            twin.hear_from(region, is_valid);
            if is_valid || twin.restore(arrival.lifetime, arrival.now) {
                return Offer::Known(twin.clone());
            }
        }
    }
    Offer::Taken(region.clone())
}

impl Map {
    pub const BYTES_PER_REGION: usize =
        Tree::<ByStart>::BYTES_PER_ITEM + Tree::<ById>::BYTES_PER_ITEM;

    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    /// The entry that `by` names, valid or not.
    #[inline]
    pub fn get(&self, by: Locator<'_>) -> Option<&Region> {
        let nearest = match by {
            Locator::Key(key) => {
                let region = &self.by_start.at_or_before(key)?.0;
                return is_before(key, region.range().end()).then_some(region);
            }
            Locator::EndKey([]) => &self.by_start.last()?.0,
            Locator::EndKey(end) => &self.by_start.before(end)?.0,
            Locator::Id(id) => {
                &self.by_start.at_or_before(&self.by_id.get(&id.to_be_bytes())?.start)?.0
            }
        };
        by.matches(nearest.id(), nearest.range()).then_some(nearest)
    }

    /// Whether it has this very entry.
    pub fn holds(&self, region: &Region) -> bool {
        self.get(Locator::Id(region.id())).is_some_and(|it| it.serial() == region.serial())
    }

    /// The entries that have keys in `range`, in order.
    pub fn overlapping<'a>(&'a self, range: &'a KeyRange) -> impl Iterator<Item = &'a Region> {
        (self.by_start.iter_from(range.start()).map(|item| &item.0))
            .take_while(|region| is_before(region.range().start(), range.end()))
            .filter(|region| region.range().overlaps(range))
    }

    /// The entries that cannot be in the map together with `region`.
    pub fn rivals<'a>(&'a self, region: &'a Region) -> impl Iterator<Item = &'a Region> {
        let namesake = self.get(Locator::Id(region.id()));
        (namesake.filter(|other| !other.range().overlaps(region.range())).into_iter())
            .chain(self.overlapping(region.range()))
    }

    /// Takes out the entries that `region` puts out of date, unless it is out of date itself.
    pub fn make_way(
        &mut self,
        region: &Region,
        arrival: Arrival<'_>,
        displaced: &mut Vec<Region>,
    ) -> Offer {
        let rivals: Vec<_> = self.rivals(region).cloned().collect();
        let offer = judge(region, &rivals, arrival);
        if matches!(offer, Offer::Taken(_)) {
            rivals.iter().for_each(|rival| self.remove(rival));
            displaced.extend(rivals);
        }
        offer
    }

    /// For a region that has no rivals.
    pub fn insert(&mut self, region: &Region) {
        self.by_start.insert(ByStart(region.clone()));
        self.by_id
            .insert(ById { id: region.id().to_be_bytes(), start: region.range().share_start() });
    }

    /// For a region that is in the map.
    pub fn remove(&mut self, region: &Region) {
        self.by_start.remove(region.range().start());
        self.by_id.remove(&region.id().to_be_bytes());
    }
}
