//! Plays the workloads through a real pool, with real values.

use std::iter::Sum;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use blockwash::{Cache, Pool, Tenant};

use crate::interleave::interleave;
use crate::size::Size;
use crate::tally::Tally;
use crate::timeline::Timeline;
use crate::trace::{KEY_BYTES, Request};
use crate::workload::Workload;

/// What one tenant, or all of them, got from the pool.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    pub tally: Tally,
    /// Misses whose entry the pool would not take.
    pub refused: u64,
    /// Held when the trace ended.
    pub memory: usize,
    /// Held when the trace ended.
    pub entries: u64,
    /// Spent in gets and inserts; reading the trace is left out.
    pub time: Duration,
}

impl Outcome {
    pub fn requests_per_second(self) -> f64 {
        self.tally.requests as f64 / self.time.max(Duration::from_nanos(1)).as_secs_f64()
    }
}

impl Sum for Outcome {
    fn sum<I: Iterator<Item = Self>>(outcomes: I) -> Self {
        outcomes.fold(Self::default(), |a, b| Self {
            tally: [a.tally, b.tally].into_iter().sum(),
            refused: a.refused + b.refused,
            memory: a.memory + b.memory,
            entries: a.entries + b.entries,
            time: a.time + b.time,
        })
    }
}

/// A pool with one tenant for each workload.
pub struct Player<'a> {
    workloads: &'a [Workload],
    budget: Size,
    pool: Pool,
    tenants: Vec<(Tenant, Cache)>,
}

impl<'a> Player<'a> {
    pub fn new(workloads: &'a [Workload], budget: Size, background_washer: bool) -> Result<Self> {
        let pool = Pool::builder(budget.0)
            .background_washer(background_washer)
            .build()
            .with_context(|| format!("--budget {budget}"))?;
        let add = |workload: &Workload| {
            let tenant = pool
                .add_tenant(workload.name.as_str(), workload.quota.at(budget))
                .with_context(|| format!("tenant {} at a budget of {budget}", workload.name))?;
            let cache = tenant.cache("trace")?;
            Ok((tenant, cache))
        };
        let tenants = workloads.iter().map(add).collect::<Result<_>>()?;
        Ok(Self { workloads, budget, pool, tenants })
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Returns one outcome for each workload, and how their memory moved.
    pub fn play(&self) -> Result<(Vec<Outcome>, Timeline)> {
        let mut outcomes = vec![Outcome::default(); self.workloads.len()];
        let largest = self.workloads.iter().map(|each| each.survey.largest).max();
        // A damaged size field must not cost gigabytes: what exceeds the budget is never built.
        let mut scratch = vec![0; (largest.unwrap_or(0) as usize).min(self.budget.0)];

        let memory = || self.tenants.iter().map(|(tenant, _)| tenant.stats().bytes()).collect();
        let requests = self.workloads.iter().map(|each| each.survey.requests).sum();
        let mut timeline = Timeline::new(requests, memory());

        let label = format!("blockwash at {}", self.budget);
        interleave(self.workloads, label, |tenant, turn| {
            let start = Instant::now();
            for &request in turn {
                self.serve(tenant, request, &mut scratch, &mut outcomes[tenant])?;
            }
            outcomes[tenant].time += start.elapsed();
            timeline.advance(turn.len() as u64, memory);
            Ok(())
        })?;

        for (outcome, (tenant, _)) in outcomes.iter_mut().zip(&self.tenants) {
            let stats = tenant.stats();
            outcome.memory = stats.bytes();
            outcome.entries = stats.entries() as u64;
        }
        Ok((outcomes, timeline))
    }

    fn serve(
        &self,
        tenant: usize,
        request: Request,
        scratch: &mut [u8],
        outcome: &mut Outcome,
    ) -> Result<()> {
        let (_, cache) = &self.tenants[tenant];
        let key = request.key.to_le_bytes();
        if let Some(value) = cache.get(&key[..]) {
            ensure!(
                is_stamped(&value, tenant, request.key),
                "blockwash gave tenant {} a wrong value for key {}, which is a bug in blockwash",
                self.workloads[tenant].name,
                request.key
            );
            outcome.tally.record(request, true);
            return Ok(());
        }
        outcome.tally.record(request, false);
        let value = scratch.get_mut(..(request.size - KEY_BYTES) as usize);
        let stored = value.is_some_and(|value| {
            stamp(value, tenant, request.key);
            cache.insert(&key[..], &value[..]).is_ok()
        });
        outcome.refused += u64::from(!stored);
        Ok(())
    }
}

/// Marks both ends of a value, so that a hit can be checked without reading all of it.
fn stamp(value: &mut [u8], tenant: usize, key: u64) {
    let len = value.len();
    let mark = mark(tenant, key, len);
    let (head, tail) = mark_lengths(len);
    value[..head].copy_from_slice(&mark[..head]);
    value[len - tail..].copy_from_slice(&mark[..tail]);
}

fn is_stamped(value: &[u8], tenant: usize, key: u64) -> bool {
    let mark = mark(tenant, key, value.len());
    let (head, tail) = mark_lengths(value.len());
    value.starts_with(&mark[..head]) && value.ends_with(&mark[..tail])
}

fn mark(tenant: usize, key: u64, len: usize) -> [u8; 8] {
    let mix = |word: u64| word.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32);
    mix(mix(mix(!key) ^ tenant as u64) ^ len as u64).to_le_bytes()
}

/// A short value gets as much of the two marks as fits without overlap.
fn mark_lengths(len: usize) -> (usize, usize) {
    (len.min(8), len.saturating_sub(8).min(8))
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUDGET: Size = Size(16 << 20);

    #[test]
    fn stamp_tells_keys_tenants_and_lengths_apart() {
        for len in [4, 8, 11, 16, 4096] {
            let mut value = vec![0; len];
            stamp(&mut value, 1, 7);
            assert!(is_stamped(&value, 1, 7));
            assert!(!is_stamped(&value, 1, 8));
            assert!(!is_stamped(&value, 2, 7));
            assert!(!is_stamped(&value[..len - 1], 1, 7));
            value[len - 1] ^= 1;
            assert!(!is_stamped(&value, 1, 7));
        }
    }

    #[test]
    fn wrong_value_stops_the_run() {
        let workloads = [Workload::of([(5, 64)])];
        let player = Player::new(&workloads, BUDGET, false).unwrap();
        let (_, cache) = &player.tenants[0];
        cache.insert(&5u64.to_le_bytes()[..], &[0; 56][..]).unwrap();
        let error = player.play().unwrap_err().to_string();
        assert!(error.contains("a wrong value for key 5"), "{error}");
    }

    #[test]
    fn hits_are_counted_in_requests_and_in_bytes() {
        let workloads = [Workload::of([(1, 100), (2, 8), (1, 100), (3, 792), (2, 8)])];
        let outcome = Player::new(&workloads, BUDGET, false).unwrap().play().unwrap().0[0];
        assert_eq!(outcome.tally, Tally { requests: 5, hits: 2, bytes: 1008, hit_bytes: 108 });
        assert_eq!((outcome.entries, outcome.refused), (3, 0));
    }

    #[test]
    fn entry_beyond_the_budget_is_a_refused_miss() {
        let workloads = [Workload::of([(1, u32::MAX), (1, u32::MAX)])];
        let outcome = Player::new(&workloads, BUDGET, false).unwrap().play().unwrap().0[0];
        assert_eq!((outcome.tally.hits, outcome.refused), (0, 2));
    }
}
