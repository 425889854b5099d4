//! A client's whole retry loop, with the cache and without.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use blockwash::region::{Action, Backoff, Driver, Error, Peer, RegionCache, Role, StoreError};

use super::cluster::{Cluster, Request};

/// How a request ended.
pub struct Served {
    pub by: Peer,
    /// How often it was sent.
    pub tries: u32,
}

pub async fn with_cache(
    regions: &RegionCache<Cluster>,
    key: &[u8],
    role: Role,
    mut backoff: Backoff,
) -> Result<Served> {
    let (cluster, mut tries) = (regions.driver(), 0);
    'locate: loop {
        let region = match regions.locate_async(key).await {
            Ok(region) => region,
            // The cache has no route of its own for the key.
            Err(away @ Error::Driver(_)) => {
                cluster.time.sleep(backoff.next_wait().ok_or(away)?).await;
                continue;
            }
            Err(error) => return Err(error.into()),
        };
        loop {
            let target = match regions.target_async(&region, role).await {
                Ok(Some(target)) => target,
                Ok(None) => continue 'locate,
                Err(passing @ (Error::StoreAtLimit { .. } | Error::Driver(_))) => {
                    cluster.time.sleep(backoff.next_wait().ok_or(passing)?).await;
                    continue;
                }
                Err(error) => return Err(error.into()),
            };
            let request = Request {
                address: target.address(),
                peer: target.peer(),
                region: region.id(),
                epoch: region.epoch(),
                key,
                needs_leader: target.role() == Role::Leader,
            };
            tries += 1;
            let Err(error) = cluster.send(&request).await else {
                return Ok(Served { by: target.peer(), tries });
            };
            if error.needs_reconnect() {
                cluster.disconnect(target.address());
            }
            match regions.on_error(target, &error, &mut backoff) {
                Action::Retry => {}
                Action::Backoff(wait) => cluster.time.sleep(wait).await,
                Action::Relocate => continue 'locate,
                Action::Fail if backoff.is_undetermined() => {
                    bail!("{error}; a write may have happened")
                }
                Action::Fail => bail!(error),
            }
        }
    }
}

/// Asks the driver for the region and the address before every try.
pub async fn without_cache(cluster: &Cluster, key: &[u8], mut backoff: Backoff) -> Result<Served> {
    let mut tries = 0;
    loop {
        if let Some(region) = cluster.region(key.into()).await?
            && let Some(peer) = region.leader()
            && let Some(address) = &cluster.store_address(peer.store()).await?
        {
            let (region, epoch) = (region.id(), region.epoch());
            tries += 1;
            let request = Request { address, peer, region, epoch, key, needs_leader: true };
            match cluster.send(&request).await {
                Ok(()) => return Ok(Served { by: peer, tries }),
                // As long as the cache's first wait for it.
                Err(StoreError::ServerIsBusy) => cluster.time.sleep(Duration::from_secs(2)).await,
                Err(error) if error.needs_reconnect() => cluster.disconnect(address),
                Err(_) => {}
            }
        }
        cluster.time.sleep(backoff.next_wait().context("the backoff budget is spent")?).await;
    }
}
