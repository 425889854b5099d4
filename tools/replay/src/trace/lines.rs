//! Numbered lines of bounded length, ended by LF, CRLF or CR.

use std::io::BufRead;

use anyhow::{Context, Result, bail, ensure};

use super::passed::{PassedOver, Reason};

/// Bounds the memory that a file without line ends can take.
pub const LONGEST_LINE: usize = 1 << 20;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub struct Lines {
    reader: Box<dyn BufRead>,
    line: Vec<u8>,
    number: u64,
    after_carriage_return: bool,
    pub passed_over: PassedOver,
}

impl Lines {
    pub fn new(reader: Box<dyn BufRead>) -> Self {
        Self {
            reader,
            line: Vec::new(),
            number: 0,
            after_carriage_return: false,
            passed_over: PassedOver::default(),
        }
    }

    /// The current line's number, from 1.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// The current line without its end.
    pub fn text(&self) -> &[u8] {
        // Files joined with `cat` carry their marks into the middle.
        self.line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&self.line)
    }

    /// Moves to the next line that is neither blank nor a comment; false at the end.
    pub fn advance_to_content(&mut self) -> Result<bool> {
        while self.advance()? {
            if !is_blank_or_comment(self.text()) {
                return Ok(true);
            }
            let is_blank = self.text().trim_ascii().is_empty();
            self.passed_over.add(if is_blank { Reason::Blank } else { Reason::Comment }, 1);
        }
        Ok(false)
    }

    /// Moves to the next line; false at the end.
    pub fn advance(&mut self) -> Result<bool> {
        self.number += 1;
        self.read_line().with_context(|| format!("line {}", self.number))
    }

    fn read_line(&mut self) -> Result<bool> {
        self.line.clear();
        loop {
            let buffer = self.reader.fill_buf()?;
            if buffer.is_empty() {
                return Ok(!self.line.is_empty());
            }
            if std::mem::take(&mut self.after_carriage_return) && buffer[0] == b'\n' {
                self.reader.consume(1);
                continue;
            }
            let stop = buffer.iter().position(|&byte| byte < b' ' && byte != b'\t');
            let len = stop.unwrap_or(buffer.len());
            self.line.extend_from_slice(&buffer[..len]);
            ensure!(self.line.len() <= LONGEST_LINE, "it is longer than {LONGEST_LINE} bytes");
            match buffer.get(len) {
                None => self.reader.consume(len),
                Some(&end @ (b'\n' | b'\r')) => {
                    self.after_carriage_return = end == b'\r';
                    self.reader.consume(len + 1);
                    return Ok(true);
                }
                Some(byte) => bail!(
                    "byte {byte:#04x} is not text: the file is damaged, is UTF-16 without a \
                     byte-order mark, or is in a binary format other than oracleGeneral"
                ),
            }
        }
    }
}

/// A comment needs a space after its `#`, since `#rust` could be a key.
pub fn is_blank_or_comment(line: &[u8]) -> bool {
    matches!(line.trim_ascii(), [] | [b'#'] | [b'#', b' ' | b'\t', ..])
}

/// Some of a file's text, quoted and cut short for a message.
pub fn excerpt(text: &[u8]) -> String {
    let shown = String::from_utf8_lossy(&text[..text.len().min(60)]);
    let more = if text.len() > 60 { "..." } else { "" };
    format!("`{}{more}`", shown.replace(char::is_control, " "))
}
