//! The data file as extents: which are free, and reads and writes across the runs that a block has.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use super::codec::{Fields, put, put_list};
use super::device::{Device, Part};

/// The unit of allocation, whatever the disk's size.
pub const EXTENT: usize = 64 << 10;

/// Neighbouring extents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub first: u32,
    pub len: u32,
}

impl Run {
    fn end(self) -> u64 {
        u64::from(self.first) + u64::from(self.len)
    }
}

/// The runs of a block or of the journal, which are read as if they lay end to end.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Runs(Box<[Run]>);

impl Runs {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn bytes(&self) -> usize {
        self.0
            .iter()
            .map(|run| run.len as usize)
            .fold(0, usize::saturating_add)
            .saturating_mul(EXTENT)
    }

    /// The offset in the file after its last extent.
    pub fn end(&self) -> u64 {
        self.0.iter().map(|run| run.end() * EXTENT as u64).max().unwrap_or(0)
    }

    /// Keeps enough for so many bytes, and returns the rest.
    pub fn truncate(&mut self, bytes: usize) -> Self {
        let (mut left, mut kept, mut rest) =
            (bytes.div_ceil(EXTENT) as u32, Vec::new(), Vec::new());
        for &Run { first, len } in &self.0 {
            let keep = len.min(left);
            left -= keep;
            kept.extend((keep > 0).then_some(Run { first, len: keep }));
            rest.extend((keep < len).then_some(Run { first: first + keep, len: len - keep }));
        }
        self.0 = kept.into();
        Self(rest.into())
    }

    /// Where `len` bytes from `offset` are: offsets in the file, each with its part of the bytes.
    pub fn locate(&self, offset: usize, len: usize) -> Pieces {
        let (mut start, mut pieces) = (0, Vec::with_capacity(1));
        for run in &self.0 {
            let end = start + run.len as usize * EXTENT;
            let (from, to) = (offset.max(start), (offset + len).min(end));
            if from < to {
                let place = u64::from(run.first) * EXTENT as u64 + (from - start) as u64;
                pieces.push((place, from - offset..to - offset));
            }
            start = end;
        }
        Pieces(pieces)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        put_list(out, &self.0, |out, run| put!(out, run.first, run.len));
    }

    pub fn decode(fields: &mut Fields<'_>) -> Option<Self> {
        let run = |it: &mut Fields<'_>| Some(Run { first: it.u32()?, len: it.u32()? });
        let runs = fields.list(run)?;
        runs.iter()
            .all(|run| run.len > 0 && run.end() <= u32::MAX.into())
            .then(|| Self(runs.into()))
    }
}

pub struct Pieces(Vec<(u64, Range<usize>)>);

impl Pieces {
    pub fn read(&self, device: &dyn Device, bytes: &mut [u8]) -> io::Result<()> {
        self.0
            .iter()
            .try_for_each(|(at, part)| device.read(Part::Data, *at, &mut bytes[part.clone()]))
    }

    pub fn write(&self, device: &dyn Device, bytes: &[u8]) -> io::Result<()> {
        self.0.iter().try_for_each(|(at, part)| device.write(Part::Data, *at, &bytes[part.clone()]))
    }
}

/// The free extents. The lowest go first, so that a disk which is made smaller has least to move.
#[derive(Default)]
pub struct Space {
    /// Lengths, by first extent.
    free: BTreeMap<u32, u32>,
    extents: usize,
    /// The extent after the last. Those that are given back beyond it are forgotten.
    end: u32,
}

impl Space {
    pub fn new(bytes: usize) -> Self {
        let mut space = Self::default();
        space.resize(bytes);
        space
    }

    /// What is taken stays taken, even beyond the new end.
    pub fn resize(&mut self, bytes: usize) {
        let end = (bytes / EXTENT).try_into().unwrap_or(u32::MAX);
        let old = std::mem::replace(self, Self { end, ..Self::default() });
        old.free.into_iter().for_each(|(first, len)| self.add(Run { first, len }));
        self.add(Run { first: old.end, len: end.saturating_sub(old.end) });
    }

    pub fn free_bytes(&self) -> usize {
        self.extents * EXTENT
    }

    fn add(&mut self, Run { mut first, mut len }: Run) {
        len = len.min(self.end.saturating_sub(first));
        if len == 0 {
            return;
        }
        self.extents += len as usize;
        len += self.free.remove(&(first + len)).unwrap_or(0);
        if let Some((&before, &more)) =
            self.free.range(..first).next_back().filter(|it| it.0 + it.1 == first)
        {
            (first, len) = (before, len + more);
        }
        self.free.insert(first, len);
    }

    /// False unless all of it is free.
    fn subtract(&mut self, run: Run) -> bool {
        let around =
            self.free.range(..=run.first).next_back().map(|(&first, &len)| Run { first, len });
        let Some(around) = around.filter(|around| around.end() >= run.end()) else { return false };
        self.free.remove(&around.first);
        let rest = [
            (around.first, run.first - around.first),
            (run.end() as u32, (around.end() - run.end()) as u32),
        ];
        self.free.extend(rest.into_iter().filter(|it| it.1 > 0));
        self.extents -= run.len as usize;
        true
    }

    /// In one run if there is one, and else in at most `most_runs`.
    pub fn take(&mut self, bytes: usize, most_runs: usize) -> Option<Runs> {
        let mut left = Some(bytes.div_ceil(EXTENT)).filter(|&it| it <= self.extents)? as u32;
        let mut free = Vec::from_iter(self.free.iter().find(|it| *it.1 >= left));
        if free.is_empty() {
            free.extend(&self.free);
            free.sort_by_key(|it| std::cmp::Reverse(it.1));
        }
        let mut runs = Vec::new();
        for (&first, &len) in free.into_iter().take(most_runs) {
            runs.extend((left > 0).then_some(Run { first, len: len.min(left) }));
            left = left.saturating_sub(len);
        }
        Some(Runs(runs.into())).filter(|runs| left == 0 && self.claim(runs))
    }

    /// Takes just these, unless any is taken or does not exist.
    pub fn claim(&mut self, runs: &Runs) -> bool {
        let taken = runs.0.iter().take_while(|&&run| self.subtract(run)).count();
        if taken < runs.count() {
            runs.0[..taken].iter().for_each(|&run| self.add(run));
        }
        taken == runs.count()
    }

    pub fn give_back(&mut self, runs: Runs) {
        runs.0.iter().for_each(|&run| self.add(run));
    }
}
