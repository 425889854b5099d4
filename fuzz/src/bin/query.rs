//! A query's parts: a request hits exactly when the same one was stored, and gets that result.

#![no_main]

use std::collections::HashMap;
use std::time::Duration;

use blockwash::query::{Computed, KeyRange, Outcome, Query, QueryCache, Target};
use blockwash_fuzz::tenant;
use libfuzzer_sys::arbitrary::{self, Arbitrary};

#[derive(Arbitrary, Debug)]
struct Request<'a> {
    plan: &'a [u8],
    ranges: Vec<(&'a [u8], Option<&'a [u8]>)>,
    region: u64,
    version: u64,
    timestamps: [u64; 2],
    result: &'a [u8],
}

libfuzzer_sys::fuzz_target!(|requests: Vec<Request>| {
    let tenant = tenant();
    let cache = QueryCache::builder(&tenant, "results").min_compute_time(Duration::ZERO);
    let (cache, mut stored) = (cache.create().unwrap(), HashMap::new());
    for (round, request) in
        [0, 1].iter().flat_map(|&round| requests.iter().map(move |it| (round, it)))
    {
        let &Request { plan, region, version, result, .. } = request;
        let ranges = request.ranges.iter().filter_map(|&(start, end)| match end {
            Some(end) => KeyRange::new(start, end).ok().filter(|it| it.contains(start)),
            None => Some(KeyRange::starting_at(start)),
        });
        let (ranges, timestamp) = (Vec::from_iter(ranges), request.timestamps[round]);
        let target = Target::versioned(region, KeyRange::ALL, version);
        let compute = |_| Ok::<_, ()>(Computed::new(result));
        let parts = cache.run(Query::new(plan, &ranges, timestamp), [target], compute).unwrap();
        assert_eq!(parts.len(), ranges.len().min(1));
        let Some(part) = parts.first() else { continue };

        let key = (plan, ranges, region, version);
        let expected = match stored.get(&key) {
            Some(&(since, earlier)) if since <= timestamp => (Outcome::Hit, earlier),
            _ => {
                stored.insert(key, (timestamp, result));
                (Outcome::Stored, result)
            }
        };
        assert_eq!((part.outcome(), &part[..]), expected);
    }
});
