//! Operations a second on two threads or `BLOCKWASH_THREADS`, beside the peers and the floor.
//!
//! `cargo bench --bench throughput -- 'zipf/(blockwash|quick)'` runs a part. A benchmark's name is
//! `workload/contender`, and only the caches that the filter selects are built. Criterion times each
//! alone, and then they take turns for the closing table. `THROUGHPUT_CHART=FILE.svg` draws that.

mod chart;
#[path = "../contenders/mod.rs"]
mod contenders;
mod crew;
mod floor;
#[path = "../load/mod.rs"]
mod load;
mod ratios;
mod spread;
mod workload;

use std::time::Duration;

use criterion::{Criterion, SamplingMode, Throughput};

use crate::chart::Chart;
use crate::contenders::{
    Blockwash, Contender, Expiring, Foyer, Grouped, Moka, Objects, QuickCache, Segcache,
};
use crate::crew::{BATCH, Crew};
use crate::ratios::Ratios;
use crate::workload::{WORKLOADS, Workload};

type Entrant = (&'static str, fn(&Workload) -> Crew);

fn entrants(workload: &Workload) -> Vec<Entrant> {
    fn entrant<C: Contender>() -> Entrant {
        (C::NAME, Workload::crew::<C>)
    }
    let mut entrants = vec![entrant::<Blockwash>()];
    // On a machine with cores to spare, the background washer would be a third worker for free.
    entrants.extend(workload.writes().then(entrant::<Blockwash<false>>));
    if workload.has_variants() {
        entrants.extend([
            entrant::<Grouped<64>>(),
            entrant::<Grouped<10_000>>(),
            entrant::<Expiring>(),
            entrant::<Objects>(),
            entrant::<Objects<std::sync::Arc<[u8]>>>(),
        ]);
    }
    entrants.extend([entrant::<QuickCache>(), entrant::<Moka>(), entrant::<Foyer>()]);
    // With many threads to a core, its eviction panics on an ordering that changes as it sorts.
    entrants.extend((workload.threads() == load::threads()).then(entrant::<Segcache>));
    entrants.extend(floor::for_workload(workload).map(|build| (floor::NAME, build)));
    entrants
}

fn main() -> anyhow::Result<()> {
    let chart = Chart::requested()?;
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_millis(700))
        .nresamples(10_000)
        .configure_from_args();
    let mut ratios = Ratios::default();

    for workload in WORKLOADS {
        let mut group = criterion.benchmark_group(workload.name);
        group.sampling_mode(SamplingMode::Flat);
        group.throughput(Throughput::Elements((workload.threads() * BATCH) as u64));
        let (mut names, mut crews) = (Vec::new(), Vec::new());
        for (name, build) in entrants(workload) {
            // Criterion calls the closure once for each sample, and never if it is filtered out.
            let mut crew = None;
            group.bench_function(name, |bencher| {
                let crew = crew.get_or_insert_with(|| build(workload));
                bencher.iter_custom(|batches| crew.run(batches));
            });
            names.extend(crew.is_some().then_some(name));
            crews.extend(crew);
        }
        group.finish();
        if load::is_measuring() {
            for (name, score) in names.into_iter().zip(crew::compare(&mut crews)) {
                ratios.record(workload.name, name, score);
            }
        }
    }

    criterion.final_summary();
    if load::is_measuring() {
        ratios.print();
        if let Some(chart) = chart {
            chart.draw(&ratios)?;
        }
    }
    if load::is_selected("spread") {
        spread::run::<Blockwash>();
        spread::run::<Objects>();
    }
    Ok(())
}
