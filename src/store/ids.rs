//! Numbers for generations and groups.

use std::io;
use std::sync::Arc;

use crate::Error;
use crate::arena::GenerationId;

/// The id of a generation or a group, with a serial number that tells it from earlier ones with that id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UniqueId(pub u64);

impl UniqueId {
    /// Its id is never given out, so it matches no entry.
    pub const NONE: Self = Self(0);

    #[inline(always)]
    pub fn new(index: usize, serial: u32) -> Self {
        Self(u64::from(serial) << 32 | index as u64)
    }

    #[inline(always)]
    pub fn id(self) -> GenerationId {
        GenerationId::from_bits(self.0)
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
    pub fn take(&mut self) -> Result<UniqueId, Error> {
        self.full += self.taken[self.full..].iter().take_while(|&&word| word == u64::MAX).count();
        let bit = self.taken.get(self.full).map_or(0, |word| word.trailing_ones());
        let index = 1 + 64 * self.full + bit as usize;
        if index >= GenerationId::COUNT {
            let cause = Arc::new(io::Error::other("every id has entries"));
            return Err(Error::System { action: "number another cache or group", cause });
        }
        self.taken.resize(self.taken.len().max(self.full + 1), 0);
        self.taken[self.full] |= 1 << bit;
        self.serial = self.serial.wrapping_add(1).max(1);
        Ok(UniqueId::new(index, self.serial))
    }

    pub fn give_back(&mut self, uid: UniqueId) {
        let (word, bit) = ((uid.index() - 1) / 64, (uid.index() - 1) % 64);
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
    fn uids_keep_their_id_and_differ_across_the_wrap_of_the_serial() {
        let mut ids = Ids { serial: u32::MAX - 2, ..Ids::default() };
        let uids = [(); 4].map(|()| ids.take().inspect(|&uid| ids.give_back(uid)).unwrap());
        assert_eq!(uids.map(UniqueId::serial), [u32::MAX - 1, u32::MAX, 1, 2]);
        assert!(uids.iter().all(|uid| uid.id().to_bits() == 1));
    }

    #[test]
    fn the_lowest_free_id_comes_first_and_the_highest_falls() {
        let mut ids = Ids::default();
        let uids: Vec<_> = (0..200).map(|_| ids.take().unwrap()).collect();
        uids[100..].iter().chain([&uids[63]]).for_each(|&uid| ids.give_back(uid));
        assert_eq!(ids.highest(), 100);
        assert_eq!([(); 2].map(|()| ids.take().unwrap().index()), [64, 101]);
    }

    #[test]
    fn ids_run_out_instead_of_wrapping_and_come_back() {
        let mut ids = Ids { taken: vec![u64::MAX; GenerationId::COUNT / 64 - 1], ..Ids::default() };
        let last = std::iter::from_fn(|| ids.take().ok()).last().unwrap();
        assert_eq!(last.id().to_bits() as usize, GenerationId::COUNT - 1);
        ids.give_back(last);
        assert!(ids.take().is_ok_and(|next| next.id() == last.id() && next != last));
    }
}
