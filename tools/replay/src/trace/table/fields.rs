//! Splits lines into the fields of a row.

use std::fmt;
use std::str::FromStr;

use anyhow::{Error, Result, bail};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

use crate::trace::lines::LONGEST_LINE;

const MOST_FIELDS: usize = 4096;

/// The byte between fields. A space stands for any run of white space, and knows no quotes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delimiter(u8);

impl Delimiter {
    pub const SPACE: Self = Self(b' ');

    /// In order of preference: a file split by tabs may well have commas in its fields.
    pub const USUAL: [Self; 5] = [Self(b'\t'), Self(b';'), Self(b','), Self(b'|'), Self::SPACE];
}

impl FromStr for Delimiter {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.as_bytes() {
            b"tab" | br"\t" => Ok(Self(b'\t')),
            b"space" => Ok(Self::SPACE),
            &[byte] if !b"\"\r\n".contains(&byte) => Ok(Self(byte)),
            _ => bail!("a delimiter is `tab`, `space`, or one ASCII character other than a quote"),
        }
    }
}

impl fmt::Display for Delimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            b'\t' => f.write_str("tabs"),
            b' ' => f.write_str("spaces"),
            byte => write!(f, "`{}`", char::from(byte)),
        }
    }
}

/// One row at a time. The buffers are fixed, so a stray quote cannot swallow a whole file.
pub struct Fields {
    delimiter: Delimiter,
    parser: Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
    text_len: usize,
    count: usize,
    in_quotes: bool,
    has_raw_keys: bool,
}

impl Fields {
    /// With raw keys every line is a row, and a quote that it does not close is part of a key.
    pub fn new(delimiter: Delimiter, has_raw_keys: bool) -> Self {
        Self {
            delimiter,
            parser: ReaderBuilder::new().delimiter(delimiter.0).build(),
            text: vec![0; LONGEST_LINE + 1],
            ends: vec![0; MOST_FIELDS],
            text_len: 0,
            count: 0,
            in_quotes: false,
            has_raw_keys,
        }
    }

    /// Takes a line, and says whether that ended the row. If not, a quoted field goes on.
    pub fn feed(&mut self, line: &[u8]) -> Result<bool> {
        if !self.in_quotes {
            (self.text_len, self.count) = (0, 0);
        }
        if self.delimiter == Delimiter::SPACE {
            self.take(line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()))?;
        } else {
            self.parse(line)?;
            self.in_quotes = !self.parse(b"\n")?;
        }
        if self.in_quotes && self.has_raw_keys {
            let Delimiter(delimiter) = self.delimiter;
            self.parser.reset();
            (self.text_len, self.count, self.in_quotes) = (0, 0, false);
            self.take(line.split(|&byte| byte == delimiter))?;
        }
        Ok(!self.in_quotes)
    }

    /// The fields of the row with which `lines` begin, and how many of them it takes.
    pub fn first_row<'a>(
        &mut self,
        lines: impl Iterator<Item = &'a [u8]>,
    ) -> Option<(Vec<Vec<u8>>, usize)> {
        self.parser.reset();
        self.in_quotes = false;
        for (line, taken) in lines.zip(1..) {
            if self.feed(line).ok()? {
                return Some((self.iter().map(<[u8]>::to_vec).collect(), taken));
            }
        }
        None
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// A field, without the white space around it.
    pub fn get(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        self.text[start..self.ends[index]].trim_ascii()
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.count).map(|index| self.get(index))
    }

    fn parse(&mut self, input: &[u8]) -> Result<bool> {
        // To the parser, empty input means the end of the file.
        if input.is_empty() {
            return Ok(false);
        }
        let (text, ends) = (&mut self.text[self.text_len..], &mut self.ends[self.count..]);
        let (result, _, written, ended) = self.parser.read_record(input, text, ends);
        self.text_len += written;
        self.count += ended;
        match result {
            ReadRecordResult::InputEmpty => Ok(false),
            ReadRecordResult::Record | ReadRecordResult::End => Ok(true),
            ReadRecordResult::OutputFull => bail!("a quote is not closed in {LONGEST_LINE} bytes"),
            ReadRecordResult::OutputEndsFull => bail!("it has more than {MOST_FIELDS} fields"),
        }
    }

    fn take<'a>(&mut self, fields: impl Iterator<Item = &'a [u8]>) -> Result<()> {
        for field in fields {
            if self.count == MOST_FIELDS {
                bail!("it has more than {MOST_FIELDS} fields");
            }
            self.text[self.text_len..][..field.len()].copy_from_slice(field);
            self.text_len += field.len();
            self.ends[self.count] = self.text_len;
            self.count += 1;
        }
        Ok(())
    }
}
