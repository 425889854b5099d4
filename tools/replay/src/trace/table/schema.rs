//! Decides what each column of a table means: by a flag, by a published layout, by its name, or
//! by its words. Where two readings are plausible it stops, and names the flag that settles it.

use anyhow::{Context, Result, bail, ensure};

use super::header::Header;
use super::names::{self, CONTAINERS, ID, KEYS, OBJECTS, OFFSETS, PLACES, WHOLE_SIZES, is_among};
use super::numbers::{TimeUnit, is_spreadsheet_date, is_unix_time};
use super::published::{PLAIN, Published, RANGE_BLOCK};
use super::verbs::{Meaning, Verbs};
use super::{Role, Sample};
use crate::trace::hints::Hints;

#[derive(Clone, Debug)]
pub struct Schema {
    pub(super) layout: &'static Published,
    pub(super) header: Header,
    pub(super) key: Vec<usize>,
    columns: [Option<usize>; Role::COUNT],
    /// Columns that are not to be given a role.
    set_aside: Vec<usize>,
    pub(super) verbs: Verbs,
    /// If not, `--entry-size` replaces the sizes, and those that make no sense do no harm.
    pub(super) needs_sizes: bool,
    /// The size column, even if it is not otherwise used, for telling a row of totals.
    pub(super) summed: Option<usize>,
    pub(super) size_unit: u64,
    pub(super) offset_unit: u64,
    /// Set if rows are split into blocks.
    pub(super) block_size: Option<u64>,
    /// If nothing says what it is, times are seconds for as long as that is plausible.
    pub(super) time_unit: Option<TimeUnit>,
    pub(super) ttl_unit: TimeUnit,
    /// What the reader of the report would want to know, beyond each column's role.
    pub(super) remarks: Vec<String>,
}

impl Schema {
    /// `names` is empty if the table has no header.
    pub fn choose(
        names: Vec<Vec<u8>>,
        width: usize,
        sample: &Sample,
        hints: &Hints,
        needs_sizes: bool,
    ) -> Result<Self> {
        let header = Header { names, width };
        let layout = (hints.format.and_then(Published::named))
            .or_else(|| Published::recognised(&header))
            .unwrap_or(&PLAIN);
        let own = layout.verbs.iter().map(|&(word, verb)| Meaning { word: word.into(), verb });
        let mut schema = Self {
            layout,
            header,
            key: Vec::new(),
            columns: [None; Role::COUNT],
            set_aside: Vec::new(),
            verbs: Verbs(own.chain(hints.op.iter().cloned()).collect()),
            needs_sizes,
            summed: None,
            size_unit: hints.size_unit.map_or(layout.size_unit, |unit| unit.0),
            offset_unit: 1,
            block_size: None,
            time_unit: None,
            ttl_unit: TimeUnit::S,
            remarks: Vec::new(),
        };
        let placement = layout.place(&mut schema.header)?;
        schema.follow_flags(hints)?;
        schema.follow_layout(&placement.roles);
        schema.set_aside.extend(placement.ignored);
        if schema.key.is_empty() {
            schema.find_key(sample)?;
        }
        let (width, key) = (schema.header.width, schema.key.first().copied());
        let sample = &Vec::from_iter(sample.iter().map(|row| layout.aligned(row, width, key)));
        schema.find_operations(sample)?;
        schema.find(Role::NoInsert)?;
        schema.find_blocks(hints)?;
        schema.find_sizes()?;
        schema.find_count()?;
        schema.find_expiry(hints, sample)?;
        schema.find(Role::Tenant)?;
        schema.remark_on(sample);
        Ok(schema)
    }

    pub fn has_tenants(&self) -> bool {
        self.column(Role::Tenant).is_some()
    }

    pub fn ignore_tenants(&mut self) {
        self.columns[Role::Tenant as usize] = None;
    }

    pub(super) fn column(&self, role: Role) -> Option<usize> {
        self.columns[role as usize]
    }

    pub(super) fn is_used(&self, index: usize) -> bool {
        self.key.contains(&index) || self.columns.contains(&Some(index))
    }

    /// Whether the key says where something lies, as an offset does, and not what it is called.
    pub(super) fn position_in_key(&self) -> Option<usize> {
        let is_position = |name: &str| is_among(name, OFFSETS) || is_among(name, PLACES);
        self.key.iter().copied().rfind(|&index| is_position(&self.header.simple_name(index)))
    }

    fn follow_flags(&mut self, hints: &Hints) -> Result<()> {
        let all = |columns: &[_]| -> Result<Vec<_>> {
            columns.iter().map(|column| self.header.find(column)).collect()
        };
        let key = all(&hints.key_column).context(Role::Key.flag())?;
        self.set_aside = all(&hints.ignore_column).context("--ignore-column")?;
        self.key = key;
        for (role, column) in [
            (Role::Size, &hints.size_column),
            (Role::KeySize, &hints.key_size_column),
            (Role::Offset, &hints.offset_column),
            (Role::Op, &hints.op_column),
            (Role::NoInsert, &hints.no_insert_column),
            (Role::Count, &hints.count_column),
            (Role::Ttl, &hints.ttl_column),
            (Role::Time, &hints.time_column),
            (Role::Tenant, &hints.tenant_column),
        ] {
            match column.as_ref().map(|column| self.header.find(column)).transpose() {
                Err(_) if role == Role::Size && !self.needs_sizes => {}
                found => self.columns[role as usize] = found.context(role.flag())?,
            }
        }
        Ok(())
    }

    fn follow_layout(&mut self, roles: &[(usize, Role)]) {
        let given_key = self.key.clone();
        for &(index, role) in roles {
            if self.set_aside.contains(&index) || given_key.contains(&index) {
                continue;
            }
            match role {
                Role::Key if given_key.is_empty() => self.key.push(index),
                Role::Key => {}
                _ => _ = self.columns[role as usize].get_or_insert(index),
            }
        }
    }

    /// The columns without a role so far, whose names `wanted` accepts.
    fn free(&self, wanted: impl Fn(&str) -> bool) -> Vec<usize> {
        (0..self.header.width)
            .filter(|index| !self.is_used(*index) && !self.set_aside.contains(index))
            .filter(|&index| wanted(&self.header.simple_name(index)))
            .collect()
    }

    fn called(&self, names: &str) -> Vec<usize> {
        self.free(|name| is_among(name, names))
    }

    /// Gives a role to the column with one of its usual names, unless it has a column.
    fn find(&mut self, role: Role) -> Result<Option<usize>> {
        if self.column(role).is_none() {
            self.columns[role as usize] = self.only(role, &self.called(names::usual(role)))?;
        }
        Ok(self.column(role))
    }

    fn only(&self, role: Role, candidates: &[usize]) -> Result<Option<usize>> {
        ensure!(
            candidates.len() <= 1,
            "any of {} could be the {}: choose with {}",
            self.labels(candidates),
            role.noun(),
            role.flag()
        );
        Ok(candidates.first().copied())
    }

    fn labels(&self, indexes: &[usize]) -> String {
        self.header.labels(indexes.iter().copied())
    }

    /// A key is a name, or a position together with everything that the position lies in.
    fn find_key(&mut self, sample: &Sample) -> Result<()> {
        let named = self.only(Role::Key, &self.called(KEYS))?;
        let mut positions = self.called(OFFSETS);
        if named.is_none() {
            let (objects, places) = (self.called(OBJECTS), self.called(PLACES));
            // A `page` or an `address` beside a `url` need not lie in it.
            self.only(Role::Key, &[objects, places.clone()].concat())?;
            positions.extend(places);
        }
        let given_offset = self.column(Role::Offset);
        let position =
            given_offset.map_or_else(|| self.only(Role::Key, &positions), |_| Ok(None))?;
        let name =
            named.map_or_else(|| self.only(Role::Key, &self.called(OBJECTS)), |at| Ok(Some(at)))?;
        if position.or(given_offset).is_some() {
            self.key = self.called(CONTAINERS);
            // Each host numbers its own disks. Beside anything else, a host may be the client.
            if !self.called("disk diskid disknumber device deviceid dev lun").is_empty() {
                self.key.extend(self.called("host hostname"));
            }
            self.key.extend(name);
            self.key.sort_unstable();
            self.key.extend(position);
            return Ok(());
        }
        let name =
            name.map_or_else(|| self.only(Role::Key, &self.called(ID)), |at| Ok(Some(at)))?;
        let only_column = (self.header.width == 1).then_some(0);
        self.key.push(name.or(only_column).with_context(|| self.no_key(sample))?);
        Ok(())
    }

    fn no_key(&self, sample: &Sample) -> String {
        let width = self.header.width;
        if !self.header.names.is_empty() {
            let labels = self.header.labels(0..width);
            return format!("none of {labels} is a usual name for a key: choose with --key-column");
        }
        let format = match Published::resembling(sample) {
            Some(format) => format!("pass --format {format}, whose rows look like these"),
            None => "name a published layout with --format".into(),
        };
        format!(
            "there are {width} columns and no header: {format}, or number the key's column with \
             --key-column, or pass --format keys if each line is one key"
        )
    }

    /// A column of `get` and `set` holds operations, whatever it is called.
    fn find_operations(&mut self, sample: &Sample) -> Result<()> {
        if self.find(Role::Op)?.is_some() {
            return Ok(());
        }
        let count = |index: usize, wanted: &dyn Fn(&[u8]) -> bool| {
            sample.iter().filter(|row| row.get(index).is_some_and(|field| wanted(field))).count()
        };
        let mut candidates = self.free(|_| true);
        candidates
            .retain(|&at| 2 * count(at, &|word| self.verbs.get(word).is_some()) > sample.len());
        let mut vague = self.called("type kind action mode direction");
        if candidates.iter().any(|index| vague.contains(index)) {
            candidates.retain(|index| vague.contains(index));
        }
        self.columns[Role::Op as usize] = self.only(Role::Op, &candidates)?;

        vague.retain(|&at| count(at, &|word| matches!(word, b"0" | b"1")) == sample.len());
        ensure!(
            !candidates.is_empty() || vague.is_empty() || self.position_in_key().is_none(),
            "{} may tell reads from writes: pass --op 0=read,1=write or the reverse, or --format \
             tencent, or --ignore-column",
            self.labels(&vague)
        );
        Ok(())
    }

    fn find_blocks(&mut self, hints: &Hints) -> Result<()> {
        let given = hints.block_size.map(|size| size.0);
        if self.column(Role::Offset).is_none() && self.find(Role::RangeStart)?.is_some() {
            self.find(Role::RangeEnd)?;
            self.block_size = given.or(Some(RANGE_BLOCK));
            return Ok(());
        }
        if given.is_some() && self.column(Role::Offset).is_none() {
            self.columns[Role::Offset as usize] = Some(self.position_in_key().context(
                "--block-size: no column has a usual name for an offset: choose with --offset-column",
            )?);
        }
        let Some(offset) = self.column(Role::Offset) else {
            return Ok(());
        };
        self.key.retain(|&index| index != offset);
        self.block_size = Some(given.or(self.layout.block_size).with_context(|| {
            format!("say with --block-size how to split the bytes at {}", self.labels(&[offset]))
        })?);
        let in_bytes = !is_among(&self.header.simple_name(offset), PLACES);
        self.offset_unit = (hints.offset_unit.map(|unit| unit.0).or(self.layout.offset_unit))
            .or(in_bytes.then_some(1))
            .with_context(|| {
                format!("say with --offset-unit how many bytes {} counts", self.labels(&[offset]))
            })?;
        Ok(())
    }

    fn find_sizes(&mut self) -> Result<()> {
        self.needs_sizes |= self.block_size.is_some();
        if self.column(Role::Size).is_none() {
            let usual = self.called(names::usual(Role::Size));
            // `size_kb` must be neither taken for bytes nor passed over in silence.
            let unusual = self.free(|name| {
                (name.contains("size") || name.contains("sectors")) && name != "keysize"
            });
            let candidates = if usual.is_empty() { &unusual } else { &usual };
            match usual[..] {
                [index] => self.columns[Role::Size as usize] = Some(index),
                _ => ensure!(
                    candidates.is_empty() || !self.needs_sizes,
                    "the size in bytes might be in {}: choose with --size-column, and --size-unit \
                     if it has one, or set --entry-size",
                    self.labels(candidates)
                ),
            }
        }
        match self.column(Role::Size) {
            None if self.column(Role::Offset).is_some() => {
                bail!("rows cannot be split without their lengths: choose with --size-column")
            }
            Some(index) if self.needs_sizes && self.block_size.is_none() => {
                if !is_among(&self.header.simple_name(index), WHOLE_SIZES) {
                    self.find(Role::KeySize)?;
                }
            }
            _ => self.columns[Role::KeySize as usize] = None,
        }
        self.summed = self.column(Role::Size);
        // Without operations, a size of zero is nothing special, so nothing depends on sizes.
        if !self.needs_sizes && !self.zero_is_not_found() {
            self.set_aside.extend(self.columns[Role::Size as usize].take());
        }
        Ok(())
    }

    /// A cache's own log gives a size of zero to a read that found nothing.
    pub(super) fn zero_is_not_found(&self) -> bool {
        self.block_size.is_none() && self.column(Role::Op).or(self.column(Role::NoInsert)).is_some()
    }

    fn find_count(&mut self) -> Result<()> {
        let is_given = self.column(Role::Count).is_some();
        let is_of_positions = self.position_in_key().or(self.column(Role::Offset)).is_some();
        let count = self.find(Role::Count)?.map(|index| self.header.simple_name(index));
        ensure!(
            is_given || !is_of_positions || count.is_none_or(|name| name != "count"),
            "`count` could be a length or a number of repeats: pass --size-column count, \
             --count-column count or --ignore-column count"
        );
        Ok(())
    }

    /// The time matters only to what expires, so without a time to live it is not even read.
    fn find_expiry(&mut self, hints: &Hints, sample: &Sample) -> Result<()> {
        let Some(ttl) = self.find(Role::Ttl)? else {
            self.columns[Role::Time as usize] = None;
            return Ok(());
        };
        let time = self.find(Role::Time)?;
        let unit_of = |index: usize| TimeUnit::in_name(self.header.names.get(index)?);
        if let Some(time) = time {
            self.ttl_unit = unit_of(ttl).unwrap_or(TimeUnit::S);
            let mut first = sample.iter().filter_map(|row| Some(&row.get(time)?[..])).take(3);
            let own = self.layout.time_unit.filter(|_| !first.clone().any(is_unix_time));
            self.time_unit = hints.time_unit.or(unit_of(time)).or(own);
            ensure!(
                self.time_unit.is_some() || !first.any(is_spreadsheet_date),
                "{} should count seconds, but looks like a spreadsheet's days: say what it counts with --time-unit",
                self.labels(&[time])
            );
            return Ok(());
        }
        let ttl_label = self.labels(&[ttl]);
        let unusual = self.free(|name| name.contains("time") || name.contains("date"));
        ensure!(
            unusual.is_empty(),
            "{ttl_label} needs a clock, which might be {}: choose with --time-column, or pass \
             --ignore-column",
            self.labels(&unusual)
        );
        ensure!(hints.ttl_column.is_none(), "{ttl_label} needs a clock: choose with --time-column");
        self.set_aside.extend(self.columns[Role::Ttl as usize].take());
        self.remarks
            .push(format!("nothing expires, since {ttl_label} has no time column to go by"));
        Ok(())
    }
}
