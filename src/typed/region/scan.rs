//! Locating ranges and batches of keys, with what is missing fetched in batches.

use super::backoff::Backoff;
use super::call::Call;
use super::client::Outcome;
use super::cover::Cover;
use super::driver::Driver;
use super::entry::Region;
use super::error::Error;
use super::key::{KeyRange, Locator, is_before};
use super::load::{prepare, terms};
use super::map::Authority;
use super::routes::Routes;
use super::turn::{Errand, Queue};

/// The search for gaps looks at this many entries for each region that a scan may return.
const LOOKAHEAD: usize = 8;
/// How many of a call's replies are asked for again because they name no leader for some region.
const WAITS_FOR_LEADERS: u32 = 3;

/// Regions in key order, each with its share of the work.
pub(super) type Shares<T> = Vec<(Region, Vec<T>)>;

pub(super) async fn group<D: Driver, K: AsRef<[u8]>>(
    call: &Call<'_, D>,
    keys: Vec<K>,
) -> Outcome<Shares<K>, D> {
    let points = keys.iter().map(|key| KeyRange::point(key.as_ref())).collect();
    let regions = cover(call, points).await?.into_regions();
    let mut groups: Shares<K> = regions.into_iter().map(|region| (region, Vec::new())).collect();
    for key in keys {
        let after = groups.partition_point(|(region, _)| region.range().start() <= key.as_ref());
        groups[after - 1].1.push(key);
    }
    Ok(groups)
}

pub(super) async fn cover<D: Driver>(
    call: &Call<'_, D>,
    ranges: Vec<KeyRange>,
) -> Outcome<Cover, D> {
    let mut cover = Cover::new(ranges).map_err(|range| Error::BackwardsRange { range })?;
    let (mut backoff, mut queue) =
        (call.routes.settings.backoff.clone(), Queue::until(call.deadline));
    // The furthest that a scan has begun. One that gets no further has to wait first.
    let mut furthest: Option<KeyRange> = None;
    let (mut gap, mut patience) = (advance(call.routes, &mut cover, &[]), WAITS_FOR_LEADERS);
    while let Some(from) = gap {
        let work = async {
            let gap = advance(call.routes, &mut cover, &[]);
            if gap.as_ref() != Some(&from) {
                return Ok(gap);
            }
            let fetched = scan(call, gaps(call.routes, &cover), &backoff, &mut patience).await;
            fill(call.routes, &mut cover, &from, fetched)
        };
        gap = match queue.take_turn(call.routes, Errand::ScanFrom(from.start()), work).await {
            Ok(Some(gap)) => gap,
            Ok(None) => {
                gap = advance(call.routes, &mut cover, &[]);
                if gap.as_ref() != Some(&from) {
                    queue = Queue::until(call.deadline);
                }
                continue;
            }
            Err(Error::TimedOut) => fill(call.routes, &mut cover, &from, Err(Error::TimedOut))?,
            Err(error) => return Err(error),
        };
        let mark = furthest.take().filter(|mark| mark.start() > from.start()).unwrap_or(from);
        if gap.as_ref().is_some_and(|gap| gap.start() <= mark.start()) {
            call.client.pause(&mut backoff).await?;
        } else {
            backoff = call.routes.settings.backoff.clone();
        }
        furthest = Some(mark);
    }
    Ok(cover)
}

/// Extends `cover` by the outcome of a scan that began at `from`, and where that is of no help
/// by the regions that the cache had. Returns the first range that is left.
fn fill<E>(
    routes: &Routes,
    cover: &mut Cover,
    from: &KeyRange,
    fetched: Result<Vec<Region>, Error<E>>,
) -> Result<Option<KeyRange>, Error<E>> {
    let last_known = |gap: &KeyRange| routes.fall_back(Locator::Key(gap.start()));
    let error = match fetched {
        Ok(fetched) => {
            let gap = advance(routes, cover, &fetched);
            let known = gap.as_ref().filter(|&gap| gap == from).and_then(last_known);
            return Ok(known.map_or(gap, |known| advance(routes, cover, &[known])));
        }
        Err(error) => error,
    };
    let mut gap = Some(from.clone());
    while let Some(known) = gap.as_ref().and_then(last_known) {
        let before = std::mem::replace(&mut gap, advance(routes, cover, &[known]));
        if gap == before {
            break;
        }
    }
    // A request that counted on those regions is made again without them.
    if gap.is_none() || matches!(error, Error::Unavailable) { Ok(gap) } else { Err(error) }
}

/// Extends `cover` from the cache, and from `fetched`, which a full pool may not have taken.
/// Returns the first range that is left.
fn advance(routes: &Routes, cover: &mut Cover, fetched: &[Region]) -> Option<KeyRange> {
    let now = routes.now();
    loop {
        let rest = cover.rest().next()?;
        let key = rest.start();
        let after = fetched.partition_point(|region| region.range().start() <= key);
        // Taking it from the reply adds no heat, so that one long scan displaces nothing.
        let fresh = (fetched[..after].last())
            .filter(|region| region.range().contains(key) && region.is_valid(now));
        match fresh.cloned().or_else(|| routes.cached_at(Locator::Key(key), now)) {
            Some(region) => cover.push(region),
            None => return Some(rest),
        }
    }
}

/// The first parts of what is left of `cover` that no valid entry has.
fn gaps(routes: &Routes, cover: &Cover) -> Vec<KeyRange> {
    let (now, map, batch) = (routes.now(), routes.table.map(), routes.settings.scan_batch);
    let (mut gaps, mut looks) = (Vec::new(), batch.saturating_mul(LOOKAHEAD));
    for range in cover.rest() {
        let mut from = Some(range.start());
        for region in map.overlapping(&range).take(looks) {
            looks -= 1;
            if region.is_valid(now) && routes.table.is_resident(region) {
                let (start, end) = (region.range().start(), region.range().end());
                gaps.extend(from.filter(|&from| from < start).map(|at| KeyRange::new(at, start)));
                from = Some(end).filter(|end| !end.is_empty() && is_before(end, range.end()));
            }
        }
        // What was not looked at may be cached, so it is a gap only if there is no other.
        if looks > 0 || gaps.is_empty() {
            gaps.extend(from.map(|from| KeyRange::new(from, range.end())));
        }
        if looks == 0 || gaps.len() >= batch {
            break;
        }
    }
    gaps.truncate(batch);
    gaps
}

/// One request. Returns the regions of its reply that can be used, in order.
async fn scan<D: Driver>(
    call: &Call<'_, D>,
    gaps: Vec<KeyRange>,
    backoff: &Backoff,
    patience: &mut u32,
) -> Outcome<Vec<Region>, D> {
    // There are none if another caller has filled them meanwhile.
    let Some(first) = gaps.first().map(KeyRange::start) else { return Ok(Vec::new()) };
    let (batch, asked) = (call.routes.settings.scan_batch, Authority::Asked(call.routes.now()));
    let (need, authority) = terms(call.routes, Locator::Key(first), backoff);
    let mut reply = call.client.ask(need, |driver| driver.scan(&gaps, batch)).await?;
    prepare(call, &reply).await?;
    if *patience > 0 && reply.iter().any(|info| info.leader().is_none()) {
        *patience -= 1;
        reply.retain(|info| info.leader().is_some());
    }
    reply.sort_by(|a, b| a.range().start().cmp(b.range().start()));
    // Only the first key is known to have no other route.
    let at = reply.iter().position(|info| info.range().contains(first));
    if let (Some(at), Authority::Overruling) = (at, authority) {
        call.routes.install(&reply[at..=at], authority);
    }
    Ok(call.routes.install(&reply, asked))
}
