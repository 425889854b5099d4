//! The layouts of well-known public traces, with what their columns' names leave unsaid.
//!
//! Meta's key-value traces are not here, since the usual names cover them.

use anyhow::{Result, ensure};

use super::header::Header;
use super::numbers::TimeUnit;
use super::row::spill;
use super::verbs::{Verb, usual_verb};
use super::{Role, Sample};
use crate::trace::hints::Format;
use crate::trace::keys::is_numeric;

const SECTOR: u64 = 512;
const PAGE: u64 = 4 << 10;

/// What a range is split into, unless a flag says otherwise.
pub const RANGE_BLOCK: u64 = 64 << 10;

#[derive(Debug)]
pub struct Published {
    pub(super) title: &'static str,
    /// What names it, if its files have no header.
    format: Option<Format>,
    /// Its columns in order, split by spaces. Those without a role are ignored.
    columns: &'static str,
    /// A header with all these names is this layout's.
    signature: &'static str,
    roles: &'static [(&'static str, Role)],
    /// Its own words for operations.
    pub(super) verbs: &'static [(&'static str, Verb)],
    pub(super) block_size: Option<u64>,
    pub(super) offset_unit: Option<u64>,
    pub(super) size_unit: u64,
    /// Of its times since 1970, unless those are seconds, as in the older of its traces.
    pub(super) time_unit: Option<TimeUnit>,
    /// Its keys may contain the delimiter, and are not quoted.
    pub has_raw_keys: bool,
    /// A row without a key is a request that was not for the cache.
    pub(super) has_keyless_rows: bool,
}

pub const PLAIN: Published = Published {
    title: "CSV",
    format: None,
    columns: "",
    signature: "",
    roles: &[],
    verbs: &[],
    block_size: None,
    offset_unit: None,
    size_unit: 1,
    time_unit: None,
    has_raw_keys: false,
    has_keyless_rows: false,
};

static ALL: [Published; 8] = [
    Published {
        title: "Twitter's CSV",
        format: Some(Format::Twitter),
        columns: "time key key_size value_size client operation ttl",
        signature: "time key key_size value_size client operation ttl",
        roles: &[
            ("time", Role::Time),
            ("key", Role::Key),
            ("key_size", Role::KeySize),
            ("value_size", Role::Size),
            ("operation", Role::Op),
            ("ttl", Role::Ttl),
        ],
        has_raw_keys: true,
        ..PLAIN
    },
    Published {
        title: "MSR Cambridge's CSV",
        format: Some(Format::Msr),
        columns: "time host disk type offset size latency",
        signature: "hostname disknumber type offset size",
        roles: &[
            ("host", Role::Key),
            ("hostname", Role::Key),
            ("disk", Role::Key),
            ("disknumber", Role::Key),
            ("type", Role::Op),
            ("offset", Role::Offset),
            ("size", Role::Size),
        ],
        block_size: Some(PAGE),
        offset_unit: Some(1),
        ..PLAIN
    },
    Published {
        title: "Alibaba's CSV",
        format: Some(Format::Alibaba),
        columns: "device opcode offset length time",
        signature: "device_id opcode offset length",
        roles: &[
            ("device", Role::Key),
            ("device_id", Role::Key),
            ("opcode", Role::Op),
            ("offset", Role::Offset),
            ("length", Role::Size),
        ],
        block_size: Some(PAGE),
        offset_unit: Some(1),
        ..PLAIN
    },
    Published {
        title: "Tencent's CSV",
        format: Some(Format::Tencent),
        columns: "time offset size type volume",
        signature: "timestamp offset size iotype volumeid",
        roles: &[
            ("offset", Role::Offset),
            ("size", Role::Size),
            ("type", Role::Op),
            ("iotype", Role::Op),
            ("volume", Role::Key),
            ("volumeid", Role::Key),
        ],
        verbs: &[("0", Verb::Read), ("1", Verb::Write)],
        block_size: Some(PAGE),
        offset_unit: Some(SECTOR),
        size_unit: SECTOR,
        ..PLAIN
    },
    Published {
        title: "RocksDB's block cache trace",
        format: Some(Format::Rocksdb),
        columns: "time block_id block_type block_size cf_id cf_name level sst_fd_number caller \
                  no_insert get_id get_key_id data_size is_cache_hit key_exists keys_in_block \
                  table_id sequence_number block_key_size key_size block_offset",
        signature: "block_id block_size cf_id no_insert",
        roles: &[
            ("block_id", Role::Key),
            ("block_size", Role::Size),
            ("no_insert", Role::NoInsert),
        ],
        ..PLAIN
    },
    Published {
        title: "Meta's block storage CSV",
        columns: "block_id_size",
        signature: "block_id io_size io_offset",
        roles: &[
            ("block_id", Role::Key),
            // Each Reed-Solomon shard of a block has other bytes at the same offsets.
            ("rs_shard_id", Role::Key),
            ("io_size", Role::Size),
            ("io_offset", Role::Offset),
        ],
        block_size: Some(128 << 10),
        offset_unit: Some(1),
        ..PLAIN
    },
    Published {
        title: "Meta's CDN CSV",
        columns: "OpType",
        signature: "cacheKey objectSize rangeStart rangeEnd",
        roles: &[
            ("cacheKey", Role::Key),
            ("objectSize", Role::Size),
            ("responseSize", Role::Response),
            ("responseHeaderSize", Role::ResponseHeader),
        ],
        time_unit: Some(TimeUnit::Ms),
        has_keyless_rows: true,
        ..PLAIN
    },
    Published {
        title: "CloudPhysics' CSV",
        signature: "version time op size lbn",
        // SCSI commands of 6, 10, 12 and 16 bytes.
        verbs: &[
            ("8", Verb::Read),
            ("08", Verb::Read),
            ("28", Verb::Read),
            ("a8", Verb::Read),
            ("88", Verb::Read),
            ("a", Verb::Write),
            ("0a", Verb::Write),
            ("2a", Verb::Write),
            ("aa", Verb::Write),
            ("8a", Verb::Write),
        ],
        offset_unit: Some(SECTOR),
        ..PLAIN
    },
];

/// Where a published layout's columns are in one file.
#[derive(Default)]
pub(super) struct Placement {
    pub roles: Vec<(usize, Role)>,
    pub ignored: Vec<usize>,
}

impl Published {
    pub fn named(format: Format) -> Option<&'static Self> {
        ALL.iter().find(|layout| layout.format == Some(format))
    }

    pub(super) fn recognised(header: &Header) -> Option<&'static Self> {
        ALL.iter().find(|layout| layout.signs(header))
    }

    /// The format that rows without a header could be in. Too little to act on, but worth a hint.
    pub(super) fn resembling(sample: &Sample) -> Option<Format> {
        let fits = |layout: &&Self| sample.iter().all(|row| layout.could_have(row));
        ALL.iter().filter(fits).find_map(|layout| layout.format)
    }

    pub fn width(&self) -> usize {
        self.columns.split_whitespace().count()
    }

    /// Finds the columns by their names if the header has them, and otherwise by their order.
    /// A table without a header gets this layout's names.
    pub(super) fn place(&self, header: &mut Header) -> Result<Placement> {
        let names = self.columns.split_whitespace();
        let own = Header { names: names.clone().map(Into::into).collect(), width: self.width() };
        if header.names.is_empty() && self.format.is_some() {
            *header = own.clone();
        }
        let has_its_names = |role| {
            let mut with_role = self.roles.iter().filter(|(_, other)| *other == role);
            with_role.any(|(name, _)| header.position(name).is_some())
        };
        let by_name = self.signs(header) || self.roles.iter().all(|&(_, role)| has_its_names(role));
        ensure!(
            by_name || header.width == own.width,
            "{} has {} columns, but this header has {}",
            self.title,
            own.width,
            header.width
        );
        let known = if by_name { &*header } else { &own };
        let place = |&(name, role): &(&str, Role)| Some((known.position(name)?, role));
        let roles: Vec<_> = self.roles.iter().filter_map(place).collect();
        let has_no_role = |index: &usize| roles.iter().all(|(other, _)| other != index);
        let ignored = names.filter_map(|name| known.position(name)).filter(has_no_role).collect();
        Ok(Placement { roles, ignored })
    }

    /// A row of the sample, less the fields that delimiters in its `key` have added.
    pub(super) fn aligned(
        &self,
        row: &[Vec<u8>],
        width: usize,
        key: Option<usize>,
    ) -> Vec<Vec<u8>> {
        let mut row = row.to_vec();
        if let Some(key) = key.filter(|&key| self.has_raw_keys && key < row.len()) {
            let spill = spill(width, row.len(), |index| &row[index]);
            row.drain(key + 1..key + 1 + spill);
        }
        row
    }

    fn signs(&self, header: &Header) -> bool {
        let has_all =
            |names: &str| names.split_whitespace().all(|name| header.position(name).is_some());
        // The short names are too common to be taken for a promise of sectors.
        has_all(self.signature)
            || self.format.is_some() && self.size_unit == 1 && has_all(self.columns)
    }

    fn could_have(&self, row: &[Vec<u8>]) -> bool {
        let fits = |(name, field): (&str, &Vec<u8>)| match self
            .roles
            .iter()
            .find(|(other, _)| *other == name)
        {
            Some((_, Role::Op)) if self.verbs.is_empty() => usual_verb(field).is_some(),
            Some((_, Role::Op)) => self.verbs.iter().any(|(word, _)| word.as_bytes() == field),
            Some((_, Role::Key)) | None => true,
            Some(_) => is_numeric(field),
        };
        let key = self.columns.split_whitespace().position(|name| name == "key");
        let row = self.aligned(row, self.width(), key);
        row.len() == self.width() && self.columns.split_whitespace().zip(&row).all(fits)
    }
}
