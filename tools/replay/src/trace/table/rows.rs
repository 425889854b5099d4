//! Turns a table's rows into requests. A row may stand for many, or for none.

use std::cell::RefCell;
use std::num::NonZeroU64;
use std::ops::Range;

use ahash::AHashMap;
use anyhow::{Context, Result, ensure};

use super::Role;
use super::extent::Extent;
use super::fields::{Delimiter, Fields};
use super::numbers::whole;
use super::row::Row;
use super::schema::Schema;
use super::tenants::Tenants;
use super::verbs::Verb;
use crate::trace::lines::Lines;
use crate::trace::passed::Reason;
use crate::trace::{Op, Request, Requests, stream};

/// Far above any real row. Without a bound, one damaged row could stand for years of replay.
const MOST_REQUESTS: u64 = 100_000_000;

pub fn requests<'a>(
    lines: Lines,
    delimiter: Delimiter,
    schema: &'a Schema,
    tenants: &'a RefCell<Tenants>,
) -> Requests<'a> {
    let mut reader = Reader {
        lines,
        fields: Fields::new(delimiter, schema.layout.has_raw_keys),
        schema,
        tenants,
        sum_of_sizes: 0,
        start: None,
        now: 0,
    };
    let mut lives = Lives::default();
    let mut run = Run::skipped();
    run.left = 0..0;
    stream(move || {
        loop {
            if let Some(index) = run.left.next() {
                let (key, size) = run.extent.entry(run.request.key, index % run.extent.len());
                let mut request = Request { key, size, ..run.request };
                request.ttl = lives.of(request, run.verb);
                return Ok(Some(request));
            }
            match reader.next()? {
                Some(next) => run = next,
                None => return Ok(None),
            }
        }
    })
}

/// The requests of one row: its extent, as often as its count says.
struct Run {
    verb: Verb,
    request: Request,
    extent: Extent,
    left: Range<u64>,
}

impl Run {
    fn skipped() -> Self {
        let request = Request { op: Op::Skip, ..Request::read(0, 0) };
        Self { verb: Verb::Skip, request, extent: Extent::Whole { size: 0 }, left: 0..1 }
    }
}

struct Reader<'a> {
    lines: Lines,
    fields: Fields,
    schema: &'a Schema,
    tenants: &'a RefCell<Tenants>,
    sum_of_sizes: u64,
    /// The first row's time.
    start: Option<i128>,
    now: u64,
}

impl Reader<'_> {
    fn next(&mut self) -> Result<Option<Run>> {
        while self.lines.advance_to_content()? {
            let first_line = self.lines.number();
            let place = || format!("line {first_line}");
            while !self.fields.feed(self.lines.text()).with_context(place)? {
                ensure!(self.lines.advance()?, "{}: a quote is never closed", place());
            }
            // Spreadsheets pad with empty rows, and files joined with `cat` repeat the header.
            let reason = if self.fields.iter().all(<[u8]>::is_empty) {
                Reason::Blank
            } else if self.is_header() {
                Reason::Header
            } else if self.is_total() {
                Reason::Total
            } else {
                return self.run().with_context(place).map(Some);
            };
            self.lines.passed_over.add(reason, 1);
        }
        Ok(None)
    }

    fn is_header(&self) -> bool {
        let names = &self.schema.header.names;
        !names.is_empty() && self.fields.iter().take(names.len()).eq(names)
    }

    /// A spreadsheet's sum of the sizes. The word alone would not do, since it could be a key.
    fn is_total(&mut self) -> bool {
        let column = self.schema.summed.filter(|&index| index < self.fields.count());
        let Some(size) = column.and_then(|index| whole(self.fields.get(index))) else {
            return false;
        };
        let is_total =
            size == self.sum_of_sizes && self.fields.get(0).eq_ignore_ascii_case(b"total");
        self.sum_of_sizes = self.sum_of_sizes.wrapping_add(if is_total { 0 } else { size });
        is_total
    }

    fn run(&mut self) -> Result<Run> {
        let row = Row::new(&self.fields, self.schema)?;
        let verb = row.verb()?;
        let op = match verb {
            Verb::Read if row.fills()? => Op::Read,
            Verb::Read => Op::ReadOnly,
            Verb::Write | Verb::Update => Op::Write,
            Verb::Delete => Op::Delete,
            Verb::Skip => return Ok(Run::skipped()),
        };
        let (key, extent) = (row.key()?, row.extent(verb)?);
        let requests = extent.len().saturating_mul(row.count()?);
        ensure!(
            requests <= MOST_REQUESTS,
            "the row stands for {requests} requests, and the limit is {MOST_REQUESTS}"
        );
        if requests == 0 {
            return Ok(Run::skipped());
        }
        // Logs merged from several hosts are slightly out of order, but a clock cannot go back.
        let time = row.time()?;
        let elapsed = (time - *self.start.get_or_insert(time)).clamp(0, u64::MAX.into());
        self.now = self.now.max(elapsed as u64);

        let tenant = row.get(Role::Tenant).map(|name| self.tenants.borrow_mut().number(name));
        let tenant = tenant.transpose()?.unwrap_or(0);
        let ttl = NonZeroU64::new(row.ttl()?);
        let request = Request { op, tenant, key, size: 0, time: self.now, ttl };
        Ok(Run { verb, request, extent, left: 0..requests })
    }
}

/// Each key's last time to live. Most traces give it only on writes, and an entry that a read
/// brings back would otherwise never expire.
#[derive(Default)]
struct Lives(AHashMap<(usize, u64), NonZeroU64>);

impl Lives {
    fn of(&mut self, request: Request, verb: Verb) -> Option<NonZeroU64> {
        let key = (request.tenant, request.key);
        match (verb, request.ttl) {
            (Verb::Write | Verb::Update, Some(ttl)) => _ = self.0.insert(key, ttl),
            (Verb::Write, None) => _ = self.0.remove(&key),
            (Verb::Read | Verb::Update, None) => return self.0.get(&key).copied(),
            _ => {}
        }
        request.ttl
    }
}
