//! What a wash does with each entry that can still be served.

/// A block that has only held objects left is parked, and nothing chooses it. Nothing reports the end
/// of a handle either, so it is looked at again after so many ticks.
pub const RECHECK_TICKS: f64 = 16.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Plan {
    /// It is only after the entries that have expired or were dropped.
    Purge,
    /// It is after the dead bytes.
    Compact,
    /// It keeps what is worth at least `threshold`. Unless it `must_free` the block, it does so even
    /// without room to rescue into.
    Evict { threshold: f32, must_free: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Evict,
    Rescue,
    /// It stays where it is, and so does its block.
    Leave,
    /// The same, because its object has handles.
    Park,
}

impl Plan {
    /// The facts are asked for only if they matter.
    #[inline(always)]
    pub fn verdict(
        self,
        is_worth: impl FnOnce(f32) -> bool,
        is_held: impl FnOnce() -> bool,
    ) -> Verdict {
        match self {
            Self::Purge => Verdict::Leave,
            Self::Compact => Verdict::Rescue,
            Self::Evict { threshold, .. } => match is_worth(threshold) {
                true => Verdict::Rescue,
                false if is_held() => Verdict::Park,
                false => Verdict::Evict,
            },
        }
    }

    /// For an entry that was to be rescued, but found no room.
    pub fn without_room(self, is_held: bool) -> Verdict {
        match self {
            _ if is_held => Verdict::Park,
            Self::Evict { must_free: true, .. } => Verdict::Evict,
            _ => Verdict::Leave,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EVICT: Plan = Plan::Evict { threshold: 2.0, must_free: true };

    #[test]
    fn only_a_cold_entry_without_handles_is_evicted() {
        let verdict = |plan: Plan, worth, is_held| plan.verdict(|least| worth >= least, || is_held);
        assert_eq!(verdict(EVICT, 1.0, false), Verdict::Evict);
        assert_eq!(verdict(EVICT, 1.0, true), Verdict::Park);
        assert_eq!(verdict(EVICT, 2.0, false), Verdict::Rescue);
        assert_eq!(verdict(Plan::Compact, 0.0, false), Verdict::Rescue);
        assert_eq!(verdict(Plan::Purge, 0.0, false), Verdict::Leave);
    }

    #[test]
    fn a_hot_entry_without_room_is_lost_only_to_a_wash_that_must_free_its_block() {
        let plans = [EVICT, Plan::Evict { threshold: 2.0, must_free: false }, Plan::Compact];
        assert_eq!(
            plans.map(|it| it.without_room(false)),
            [Verdict::Evict, Verdict::Leave, Verdict::Leave]
        );
        assert_eq!(plans.map(|it| it.without_room(true)), [Verdict::Park; 3]);
    }
}
