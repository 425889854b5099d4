//! Says how a table was understood, so that a wrong reading is seen at once.

use std::collections::{BTreeMap, BTreeSet};

use super::fields::Delimiter;
use super::names::is_among;
use super::numbers::TimeUnit;
use super::schema::Schema;
use super::{Role, Sample};
use crate::size::Size;
use crate::trace::lines::excerpt;

impl Schema {
    /// The layout in one line.
    pub fn summary(&self, delimiter: Delimiter) -> String {
        let mut parts = vec![format!("{} split by {delimiter}", self.layout.title)];
        if !self.key.is_empty() {
            parts.push(format!("key in {}", self.header.labels(self.key.iter().copied())));
        }
        parts.extend(self.uses(&[Role::Size, Role::KeySize]));
        parts.join(", ")
    }

    /// The rest, a line for each subject.
    pub fn details(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if let Some(block_size) = self.block_size {
            let roles = [
                Role::Offset,
                Role::RangeStart,
                Role::RangeEnd,
                Role::Response,
                Role::ResponseHeader,
            ];
            let (size, uses) = (Size(block_size as usize), self.uses(&roles).join(", "));
            lines.push(format!("a request for each block of {size} that a row touches: {uses}"));
        }
        lines.push(self.uses(&[Role::Op, Role::NoInsert, Role::Count, Role::Tenant]).join(", "));
        lines.push(self.uses(&[Role::Ttl, Role::Time]).join(", "));
        lines.extend(self.remarks.iter().cloned());
        let ignored = self.header.labels((0..self.header.width).filter(|&at| !self.is_used(at)));
        lines.extend((!ignored.is_empty()).then(|| format!("ignored: {ignored}")));
        lines.retain(|line| !line.is_empty());
        lines
    }

    fn uses(&self, roles: &[Role]) -> Vec<String> {
        let in_units =
            |bytes: u64| (bytes > 1).then(|| format!("units of {}", Size(bytes as usize)));
        let used = |&role: &Role| {
            let unit = match role {
                Role::Size => in_units(self.size_unit),
                Role::Offset => in_units(self.offset_unit),
                Role::Ttl => Some(self.ttl_unit.plural().into()),
                Role::Time => Some(self.time_unit.unwrap_or(TimeUnit::S).plural().into()),
                _ => None,
            };
            let unit = unit.map(|unit| format!(" ({unit})")).unwrap_or_default();
            Some(format!("{} in {}{unit}", role.noun(), self.header.labels([self.column(role)?])))
        };
        roles.iter().filter_map(used).collect()
    }

    pub(super) fn remark_on(&mut self, sample: &Sample) {
        if let Some(op) = self.column(Role::Op) {
            let mut words = BTreeMap::<_, BTreeSet<_>>::new();
            for word in sample.iter().filter_map(|row| row.get(op)) {
                if let Some(verb) = self.verbs.get(word) {
                    words.entry(verb.plural()).or_default().insert(word);
                }
            }
            let list = |(verb, words): (_, BTreeSet<&Vec<u8>>)| {
                let words: Vec<_> = words.into_iter().map(|word| excerpt(word)).collect();
                format!("{verb} are {}", words.join(", "))
            };
            let lists: Vec<_> = words.into_iter().map(list).collect();
            self.remarks.push(format!("in the first rows, {}", lists.join("; ")));
        }
        let is_offset = |&at: &usize| {
            is_among(&self.header.simple_name(at), "offset iooffset fileoffset lbn lba sector")
        };
        if self.block_size.is_none() && self.key.iter().any(is_offset) {
            self.remarks
                .push("each row is one entry; --block-size would split it into blocks".into());
        }
    }
}
