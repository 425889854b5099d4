//! When an entry expires. All times are the pool's [`Clock`](crate::Clock)'s, in nanoseconds.

use crate::arena::Expiry;

/// A use is recorded only if it puts the deadline off by more than this part of the time to idle.
const IDLE_STEPS: u64 = 32;

/// The limits on an entry's life. `u64::MAX` is no limit.
///
/// An entry's [`Expiry::term`] is its time to live. With a time to idle, it is when that ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lifetime {
    pub to_live: u64,
    pub to_idle: u64,
}

impl Lifetime {
    pub const ENDLESS: Self = Self { to_live: u64::MAX, to_idle: u64::MAX };

    /// For an entry that may have a time to live of its `own`.
    #[inline(always)]
    pub fn with(self, own: Option<u64>) -> Self {
        Self { to_live: own.unwrap_or(self.to_live), ..self }
    }

    #[inline(always)]
    pub fn shortest(self) -> u64 {
        self.to_live.min(self.to_idle)
    }

    #[inline]
    pub fn expiry(self, now: u64) -> Expiry {
        let term =
            if self.to_idle == u64::MAX { self.to_live } else { now.saturating_add(self.to_live) };
        Expiry { deadline: now.saturating_add(self.shortest()), term }
    }

    /// About how long an entry of this cache with that `expiry` lasts.
    pub fn of(self, expiry: Expiry) -> u64 {
        if self.to_idle == u64::MAX { expiry.term } else { self.shortest() }
    }

    /// A use need not be recorded while the deadline is this far away.
    pub fn margin(self) -> u64 {
        if self.to_idle == u64::MAX { 0 } else { self.to_idle - self.to_idle / IDLE_STEPS }
    }

    /// The new deadline after a use, if it is worth writing.
    #[inline]
    pub fn renewal(self, Expiry { deadline, term }: Expiry, now: u64) -> Option<u64> {
        let next = now.saturating_add(self.to_idle).min(term);
        let step = if next == term { 0 } else { self.to_idle / IDLE_STEPS };
        (self.to_idle < u64::MAX && next.saturating_sub(deadline) > step).then_some(next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn constant_use_writes_32_times_in_each_time_to_idle_and_stops_at_the_time_to_live() {
        let lifetime = Lifetime { to_live: 35_000, to_idle: 3200 };
        let (mut expiry, mut writes) = (lifetime.expiry(0), 0);
        for now in 0..35_000 {
            if let Some(deadline) = lifetime.renewal(expiry, now) {
                (expiry.deadline, writes) = (deadline, writes + 1);
            }
            let due = (now + 3200).min(35_000);
            assert!((due - 100..=due).contains(&expiry.deadline));
        }
        assert!((300..=320).contains(&writes), "{writes}");
    }
}
