//! Asking the driver for one region, and going on without it.

use super::backoff::Backoff;
use super::call::Call;
use super::client::{Need, Outcome};
use super::driver::Driver;
use super::entry::Region;
use super::error::Error;
use super::info::RegionInfo;
use super::key::Locator;
use super::map::Authority;
use super::resolve::resolve;
use super::routes::Routes;
use super::standing::Trust;
use super::turn::{Errand, Queue};

pub(super) async fn load<D: Driver>(call: &Call<'_, D>, by: Locator<'_>) -> Outcome<Region, D> {
    let (mut backoff, mut queue) =
        (call.routes.settings.backoff.clone(), Queue::until(call.deadline));
    loop {
        let outdated = call.routes.table.map().get(by).map(Region::serial);
        let errand = outdated.map_or(Errand::Locate(by), Errand::Reload);
        match queue.take_turn(call.routes, errand, refresh(call, by, &backoff)).await {
            Ok(Some(Some(region))) => return Ok(region),
            // Not within the turn, or each waiter's budget would begin only when the one before
            // it had run out.
            Ok(Some(None)) => call.client.pause(&mut backoff).await?,
            Ok(None) => {}
            Err(Error::TimedOut) => return call.routes.fall_back(by).ok_or(Error::TimedOut),
            Err(error) => return Err(error),
        }
        if let Some(region) = call.routes.cached(by) {
            return Ok(region);
        }
    }
}

/// The driver's region, or else the one that the cache had. `None` if neither has one.
async fn refresh<D: Driver>(
    call: &Call<'_, D>,
    by: Locator<'_>,
    backoff: &Backoff,
) -> Outcome<Option<Region>, D> {
    if let Some(region) = call.routes.cached(by) {
        return Ok(Some(region));
    }
    match fetch(call, by, backoff).await {
        done @ (Ok(Some(_)) | Err(Error::NoSuchRegion { .. })) => done,
        // If the route that the request counted on is gone by now, it is made again.
        Ok(None) | Err(Error::Unavailable) => Ok(call.routes.fall_back(by)),
        Err(error) => call.routes.fall_back(by).map(Some).ok_or(error),
    }
}

/// One request for a region. `None` if its reply cannot be used.
async fn fetch<D: Driver>(
    call: &Call<'_, D>,
    by: Locator<'_>,
    backoff: &Backoff,
) -> Outcome<Option<Region>, D> {
    let (need, authority) = terms(call.routes, by, backoff);
    let info = match (call.client.ask(need, |driver| driver.region(by)).await?, by) {
        (Some(info), _) => info,
        (None, Locator::Id(region)) => return Err(Error::NoSuchRegion { region }),
        (None, _) => return Ok(None),
    };
    prepare(call, std::slice::from_ref(&info)).await?;
    if !by.matches(info.id(), info.range()) {
        return Ok(None);
    }
    let now = call.routes.now();
    let region = call.routes.entry_for(&info, now).ok_or(Error::NoPeer { region: info.id() })?;
    Ok(call.routes.offer(&[region], authority, now).pop())
}

/// How much a request that is made now is needed, and how much its reply counts.
pub(super) fn terms(routes: &Routes, by: Locator<'_>, backoff: &Backoff) -> (Need, Authority) {
    let known = routes.last_known(by);
    let overrules = known.as_ref().map_or(backoff.is_overdue(), |it| it.trust() == Trust::GivenUp);
    let authority = if overrules { Authority::Overruling } else { Authority::Asked(routes.now()) };
    (Need::given(known.is_some()), authority)
}

/// Checks a whole reply, and then finds out which of its stores have been removed. One that
/// cannot be resolved now is resolved when a request goes to it.
pub(super) async fn prepare<D: Driver>(call: &Call<'_, D>, reply: &[RegionInfo]) -> Outcome<(), D> {
    reply.iter().try_for_each(RegionInfo::check)?;
    let mut stores: Vec<_> =
        reply.iter().flat_map(RegionInfo::peers).map(|it| it.store()).collect();
    stores.sort_unstable();
    stores.dedup();
    for store in stores {
        let _ = resolve(call, &call.routes.store(store), Need::Optional).await;
    }
    let bytes = reply.iter().map(|it| Region::bytes_for(it.peers().len(), it.range())).sum();
    call.routes.table.ledger().prepare(call.routes.table.tenant(), bytes).await;
    Ok(())
}
