//! A set of free ranges that joins neighbours and finds the best fit.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::page_size;

/// A region's number, and an offset in it.
pub type Place = (u64, usize);

/// The offsets of the whole pages in a range.
fn whole_pages((_, start): Place, len: usize) -> Range<usize> {
    let end = start + len;
    start.next_multiple_of(page_size())..end - end % page_size()
}

#[derive(Default)]
pub struct Ranges {
    by_place: BTreeMap<Place, usize>,
    /// Those that have no whole page, and the others.
    by_len: [BTreeSet<(usize, Place)>; 2],
    partial_bytes: usize,
}

impl Ranges {
    /// Returns the range that it has become part of.
    pub fn add(&mut self, (region, mut start): Place, mut len: usize) -> (Place, usize) {
        if len == 0 {
            return ((region, start), 0);
        }
        len += self.remove((region, start + len)).unwrap_or(0);
        let before = self.by_place.range((region, 0)..(region, start)).next_back();
        if let Some((&place, _)) = before.filter(|&(place, len)| place.1 + len == start) {
            (start, len) = (place.1, len + self.remove(place).unwrap_or(0));
        }
        self.insert((region, start), len);
        ((region, start), len)
    }

    fn insert(&mut self, place: Place, len: usize) {
        if len > 0 {
            let whole = whole_pages(place, len).len();
            self.by_place.insert(place, len);
            self.by_len[usize::from(whole > 0)].insert((len, place));
            self.partial_bytes += len - whole;
        }
    }

    /// Takes out the range that starts here, and returns its length.
    pub fn remove(&mut self, place: Place) -> Option<usize> {
        let len = self.by_place.remove(&place)?;
        let whole = whole_pages(place, len).len();
        self.by_len[usize::from(whole > 0)].remove(&(len, place));
        self.partial_bytes -= len - whole;
        Some(len)
    }

    pub fn longest(&self) -> usize {
        self.by_len.iter().filter_map(|set| Some(set.last()?.0)).max().unwrap_or(0)
    }

    /// The bytes that share their page with something that is not in the set.
    pub fn partial_bytes(&self) -> usize {
        self.partial_bytes
    }

    /// Takes `len` bytes from the front of the shortest range that has them.
    pub fn take(&mut self, len: usize) -> Option<Place> {
        let fits = self.by_len.iter().filter_map(|set| set.range((len, (0, 0))..).next());
        let &(all, place) = fits.min()?;
        self.remove(place);
        self.insert((place.0, place.1 + len), all - len);
        Some(place)
    }

    /// The start and the end of the last range that starts before `end` in its region.
    fn last_before(&self, (region, end): Place) -> Option<Range<usize>> {
        let (&(_, start), len) = self.by_place.range((region, 0)..(region, end)).next_back()?;
        Some(start..start + len)
    }

    pub fn contains(&self, (region, offset): Place) -> bool {
        self.last_before((region, offset + 1)).is_some_and(|range| range.end > offset)
    }

    pub fn has_any_in(&self, region: u64) -> bool {
        self.last_before((region, usize::MAX)).is_some()
    }

    /// Takes out whatever it has of these bytes, and returns how many that was.
    pub fn subtract(&mut self, (region, start): Place, len: usize) -> usize {
        let (end, mut taken) = (start + len, 0);
        while taken < len
            && let Some(range) = self.last_before((region, end)).filter(|it| it.end > start)
        {
            self.remove((region, range.start));
            self.insert((region, range.start), start.saturating_sub(range.start));
            self.insert((region, end), range.end.saturating_sub(end));
            taken += range.end.min(end) - range.start.max(start);
        }
        taken
    }

    /// Takes up to `most` bytes of whole pages from the end of the shortest range that has any.
    pub fn take_pages(&mut self, most: usize) -> Option<(Place, usize)> {
        let &(len, place @ (region, first)) = self.by_len[1].first()?;
        let Range { start, end } = whole_pages(place, len);
        let start = start.max(end.saturating_sub(most));
        self.remove(place);
        self.insert(place, start - first);
        self.insert((region, end), first + len - end);
        Some(((region, start), end - start))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_join_within_a_region_only_and_the_best_fit_is_taken() {
        let mut ranges = Ranges::default();
        for (place, len) in [((1, 0), 10), ((1, 20), 10), ((2, 30), 8)] {
            assert_eq!(ranges.add(place, len), (place, len));
        }
        assert_eq!(ranges.take(11), None);
        assert_eq!(ranges.add((1, 10), 10), ((1, 0), 30));
        let taken = [5, 5, 25, 3].map(|len| ranges.take(len));
        assert_eq!(taken, [(2, 30), (1, 0), (1, 5), (2, 35)].map(Some));
        assert_eq!(ranges.take(1), None);
    }

    #[test]
    fn subtracting_splits_ranges_and_skips_gaps() {
        let mut ranges = Ranges::default();
        [(0, 10), (20, 10), (40, 10)]
            .into_iter()
            .for_each(|(at, len)| _ = ranges.add((1, at), len));
        assert_eq!((ranges.subtract((1, 5), 37), ranges.subtract((1, 44), 2)), (17, 2));
        let left = Vec::from_iter((0..60).filter(|&at| ranges.contains((1, at))));
        assert_eq!(left, [0, 1, 2, 3, 4, 42, 43, 46, 47, 48, 49]);
        assert!(ranges.has_any_in(1) && !ranges.has_any_in(2));
    }

    #[test]
    fn only_whole_pages_are_taken_as_pages_and_the_ends_stay() {
        let (mut ranges, page) = (Ranges::default(), page_size());
        ranges.add((1, 100), 3 * page);
        assert_eq!(ranges.partial_bytes(), page);
        let taken = [(); 3].map(|()| ranges.take_pages(page));
        assert_eq!(taken, [Some(((1, 2 * page), page)), Some(((1, page), page)), None]);
        assert_eq!((ranges.partial_bytes(), ranges.longest()), (page, page - 100));
    }
}
