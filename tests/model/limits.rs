//! Quotas, charges and the budget: the operations that change them, and the invariants.

use blockwash::{Error, Pool, Quota};

use super::operation::{Kind, Operation, TENANTS};
use super::shadow::FLOOR;
use super::{Model, Washing};
use crate::workload::KIB;

impl Model {
    fn minimums_besides(&self, tenant: usize) -> usize {
        let others = self.members.iter().enumerate().filter(|&(other, _)| other != tenant);
        others.filter_map(|(_, member)| member.quota).map(|quota| quota.min()).sum()
    }

    fn holds_anything(&self) -> bool {
        self.guards > 0 || !self.handles.is_empty() || !self.charges.is_empty()
    }

    /// The most that a tenant can count on, whatever the others do.
    fn reach(&self, tenant: usize) -> usize {
        let max = self.members[tenant].quota.map_or(usize::MAX, |quota| quota.max());
        max.min(self.budget - self.minimums_besides(tenant))
    }

    /// A cache's cap can be half of its tenant's reach, and bookkeeping needs some of that.
    pub(super) fn may_lack_room(&self, tenant: usize, len: usize) -> bool {
        self.holds_anything() || len + 48 * KIB > self.reach(tenant) / 2
    }

    pub(super) fn check_refusal(&self, error: &Error, tenant: usize, len: usize, removed: bool) {
        let is_fair = match error {
            Error::Removed => removed,
            Error::TooLarge { .. } => len + 48 * KIB > self.reach(tenant) / 2,
            Error::NoRoom { .. } => self.may_lack_room(tenant, len),
            _ => false,
        };
        assert!(is_fair, "{len} bytes for tenant {tenant}: {error}\n{}", self.pool.stats());
    }

    pub(super) fn charge(&mut self, Operation { tenant, len, amount, .. }: Operation) {
        let member = &self.members[tenant];
        let charged = member.tenant.charge(len).map(|mut charge| {
            let wanted = amount * 4 * KIB;
            let expected = if charge.resize(wanted).is_ok() { wanted } else { len };
            assert_eq!(charge.bytes(), expected);
            charge
        });
        match charged {
            Ok(charge) => self.charges.push(charge),
            Err(error) => self.check_refusal(&error, tenant, len, member.quota.is_none()),
        }
    }

    pub(super) fn set_quota(&mut self, Operation { tenant, amount, key, .. }: Operation) {
        let min = [0, 100, 1000, 2500][amount % 4] * KIB;
        let max = [64, 128, 200, 600, 1500, 3000, 8000, 8000][amount / 4 % 8] * KIB;
        let quota = Quota::new(min, max + usize::from(key));
        const { assert!(FLOOR <= Quota::SMALLEST_MAX, "so no valid maximum is below the floors") };
        let is_valid = (min.max(Quota::SMALLEST_MAX)..).contains(&quota.max())
            && min + self.minimums_besides(tenant) <= self.budget
            && self.members[tenant].quota.is_some();
        let member = &mut self.members[tenant];
        assert_eq!(member.tenant.set_quota(quota).is_ok(), is_valid, "{quota:?}");
        if is_valid {
            member.quota = Some(quota);
            if !self.holds_anything() {
                self.last_bytes.1[tenant] = 0;
            }
        }
    }

    pub(super) fn set_budget(&mut self, budget: usize) {
        let is_valid = budget >= Pool::MIN_BUDGET.max(self.minimums_besides(TENANTS));
        assert_eq!(self.pool.set_budget(budget).is_ok(), is_valid);
        if is_valid {
            self.budget = budget;
            if !self.holds_anything() {
                self.last_bytes.0 = 0;
            }
        }
    }

    /// Pins and charges can hold usage above a limit that was cut, but then it must not grow.
    pub(super) fn check_invariants(&mut self, operation: Operation) {
        self.pool.validate();
        let washed: Vec<_> =
            self.shadows.iter_mut().map(|shadow| shadow.hear_listener(self.washing)).collect();
        let stats = self.pool.stats();
        assert_eq!(stats.budget(), self.budget);
        let allowed = self.budget.max(self.last_bytes.0) + self.budget / 100;
        assert!(stats.bytes() <= allowed, "over the budget\n{stats}");
        self.last_bytes.0 = stats.bytes().min(self.budget.max(self.last_bytes.0));

        for (number, member) in self.members.iter().enumerate() {
            let Some(quota) = member.quota else { continue };
            let now = member.tenant.stats();
            let before = std::mem::replace(&mut self.last_bytes.1[number], now.bytes());
            assert_eq!(now.quota(), quota);
            assert!(
                now.bytes() <= quota.max().max(before),
                "{number} is over its maximum\n{stats}"
            );
            let objects =
                member.caches.iter().filter_map(|&at| self.shadows[at].cache.living_objects());
            let weight: usize = objects.flat_map(|living| living.into_values()).sum();
            assert!(weight <= now.bytes(), "{number} is not charged for {weight} bytes\n{stats}");
            if self.washing == Washing::InBackground {
                continue;
            }
            let is_bystander = number != operation.tenant
                && !matches!(operation.kind, Kind::SetBudget | Kind::Reopen);
            let lost_entries = member.caches.iter().any(|&at| washed[at]);
            assert!(
                !(is_bystander && lost_entries && before <= quota.min()),
                "{number} lost entries within its minimum\n{stats}"
            );
            for shadow in member.caches.map(|at| &self.shadows[at]) {
                assert_eq!(shadow.cache.stats().entries(), shadow.keys().count());
            }
        }
    }
}
