//! A seeded simulation of a cluster. `--nocapture` shows the figures.

mod executor;
mod naive;
mod network;
mod world;

use std::time::Duration;

use self::world::{Report, Scenario, Writers, simulate};
use super::cluster::LEASE;

const CALM: Scenario = Scenario {
    seed: 1,
    nodes: 16,
    length: Duration::from_secs(61),
    reads_per_second: 80_000,
    faults: false,
    writers: Writers::None,
};

const STORMY: Scenario = Scenario {
    length: Duration::from_secs(300),
    reads_per_second: 160,
    faults: true,
    writers: Writers::Careful,
    ..CALM
};

/// `LEASE_SEEDS` asks for a longer search.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("LEASE_SEEDS").map_or(20, |count| count.parse().unwrap())
}

#[test]
fn faults_cause_no_stale_read_and_starve_no_writer() {
    let reports: Vec<_> = seeds().map(|seed| simulate(Scenario { seed, ..STORMY })).collect();
    for (seed, report) in reports.iter().enumerate() {
        assert_eq!(report.stale_reads, 0, "seed {seed}");
        assert!(report.longest_wait < LEASE * 5, "seed {seed}: {report:?}");
    }
    let total = |count: fn(&Report) -> usize| reports.iter().map(count).sum::<usize>();
    let (reads, hits) = (total(|report| report.reads), total(|report| report.hits));
    let (commits, refused) = (total(|r| r.commits), total(|r| r.refused_commits));
    let (crashes, pauses) = (total(|report| report.crashes), total(|report| report.pauses));
    let wait = reports.iter().map(|report| report.longest_wait).max().unwrap();
    println!("{reads} reads, {hits} hits, {commits} commits, {refused} refused");
    println!("{crashes} crashes, {pauses} pauses, longest wait of a writer {wait:.2?}");
    assert!(hits > reads / 5, "the cache has to be in use for this to show anything");
    assert!(commits > 5 * reports.len() && refused > 0 && crashes > 0 && pauses > 0);
}

#[test]
fn the_simulation_catches_writers_that_do_not_check_their_commits() {
    let careless = |seed| simulate(Scenario { seed, writers: Writers::Careless, ..STORMY });
    assert!((0..20).any(|seed| careless(seed).stale_reads > 0));
}

#[test]
fn a_seed_repeats_exactly() {
    assert_eq!(simulate(STORMY), simulate(STORMY));
}

#[test]
fn without_faults_a_writer_waits_for_one_read_lease() {
    let report = simulate(Scenario { faults: false, ..STORMY });
    println!("without faults, longest wait of a writer {:.2?}", report.longest_wait);
    assert!(report.commits > 5 && report.refused_commits == 0 && report.stale_reads == 0);
    assert!(report.longest_wait < LEASE + LEASE / 10, "{report:?}");
}

#[test]
fn metadata_writes_stay_under_two_per_half_lease_whatever_the_read_rate() {
    for reads_per_second in [800, 8000, 80_000] {
        let scenario = Scenario { reads_per_second, ..CALM };
        let Report { reads, hits, stale_reads, write_rate, .. } = simulate(scenario);
        let [naive, one_per_node] = [usize::MAX, 1].map(|most| naive::write_rate(scenario, most));
        println!(
            "{reads_per_second} reads/s: {write_rate:.2} write attempts per half-lease; \
             naive {naive:.1}, naive with one in flight per node {one_per_node:.1}"
        );
        let asked = scenario.length.as_secs_f64() * f64::from(reads_per_second);
        assert!(reads as f64 > 0.99 * asked && hits as f64 > 0.995 * reads as f64);
        assert!(write_rate <= 2.0 && stale_reads == 0);
        assert!(naive > 2.0 && one_per_node > 2.0);
    }
}

#[test]
fn metadata_writes_stay_under_two_per_half_lease_with_faults_or_many_more_nodes() {
    let long = Scenario { writers: Writers::None, ..STORMY };
    for scenario in [long, Scenario { nodes: 256, faults: false, ..long }] {
        let Report { write_rate, .. } = simulate(scenario);
        let Scenario { nodes, faults, .. } = scenario;
        println!("{nodes} nodes, faults {faults}: {write_rate:.2} write attempts per half-lease");
        assert!(write_rate <= 2.0);
    }
}
