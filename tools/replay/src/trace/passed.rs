//! Counts the lines that are not requests, so that none goes missing in silence.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use crate::report::counted;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    /// Above the header, or else above the first request.
    Top,
    Blank,
    Comment,
    Header,
    Total,
    Star,
}

impl Reason {
    fn describe(self, lines: u64) -> String {
        match self {
            Self::Top => format!("{} at the top", counted(lines, "line")),
            Self::Blank => counted(lines, "blank line"),
            Self::Comment => counted(lines, "comment"),
            Self::Header => counted(lines, "repeated header"),
            Self::Total => counted(lines, "total"),
            Self::Star => format!("{} of `*`", counted(lines, "line")),
        }
    }
}

/// Clones share the counts, so they outlast the reading.
#[derive(Clone, Default)]
pub struct PassedOver(Rc<RefCell<BTreeMap<Reason, u64>>>);

impl PassedOver {
    pub fn add(&self, reason: Reason, lines: u64) {
        if lines > 0 {
            *self.0.borrow_mut().entry(reason).or_default() += lines;
        }
    }

    /// `None` if there were none.
    pub fn describe(&self) -> Option<String> {
        let parts = Vec::from_iter(self.0.borrow().iter().map(|(why, &lines)| why.describe(lines)));
        (!parts.is_empty()).then(|| format!("passed over: {}", parts.join(", ")))
    }
}
