//! A routing table whose regions keep splitting and merging.
//!
//! The keys are numbers, in spans of 256. A span's version says how many regions it is cut into.

use std::sync::Arc;
use std::time::Duration;

use blockwash::region::{
    Backoff, Driver, Epoch, KeyRange, Locator, Peer, RegionCache, RegionInfo, Role, StoreError,
};
use blockwash::{Error, Tenant};
use rand::RngExt;
use rand::rngs::SmallRng;

use super::{Traffic, pick};
use crate::faults::{Failed, from_storage};
use crate::versions::{Name, Record, check};

const SPANS: u64 = 2000;
const SPAN: u64 = 256;

struct Cluster {
    name: Name,
    spans: Vec<Record>,
}

impl Cluster {
    /// Each region's id is its first key.
    fn regions(&self, span: u64, version: u64) -> Vec<RegionInfo> {
        let width = SPAN >> (version % 3);
        let region = |id: u64| {
            let range = KeyRange::new(id.to_be_bytes(), (id + width).to_be_bytes());
            let stores = [0, 1, 2].map(|place| self.name.child(span).0 % 8 + place);
            let peers = stores.map(|store| Peer::voter(16 * id + store, store));
            RegionInfo::new(id, range, Epoch::new(1, version), peers).led_by(peers[0].id())
        };
        (span * SPAN..(span + 1) * SPAN).step_by(width as usize).map(region).collect()
    }

    fn current(&self, key: &[u8]) -> Vec<RegionInfo> {
        let span = u64::from_be_bytes(key.try_into().expect("a key of eight bytes")) / SPAN;
        self.regions(span, self.spans[span as usize].stored())
    }

    fn address(&self, store: u64) -> String {
        format!("{:x}", self.name.child(store).0)
    }
}

struct Placement(Arc<Cluster>);

impl Driver for Placement {
    type Error = Failed;

    async fn region(&self, by: Locator<'_>) -> Result<Option<RegionInfo>, Failed> {
        let Locator::Key(key) = by else { unreachable!("the soak locates only keys") };
        from_storage(|| self.0.current(key).into_iter().find(|it| it.range().contains(key)))
    }

    async fn scan(&self, ranges: &[KeyRange], limit: usize) -> Result<Vec<RegionInfo>, Failed> {
        let overlaps = |region: &RegionInfo| region.range().intersection(&ranges[0]).is_some();
        let regions = self.0.current(ranges[0].start()).into_iter();
        from_storage(|| regions.filter(overlaps).take(limit).collect())
    }

    async fn store_address(&self, store: u64) -> Result<Option<String>, Failed> {
        from_storage(|| Some(self.0.address(store)))
    }

    async fn sleep(&self, _: Duration) {
        std::thread::yield_now();
    }
}

pub struct Regions {
    cache: RegionCache<Placement>,
    cluster: Arc<Cluster>,
}

impl Regions {
    pub fn new(tenant: &Tenant, name: Name) -> Result<Self, Error> {
        let cluster = Arc::new(Cluster { name, spans: Record::many(SPANS) });
        Ok(Self {
            cache: RegionCache::new(tenant, "regions", Placement(cluster.clone()))?,
            cluster,
        })
    }

    /// A route may be out of date until a store says so, but it has to have been true once.
    fn request(&self, span: u64, random: &mut SmallRng) -> Option<()> {
        let key = (span * SPAN + random.random_range(0..SPAN)).to_be_bytes();
        let region = match random.random_ratio(1, 8) {
            true => self.cache.group_keys([key]).ok()?.pop().expect("a group for the key").0,
            false => self.cache.locate(&key).ok()?,
        };
        let (version, newest) =
            (region.epoch().version(), self.cluster.spans[span as usize].stored());
        let was_so = self.cluster.regions(span, version).iter().any(|info| {
            (info.id(), info.range()) == (region.id(), region.range())
                && region.peers().eq(info.peers().iter().copied())
        });
        check(was_so && version <= newest && region.range().contains(&key), "region");

        let role = if random.random() { Role::Leader } else { Role::Follower };
        let target = self.cache.target(&region, role).ok()??;
        check(target.address() == self.cluster.address(target.peer().store()), "address");
        let error = match random.random_range(0..2000) {
            _ if version < newest => StoreError::EpochNotMatch(self.cluster.current(&key)),
            0 => StoreError::Unreachable,
            1..10 => StoreError::StoreNotMatch,
            10..50 => StoreError::NotLeader(None),
            50 => StoreError::TimedOut,
            51..60 => StoreError::DataIsNotReady,
            60..65 => StoreError::MismatchPeerId,
            _ => return None,
        };
        let _action = self.cache.on_error(target, &error, &mut Backoff::default());
        Some(())
    }
}

impl Traffic for Regions {
    fn step(&self, random: &mut SmallRng) {
        let span = pick(random, SPANS);
        if random.random_ratio(1, 20) {
            // The cache finds out from the stores.
            self.cluster.spans[span as usize].write(|_| ());
        } else {
            self.request(span, random);
        }
    }
}
