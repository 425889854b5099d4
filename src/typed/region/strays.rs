//! The last few regions that requests have failed in, and that the pool has no room for.
//!
//! What such a request learns is left on its region. Without this it would be lost at the next
//! lookup, and the request would be sent back to the peer that the driver names, for ever.

use std::collections::VecDeque;
use std::sync::Mutex;

use super::entry::Region;
use super::key::Locator;
use super::lock;
use super::map::{Arrival, Offer, judge};

/// They are not charged for, since there is no room for a charge either.
const MOST: usize = 32;

/// The newest last. No two are rivals.
#[derive(Default)]
pub struct Strays(Mutex<VecDeque<Region>>);

impl Strays {
    pub fn keep(&self, region: &Region) {
        let mut strays = lock(&self.0);
        strays.retain(|stray| !stray.is_rival_of(region));
        if strays.len() == MOST {
            strays.pop_front();
        }
        strays.push_back(region.clone());
    }

    pub fn get(&self, by: Locator<'_>) -> Option<Region> {
        lock(&self.0).iter().find(|stray| by.matches(stray.id(), stray.range())).cloned()
    }

    /// Holds a region that was not cached against these, as the map would have.
    pub fn offer(&self, region: &Region, arrival: Arrival<'_>) -> Offer {
        let mut strays = lock(&self.0);
        let rivals: Vec<_> = strays.iter().filter(|it| it.is_rival_of(region)).cloned().collect();
        let offer = judge(region, &rivals, arrival);
        if matches!(offer, Offer::Taken(_)) {
            strays.retain(|stray| !stray.is_rival_of(region));
            rivals.iter().for_each(Region::invalidate);
        }
        offer
    }

    /// For a region that has been cached.
    pub fn forget_rivals(&self, region: &Region) {
        lock(&self.0).retain(|stray| !stray.is_rival_of(region));
    }
}
