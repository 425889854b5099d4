//! Merges the tenants' traces so that they begin and end together.

use anyhow::{Result, ensure};

use crate::progress;
use crate::trace::Request;
use crate::workload::Workload;

/// The requests in one turn: too few for a tenant to disturb a pool by itself, and enough that
/// reading the clock once a turn costs nothing.
const TURN: u64 = 64;

/// Hands every request to `play` in short turns, each for the tenant that is least far through
/// its trace. The order depends only on the traces' lengths, so every cache sees the same one.
pub fn interleave(
    workloads: &[Workload],
    label: String,
    mut play: impl FnMut(usize, &[Request]) -> Result<()>,
) -> Result<()> {
    let totals: Vec<u64> = workloads.iter().map(|each| each.survey.requests).collect();
    let mut streams: Vec<_> = workloads.iter().map(Workload::requests).collect::<Result<_>>()?;
    let mut played = vec![0; workloads.len()];
    let mut turn = Vec::new();
    let bar = progress::bar(label, totals.iter().sum());

    while let Some(tenant) = furthest_behind(&played, &totals) {
        let count = TURN.min(totals[tenant] - played[tenant]);
        turn.clear();
        for request in streams[tenant].by_ref().take(count as usize) {
            turn.push(request?);
        }
        ensure!(
            turn.len() as u64 == count,
            "{}: it became shorter during the run",
            workloads[tenant].trace.origin()
        );
        play(tenant, &turn)?;
        played[tenant] += count;
        bar.inc(count);
    }
    Ok(())
}

fn furthest_behind(played: &[u64], totals: &[u64]) -> Option<usize> {
    let share = |tenant: usize| played[tenant] as f64 / totals[tenant] as f64;
    (0..totals.len())
        .filter(|&tenant| played[tenant] < totals[tenant])
        .min_by(|&a, &b| share(a).total_cmp(&share(b)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn traces_of_unequal_length_advance_in_step_and_in_order() {
        let workloads = [10_000, 1_000].map(|count| Workload::of((0..count).map(|key| (key, 8))));
        let mut played = [0u64; 2];
        interleave(&workloads, String::new(), |tenant, turn| {
            for request in turn {
                assert_eq!(request.key, played[tenant]);
                played[tenant] += 1;
            }
            assert!(played[0].abs_diff(played[1] * 10) <= TURN * 10, "{played:?}");
            Ok(())
        })
        .unwrap();
        assert_eq!(played, [10_000, 1_000]);
    }
}
