//! Keys written as text, and the format that has one on each line.

use std::hash::{DefaultHasher, Hasher};

use super::lines::Lines;
use super::passed::Reason;
use super::{DEFAULT_SIZE, Request, Requests, stream};

/// The line that separates the parts of a LIRS trace.
pub const STAR: &[u8] = b"*";

pub fn requests(mut lines: Lines, has_stars: bool) -> Requests<'static> {
    stream(move || {
        while lines.advance_to_content()? {
            let key = unquoted(lines.text());
            if !(has_stars && key == STAR) {
                return Ok(Some(Request::read(from_text(key), DEFAULT_SIZE)));
            }
            lines.passed_over.add(Reason::Star, 1);
        }
        Ok(None)
    })
}

/// A spreadsheet may or may not quote a column of keys.
pub fn unquoted(line: &[u8]) -> &[u8] {
    match line.trim_ascii() {
        [b'"', inner @ .., b'"'] => inner.trim_ascii(),
        bare => bare,
    }
}

/// A number stands for itself, so that a trace has the same keys in every format. Other text,
/// `007` included, is hashed: among a billion keys a single collision is still unlikely.
pub fn from_text(text: &[u8]) -> u64 {
    let padded = text.len() > 1 && matches!(text[0], b'0' | b'+');
    number(text).filter(|_| !padded).unwrap_or_else(|| {
        let mut hasher = DefaultHasher::new();
        hasher.write(text);
        hasher.finish()
    })
}

pub fn number(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// Whether a field looks like data rather than like a column's name.
pub fn is_numeric(text: &[u8]) -> bool {
    text.iter().any(u8::is_ascii_digit) && text.iter().all(|byte| b"0123456789+-.:".contains(byte))
}
