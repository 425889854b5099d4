//! Works out a trace's layout from its first lines and its name. Where two readings are
//! plausible it stops and names the flag that settles the matter.

use anyhow::{Context, Result, bail, ensure};

use super::hints::{Format, Hints};
use super::input::Input;
use super::keys::{STAR, is_numeric, unquoted};
use super::lines::{excerpt, is_blank_or_comment};
use super::table::{Delimiter, Fields, Published, Schema, names_the_key};
use super::{arc, oracle};

const SAMPLE_LINES: usize = 200;
const SAMPLE_BYTES: usize = 4 << 20;
const LINES_IN_A_ROW: usize = 8;
/// What RocksDB writes after the time, the type and the length of a trace's first record.
const ROCKSDB_MAGIC: &[u8] = b"\x10feedcafedeadbeef";
const ROCKSDB_MAGIC_AT: usize = 13;

/// `skip` is the number of lines before the first request.
#[derive(Clone, Debug)]
pub enum Layout {
    OracleGeneral,
    Arc { skip: u64 },
    Keys { skip: u64, has_stars: bool },
    Table { skip: u64, has_header: bool, delimiter: Delimiter, schema: Box<Schema> },
}

pub fn detect(input: &Input, file_name: &str, hints: &Hints, needs_sizes: bool) -> Result<Layout> {
    let head = input.head()?;
    ensure!(!head.is_empty(), "it is empty");
    let named = format_by_name(file_name);
    if hints.format == Some(Format::OracleGeneral)
        || hints.format.is_none() && oracle::resembles(&head)
    {
        return Ok(Layout::OracleGeneral);
    }
    refuse_other_containers(&head)?;

    let skip = hints.skip_lines;
    match hints.format {
        Some(Format::Arc) => Ok(Layout::Arc { skip }),
        Some(Format::Keys) => {
            Ok(Layout::Keys { skip, has_stars: Sample::read(input, hints)?.has_stars() })
        }
        Some(Format::Lirs) => Ok(Layout::Keys { skip, has_stars: true }),
        None if named == Some(Format::OracleGeneral) => Ok(Layout::OracleGeneral),
        _ => Sample::read(input, hints)?.layout(named, needs_sizes),
    }
}

fn format_by_name(file_name: &str) -> Option<Format> {
    let name = file_name.to_lowercase();
    let mut parts =
        name.rsplit('.').filter(|part| !matches!(*part, "zst" | "zstd" | "gz" | "xz" | "bin"));
    match parts.next()? {
        "oraclegeneral" => Some(Format::OracleGeneral),
        "lis" | "arc" => Some(Format::Arc),
        "csv" | "tsv" => Some(Format::Csv),
        _ => None,
    }
}

fn refuse_other_containers(head: &[u8]) -> Result<()> {
    let kind = match head {
        _ if head.get(257..262) == Some(b"ustar") && head.contains(&0) => {
            bail!("it is a tar archive: unpack it, or pipe `tar -xOf ARCHIVE FILE` into `-`")
        }
        _ if head.get(ROCKSDB_MAGIC_AT..).is_some_and(|it| it.starts_with(ROCKSDB_MAGIC)) => bail!(
            "it is a binary trace of RocksDB's: convert one of the block cache with \
             `block_cache_trace_analyzer --block_cache_trace_path=TRACE \
             --human_readable_trace_file_path=trace.csv`, and replay that with --format rocksdb"
        ),
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => "bzip2",
        [0x04, 0x22, 0x4d, 0x18, ..] => "lz4",
        [b'P', b'K', 3, 4, ..] => bail!("it is a zip archive or a workbook: unpack or export it"),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("it is UTF-32: save it as UTF-8"),
        _ => return Ok(()),
    };
    bail!("zstd, gzip and xz are unpacked, but this is {kind}: pipe `{kind} -dc` of it into `-`")
}

struct Line {
    number: u64,
    text: Vec<u8>,
}

/// A line split by one candidate delimiter.
struct Row<'a> {
    line: &'a Line,
    fields: Vec<Vec<u8>>,
}

impl Row<'_> {
    fn has_number(&self) -> bool {
        self.fields.iter().any(|field| is_numeric(field))
    }

    fn filled(&self) -> usize {
        self.fields.iter().filter(|field| !field.is_empty()).count()
    }

    fn is_comment(&self) -> bool {
        is_blank_or_comment(&self.line.text)
    }
}

/// Where a table begins, and how it is split.
struct Start<'a> {
    delimiter: Delimiter,
    row: Row<'a>,
    is_header: bool,
}

/// The first lines that are not blank. Comments are kept, since a header is often one.
struct Sample<'a> {
    lines: Vec<Line>,
    hints: &'a Hints,
}

impl<'a> Sample<'a> {
    fn read(input: &Input, hints: &'a Hints) -> Result<Self> {
        let mut reader = input.lines(hints.skip_lines)?;
        let (mut lines, mut bytes, mut content) = (Vec::new(), 0, 0);
        while content < SAMPLE_LINES && bytes < SAMPLE_BYTES && reader.advance()? {
            let text = reader.text();
            // Excel's `sep=;` only says what detection finds anyway.
            let is_separator_note = reader.number() == 1 && text.starts_with(b"sep=");
            if !text.trim_ascii().is_empty() && !is_separator_note {
                bytes += text.len();
                content += usize::from(!is_blank_or_comment(text));
                lines.push(Line { number: reader.number(), text: text.to_vec() });
            }
        }
        ensure!(content > 0, "there are no requests in it");
        Ok(Self { lines, hints })
    }

    fn content(&self) -> impl Iterator<Item = &Line> {
        self.lines.iter().filter(|line| !is_blank_or_comment(&line.text))
    }

    fn layout(&self, named: Option<Format>, needs_sizes: bool) -> Result<Layout> {
        let hints = self.hints;
        let delimiters = hints.delimiter.map_or(Delimiter::USUAL.to_vec(), |given| vec![given]);
        let published = hints.format.and_then(Published::named);
        let told_table =
            hints.format.is_some() || !hints.key_column.is_empty() || hints.offset_column.is_some();
        let looks_like_arc = match named {
            _ if published.is_some() => false,
            Some(Format::Arc) => true,
            Some(Format::Csv) => false,
            _ => !told_table && mostly(self.content().map(|line| arc::resembles(&line.text))),
        };

        let start = match delimiters.iter().find_map(|&each| self.named_header(each)) {
            Some(start) => Some(start),
            None if looks_like_arc => return Ok(Layout::Arc { skip: hints.skip_lines }),
            None => {
                let least = published.map_or(2, Published::width);
                delimiters.iter().find_map(|&each| self.unnamed_table(each, least))
            }
        };
        match (start, hints.format.zip(published)) {
            (Some(start), _) => self.table(start, needs_sizes),
            (None, None) => self.keys(),
            (None, Some((format, published))) => {
                bail!(
                    "--format {format} has {} columns, but these rows have fewer",
                    published.width()
                )
            }
        }
    }

    fn table(
        &self,
        Start { delimiter, row, is_header }: Start,
        needs_sizes: bool,
    ) -> Result<Layout> {
        let Row { line, mut fields } = row;
        let skip = line.number - u64::from(!is_header);
        let is_data = |row: &Row| row.line.number > skip && !row.is_comment();
        let sample =
            Vec::from_iter(self.rows(delimiter).into_iter().filter(is_data).map(|row| row.fields));
        // A delimiter at the end of a line opens no column.
        while is_header && fields.pop_if(|field| field.is_empty()).is_some() {}
        let width = fields.len();
        let names = if is_header { fields } else { Vec::new() };
        let schema = Schema::choose(names, width, &sample, self.hints, needs_sizes)
            .with_context(|| format!("line {}", line.number))?;
        Ok(Layout::Table { skip, has_header: is_header, delimiter, schema: Box::new(schema) })
    }

    fn rows(&self, delimiter: Delimiter) -> Vec<Row<'_>> {
        let published = self.hints.format.and_then(Published::named);
        let mut splitter = Fields::new(delimiter, published.is_some_and(|it| it.has_raw_keys));
        let (mut rows, mut rest) = (Vec::new(), &self.lines[..]);
        while let [line, ..] = rest {
            // A quote in a comment or a title may never be closed.
            let most = if is_blank_or_comment(&line.text) { 1 } else { LINES_IN_A_ROW };
            let texts = rest
                .iter()
                .take(most)
                .map(|line| line.text.strip_prefix(b"# ").unwrap_or(&line.text));
            let (fields, taken) = splitter.first_row(texts).unwrap_or((Vec::new(), 1));
            rows.push(Row { line, fields });
            rest = &rest[taken..];
        }
        rows.retain(|row| row.filled() > 0);
        rows
    }

    /// The header that names a key, with only titles and comments above it.
    fn named_header(&self, delimiter: Delimiter) -> Option<Start<'_>> {
        let mut rows = self.rows(delimiter);
        let index = (0..rows.len()).find(|&index| {
            let (row, width) = (&rows[index], rows[index].fields.len());
            let mut below = rows[index + 1..].iter().filter(|row| !row.is_comment()).peekable();
            // Prose splits at spaces too, so there the header must fit its rows exactly.
            let slack = usize::from(delimiter != Delimiter::SPACE && !row.is_comment());
            let fits =
                |row: &Row| row.fields.len() > 1 && row.fields.len().abs_diff(width) <= slack;
            row.filled() > 1
                && !row.has_number()
                && row.fields.iter().any(|field| names_the_key(field, self.hints))
                && (below.peek().is_none() || below.take(5).any(fits))
        })?;
        let is_data = |row: &Row| !row.is_comment() && row.filled() >= rows[index].fields.len();
        let is_first = !rows[..index].iter().any(is_data);
        is_first.then(|| Start { delimiter, row: rows.swap_remove(index), is_header: true })
    }

    /// A table with no header, or with one whose names are all unfamiliar.
    fn unnamed_table(&self, delimiter: Delimiter, least_width: usize) -> Option<Start<'_>> {
        let mut rows = self.rows(delimiter);
        rows.retain(|row| !row.is_comment());
        // Only a published width makes it certain that a short row is not data.
        let is_title = |row: &&Row| 2 * row.filled() < least_width && !is_numeric(&row.fields[0]);
        rows.drain(..rows.iter().take_while(is_title).count());
        if !mostly(rows.iter().map(|row| row.fields.len() >= least_width)) {
            return None;
        }
        let is_header = !rows[0].has_number() && rows.get(1).is_some_and(Row::has_number);
        Some(Start { delimiter, row: rows.swap_remove(0), is_header })
    }

    /// Among numbers, `*` is the separator of a LIRS trace. Among words it could be a key.
    fn has_stars(&self) -> bool {
        let keys = self.content().map(|line| unquoted(&line.text)).filter(|&key| key != STAR);
        mostly(keys.map(is_numeric))
    }

    fn keys(&self) -> Result<Layout> {
        let has_stars = self.has_stars();
        let is_key = |line: &&Line| !has_stars || unquoted(&line.text) != STAR;
        let lines: Vec<_> = self.content().filter(is_key).collect();
        let key = |index: usize| unquoted(&lines[index].text);
        if let Some(header) = (0..lines.len().min(5)).find(|&at| names_the_key(key(at), self.hints))
            && (header == 0 || (header + 1..lines.len()).all(|at| is_numeric(key(at))))
        {
            return Ok(Layout::Keys { skip: lines[header].number, has_stars });
        }
        let words = (0..lines.len()).take_while(|&at| !is_numeric(key(at))).count();
        let numbers = (words..lines.len()).filter(|&at| is_numeric(key(at))).count();
        if words > 0 && numbers > words && words + numbers == lines.len() {
            bail!(
                "line {}: {} stands above keys that are all numbers: pass --skip-lines {} if it \
                 is a title, or --format keys if it is a key",
                lines[0].number,
                excerpt(key(0)),
                lines[words].number - 1
            );
        }
        Ok(Layout::Keys { skip: lines[0].number - 1, has_stars })
    }
}

/// A majority decides, so that a broken line is reported as such and does not change the format.
fn mostly(votes: impl Iterator<Item = bool>) -> bool {
    let (yes, all) = votes.fold((0, 0), |(yes, all), vote| (yes + usize::from(vote), all + 1));
    yes > 0 && yes * 2 >= all
}
