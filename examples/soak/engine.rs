//! One tenant, with a cache of every kind or with one small cache.

use blockwash::{Error, Tenant};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::traffic::{Catalog, Entries, Files, Leases, Log, Objects, Queries, Regions, Traffic};
use crate::versions::Name;

/// Each kind of traffic, with its share of the requests.
pub struct Engine(Vec<(u32, Box<dyn Traffic>)>);

impl Engine {
    pub fn open(tenant: &Tenant, name: Name) -> Result<Self, Error> {
        let suite =
            blockwash::lsm::Suite::builder(tenant, "lsm").filters(|it| it.threshold(3)).create()?;
        Ok(Self(vec![
            (6, Box::new(Entries::plain(tenant, name.child(0))?)),
            (3, Box::new(Entries::typed(tenant, name.child(1))?)),
            (3, Box::new(Entries::expiring(tenant, name.child(2))?)),
            (6, Box::new(Files::new(&suite, name.child(3)))),
            (3, Box::new(Catalog::new(&suite, name.child(4)))),
            (1, Box::new(Log::new(&suite, name.child(5))?)),
            (2, Box::new(Regions::new(tenant, name.child(6))?)),
            (1, Box::new(Leases::new(tenant, name.child(7))?)),
            (1, Box::new(Queries::new(tenant, name.child(8))?)),
            (4, Box::new(Objects::new(tenant, name.child(9))?)),
        ]))
    }

    pub fn small(tenant: &Tenant, name: Name) -> Result<Self, Error> {
        Ok(Self(vec![(1, Box::new(Entries::few(tenant, name.child(0))?))]))
    }

    pub fn serve(&self, random: &mut SmallRng) {
        self.0.choose_weighted(random, |kind| kind.0).expect("some traffic").1.step(random);
    }
}

/// Limits fall and tenants go at any time. No other error has a cause here.
#[track_caller]
pub fn unless_refused<T>(outcome: Result<T, Error>) -> Option<T> {
    match outcome {
        Ok(done) => Some(done),
        Err(Error::NoRoom { .. } | Error::TooLarge { .. } | Error::Removed) => None,
        Err(error) => panic!("unexpected error: {error}"),
    }
}
