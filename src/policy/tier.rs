//! Which blocks the minimums and floors keep from being washed.

/// What a request may take. Each is tried only if those before it leave nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// Any tenant's blocks above its minimum and its floors.
    Surplus,
    /// A block that straddles what its tenant is owed, if that leaves it better off than the claimant is.
    Straddler,
    /// The claimant's own blocks above its floors.
    Own,
    /// Those within its floors.
    Floor,
}

/// The tenant that is short of room.
#[derive(Clone, Copy, Debug, Default)]
pub struct Claim {
    /// Its minimum, less its share of any overhead that the minimums leave no room for.
    pub owed: usize,
    /// How far it is below that. A budget that is exceeded claims `usize::MAX`.
    pub shortfall: usize,
}

/// A partition that could give a block up, and its tenant.
#[derive(Clone, Copy, Debug, Default)]
pub struct Holder {
    /// The tenant's bytes, without those that are on their way out.
    pub staying: usize,
    pub minimum: usize,
    pub owed: usize,
    /// The sum of the tenant's floors.
    pub floors: usize,
    /// What the partition has above its floor, if it has one that is in the way.
    pub above_floor: Option<usize>,
    pub is_claimant: bool,
}

impl Tier {
    /// The largest block that `holder` can be made to give up.
    pub fn most(self, holder: Holder, claim: Claim) -> usize {
        // Floors hold against other tenants only where the minimum covers them.
        let floor_holds = holder.is_claimant || holder.floors <= holder.minimum;
        let above_floor = holder.above_floor.filter(|_| floor_holds).unwrap_or(usize::MAX);
        match self {
            Self::Surplus => holder.staying.saturating_sub(holder.minimum).min(above_floor),
            Self::Straddler if !holder.is_claimant && holder.staying > holder.owed => {
                // It ends less short than the claimant, in bytes or as a share of what each is owed.
                let share = claim.shortfall as f64 / claim.owed.max(1) as f64;
                let allowed = claim.shortfall.max((holder.owed as f64 * share) as usize);
                (holder.staying - holder.owed).saturating_add(allowed)
            }
            Self::Own if holder.is_claimant => above_floor,
            Self::Floor if holder.is_claimant && holder.above_floor.is_some() => usize::MAX,
            _ => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn neighbour(staying: usize, minimum: usize) -> Holder {
        Holder { staying, minimum, owed: minimum, ..Holder::default() }
    }

    #[test]
    fn no_tier_takes_from_a_neighbour_within_what_it_is_owed() {
        let claim = Claim { owed: 100, shortfall: usize::MAX };
        for tier in [Tier::Surplus, Tier::Straddler, Tier::Own, Tier::Floor] {
            assert_eq!(tier.most(neighbour(100, 100), claim), 0, "{tier:?}");
        }
        assert_eq!(Tier::Surplus.most(neighbour(130, 100), claim), 30);
    }

    #[test]
    fn a_straddler_goes_only_if_its_tenant_ends_less_short_than_the_claimant() {
        let most =
            |holder, owed, shortfall| Tier::Straddler.most(holder, Claim { owed, shortfall });
        assert_eq!(most(neighbour(110, 100), 100, 20), 30);
        assert_eq!(most(neighbour(1010, 1000), 100, 20), 210, "a fifth of what each is owed");
        assert_eq!(most(neighbour(280, 10), 160, 120), 390, "one large entry");
    }

    #[test]
    fn a_floor_holds_against_neighbours_only_within_the_minimum() {
        let floored = |floors, is_claimant| Holder {
            floors,
            above_floor: Some(5),
            is_claimant,
            ..neighbour(200, 100)
        };
        let surplus = |holder| Tier::Surplus.most(holder, Claim::default());
        assert_eq!([floored(100, false), floored(150, false)].map(surplus), [5, 100]);
        let own = [Tier::Surplus, Tier::Own, Tier::Floor];
        assert_eq!(own.map(|it| it.most(floored(150, true), Claim::default())), [5, 5, usize::MAX]);
    }
}
