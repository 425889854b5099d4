//! Locating ranges and batches of keys, with what is missing fetched in batches.

use super::backoff::Backoff;
use super::cache::RegionCache;
use super::cover::Cover;
use super::driver::Driver;
use super::entry::Region;
use super::error::Error;
use super::key::{KeyRange, Locator, is_before};
use super::load::Outcome;
use super::map::Authority;
use super::turn::{Deadline, Errand, Queue};
use crate::typed::block_on::block_on;

/// The search for gaps looks at this many entries for each region that a scan may return.
const LOOKAHEAD: usize = 8;
/// How many of a call's replies are asked for again because they name no leader for some region.
const WAITS_FOR_LEADERS: u32 = 3;

/// Regions in key order, each with its share of the work.
type Shares<T> = Vec<(Region, Vec<T>)>;

impl<D: Driver> RegionCache<D> {
    /// The regions that cover `ranges`, in key order, each once and none overlapping. The ranges
    /// may be one or many, in any order, and may overlap.
    ///
    /// Only the gaps in the cache are scanned. A reply that is cut at the limit is continued at
    /// once. A hole is asked for again until it is covered. So is a region without a leader, but only
    /// three times in a call. As in [`locate`](Self::locate), the regions that the cache had stand
    /// in for those that the driver does not give.
    ///
    /// # Errors
    ///
    /// [`Error::BackwardsRange`], [`Driver`](Error::Driver),
    /// [`Malformed`](Error::Malformed), [`Unavailable`](Error::Unavailable) or
    /// [`TimedOut`](Error::TimedOut).
    ///
    /// ```
    #[doc = include_str!("doctest.txt")]
    /// let found = regions.locate_ranges(&[KeyRange::new("k", "")])?;
    /// assert_eq!(found.iter().map(|region| region.id()).collect::<Vec<_>>(), [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn locate_ranges(&self, ranges: &[KeyRange]) -> Result<Vec<Region>, Error<D::Error>> {
        Ok(block_on(self.cover(ranges.to_vec(), self.deadline()))?.into_regions())
    }

    /// Like [`locate_ranges`](Self::locate_ranges), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`locate_ranges`](Self::locate_ranges).
    pub async fn locate_ranges_async(
        &self,
        ranges: &[KeyRange],
    ) -> Result<Vec<Region>, Error<D::Error>> {
        Ok(self.cover(ranges.to_vec(), None).await?.into_regions())
    }

    /// One task for each region that `ranges` touch: the region, and their parts that are in it.
    /// Both are in key order, and ranges that overlap are joined.
    ///
    /// # Errors
    ///
    /// As for [`locate_ranges`](Self::locate_ranges).
    ///
    /// ```
    #[doc = include_str!("doctest.txt")]
    /// let tasks = regions.split_ranges(&[KeyRange::new("a", "b"), KeyRange::new("k", "p")])?;
    /// assert_eq!(tasks[0].1, [KeyRange::new("a", "b"), KeyRange::new("k", "m")]);
    /// assert_eq!(tasks[1].1, [KeyRange::new("m", "p")]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn split_ranges(&self, ranges: &[KeyRange]) -> Result<Shares<KeyRange>, Error<D::Error>> {
        Ok(block_on(self.cover(ranges.to_vec(), self.deadline()))?.into_tasks())
    }

    /// Like [`split_ranges`](Self::split_ranges), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`locate_ranges`](Self::locate_ranges).
    pub async fn split_ranges_async(
        &self,
        ranges: &[KeyRange],
    ) -> Result<Shares<KeyRange>, Error<D::Error>> {
        Ok(self.cover(ranges.to_vec(), None).await?.into_tasks())
    }

    /// Sorts `keys` into their regions. The regions are in key order, and the keys of each are in
    /// the order given.
    ///
    /// # Errors
    ///
    /// As for [`locate_ranges`](Self::locate_ranges).
    ///
    /// ```
    #[doc = include_str!("doctest.txt")]
    /// let groups = regions.group_keys(["pear", "fig", "apple"])?;
    /// assert_eq!((groups[0].0.id(), &groups[0].1[..]), (1, &["fig", "apple"][..]));
    /// assert_eq!((groups[1].0.id(), &groups[1].1[..]), (2, &["pear"][..]));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn group_keys<K: AsRef<[u8]>>(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Shares<K>, Error<D::Error>> {
        block_on(self.group(keys.into_iter().collect(), self.deadline()))
    }

    /// Like [`group_keys`](Self::group_keys), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`locate_ranges`](Self::locate_ranges).
    pub async fn group_keys_async<K: AsRef<[u8]>>(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Shares<K>, Error<D::Error>> {
        let keys = keys.into_iter().collect();
        self.group(keys, None).await
    }

    async fn group<K: AsRef<[u8]>>(
        &self,
        keys: Vec<K>,
        deadline: Deadline,
    ) -> Outcome<Shares<K>, D> {
        let points = keys.iter().map(|key| KeyRange::point(key.as_ref())).collect();
        let regions = self.cover(points, deadline).await?.into_regions();
        let mut groups: Shares<K> =
            regions.into_iter().map(|region| (region, Vec::new())).collect();
        for key in keys {
            let after =
                groups.partition_point(|(region, _)| region.range().start() <= key.as_ref());
            groups[after - 1].1.push(key);
        }
        Ok(groups)
    }

    async fn cover(&self, ranges: Vec<KeyRange>, deadline: Deadline) -> Outcome<Cover, D> {
        let mut cover = Cover::new(ranges).map_err(|range| Error::BackwardsRange { range })?;
        let (mut backoff, mut queue) = (self.0.settings.backoff.clone(), Queue::until(deadline));
        // The furthest that a scan has begun. One that gets no further has to wait first.
        let mut furthest: Option<KeyRange> = None;
        let (mut gap, mut patience) = (self.advance(&mut cover, &[]), WAITS_FOR_LEADERS);
        while let Some(from) = gap {
            let work = async {
                let gap = self.advance(&mut cover, &[]);
                if gap.as_ref() != Some(&from) {
                    return Ok(gap);
                }
                let fetched = self.scan(self.gaps(&cover), &backoff, deadline, &mut patience).await;
                self.fill(&mut cover, &from, fetched)
            };
            gap = match queue.take_turn(self, Errand::ScanFrom(from.start()), work).await {
                Ok(Some(gap)) => gap,
                Ok(None) => {
                    gap = self.advance(&mut cover, &[]);
                    if gap.as_ref() != Some(&from) {
                        queue = Queue::until(deadline);
                    }
                    continue;
                }
                Err(Error::TimedOut) => self.fill(&mut cover, &from, Err(Error::TimedOut))?,
                Err(error) => return Err(error),
            };
            let mark = furthest.take().filter(|mark| mark.start() > from.start()).unwrap_or(from);
            if gap.as_ref().is_some_and(|gap| gap.start() <= mark.start()) {
                self.pause(&mut backoff).await?;
            } else {
                backoff = self.0.settings.backoff.clone();
            }
            furthest = Some(mark);
        }
        Ok(cover)
    }

    /// Extends `cover` by the outcome of a scan that began at `from`, and where that is of no help
    /// by the regions that the cache had. Returns the first range that is left.
    fn fill(
        &self,
        cover: &mut Cover,
        from: &KeyRange,
        fetched: Outcome<Vec<Region>, D>,
    ) -> Outcome<Option<KeyRange>, D> {
        let last_known = |gap: &KeyRange| self.fall_back(Locator::Key(gap.start()));
        let error = match fetched {
            Ok(fetched) => {
                let gap = self.advance(cover, &fetched);
                let known = gap.as_ref().filter(|&gap| gap == from).and_then(last_known);
                return Ok(known.map_or(gap, |known| self.advance(cover, &[known])));
            }
            Err(error) => error,
        };
        let mut gap = Some(from.clone());
        while let Some(known) = gap.as_ref().and_then(last_known) {
            let before = std::mem::replace(&mut gap, self.advance(cover, &[known]));
            if gap == before {
                break;
            }
        }
        // A request that counted on those regions is made again without them.
        if gap.is_none() || matches!(error, Error::Unavailable) { Ok(gap) } else { Err(error) }
    }

    /// Extends `cover` from the cache, and from `fetched`, which a full pool may not have taken.
    /// Returns the first range that is left.
    fn advance(&self, cover: &mut Cover, fetched: &[Region]) -> Option<KeyRange> {
        let now = self.now();
        loop {
            let rest = cover.rest().next()?;
            let key = rest.start();
            let after = fetched.partition_point(|region| region.range().start() <= key);
            // Taking it from the reply adds no heat, so that one long scan displaces nothing.
            let fresh = (fetched[..after].last())
                .filter(|region| region.range().contains(key) && region.is_valid(now));
            match fresh.cloned().or_else(|| self.cached_at(Locator::Key(key), now)) {
                Some(region) => cover.push(region),
                None => return Some(rest),
            }
        }
    }

    /// The first parts of what is left of `cover` that no valid entry has.
    fn gaps(&self, cover: &Cover) -> Vec<KeyRange> {
        let (now, map, batch) = (self.now(), self.0.table.map(), self.0.settings.scan_batch);
        let (mut gaps, mut looks) = (Vec::new(), batch.saturating_mul(LOOKAHEAD));
        for range in cover.rest() {
            let mut from = Some(range.start());
            for region in map.overlapping(&range).take(looks) {
                looks -= 1;
                if region.is_valid(now) && self.0.table.is_resident(region) {
                    let (start, end) = (region.range().start(), region.range().end());
                    gaps.extend(
                        from.filter(|&from| from < start).map(|at| KeyRange::new(at, start)),
                    );
                    from = Some(end).filter(|end| !end.is_empty() && is_before(end, range.end()));
                }
            }
            // What was not looked at may be cached, so it is a gap only if there is no other.
            if looks > 0 || gaps.is_empty() {
                gaps.extend(from.map(|from| KeyRange::new(from, range.end())));
            }
            if looks == 0 || gaps.len() >= batch {
                break;
            }
        }
        gaps.truncate(batch);
        gaps
    }

    /// One request. Returns the regions of its reply that can be used, in order.
    async fn scan(
        &self,
        gaps: Vec<KeyRange>,
        backoff: &Backoff,
        deadline: Deadline,
        patience: &mut u32,
    ) -> Outcome<Vec<Region>, D> {
        // There are none if another caller has filled them meanwhile.
        let Some(first) = gaps.first().map(KeyRange::start) else { return Ok(Vec::new()) };
        let (batch, asked) = (self.0.settings.scan_batch, Authority::Asked(self.now()));
        let (need, authority) = self.terms(Locator::Key(first), backoff);
        let mut reply = self.ask(need, |driver| driver.scan(&gaps, batch)).await?;
        self.prepare(&reply, deadline).await?;
        if *patience > 0 && reply.iter().any(|info| info.leader().is_none()) {
            *patience -= 1;
            reply.retain(|info| info.leader().is_some());
        }
        reply.sort_by(|a, b| a.range().start().cmp(b.range().start()));
        // Only the first key is known to have no other route.
        let at = reply.iter().position(|info| info.range().contains(first));
        if let (Some(at), Authority::Overruling) = (at, authority) {
            self.install(&reply[at..=at], authority);
        }
        Ok(self.install(&reply, asked))
    }
}
