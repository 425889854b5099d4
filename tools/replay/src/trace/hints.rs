//! What the user says about the traces, where detection is not enough.

use std::str::FromStr;

use anyhow::{Error, Result, ensure};
use clap::{Args, ValueEnum};

use super::fields::Delimiter;

#[derive(Args, Clone, Debug, Default)]
pub struct Hints {
    /// The format of every trace [default: detected from content and name]
    #[arg(long)]
    pub format: Option<Format>,

    /// The CSV column of the key, by name or by number from 1; several make a compound key
    #[arg(long, value_name = "COLUMN", value_delimiter = ',')]
    pub key_column: Vec<Column>,

    /// The CSV column of the size in bytes, by name or by number from 1
    #[arg(long, value_name = "COLUMN")]
    pub size_column: Option<Column>,

    /// The CSV delimiter: one character, `tab` or `space` [default: detected]
    #[arg(long, value_name = "CHAR")]
    pub delimiter: Option<Delimiter>,

    /// Ignore this many lines at the top of every text trace
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub skip_lines: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Arc,
    #[value(name = "oracleGeneral", aliases = ["oracle", "oracle-general", "oraclegeneral"])]
    OracleGeneral,
    Csv,
    Keys,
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
