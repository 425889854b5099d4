//! Two tenants with real work and a scanner, in one pool and in the alternatives to it.

use anyhow::{Result, ensure};
use blockwash::{Pool, Quota};
use blockwash_replay::read_keys;

use crate::load::{scaled, zipf_ids};
use crate::request;
use crate::root::from_root;

const ENTRY: usize = 4 << 10;
const TENANTS: usize = 3;
const SCANNER: usize = 2;

/// A tenant's number and a key.
type Request = (usize, u64);

fn traces() -> Result<Vec<Vec<u64>>> {
    let Some(paths) = std::env::var_os("BLOCKWASH_TRACES") else {
        let zipf =
            |(keys, len)| zipf_ids(keys, scaled(len), keys).into_iter().map(u64::from).collect();
        return Ok([(20_000, 1_000_000), (500_000, 2_000_000)].map(zipf).into());
    };
    let traces = std::env::split_paths(&paths)
        .map(|path| read_keys(&from_root(path)))
        .collect::<Result<Vec<_>>>()?;
    ensure!(traces.len() == 2, "BLOCKWASH_TRACES has to name two files");
    Ok(traces)
}

/// Plays both traces through once. In each phase, each plays the given part of itself, evenly
/// spread, and the scanner makes a third of all requests.
fn interleave(traces: &[Vec<u64>], phases: &[[f64; 2]]) -> Vec<Request> {
    let mut timed = Vec::new();
    for (tenant, trace) in traces.iter().enumerate() {
        let mut keys = trace.iter();
        for (phase, parts) in phases.iter().enumerate() {
            let len = parts[tenant] * trace.len() as f64;
            let time = |at: usize| phase as f64 + at as f64 / len;
            timed.extend(
                keys.by_ref()
                    .take(len as usize)
                    .enumerate()
                    .map(|(at, &key)| (time(at), (tenant, key))),
            );
        }
    }
    timed.sort_by(|a, b| a.0.total_cmp(&b.0));
    let pairs = timed.chunks(2).zip(0..);
    pairs
        .flat_map(|(pair, key)| pair.iter().map(|&(_, request)| request).chain([(SCANNER, key)]))
        .collect()
}

fn misses_in_pool(
    requests: impl Iterator<Item = Request>,
    budget: usize,
    quotas: [Quota; TENANTS],
) -> Result<[usize; TENANTS]> {
    let pool = Pool::builder(budget).background_washer(false).build()?;
    let open = |(tenant, quota): (usize, _)| {
        pool.add_tenant(&tenant.to_string(), quota)?.typed_cache("pages")
    };
    let caches = quotas.into_iter().enumerate().map(open).collect::<Result<Vec<_>, _>>()?;
    let (mut misses, value) = ([0; TENANTS], [0; ENTRY - size_of::<u64>()]);
    requests.for_each(|(tenant, key)| {
        misses[tenant] += usize::from(!request(&caches[tenant], key, &value))
    });
    Ok(misses)
}

/// It is given budget / entry size entries, with none of its overhead charged.
fn misses_in_quick_cache(requests: &[Request], budget: usize) -> [usize; TENANTS] {
    let (mut cache, mut misses) = (quick_cache::unsync::Cache::new(budget / ENTRY), [0; TENANTS]);
    for request in requests {
        if cache.get(request).is_none() {
            cache.insert(*request, ());
            misses[request.0] += 1;
        }
    }
    misses
}

/// The scanner misses every time in any cache, so its misses are left out.
fn compare(name: &str, requests: &[Request], budget: usize) -> Result<()> {
    let (min, third) = (budget / 8, budget / TENANTS);
    let all = || requests.iter().copied();
    let shared = misses_in_pool(all(), budget, [Quota::new(min, budget); TENANTS])?;
    let split = misses_in_pool(all(), budget, [Quota::new(third, third); TENANTS])?;
    let ratio =
        |other: [usize; TENANTS]| (shared[0] + shared[1]) as f64 / (other[0] + other[1]) as f64;
    print!(
        "{name:<10}{:>6}{:>14.3}{:>14.3}",
        budget >> 20,
        ratio(split),
        ratio(misses_in_quick_cache(requests, budget))
    );
    for tenant in 0..SCANNER {
        let own = || all().filter(|request| request.0 == tenant);
        let alone = misses_in_pool(own(), min, [Quota::new(0, min); TENANTS])?;
        let percent =
            |misses: [usize; TENANTS]| 100.0 * misses[tenant] as f64 / own().count() as f64;
        print!("{:>10.1} /{:>5.1}", percent(shared), percent(alone));
    }
    println!();
    Ok(())
}

pub fn run() -> Result<()> {
    let traces = traces()?;
    println!("\nTwo tenants and a scanner, each with a minimum of an eighth; entries of 4 KiB");
    println!("Misses relative to an equal fixed split and to one quick_cache, then each tenant's");
    println!("miss % beside that of it alone in a pool of its minimum");
    println!(
        "{:<10}{:>6}{:>14}{:>14}{:>17}{:>17}",
        "load", "MiB", "fixed split", "quick_cache", "first", "second"
    );
    let steady = interleave(&traces, &[[1.0, 1.0]]);
    let shifting = interleave(&traces, &[[0.45, 0.05], [0.05, 0.45], [0.45, 0.05], [0.05, 0.45]]);
    for budget in [96 << 20, 192 << 20] {
        compare("steady", &steady, budget)?;
        compare("shifting", &shifting, budget)?;
    }
    Ok(())
}
