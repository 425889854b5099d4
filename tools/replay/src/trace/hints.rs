//! What the user says about the traces, where detection is not enough.

use std::fmt;
use std::str::FromStr;

use anyhow::{Error, Result, ensure};
use clap::{Args, ValueEnum};

use super::table::{Delimiter, Meaning, TimeUnit};
use crate::size::Size;

#[derive(Args, Clone, Debug, Default)]
pub struct Hints {
    /// The format of every trace [default: detected from content and name]
    #[arg(long, ignore_case = true)]
    pub format: Option<Format>,

    /// The CSV delimiter: one character, `tab` or `space` [default: detected]
    #[arg(long, value_name = "CHAR")]
    pub delimiter: Option<Delimiter>,

    /// Ignore this many lines at the top of every text trace
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub skip_lines: u64,

    /// The CSV column of the key, by name or by number from 1; several make a compound key
    #[arg(long, value_name = "COLUMN", value_delimiter = ',')]
    pub key_column: Vec<Column>,

    /// The column of an entry's size, or of the length that --block-size splits
    #[arg(long, value_name = "COLUMN")]
    pub size_column: Option<Column>,

    /// The column of the key's size, which is added to the size
    #[arg(long, value_name = "COLUMN")]
    pub key_size_column: Option<Column>,

    /// The column that says whether a row reads, writes or deletes
    #[arg(long, value_name = "COLUMN")]
    pub op_column: Option<Column>,

    /// What the words of that column do, as in 0=read,1=write,2=delete,stats=skip
    #[arg(long, value_name = "WORD=ACTION", value_delimiter = ',')]
    pub op: Vec<Meaning>,

    /// The column that marks reads which insert nothing when they miss
    #[arg(long, value_name = "COLUMN")]
    pub no_insert_column: Option<Column>,

    /// The column that says how many times a row happens
    #[arg(long, value_name = "COLUMN")]
    pub count_column: Option<Column>,

    /// The column of the time to live, in seconds unless its name has a unit
    #[arg(long, value_name = "COLUMN")]
    pub ttl_column: Option<Column>,

    /// The column of the clock on which entries expire
    #[arg(long, value_name = "COLUMN")]
    pub time_column: Option<Column>,

    /// The unit of that column [default: the one in its name, or else s]
    #[arg(long, value_name = "UNIT")]
    pub time_unit: Option<TimeUnit>,

    /// The column that names each row's tenant
    #[arg(long, value_name = "COLUMN")]
    pub tenant_column: Option<Column>,

    /// Split each row into the blocks of this size that its offset and length touch
    #[arg(long, value_name = "SIZE")]
    pub block_size: Option<Unit>,

    /// The column of that offset
    #[arg(long, value_name = "COLUMN")]
    pub offset_column: Option<Column>,

    /// What offsets count, such as 512 for sectors [default: bytes]
    #[arg(long, value_name = "SIZE")]
    pub offset_unit: Option<Unit>,

    /// What sizes count [default: bytes]
    #[arg(long, value_name = "SIZE")]
    pub size_unit: Option<Unit>,

    /// Columns to leave out, whatever their names suggest
    #[arg(long, value_name = "COLUMN", value_delimiter = ',')]
    pub ignore_column: Vec<Column>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Arc,
    #[value(name = "oracleGeneral", aliases = ["oracle", "oracle-general"])]
    OracleGeneral,
    Csv,
    Keys,
    Lirs,
    Twitter,
    Msr,
    Alibaba,
    Tencent,
    Rocksdb,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

#[derive(Clone, Debug)]
pub enum Column {
    /// Counted from zero.
    Index(usize),
    Name(String),
}

impl FromStr for Column {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let Ok(number) = text.trim().parse::<usize>() else {
            return Ok(Self::Name(text.to_owned()));
        };
        ensure!(number > 0, "columns are numbered from 1");
        Ok(Self::Index(number - 1))
    }
}

/// A number of bytes other than zero.
#[derive(Clone, Copy, Debug)]
pub struct Unit(pub u64);

impl FromStr for Unit {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let Size(bytes) = text.parse()?;
        ensure!(bytes > 0, "it has to be at least one byte");
        Ok(Self(bytes as u64))
    }
}
