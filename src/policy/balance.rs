//! How a shelf's memory is split between probation and the protected queue.

use super::{Queue, Tick};

/// A queue's clock ticks this often while it evicts as many bytes as its shelf holds.
pub const TICKS_PER_SHELF: usize = 64;

/// A clock's reading after `bytes` were evicted from a shelf of `shelf_bytes`. It wraps as a
/// [`Tick`] does.
pub fn advanced(clock: f64, bytes: usize, shelf_bytes: usize) -> f64 {
    let ticks = TICKS_PER_SHELF as f64 * bytes as f64 / shelf_bytes.max(1) as f64;
    (clock + ticks) % (1u64 << 32) as f64
}

/// Keys that came back, by how long after their eviction: under 2 ticks, under 4, and so on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Returns(pub [u32; Returns::BINS]);

impl Returns {
    pub const BINS: usize = 8;

    #[inline]
    pub fn bin(age: u32) -> usize {
        ((age | 1).ilog2() as usize).min(Self::BINS - 1)
    }

    /// Those that an eighth more room in their queue would have kept.
    fn narrow_misses(&self) -> f64 {
        self.0[..3].iter().copied().map(f64::from).sum()
    }

    /// Each bin's middle age and count.
    pub(super) fn by_age(&self) -> impl Iterator<Item = (f64, f64)> {
        (0..).zip(self.0).map(|(bin, count)| (1.5 * f64::from(1 << bin), count.into()))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Balance {
    /// Probation's target, as a share of the shelf.
    share: f64,
    /// Of probation and of the protected queue.
    clocks: [f64; 2],
}

impl Default for Balance {
    fn default() -> Self {
        Self { share: Self::LEAST_SHARE, clocks: [0.0; 2] }
    }
}

impl Balance {
    const LEAST_SHARE: f64 = 0.05;
    const MOST_SHARE: f64 = 0.9;

    /// Each narrow miss moves one entry's worth of room to the queue that evicted the key.
    pub fn adapt(&mut self, probation: &Returns, protected: &Returns, entries: usize) {
        let pull = (probation.narrow_misses() - protected.narrow_misses()) / entries.max(1) as f64;
        self.share = (self.share + pull).clamp(Self::LEAST_SHARE, Self::MOST_SHARE);
    }

    /// The two queues, the one to wash from first.
    pub fn order(&self, probation_bytes: usize, shelf_bytes: usize) -> [Queue; 2] {
        if probation_bytes as f64 > self.share * shelf_bytes as f64 {
            [Queue::Probation, Queue::Protected]
        } else {
            [Queue::Protected, Queue::Probation]
        }
    }

    pub fn count_evicted(&mut self, queue: Queue, bytes: usize, shelf_bytes: usize) {
        if let Some(clock) = self.clocks.get_mut(queue as usize) {
            *clock = advanced(*clock, bytes, shelf_bytes.max(bytes));
        }
    }

    pub fn now(&self, queue: Queue) -> Tick {
        Tick(self.clocks.get(queue as usize).map_or(0, |&clock| clock as u32))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn room_moves_to_the_queue_whose_keys_come_straight_back() {
        let (soon, late) =
            (Returns([400, 0, 0, 0, 0, 0, 0, 0]), Returns([0, 0, 0, 0, 0, 900, 0, 0]));
        let mut balance = Balance::default();
        assert_eq!(balance.order(30, 100)[0], Queue::Probation);
        balance.adapt(&soon, &late, 1000);
        assert_eq!(balance.order(30, 100)[0], Queue::Protected);
        balance.adapt(&late, &soon, 1000);
        assert_eq!(balance.order(30, 100)[0], Queue::Probation);
    }
}
