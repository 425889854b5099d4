//! Covering ranges with regions, from left to right.

use super::entry::Region;
use super::key::{KeyRange, is_before};
use super::standing::Trust;

/// Ranges, and the regions found so far for their first keys. Those never overlap, even if the
/// cluster changes between two of them.
pub struct Cover {
    /// In order, disjoint and not empty.
    ranges: Vec<KeyRange>,
    regions: Vec<Region>,
}

impl Cover {
    /// Sorts `ranges` and joins those that overlap. The error is one that runs backwards.
    pub fn new(mut ranges: Vec<KeyRange>) -> Result<Self, KeyRange> {
        if let Some(range) = ranges.iter().find(|range| range.is_backwards()) {
            return Err(range.clone());
        }
        ranges.retain(|range| !range.is_empty());
        ranges.sort_unstable_by(|a, b| a.start().cmp(b.start()));
        ranges.dedup_by(|next, kept| {
            let overlaps = kept.overlaps(next);
            if overlaps && kept.ends_before(next) {
                *kept = KeyRange::new(kept.start(), next.end());
            }
            overlaps
        });
        Ok(Self { ranges, regions: Vec::new() })
    }

    /// The parts of the ranges that lie beyond the regions found.
    pub fn rest(&self) -> impl Iterator<Item = KeyRange> {
        let beyond = match self.regions.last().map(|last| last.range().end()) {
            Some([]) => None,
            reached => Some(KeyRange::new(reached.unwrap_or_default(), [])),
        };
        beyond.into_iter().flat_map(|beyond| parts(&self.ranges, beyond))
    }

    /// Adds the region for the first key of the rest. If it overlaps the one before, the older of
    /// the two is invalidated and left out, so that its keys are part of the rest again.
    pub fn push(&mut self, region: Region) {
        let overlapped = |last: &&Region| is_before(region.range().start(), last.range().end());
        match self.regions.last().filter(overlapped) {
            None => self.regions.push(region),
            Some(last) if is_later(last, &region) => region.invalidate(),
            Some(last) => {
                last.invalidate();
                self.regions.pop();
            }
        }
    }

    pub fn into_regions(self) -> Vec<Region> {
        self.regions
    }

    /// Each region with the parts of the ranges that are in it.
    pub fn into_tasks(self) -> Vec<(Region, Vec<KeyRange>)> {
        let task = |region: Region| {
            let parts = parts(&self.ranges, region.range().clone()).collect();
            (region, parts)
        };
        self.regions.into_iter().map(task).collect()
    }
}

/// One that has been overruled is not, whatever its version.
fn is_later(region: &Region, other: &Region) -> bool {
    region.trust() != Trust::Void && region.epoch().version() > other.epoch().version()
}

/// The parts of sorted, disjoint `ranges` that are `within` another.
fn parts(ranges: &[KeyRange], within: KeyRange) -> impl Iterator<Item = KeyRange> {
    let passed = ranges.partition_point(|range| !is_before(within.start(), range.end()));
    ranges[passed..].iter().map_while(move |range| range.intersection(&within))
}
