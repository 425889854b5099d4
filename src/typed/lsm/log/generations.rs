//! Which of a stream's cached lines are still valid.
//!
//! A line's key includes the *generation* of its part of the log. A truncation gives the tail a
//! generation that has never been used, so in one step nobody can find the old lines, nor those
//! that loads begun before it store later.

use super::line::LINE;

/// The most parts that are told apart. Beyond that, the oldest two are forgotten together.
pub const MOST_PARTS: usize = 16;

#[derive(Clone, Copy)]
pub struct Part {
    first_line: u64,
    generation: u64,
}

#[derive(Clone, Default)]
pub struct Generations {
    /// Sorted, and starting at line 0. Empty once the stream has been removed.
    parts: Vec<Part>,
    /// The log has nothing before this position.
    pub head: u64,
}

impl Generations {
    pub fn new(generation: u64) -> Self {
        Self { parts: vec![Part { first_line: 0, generation }], head: 0 }
    }

    /// The generation and number of the line that `position` is in.
    #[inline]
    pub fn key(&self, position: u64) -> Option<[u64; 2]> {
        let line = position / LINE;
        let part = self.parts.iter().rfind(|part| part.first_line <= line)?;
        Some([part.generation, line])
    }

    /// Invalidates the line that `position` is in, and all later ones.
    pub fn cut(&self, position: u64, mut unused: impl FnMut() -> u64) -> Self {
        if self.parts.is_empty() {
            return Self::default();
        }
        let first_line = position / LINE;
        let mut parts = self.parts.clone();
        parts.retain(|part| part.first_line < first_line);
        if parts.len() == MOST_PARTS {
            parts.remove(1);
            parts[0].generation = unused();
        }
        parts.push(Part { first_line, generation: unused() });
        Self { parts, head: self.head.min(position) }
    }

    /// The generations that this has and `next` has not.
    pub fn ended_by<'a>(&'a self, next: &'a Self) -> impl Iterator<Item = u64> {
        (self.parts.iter().map(|part| part.generation))
            .filter(|&generation| next.parts.iter().all(|part| part.generation != generation))
    }
}
