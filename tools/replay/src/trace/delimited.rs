//! CSV and its relatives: one request a row.

use anyhow::{Context, Result, ensure};

use super::columns::Columns;
use super::fields::{Delimiter, Fields};
use super::lines::{Lines, excerpt};
use super::{DEFAULT_SIZE, Request, Requests, keys, stream};

pub fn requests(mut lines: Lines, delimiter: Delimiter, columns: &Columns) -> Requests<'_> {
    let mut row = Fields::new(delimiter);
    let mut bytes_so_far = 0;
    stream(move || {
        while lines.advance_to_content()? {
            let first_line = lines.number();
            let place = || format!("line {first_line}");
            while !row.feed(lines.text()).with_context(place)? {
                ensure!(lines.advance()?, "{}: a quote is never closed", place());
            }
            // Spreadsheets pad with empty rows, and files joined with `cat` repeat the header.
            if row.iter().all(<[u8]>::is_empty)
                || row.iter().eq(&columns.header)
                || is_total(&row, columns, bytes_so_far)
            {
                continue;
            }
            let request = request(&row, columns).with_context(place)?;
            bytes_so_far += u64::from(request.size);
            return Ok(Some(request));
        }
        Ok(None)
    })
}

/// A spreadsheet's sum of the sizes. The word alone would not do, since it could be a key.
fn is_total(row: &Fields, columns: &Columns, sum: u64) -> bool {
    row.get(0).eq_ignore_ascii_case(b"total")
        && columns.size.is_some_and(|at| at < row.count() && bytes(row.get(at)) == Some(sum))
}

fn request(row: &Fields, columns: &Columns) -> Result<Request> {
    // An extra or a missing delimiter moves every column after it, so neither is let through.
    ensure!(
        row.count() >= columns.width && row.iter().skip(columns.width).all(<[u8]>::is_empty),
        "expected {} fields, found {}",
        columns.width,
        row.count()
    );
    let mut key = 0u64;
    for &column in &columns.key {
        let part = row.get(column);
        ensure!(!part.is_empty(), "the key in {} is empty", columns.labels([column]));
        key = key.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(keys::from_text(part));
    }
    let size = match columns.size {
        None => DEFAULT_SIZE,
        Some(column) => {
            bytes(row.get(column)).and_then(|size| size.try_into().ok()).with_context(|| {
                format!(
                    "the size {} in {} is not a plain number of bytes below 4 GiB; correct it, or \
                 set --entry-size",
                    excerpt(row.get(column)),
                    columns.labels([column])
                )
            })?
        }
    };
    Ok(Request { key, size })
}

/// Data frames write `512.0` and `1e+05`. `1.000` is refused: it is one or a thousand, by country.
fn bytes(field: &[u8]) -> Option<u64> {
    if field.iter().any(|byte| matches!(byte, b'e' | b'E')) {
        let number: f64 = str::from_utf8(field).ok()?.parse().ok()?;
        return (number >= 0.0 && number.fract() == 0.0).then_some(number as u64);
    }
    let zeros: [&[u8]; 4] = [b".0", b".00", b",0", b",00"];
    let whole = zeros.iter().find_map(|zeros| field.strip_suffix(*zeros));
    keys::number(whole.unwrap_or(field))
}
