//! Numbers for scopes and groups.

use std::io;
use std::sync::Arc;

use crate::Error;
use crate::arena::ScopeId;

/// The id of a scope or a group, with a serial number that tells it from earlier ones with that id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp(pub u64);

impl Stamp {
    /// Its id is never given out, so it matches no entry.
    pub const NONE: Self = Self(0);

    #[inline(always)]
    pub fn new(index: usize, serial: u32) -> Self {
        Self(u64::from(serial) << 32 | index as u64)
    }

    #[inline(always)]
    pub fn id(self) -> ScopeId {
        ScopeId::from_bits(self.0)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as u32 as usize
    }

    /// Never zero in one that was given out.
    #[inline(always)]
    pub fn serial(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

/// Gives out the lowest free id, since small ids fit an entry's header and keep tables short.
#[derive(Default)]
pub struct Ids {
    /// A bit for each id from one on. The last word is not zero.
    taken: Vec<u64>,
    /// So many words at the front are full.
    full: usize,
    serial: u32,
}

impl Ids {
    pub fn take(&mut self) -> Result<Stamp, Error> {
        self.full += self.taken[self.full..].iter().take_while(|&&word| word == u64::MAX).count();
        let bit = self.taken.get(self.full).map_or(0, |word| word.trailing_ones());
        let index = 1 + 64 * self.full + bit as usize;
        if index >= ScopeId::COUNT {
            let cause = Arc::new(io::Error::other("every id has entries"));
            return Err(Error::System { action: "number another cache or group", cause });
        }
        self.taken.resize(self.taken.len().max(self.full + 1), 0);
        self.taken[self.full] |= 1 << bit;
        self.serial = self.serial.wrapping_add(1).max(1);
        Ok(Stamp::new(index, self.serial))
    }

    pub fn give_back(&mut self, stamp: Stamp) {
        let (word, bit) = ((stamp.index() - 1) / 64, (stamp.index() - 1) % 64);
        self.taken[word] &= !(1 << bit);
        while self.taken.pop_if(|word| *word == 0).is_some() {}
        self.full = self.full.min(word);
    }

    /// The highest id that is in use, or zero.
    pub fn highest(&self) -> usize {
        self.taken.last().map_or(0, |word| 64 * self.taken.len() - word.leading_zeros() as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamps_keep_their_id_and_differ_across_the_wrap_of_the_serial() {
        let mut ids = Ids { serial: u32::MAX - 2, ..Ids::default() };
        let stamps = [(); 4].map(|()| ids.take().inspect(|&stamp| ids.give_back(stamp)).unwrap());
        assert_eq!(stamps.map(Stamp::serial), [u32::MAX - 1, u32::MAX, 1, 2]);
        assert!(stamps.iter().all(|stamp| stamp.id().to_bits() == 1));
    }

    #[test]
    fn the_lowest_free_id_comes_first_and_the_highest_falls() {
        let mut ids = Ids::default();
        let stamps: Vec<_> = (0..200).map(|_| ids.take().unwrap()).collect();
        stamps[100..].iter().chain([&stamps[63]]).for_each(|&stamp| ids.give_back(stamp));
        assert_eq!(ids.highest(), 100);
        assert_eq!([(); 2].map(|()| ids.take().unwrap().index()), [64, 101]);
    }

    #[test]
    fn ids_run_out_instead_of_wrapping_and_come_back() {
        let mut ids = Ids { taken: vec![u64::MAX; ScopeId::COUNT / 64 - 1], ..Ids::default() };
        let last = std::iter::from_fn(|| ids.take().ok()).last().unwrap();
        assert_eq!(last.id().to_bits() as usize, ScopeId::COUNT - 1);
        ids.give_back(last);
        assert!(ids.take().is_ok_and(|next| next.id() == last.id() && next != last));
    }
}
