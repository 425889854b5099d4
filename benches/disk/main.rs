//! The tier on disk, beside foyer's `HybridCache` and beside a pool without one. The files are in the
//! temporary folder.
//!
//! `cargo bench --bench disk -- hits` runs one part. Misses and bytes written are for `blockwash-replay --disk`.

mod hybrid;
#[path = "../load/mod.rs"]
mod load;

use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use blockwash::{Cache, Disk, Pool, Quota, Restart};
use futures::{StreamExt, stream};
use tokio::runtime::Runtime;

use crate::load::{is_selected, scaled, zipf_ids};

const MIB: usize = 1 << 20;
const AMPLE: Duration = Duration::from_secs(600);
const VALUE: [u8; 4000] = [0xb5; 4000];
const TURNS: usize = 5;
/// Hits change nothing, so there can be many turns of them.
const TURNS_OF_HITS: usize = 21;

type Pages = Cache<u64, [u8]>;

fn open(memory: usize, disk: Option<(&Path, usize)>, restart: Restart) -> Result<Pages> {
    let builder = disk
        .into_iter()
        .fold(Pool::builder(memory), |it, (path, size)| it.disk(Disk::new(path, size)));
    let tenant = builder.build()?.add_tenant("bench", Quota::new(0, memory))?;
    Ok(tenant.cache_builder("pages").on_disk(restart).create()?)
}

/// Waits for the disk often enough that nothing is dropped.
fn fill(pages: &Pages, count: usize, value: &[u8]) -> Result<()> {
    let pool = pages.tenant().pool();
    for key in 0..count {
        pages.insert(&(key as u64), value)?;
        key.is_multiple_of(pool.budget() / 128 / (value.len() + 32)).then(|| pool.wash());
    }
    Ok(())
}

/// The medians of two rates, which take turns.
fn compare(turns: usize, mut rate: impl FnMut(bool) -> Result<f64>) -> Result<[f64; 2]> {
    let mut rates = [Vec::new(), Vec::new()];
    for turn in 0..2 * turns {
        rates[turn % 2].push(rate(turn % 2 == 0)?);
    }
    rates.iter_mut().for_each(|it| it.sort_by(f64::total_cmp));
    Ok(rates.map(|it| it[turns / 2]))
}

/// Each goes round its keys, which are many more than its memory holds.
fn hits(runtime: &Runtime) -> Result<()> {
    let (folders, keys) = ([tempfile::tempdir()?, tempfile::tempdir()?], scaled(50_000));
    let pages = open(16 * MIB, Some((folders[0].path(), 256 * MIB)), Restart::cold())?;
    let foyer = runtime.block_on(hybrid::open(folders[1].path(), 16 * MIB, 256 * MIB))?;
    fill(&pages, keys, &VALUE)?;
    runtime.block_on(hybrid::fill(&foyer, keys, &VALUE));
    let mut next = [0, 0];
    for in_flight in [1, 32] {
        let [own, peer] = compare(TURNS, |is_own| {
            let (first, start) = (&mut next[usize::from(is_own)], Instant::now());
            let batch = stream::iter(*first..*first + keys / 8).map(|at| (at * 7919 % keys) as u64);
            *first += keys / 8;
            let (pages, foyer) = (&pages, &foyer);
            let reads = || {
                if is_own {
                    pages.stats().disk().reads()
                } else {
                    foyer.statistics().disk_read_ios() as u64
                }
            };
            let fetch = |key| async move {
                if is_own {
                    pages.fetch_async(&key).await.is_some()
                } else {
                    foyer.get(&key).await.is_ok_and(|it| it.is_some())
                }
            };
            let before = reads();
            let found = runtime.block_on(
                batch
                    .map(fetch)
                    .buffer_unordered(in_flight)
                    .filter(|&it| async move { it })
                    .count(),
            );
            ensure!(
                found * 10 >= keys / 8 * 9,
                "{found} of {} keys were found, and blockwash has {:?}",
                keys / 8,
                pages.stats().disk()
            );
            Ok((reads() - before) as f64 / start.elapsed().as_secs_f64())
        })?;
        println!(
            "disk hits a second, {in_flight} in flight: {own:.0}, foyer {peer:.0} ({:.2}x)",
            own / peer
        );
    }
    Ok(())
}

/// The keys fit in memory, with a disk and without.
fn memory(value: &[u8]) -> Result<()> {
    let (folder, keys) = (tempfile::tempdir()?, scaled(120 * MIB / (value.len() + 40)));
    println!("values of {} bytes", value.len());
    let caches = [
        open(160 * MIB, None, Restart::cold())?,
        open(160 * MIB, Some((folder.path(), 1280 * MIB)), Restart::cold())?,
    ];
    caches.iter().try_for_each(|pages| fill(pages, keys, value))?;
    let ids = zipf_ids(keys, scaled(1_000_000), 1);
    let [with, without] = compare(TURNS_OF_HITS, |has_disk| {
        let (pages, start) = (&caches[usize::from(has_disk)], Instant::now());
        black_box(ids.iter().filter(|&&id| pages.get(&id.into()).is_some()).count());
        Ok(ids.len() as f64 / start.elapsed().as_secs_f64())
    })?;
    println!("memory hits with a disk: {:.2}x those without", with / without);
    let mut next = keys as u64..;
    let mut flood = |has_disk: bool| {
        let (pages, start) = (&caches[usize::from(has_disk)], Instant::now());
        next.by_ref().take(keys).try_for_each(|key| pages.insert(&key, value))?;
        Ok(keys as f64 / start.elapsed().as_secs_f64())
    };
    let offered = || {
        let disk = caches[1].stats().disk();
        [disk.writes(), disk.drops()]
    };
    for state in ["has room", "is full"] {
        let before = offered();
        let [with, without] = compare(TURNS, &mut flood)?;
        let [written, dropped] = [0, 1].map(|at| offered()[at] - before[at]);
        println!(
            "evicting inserts while the disk {state}: {:.2}x those without; {written} written, {dropped} dropped",
            with / without
        );
        // A full disk, or a full index, turns most new keys away.
        loop {
            let before: u64 = offered().iter().sum();
            flood(true)?;
            if offered().iter().sum::<u64>() - before < keys as u64 / 2 {
                break;
            }
        }
    }
    Ok(())
}

/// A plain drop stands for a kill, which it differs from by the last second's writes.
fn restart() -> Result<()> {
    let (keys, after) = (scaled(100_000), scaled(10_000));
    let ids = zipf_ids(keys, 3 * keys + after, 1);
    let play = |pages: &Pages, ids: &[u32]| {
        let mut hits = ids.len();
        ids.iter()
            .for_each(|&id| _ = pages.get_or_insert_with(&id.into(), || (hits -= 1, VALUE).1));
        hits as f64
    };
    let mut hits = Vec::new();
    for end in ["no restart", "a close", "a drop"] {
        let folder = tempfile::tempdir()?;
        let open = || open(16 * MIB, Some((folder.path(), 128 * MIB)), Restart::immutable("v1"));
        let mut pages = open()?;
        play(&pages, &ids[after..]);
        (end == "a close").then(|| pages.tenant().pool().close(AMPLE)).transpose()?;
        if end != "no restart" {
            drop(pages);
            pages = open()?;
        }
        hits.push(play(&pages, &ids[..after]));
        println!("hits in {after} requests after {end}: {:.3}x", hits[hits.len() - 1] / hits[0]);
    }
    Ok(())
}

/// foyer takes 4 KiB of disk for each entry, so it is measured at the smaller count only.
fn reopen(runtime: &Runtime) -> Result<()> {
    for count in [2_000_000, 20_000_000].map(scaled) {
        let (folder, memory) = (tempfile::tempdir()?, (64 * count).max(16 * MIB));
        let open = || open(memory, Some((folder.path(), 2 * memory)), Restart::after_close("v1"));
        let pages = open()?;
        fill(&pages, count, &VALUE[..8])?;
        ({ pages }).tenant().pool().close(AMPLE)?;
        let (start, pages) = (Instant::now(), open()?);
        let (seconds, disk) = (start.elapsed().as_secs_f64(), pages.stats().disk());
        let each = disk.memory_bytes() as f64 / disk.entries() as f64;
        println!(
            "reopening {} entries: {seconds:.3} s, with {each:.1} bytes of memory each",
            disk.entries()
        );
    }
    let (folder, count) = (tempfile::tempdir()?, scaled(2_000_000));
    let open = || hybrid::open(folder.path(), 16 * MIB, 64 * MIB + count * 4200);
    runtime.block_on(async {
        let foyer = open().await?;
        hybrid::fill(&foyer, count, &VALUE[..8]).await;
        foyer.close().await?;
        drop(foyer);
        let (start, _foyer) = (Instant::now(), open().await?);
        println!("foyer, reopening {count} entries: {:.3} s", start.elapsed().as_secs_f64());
        Ok(())
    })
}

fn main() -> Result<()> {
    let runtime = Runtime::new()?;
    is_selected("hits").then(|| hits(&runtime)).transpose()?;
    is_selected("memory")
        .then(|| memory(&VALUE).and_then(|()| memory(&VALUE[..200])))
        .transpose()?;
    is_selected("restart").then(restart).transpose()?;
    is_selected("reopen").then(|| reopen(&runtime)).transpose()?;
    Ok(())
}
