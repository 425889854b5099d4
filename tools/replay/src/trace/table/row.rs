//! The values in one row, each checked, with an error that names its column.

use anyhow::{Context, Result, ensure};

use super::Role;
use super::extent::{self, Extent, Ranged};
use super::fields::Fields;
use super::numbers::{self, TimeUnit, is_absent, whole};
use super::schema::Schema;
use super::verbs::Verb;
use crate::trace::lines::excerpt;
use crate::trace::{DEFAULT_SIZE, keys};

/// In seconds this is the year 5138, and in milliseconds 1973.
const IMPLAUSIBLE_SECONDS: i128 = 100_000_000_000;

/// By how many fields a row of `count` exceeds `width`. Empty ones at its end do not count.
pub fn spill<'a>(width: usize, count: usize, field: impl Fn(usize) -> &'a [u8]) -> usize {
    (width..count).rfind(|&index| !field(index).is_empty()).map_or(0, |last| last + 1 - width)
}

pub struct Row<'a> {
    fields: &'a Fields,
    schema: &'a Schema,
    /// How many delimiters are part of the key.
    spill: usize,
}

impl<'a> Row<'a> {
    pub fn new(fields: &'a Fields, schema: &'a Schema) -> Result<Self> {
        let (width, count) = (schema.header.width, fields.count());
        let spill = spill(width, count, |index| fields.get(index));
        // An extra or a missing delimiter moves every column after it, so neither is let through.
        ensure!(
            count >= width && (spill == 0 || schema.layout.has_raw_keys && schema.key.len() == 1),
            "expected {width} fields, found {count}"
        );
        Ok(Self { fields, schema, spill })
    }

    pub fn get(&self, role: Role) -> Option<&'a [u8]> {
        let index = self.schema.column(role)?;
        let is_moved = self.spill > 0 && index > self.schema.key[0];
        Some(self.fields.get(if is_moved { index + self.spill } else { index }))
    }

    /// `None` if the table has no such column. `advice` completes "is not".
    fn parse<T>(
        &self,
        role: Role,
        advice: &str,
        parse: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<Option<T>> {
        let parse = |field| {
            parse(field).with_context(|| {
                let column = self.schema.header.labels(self.schema.column(role));
                format!("the {} {} in {column} is not {advice}", role.noun(), excerpt(field))
            })
        };
        self.get(role).map(parse).transpose()
    }

    fn number(&self, role: Role) -> Result<Option<u64>> {
        self.parse(role, "a plain whole number; correct it, or pass --ignore-column", whole)
    }

    fn number_if_known(&self, role: Role) -> Result<Option<u64>> {
        if self.get(role).is_some_and(is_absent) { Ok(None) } else { self.number(role) }
    }

    pub fn verb(&self) -> Result<Verb> {
        let is_keyless = |&index: &usize| is_absent(self.fields.get(index));
        if self.schema.layout.has_keyless_rows && self.schema.key.iter().any(is_keyless) {
            return Ok(Verb::Skip);
        }
        let advice = "a usual word: say what it does with --op WORD=read, write, delete or skip, \
                      or read every row with --ignore-column";
        let verb = self.parse(Role::Op, advice, |word| self.schema.verbs.get(word))?;
        Ok(verb.unwrap_or(Verb::Read))
    }

    pub fn key(&self) -> Result<u64> {
        let mut key = 0;
        for &column in &self.schema.key {
            let is_empty = self.spill == 0 && self.fields.get(column).is_empty();
            ensure!(!is_empty, "the key in {} is empty", self.schema.header.labels([column]));
            for index in column..=column + self.spill {
                key = extent::extend(key, keys::from_text(self.fields.get(index)));
            }
        }
        Ok(key)
    }

    pub fn count(&self) -> Result<u64> {
        Ok(self.number(Role::Count)?.unwrap_or(1))
    }

    /// Whether a read that misses inserts the entry.
    pub fn fills(&self) -> Result<bool> {
        let no_insert = self.parse(Role::NoInsert, "0 or 1", numbers::boolean)?;
        Ok(no_insert != Some(true) && !self.has_no_value())
    }

    fn has_no_value(&self) -> bool {
        let is_nothing = |size| whole(size).map_or_else(|| is_absent(size), |size| size == 0);
        self.schema.zero_is_not_found() && self.get(Role::Size).is_some_and(is_nothing)
    }

    pub fn extent(&self, verb: Verb) -> Result<Extent> {
        let Some(block_size) = self.schema.block_size else {
            return Ok(Extent::Whole { size: self.entry_size(verb)? });
        };
        if let Some(offset) = self.number(Role::Offset)? {
            let len = self.number(Role::Size)?.unwrap_or(0);
            let bytes = (offset.checked_mul(self.schema.offset_unit))
                .zip(len.checked_mul(self.schema.size_unit))
                .and_then(|(start, len)| Some(start..start.checked_add(len)?))
                .context("the offset of the last byte exceeds 64 bits")?;
            return Ok(Extent::blocks(bytes, block_size, None));
        }
        let header = self.number_if_known(Role::ResponseHeader)?.unwrap_or(0);
        let size = self.number_if_known(Role::Size)?;
        let request = Ranged {
            object_size: size.map(|size| size.saturating_mul(self.schema.size_unit)),
            first: self.number_if_known(Role::RangeStart)?,
            last: self.number_if_known(Role::RangeEnd)?,
            sent: self.number_if_known(Role::Response)?.map(|all| all.saturating_sub(header)),
        };
        let bytes = request.bytes().unwrap_or(0..0);
        let end = request.object_size.filter(|&size| size > 0).unwrap_or(bytes.end);
        Ok(Extent::blocks(bytes, block_size, Some(end)))
    }

    fn entry_size(&self, verb: Verb) -> Result<u64> {
        if !self.schema.needs_sizes {
            return Ok(DEFAULT_SIZE);
        }
        let advice = "a plain number of bytes; correct it, or set --entry-size";
        let value = match verb {
            Verb::Read | Verb::Delete if self.has_no_value() => Some(0),
            _ => self.parse(Role::Size, advice, whole)?,
        };
        let value = value.map_or(DEFAULT_SIZE, |size| size.saturating_mul(self.schema.size_unit));
        Ok(value.saturating_add(self.parse(Role::KeySize, advice, whole)?.unwrap_or(0)))
    }

    /// In nanoseconds. Zero stands for none, as it does in the traces.
    pub fn ttl(&self) -> Result<u64> {
        let advice = "a plain number; correct it, or pass --ignore-column";
        let nanos =
            |ttl: &[u8]| if is_absent(ttl) { Some(0) } else { self.schema.ttl_unit.nanos(ttl) };
        let nanos = self.parse(Role::Ttl, advice, nanos)?.unwrap_or(0);
        Ok(nanos.try_into().unwrap_or(u64::MAX))
    }

    /// In nanoseconds from any start.
    pub fn time(&self) -> Result<i128> {
        let time = match self.schema.time_unit {
            Some(unit) => self.parse(Role::Time, "a plain number or an ISO 8601 time", |time| {
                unit.nanos(time).or_else(|| numbers::date(time))
            }),
            None => self.parse(
                Role::Time,
                "a plausible number of seconds or an ISO 8601 time; for another unit pass --time-unit",
                |time| {
                    let is_plausible = |nanos: &i128| nanos / 1_000_000_000 < IMPLAUSIBLE_SECONDS;
                    TimeUnit::S.nanos(time).filter(is_plausible).or_else(|| numbers::date(time))
                },
            ),
        };
        Ok(time?.unwrap_or(0))
    }
}
