//! Each tenant's memory at even steps through a replay.

/// As many as a chart can show, however long the traces are.
const STEPS: u64 = 200;

#[derive(Debug)]
pub struct Sample {
    /// Played so far, by all tenants.
    pub requests: u64,
    /// One figure for each tenant.
    pub bytes: Vec<usize>,
}

#[derive(Debug)]
pub struct Timeline {
    requests: u64,
    played: u64,
    samples: Vec<Sample>,
}

impl Timeline {
    /// For a replay of so many requests, which begins with each tenant holding `bytes`.
    pub fn new(requests: u64, bytes: Vec<usize>) -> Self {
        Self { requests, played: 0, samples: vec![Sample { requests: 0, bytes }] }
    }

    /// Counts requests, and calls `measure` if they complete a step. The last request does.
    pub fn advance(&mut self, requests: u64, measure: impl FnOnce() -> Vec<usize>) {
        let step = |played| played * STEPS / self.requests;
        let completes_a_step = step(self.played + requests) > step(self.played);
        self.played += requests;
        if completes_a_step {
            self.samples.push(Sample { requests: self.played, bytes: measure() });
        }
    }

    pub fn requests(&self) -> u64 {
        self.requests
    }

    pub fn samples(&self) -> &[Sample] {
        &self.samples
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_are_few_and_include_both_ends() {
        for (turns, samples) in [(1, 2), (7, 8), (100_003, 201)] {
            let mut timeline = Timeline::new(turns * 64, vec![0]);
            (1..=turns).for_each(|turn| timeline.advance(64, || vec![turn as usize]));
            assert_eq!(timeline.samples().len(), samples);
            let last = &timeline.samples()[samples - 1];
            assert_eq!((last.requests, last.bytes[0]), (turns * 64, turns as usize));
        }
    }
}
