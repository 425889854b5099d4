//! What is known of one object's versions.
//!
//! A *span* says "version A was the newest at every version from A to B", as vouched for by the
//! catalog. The *changes* are the versions at which an announcement has named the object, or may
//! have. A span reaches on through announced versions, up to the next change.
//!
//! A value is the spans, the changes, and a byte for the number of changes.

use super::versions::{self, Run};

const MOST_SPANS: usize = 128;
/// Beyond this, the oldest two count as one, with all that lies between them.
const MOST_CHANGES: usize = 32;

/// A timeline, read in place.
#[derive(Clone, Copy)]
pub struct Stored<'a> {
    spans: &'a [Run],
    changes: &'a [Run],
}

impl<'a> Stored<'a> {
    #[inline]
    pub fn new(value: &'a [u8]) -> Self {
        let (&changes, runs) = value.split_last().unwrap_or((&0, &[]));
        let runs: &[Run] = bytemuck::cast_slice(runs);
        let (spans, changes) = runs.split_at(runs.len() - usize::from(changes));
        Self { spans, changes }
    }

    /// The version of the newest schema at or before `version`, if that is certain.
    ///
    /// Only the last span that starts at or before `version` counts. So a version that is known to
    /// exist ends the spans before it, whatever was claimed for them.
    #[inline]
    pub fn newest_at(self, version: u64, announced: &[Run]) -> Option<u64> {
        let after = self.spans.partition_point(|span| span.first <= version);
        let &Run { first, last } = self.spans[..after].last()?;
        let is_unchanged =
            |rest| versions::covers(announced, rest) && !versions::meets(self.changes, rest);
        (version <= last || is_unchanged(Run { first: last + 1, last: version })).then_some(first)
    }
}

/// A timeline that is being changed.
pub struct Timeline {
    spans: Vec<Run>,
    changes: Vec<Run>,
}

impl Timeline {
    /// For an object that has had no timeline, and so may have been named by any announcement up to
    /// the version `missed`.
    pub fn after(missed: Option<u64>) -> Self {
        Self {
            spans: Vec::new(),
            changes: Vec::from_iter(missed.map(|last| Run { first: 0, last })),
        }
    }

    pub fn with_span(mut self, new: Run) -> Self {
        let spans = &mut self.spans;
        match spans.binary_search_by_key(&{ new.first }, |span| span.first) {
            Ok(at) => spans[at].last = spans[at].last.max(new.last),
            Err(at) => spans.insert(at, new),
        }
        if spans.len() > MOST_SPANS {
            // The oldest goes, unless it is the one that is wanted now.
            spans.remove(usize::from(spans[0].first == new.first));
        }
        self
    }

    pub fn with_change(mut self, versions: Run) -> Self {
        versions::add(&mut self.changes, versions);
        if self.changes.len() > MOST_CHANGES {
            self.changes[0].last = self.changes.remove(1).last;
        }
        self
    }

    pub fn encode(self) -> Vec<u8> {
        let [spans, changes] = [&self.spans, &self.changes].map(|runs| bytemuck::cast_slice(runs));
        [spans, changes, &[self.changes.len() as u8]].concat()
    }
}

impl From<Stored<'_>> for Timeline {
    fn from(stored: Stored<'_>) -> Self {
        Self { spans: stored.spans.to_vec(), changes: stored.changes.to_vec() }
    }
}
