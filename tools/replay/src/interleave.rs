//! Merges the traces so that they begin and end together.

use std::iter::{self, Peekable};

use anyhow::Result;

use crate::progress;
use crate::trace::{Request, Requests};
use crate::workload::Plan;

/// The requests in one turn: too few for a tenant to disturb a pool by itself, and enough that
/// reading the clock once a turn costs nothing.
const TURN: usize = 64;

struct Stream<'a> {
    requests: Requests<'a>,
    total: u64,
    played: u64,
}

impl Stream<'_> {
    fn share(&self) -> f64 {
        self.played as f64 / self.total as f64
    }
}

/// Hands every request to `play` in short turns, each from the trace that is least far through.
/// The order depends only on the traces, so every cache sees the same one.
pub fn interleave(
    plan: &Plan,
    label: String,
    mut play: impl FnMut(&[Request]) -> Result<()>,
) -> Result<()> {
    let mut streams = streams(plan)?;
    let mut turn = Vec::with_capacity(TURN);
    let bar = progress::bar(label, plan.survey().requests());
    loop {
        let unfinished = streams.iter_mut().filter(|stream| stream.played < stream.total);
        let Some(stream) = unfinished.min_by(|a, b| a.share().total_cmp(&b.share())) else {
            return Ok(());
        };
        turn.clear();
        for request in stream.requests.by_ref().take(TURN) {
            turn.push(request?);
        }
        play(&turn)?;
        stream.played += turn.len() as u64;
        bar.inc(turn.len() as u64);
    }
}

/// A pool has one clock. So the traces in which entries expire become one stream in order of
/// time, and the others leave the clock alone.
fn streams(plan: &Plan) -> Result<Vec<Stream<'_>>> {
    let (mut streams, mut timed, mut timed_total) = (Vec::new(), Vec::new(), 0);
    for source in &plan.sources {
        let (requests, total) = (plan.requests(source)?, source.survey.requests());
        if source.survey.expires {
            timed.push(requests.peekable());
            timed_total += total;
        } else {
            let untimed = requests.map(|request| Ok(Request { time: 0, ..request? }));
            streams.push(Stream { requests: Box::new(untimed), total, played: 0 });
        }
    }
    streams.push(Stream { requests: by_time(timed), total: timed_total, played: 0 });
    Ok(streams)
}

fn by_time(mut traces: Vec<Peekable<Requests<'_>>>) -> Requests<'_> {
    // Of traces at the same time, the one that has waited longest goes first.
    Box::new(iter::from_fn(move || {
        let times = traces.iter_mut().enumerate().filter_map(|(index, trace)| {
            Some((trace.peek()?.as_ref().map_or(0, |request| request.time), index))
        });
        let (_, index) = times.min()?;
        traces[index..].rotate_left(1);
        traces.last_mut()?.next()
    }))
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroU64;

    use super::*;

    #[test]
    fn traces_of_unequal_length_advance_in_step_and_in_order() {
        let reads = |count| (0..count).map(|key| Request::read(key, 8)).collect();
        let mut played = [0u64; 2];
        interleave(&Plan::listed([10_000, 1_000].map(reads)), String::new(), |turn| {
            for request in turn {
                assert_eq!(request.key, played[request.tenant]);
                played[request.tenant] += 1;
            }
            assert!(played[0].abs_diff(played[1] * 10) <= TURN as u64 * 10, "{played:?}");
            Ok(())
        })
        .unwrap();
        assert_eq!(played, [10_000, 1_000]);
    }

    #[test]
    fn traces_that_expire_share_a_clock_which_the_others_leave_alone() {
        let at = |times: &[u64], ttl| {
            let request =
                |&time| Request { time, ttl: NonZeroU64::new(ttl), ..Request::read(1, 8) };
            times.iter().map(request).collect()
        };
        let plan = Plan::listed([at(&[0, 0, 9], 1), at(&[0, 0, 4, 20], 1), at(&[99], 0)]);
        let mut order = Vec::new();
        interleave(&plan, String::new(), |turn| {
            order.extend(turn.iter().map(|request| (request.tenant, request.time)));
            Ok(())
        })
        .unwrap();
        assert_eq!(order, [(2, 0), (0, 0), (1, 0), (0, 0), (1, 0), (1, 4), (0, 9), (1, 20)]);
    }
}
