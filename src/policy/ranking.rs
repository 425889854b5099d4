//! Ranking blocks by the worth of a few entries in each.

use super::LogPriority;

/// The points in a block whose entries speak for it.
pub const PROBES: usize = 16;
/// The most blocks to rank at once.
pub const SAMPLE_SIZE: usize = 256;
/// The least share of bytes that counts as cold. Less would be more exact, and copy more.
const COLD_SHARE: f32 = 0.2;
/// A block is fresh until so many turnovers after a writer last stored an entry in it.
const FRESH_FOR: f32 = 1.0 / 64.0;
/// Fresh blocks are spared while they are at most this share of what can stay.
const FRESH_SHARE: f32 = 0.25;

/// The offset of a block's probe. There is one in each equal part, at a place that depends on
/// `seed`, so that no pattern of entries is missed. The first is at the start of the block.
pub fn probe_point(number: usize, capacity: usize, seed: u64) -> usize {
    let stride = capacity / PROBES;
    let lot = u64::from(scramble(seed * PROBES as u64 + number as u64));
    number * stride + number.min(1) * ((lot * stride as u64) >> 32) as usize
}

/// Stands in for a random number, so that the same calls evict the same entries.
pub fn scramble(seed: u64) -> u32 {
    let mixed = seed.wrapping_mul(0xD6E8_FEB8_6659_FD93);
    ((mixed ^ mixed >> 32).wrapping_mul(0xD6E8_FEB8_6659_FD93) >> 32) as u32
}

/// Worths within about a tenth of each other share a step, and are evicted or rescued together.
const STEP_SHIFT: u32 = 20;

fn step(worth: f32) -> usize {
    (worth.max(1e-30).to_bits() >> STEP_SHIFT) as usize
}

fn above(step: usize) -> f32 {
    f32::from_bits((step as u32 + 1) << STEP_SHIFT)
}

/// The worth at each of a block's probes, which is zero where the entry is dead.
#[derive(Clone, Copy, Debug, Default)]
pub struct Profile {
    worths: [f32; PROBES],
    len: usize,
    pub log_priority: LogPriority,
}

impl Profile {
    /// Adds an entry that lies under `points` probes, and unless it is dead has `weight` from its settings.
    pub fn add(&mut self, worth: f32, weight: Option<f32>, points: usize) {
        self.worths[self.len..][..points].fill(worth);
        self.len += points;
        weight.inspect(|&weight| self.log_priority.add(points as f32, weight));
    }

    fn worths(&self) -> &[f32] {
        &self.worths[..self.len.max(1)]
    }

    /// False for a block of scans, whose entries leave no ghosts.
    pub fn has_any_worth(&self) -> bool {
        self.worths().iter().any(|&worth| worth > 0.0)
    }

    /// How much of it lies how far below `threshold`, from 0 to 1.
    fn coldness(&self, threshold: f32) -> f32 {
        let depths = self.worths().iter().map(|worth| (1.0 - worth / threshold).max(0.0));
        depths.sum::<f32>() / self.worths().len() as f32
    }

    /// How much of it is worth at least `least`, from 0 to 1.
    pub fn share_from(&self, least: f32) -> f32 {
        self.worths().iter().filter(|&&it| it >= least).count() as f32 / self.worths().len() as f32
    }

    /// The least worth to rescue: `threshold`, or more if that would not free `share` of the block.
    pub fn least_to_rescue(mut self, threshold: f32, share: f32) -> f32 {
        let len = self.worths().len();
        let last = ((share * len as f32).ceil() as usize).clamp(1, len) - 1;
        threshold
            .max(above(step(*self.worths[..len].select_nth_unstable_by(last, f32::total_cmp).1)))
    }
}

/// A block that could be washed.
#[derive(Clone, Copy, Debug)]
pub struct Candidate<Id> {
    pub block: Id,
    pub bytes: f32,
    pub profile: Profile,
    /// Turns its worths into those of the ranking.
    pub scale: f32,
    /// The turnovers since a writer last stored an entry in it.
    pub age: f32,
    /// Of equally cold blocks the lowest goes first.
    pub serial: u64,
}

impl<Id> Candidate<Id> {
    fn coldness(&self, threshold: f32) -> f32 {
        self.profile.coldness(threshold / self.scale)
    }

    /// Whether writers have come back to it since it was ranked, given its `age` now.
    pub fn has_become_fresh(&self, age: f32) -> bool {
        age < FRESH_FOR && self.age >= FRESH_FOR
    }

    /// Whether the hits that a later `profile` shows leave it about as good to wash.
    pub fn is_about_as_cold_with(&self, profile: &Profile, threshold: f32) -> bool {
        profile.coldness(threshold / self.scale) >= 0.75 * self.coldness(threshold)
    }
}

/// Takes out fresh blocks, the last filled first, as far as they lie mostly within `share` of all
/// bytes.
fn spare_the_freshest<Id>(candidates: &mut Vec<Candidate<Id>>, share: f32) {
    let mut room = share * candidates.iter().map(|block| block.bytes).sum::<f32>();
    let mut fresh: Vec<_> = candidates.extract_if(.., |block| block.age < FRESH_FOR).collect();
    fresh.sort_by(|a, b| a.age.total_cmp(&b.age));
    let fits = |block: &Candidate<Id>| {
        room -= block.bytes;
        room + block.bytes / 2.0 > 0.0
    };
    candidates.extend(fresh.into_iter().skip_while(fits));
}

/// Blocks from the coldest to the hottest.
pub struct Ranking<Id> {
    blocks: Vec<Candidate<Id>>,
    /// Entries that are worth less are cold.
    pub threshold: f32,
}

impl<Id> Ranking<Id> {
    /// `wanted` is the share of all their bytes that has to be freed.
    pub fn new(mut candidates: Vec<Candidate<Id>>, wanted: f32) -> Self {
        spare_the_freshest(&mut candidates, FRESH_SHARE * (1.0 - wanted));
        let (mut bytes_by_step, mut lowest) = ([0.0; 1 << (31 - STEP_SHIFT)], usize::MAX);
        let mut all = 0.0;
        for Candidate { bytes, profile, scale, .. } in &candidates {
            all += bytes;
            for step in profile.worths().iter().map(|worth| step(worth * scale)) {
                bytes_by_step[step] += bytes / profile.worths().len() as f32;
                lowest = lowest.min(step);
            }
        }
        let mut cold = wanted.clamp(COLD_SHARE, 0.9) * all;
        let is_last = |&step: &usize| {
            cold -= bytes_by_step[step];
            cold <= 0.0
        };
        let threshold = (lowest..bytes_by_step.len()).find(is_last).map_or(f32::MAX, above);
        candidates.sort_by_cached_key(|block| {
            (std::cmp::Reverse(block.coldness(threshold).to_bits()), block.serial)
        });
        Self { blocks: candidates, threshold }
    }

    /// The blocks to wash before looking again, the first to go first, if it stands for a `population`.
    ///
    /// A pinned block is passed over for any that is about as cold. If there is none, one that
    /// `may_unlink` allows goes all the same, so that it gets no new pins. Failing that, a warmer one does.
    pub fn into_victims(
        self,
        population: usize,
        is_pinned: impl Fn(&Id) -> bool,
        may_unlink: impl Fn(&Id) -> bool,
    ) -> Vec<Candidate<Id>> {
        let (mut blocks, len) = (self.blocks, population.div_ceil(64).max(1));
        let coldest = (blocks.len() / 4).max(4).min(blocks.len());
        let mut victims: Vec<_> =
            blocks.extract_if(..coldest, |it| !is_pinned(&it.block)).take(len).collect();
        if victims.is_empty() {
            victims.extend(
                blocks.into_iter().find(|it| may_unlink(&it.block) || !is_pinned(&it.block)),
            );
        }
        victims
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The blocks that a ranking ranks, of those with these sizes and ages.
    fn ranked(blocks: &[(f32, f32)], wanted: f32) -> Vec<u64> {
        let candidate = |(serial, &(bytes, age))| {
            let profile = Profile::default();
            Candidate { block: serial, bytes, profile, scale: 1.0, age, serial }
        };
        let ranking = Ranking::new((0..).zip(blocks).map(candidate).collect(), wanted);
        ranking.blocks.iter().map(|it| it.block).collect()
    }

    #[test]
    fn a_pinned_block_goes_only_if_none_about_as_cold_is_free_and_it_may_be_unlinked() {
        let victims = |pinned: u64, may_unlink| {
            let candidate = |serial| {
                let mut profile = Profile::default();
                profile.add(1.0 + serial as f32, None, PROBES);
                Candidate { block: serial, bytes: 1.0, profile, scale: 1.0, age: 1.0, serial }
            };
            let ranking = Ranking::new((0..16).map(candidate).collect(), 0.0);
            let victims = ranking.into_victims(128, |&it| it < pinned, |_| may_unlink);
            Vec::from_iter(victims.iter().map(|it| it.block))
        };
        assert_eq!([victims(0, true), victims(2, true)], [[0, 1], [2, 3]]);
        assert_eq!([victims(6, true), victims(6, false)], [[0], [6]]);
        assert_eq!(victims(16, false), []);
    }

    #[test]
    fn of_too_many_fresh_blocks_the_last_filled_are_spared() {
        let blocks = [(55.0, 1.0), (20.0, 0.01), (5.0, 0.0), (20.0, 0.001)];
        assert_eq!(ranked(&blocks, 0.0), [0, 1]);
        assert_eq!(ranked(&blocks, 0.75), [0, 1, 3]);
        assert_eq!(ranked(&[(9.0, 0.0)], 0.0), [0]);
    }
}
