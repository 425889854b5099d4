//! A pool beside a plain map of what it should hold.
//!
//! This needs no test framework. A fuzz target includes it and `workload`, decodes its input with
//! [`Operation::decode`], and calls [`check`].

mod entries;
mod limits;
mod operation;
mod shadow;
mod store;
mod updates;

use std::slice::Iter;
use std::time::Duration;

use blockwash::{Charge, Error, ManualClock, Pool, Quota, Tenant};

pub use operation::Operation;

use self::operation::{CACHES, Kind, TENANTS};
use self::shadow::{Shadow, Version};
use self::store::Value;
use crate::workload::{KIB, MIB, wait_until};

const FIRST_QUOTAS: [Quota; TENANTS] =
    [Quota::new(0, Quota::SMALLEST_MAX), Quota::new(MIB, 3 * MIB), Quota::new(0, usize::MAX)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Washing {
    /// Listeners have been told all when a call returns, so a miss has to be explained too.
    ByWriters,
    InBackground,
}

/// Runs `operations` on a new pool, and panics if it ever disagrees with the model.
pub fn check(washing: Washing, operations: &[Operation]) {
    let (mut model, mut rest) = (Model::new(washing), operations.iter());
    while let Some(&operation) = rest.next() {
        model.step(operation, &mut rest);
    }
    model.finish();
}

struct Member {
    tenant: Tenant,
    /// `None` once it has been removed.
    quota: Option<Quota>,
    /// Indexes of shadows.
    caches: [usize; CACHES],
}

struct Model {
    pool: Pool,
    washing: Washing,
    clock: ManualClock,
    budget: usize,
    members: Vec<Member>,
    /// Of every cache that there has been.
    shadows: Vec<Shadow>,
    handles: Vec<(Value<'static>, Version)>,
    charges: Vec<Charge>,
    /// Values and reservations that the operations further up the stack hold.
    guards: usize,
    serial: u64,
    /// The bytes of the pool and of each tenant at the last check.
    last_bytes: (usize, [usize; TENANTS]),
}

impl Model {
    fn new(washing: Washing) -> Self {
        let (budget, clock) = (Pool::MIN_BUDGET, ManualClock::new());
        let builder = Pool::builder(budget).background_washer(washing == Washing::InBackground);
        let pool = builder.clock(clock.clone()).build().unwrap();
        let (mut members, mut shadows) = (Vec::new(), Vec::new());
        for (number, quota) in FIRST_QUOTAS.into_iter().enumerate() {
            let tenant = pool.add_tenant(&number.to_string(), quota).unwrap();
            let caches = std::array::from_fn(|cache| shadows.len() + cache);
            shadows.extend((0..CACHES).map(|cache| Shadow::open(&tenant, cache).unwrap()));
            members.push(Member { tenant, quota: Some(quota), caches });
        }
        Self {
            pool,
            washing,
            clock,
            budget,
            members,
            shadows,
            handles: Vec::new(),
            charges: Vec::new(),
            guards: 0,
            serial: 0,
            last_bytes: Default::default(),
        }
    }

    fn step(&mut self, operation: Operation, rest: &mut Iter<'_, Operation>) {
        let Operation { tenant, cache, amount, .. } = operation;
        let at = self.members[tenant].caches[cache];
        match operation.kind {
            Kind::Get => self.get(at, operation),
            Kind::GetMany => self.get_many(at, operation),
            Kind::Iterate => self.iterate(at),
            Kind::Insert | Kind::InsertAndGet => self.insert(at, operation),
            Kind::InsertIfAbsent => self.insert_if_absent(at, operation),
            Kind::Flood => self.flood(at, operation),
            Kind::Remove => self.remove(at, operation),
            Kind::Hold => self.hold(at, operation, rest),
            Kind::Reserve => self.reserve(at, operation, rest),
            Kind::Claim => self.claim(at, operation, rest),
            Kind::Load => self.load(at, operation, rest),
            Kind::Compute => self.compute(at, operation, rest),
            Kind::ReplaceIf => self.replace_if(at, operation),
            Kind::RemoveIf => self.remove_if(at, operation, rest),
            Kind::KeepHandle => self.keep_handle(at, operation),
            Kind::Charge => self.charge(operation),
            Kind::Release => self.release(),
            Kind::DropGroup => {
                let group = operation.group.unwrap_or(0);
                self.shadows[at].cache.drop_group(group);
                self.shadows[at].invalidate(|other| other == Some(group));
            }
            Kind::ClearCache => {
                self.shadows[at].cache.clear();
                self.shadows[at].invalidate(|_| true);
            }
            Kind::ClearTenant => {
                self.members[tenant].tenant.clear();
                for at in self.members[tenant].caches {
                    self.shadows[at].invalidate(|_| true);
                }
            }
            Kind::ClearPool => {
                self.pool.clear();
                self.shadows.iter_mut().for_each(|shadow| shadow.invalidate(|_| true));
            }
            Kind::AdvanceClock => self.clock.advance(Duration::from_secs(amount as u64 % 4 * 100)),
            Kind::Wash => self.pool.wash(),
            Kind::SetPriority => {
                let priority = amount as u32 % 4 * 333;
                assert_eq!(self.shadows[at].cache.set_priority(priority).is_ok(), priority > 0);
            }
            Kind::SetQuota => self.set_quota(operation),
            Kind::SetBudget => self.set_budget(3 * MIB + amount * 12 * KIB),
            Kind::RemoveCache => {
                let existed = self.members[tenant].tenant.remove_cache(&cache.to_string());
                assert_eq!(existed, !self.shadows[at].is_removed);
                self.end_cache(at);
            }
            Kind::RemoveTenant => self.remove_tenant(tenant),
            Kind::Reopen => (0..TENANTS).for_each(|tenant| self.reopen(tenant)),
        }
        self.check_invariants(operation);
        if operation.kind == Kind::Wash && self.guards == 0 && self.washing == Washing::ByWriters {
            self.shadows.iter().for_each(Shadow::check_drops);
        }
    }

    /// Runs the next few operations while the caller holds a guard.
    fn meanwhile(&mut self, guard: Operation, rest: &mut Iter<'_, Operation>) {
        self.check_invariants(guard);
        // A fuzzer would otherwise nest guards until the stack ends.
        let count = if self.guards < 16 { guard.amount % 5 } else { 0 };
        self.guards += 1;
        for _ in 0..count {
            if let Some(operation) = rest.next() {
                self.step(operation.aimed_at(guard), rest);
            }
        }
        self.guards -= 1;
    }

    fn release(&mut self) {
        self.charges.clear();
        self.shadows.iter_mut().for_each(|shadow| shadow.held.clear());
        for (handle, version) in self.handles.drain(..) {
            assert!(*handle == *version.bytes(), "a handle on {version:?} has changed");
        }
    }

    fn end_cache(&mut self, at: usize) {
        self.shadows[at].is_removed = true;
        self.shadows[at].invalidate(|_| true);
    }

    fn remove_tenant(&mut self, tenant: usize) {
        let existed = self.members[tenant].quota.take().is_some();
        assert_eq!(self.pool.remove_tenant(&tenant.to_string()), existed);
        self.members[tenant].caches.into_iter().for_each(|at| self.end_cache(at));
    }

    fn reopen(&mut self, tenant: usize) {
        let quota = Quota::new(0, FIRST_QUOTAS[tenant].max());
        match (self.pool.add_tenant(&tenant.to_string(), quota), self.members[tenant].quota) {
            (Ok(added), None) => {
                (self.members[tenant].tenant, self.members[tenant].quota) = (added, Some(quota));
            }
            (Err(Error::DuplicateTenant { .. }), Some(_)) => {}
            (Err(Error::NoRoom { .. }), None) if self.may_lack_room(tenant, 0) => return,
            (outcome, quota) => panic!("adding a tenant that had {quota:?} gave {outcome:?}"),
        }
        for cache in 0..CACHES {
            let is_removed = self.shadows[self.members[tenant].caches[cache]].is_removed;
            match Shadow::open(&self.members[tenant].tenant, cache) {
                Ok(shadow) => {
                    assert!(is_removed, "a second cache of one name");
                    self.members[tenant].caches[cache] = self.shadows.len();
                    self.shadows.push(shadow);
                }
                Err(Error::DuplicateCache { .. }) => assert!(!is_removed),
                Err(error) => self.check_refusal(&error, tenant, 0, false),
            }
        }
    }

    /// Empties the pool, which has to show its listeners every entry that is left, and drop its objects.
    fn finish(mut self) {
        self.release();
        (0..TENANTS).for_each(|tenant| self.remove_tenant(tenant));
        wait_until(|| {
            self.pool.wash();
            self.shadows.iter_mut().for_each(|shadow| _ = shadow.hear_listener(self.washing));
            let is_settled = self.shadows.iter().all(Shadow::is_settled);
            assert!(is_settled || self.washing == Washing::InBackground, "an entry left unseen");
            is_settled
        });
        self.pool.wash();
        self.pool.validate();
        self.shadows.iter().for_each(Shadow::check_drops);
    }
}
