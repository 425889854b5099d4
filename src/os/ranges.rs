//! A set of free ranges that joins neighbours and finds the best fit.

use std::collections::{BTreeMap, BTreeSet};

/// A region's number, and an offset in it.
pub type Place = (u64, usize);

#[derive(Default)]
pub struct Ranges {
    by_place: BTreeMap<Place, usize>,
    by_len: BTreeSet<(usize, Place)>,
}

impl Ranges {
    /// Returns the range that it has become part of.
    pub fn add(&mut self, (region, mut start): Place, mut len: usize) -> (Place, usize) {
        len += self.remove((region, start + len)).unwrap_or(0);
        let before = self.by_place.range((region, 0)..(region, start)).next_back();
        if let Some((&place, _)) = before.filter(|&(place, len)| place.1 + len == start) {
            (start, len) = (place.1, len + self.remove(place).unwrap_or(0));
        }
        self.by_place.insert((region, start), len);
        self.by_len.insert((len, (region, start)));
        ((region, start), len)
    }

    /// Takes out the range that starts here, and returns its length.
    pub fn remove(&mut self, place: Place) -> Option<usize> {
        self.by_place.remove(&place).inspect(|&len| _ = self.by_len.remove(&(len, place)))
    }

    pub fn longest(&self) -> usize {
        self.by_len.last().map_or(0, |&(len, _)| len)
    }

    /// Takes up to `most` bytes from the front of the shortest range of at least `least`.
    pub fn take(&mut self, least: usize, most: usize) -> Option<(Place, usize)> {
        let &(len, place) = self.by_len.range((least, (0, 0))..).next()?;
        self.remove(place);
        if len > most {
            self.by_place.insert((place.0, place.1 + most), len - most);
            self.by_len.insert((len - most, (place.0, place.1 + most)));
        }
        Some((place, len.min(most)))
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
        assert_eq!(ranges.take(11, 11), None);
        assert_eq!(ranges.add((1, 10), 10), ((1, 0), 30));
        let taken = [5, 5, 25, 3].map(|len| ranges.take(len, len).map(|(place, _)| place));
        assert_eq!(taken, [(2, 30), (1, 0), (1, 5), (2, 35)].map(Some));
        assert_eq!(ranges.take(1, 1), None);
    }
}
