//! Whole files in, requests or messages out.

use std::fs;
use std::io::Write;

use clap::Parser;
use proptest::prelude::*;

use super::*;

const TABLE: &str = "time,key,size\n1,10,512\n2,11,1024\n3,10,512\n";
const REQUESTS: [(u64, u64); 3] = [(10, 512), (11, 1024), (10, 512)];

pub fn open<T>(
    name: &str,
    content: impl AsRef<[u8]>,
    flags: &str,
    then: impl FnOnce(&TraceFile) -> Result<T>,
) -> Result<T> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join(name);
    fs::write(&path, content)?;
    #[derive(Parser)]
    struct Options {
        #[command(flatten)]
        hints: Hints,
        #[arg(short, long)]
        entry_size: Vec<String>,
    }
    let options = Options::try_parse_from(["replay"].into_iter().chain(flags.split_whitespace()))?;
    let trace = TraceFile::open(&path, &options.hints, options.entry_size.is_empty())?;
    then(&trace)
}

fn read(name: &str, content: impl AsRef<[u8]>, flags: &str) -> Result<Vec<(u64, u64)>> {
    open(name, content, flags, |trace| {
        trace.requests()?.map(|request| request.map(|r| (r.key, r.size))).collect()
    })
}

#[track_caller]
fn keys_of(name: &str, content: impl AsRef<[u8]>, flags: &str) -> Vec<u64> {
    read(name, content, flags).unwrap().into_iter().map(|(key, _)| key).collect()
}

#[track_caller]
pub fn assert_fails(name: &str, content: impl AsRef<[u8]>, flags: &str, cause: &str) {
    let message = format!("{:#}", read(name, content, flags).unwrap_err());
    assert!(message.contains(&format!("{name}: ")) && message.contains(cause), "{message}");
}

fn oracle_general(requests: &[(u64, u64)]) -> Vec<u8> {
    // This time begins with the bytes of a UTF-16 byte-order mark.
    let time = 0x5000_feff_u32.to_le_bytes();
    let record = |(key, size): &(u64, u64)| {
        [&time[..], &key.to_le_bytes(), &size.to_le_bytes()[..4], &(-1i64).to_le_bytes()].concat()
    };
    requests.iter().flat_map(record).collect()
}

fn compressed(content: impl AsRef<[u8]>) -> [(&'static str, Vec<u8>); 3] {
    let content = content.as_ref();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(content).unwrap();
    let mut xz =
        lzma_rust2::XzWriter::new(Vec::new(), lzma_rust2::XzOptions::with_preset(0)).unwrap();
    xz.write_all(content).unwrap();
    [
        ("zstd", zstd::encode_all(content, 1).unwrap()),
        ("gzip", gzip.finish().unwrap()),
        ("xz", xz.finish().unwrap()),
    ]
}

#[test]
fn every_format_is_known_by_its_content_plain_or_compressed() {
    for content in [
        TABLE.into(),
        oracle_general(&REQUESTS),
        b"10 2 0 0\n10 1 0 1\n".into(),
        b"10\n11\n10".into(),
    ] {
        assert_eq!(keys_of("trace", &content, ""), [10, 11, 10]);
        for (kind, packed) in compressed(&content) {
            assert_eq!(keys_of("trace", packed, ""), [10, 11, 10], "{kind}");
        }
    }
    assert_eq!(read("trace", oracle_general(&REQUESTS), "").unwrap(), REQUESTS);
}

#[test]
fn every_part_of_a_compressed_file_is_read() {
    for ((kind, first), (_, second)) in compressed("1\n").into_iter().zip(compressed("2\n")) {
        let skippable =
            if kind == "zstd" { vec![0x50, 0x2a, 0x4d, 0x18, 0, 0, 0, 0] } else { Vec::new() };
        assert_eq!(keys_of("trace", [skippable, first, second].concat(), ""), [1, 2], "{kind}");
    }
}

#[test]
fn star_among_numbers_is_no_key() {
    for flags in ["", "--format lirs", "--format keys"] {
        assert_eq!(keys_of("t.trc", "*\n1\n2\n*\r\n*\n1\n*", flags), [1, 2, 1]);
    }
    assert_eq!(keys_of("t.txt", "a\n*\nb\n", "").len(), 3);
}

#[test]
fn encodings_and_line_ends_read_alike() {
    for end in ["\n", "\r\n", "\r", "\n\n", " \r\n"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{}", TABLE.replace('\n', end));
            let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            let mut forms: Vec<Vec<u8>> = vec![little, big];
            if mark.is_empty() {
                forms
                    .drain(..)
                    .for_each(|it| assert_fails("t.csv", it, "", "without a byte-order mark"));
            }
            for content in forms.into_iter().chain([text.into_bytes()]) {
                assert_eq!(read("t.csv", &content, "").unwrap(), REQUESTS, "{content:?}");
            }
        }
    }
}

#[test]
fn ordinary_variations_of_a_table_read_alike() {
    for text in [
        TABLE.replace(',', ";"),
        TABLE.replace(',', "\t"),
        TABLE.replace(',', " | "),
        TABLE.replace(',', "   "),
        TABLE.replace('\n', ",\n"),
        TABLE.to_uppercase(),
        TABLE.replace("key,size", "Object ID,Size (bytes)"),
        TABLE.replace("time", "id"),
        TABLE.replace("10,512", "\"10\",512.0"),
        TABLE.replace("\n2,", "\n\"two,\n\nlines\","),
        TABLE.replace("\n2,", "\n,,\n# a remark\n2,"),
        TABLE.replace("\n2,", "\n\u{feff}time,key,size\n2,"),
        TABLE.replace("1024", "1.024E+03"),
        format!("{TABLE}Total,,2048\n"),
        format!("# {TABLE}"),
        format!("sep=,\n{TABLE}"),
        format!("Cache key trace,,\nExported 2020-01-01\n\n{TABLE}"),
    ] {
        assert_eq!(read("t.csv", &text, "").unwrap(), REQUESTS, "{text}");
    }
}

#[test]
fn every_line_that_is_no_request_is_counted_once_however_often_the_trace_is_read() {
    let messy = format!("Trace\n\n{TABLE}\n,,\n# a remark\n{TABLE}Total,,4096\n");
    for (name, text, flags, expected) in [
        ("t.csv", TABLE, "", None),
        ("t.csv", "1,10\n2,11\n", "--key-column 2 --skip-lines 1", Some("1 line at the top")),
        (
            "t.csv",
            &messy,
            "",
            Some("2 lines at the top, 2 blank lines, 1 comment, 1 repeated header, 1 total"),
        ),
        ("t.lis", "# blocks\n1 1 0 0\n\n2 1 0 1\n", "", Some("1 blank line, 1 comment")),
        ("t.txt", "key\n1\n*\n2\n*\n", "", Some("1 line at the top, 2 lines of `*`")),
    ] {
        let details = open(name, text, flags, |trace| {
            (0..2).try_for_each(|_| trace.requests()?.try_for_each(|it| it.map(drop)))?;
            Ok(trace.details())
        });
        let details = details.unwrap();
        let found = details.iter().find_map(|line| line.strip_prefix("passed over: "));
        assert_eq!(found, expected, "{text}");
    }
}

#[test]
fn binary_trace_of_rocksdb_is_refused_with_the_tool_that_converts_it() {
    // Time, type, length, and then the magic text and two version numbers.
    let time = 1_700_000_000_000_000u64.to_le_bytes();
    let head = [&time[..], &[1, 25, 0, 0, 0, 16], b"feedcafedeadbeef", &[9, 0, 0, 0, 1, 0, 0, 0]];
    for (_, content) in [("", head.concat())].into_iter().chain(compressed(head.concat())) {
        for flags in ["", "--format rocksdb"] {
            assert_fails("t.trace", &content, flags, "`block_cache_trace_analyzer ");
        }
    }
}

#[test]
fn columns_are_chosen_by_name_or_number() {
    let unfamiliar = TABLE.replace("key,size", "what,weight");
    let headerless = TABLE.replace("time,key,size\n", "");
    for (text, flags) in [
        (&unfamiliar, "--key-column WHAT --size-column weight"),
        (&unfamiliar, "--key-column 2 --size-column 3"),
        (&headerless, "--key-column 2 --size-column 3"),
        (&TABLE.replace(',', ":"), "--delimiter :"),
    ] {
        assert_eq!(read("t.csv", text, flags).unwrap(), REQUESTS, "{flags}");
    }
    assert_fails("t.csv", TABLE, "--key-column lbn", "no column `lbn` among `time`, `key`, `size`");
    assert_fails("t.csv", TABLE, "--size-column 4", "no column 4, only 3");
}

#[test]
fn compound_key_depends_on_every_part() {
    let keys = keys_of("t.csv", "disk,lbn\n1,2\n2,1\n2,2\n1,2\n", "--key-column disk,lbn");
    assert!(keys[0] == keys[3] && keys[0] != keys[1] && keys[0] != keys[2] && keys[1] != keys[2]);
}

#[test]
fn text_keys_are_equal_only_when_their_bytes_are() {
    let keys = keys_of("t.txt", b"7\n007\ncaf\xe9\ncaf\xe8\n#tag\n-7\n\"caf\xe9\"\n", "");
    assert_eq!(keys[2], keys[6]);
    assert_eq!(keys.iter().collect::<std::collections::HashSet<_>>().len(), 6);
}

#[test]
fn header_above_a_single_column_is_no_request() {
    assert_eq!(keys_of("t.csv", "Key\n1\n2\n", ""), [1, 2]);
    assert_eq!(keys_of("t.txt", "# one key per line\n1\n2\n", ""), [1, 2]);
}

#[test]
fn ambiguity_stops_with_the_flag_that_settles_it() {
    for (text, cause, flags) in [
        ("1,10,512\n2,11,512\n", "--key-column", "--key-column 2"),
        ("1 10 512 7\n2 11 512 7\n", "--key-column", "--key-column 2"),
        ("a,b\n1,10\n2,11\n", "--key-column", "--key-column b"),
        ("lbn,offset\n10,0\n11,0\n", "--key-column", "--key-column lbn"),
        ("key,size,bytes\n10,1,1\n11,1,1\n", "--size-column", "--size-column bytes"),
        ("key,size_kb\n10,1\n11,1\n", "--entry-size", "--entry-size 1KiB"),
        ("key,size\n10,1.000\n11,1\n", "--entry-size", "--entry-size 1KiB"),
        ("Monday\n10\n11\n", "--skip-lines 1", "--skip-lines 1"),
    ] {
        assert_fails("trace", text, "", cause);
        assert_eq!(keys_of("trace", text, flags), [10, 11], "{text}");
    }
    assert_fails("trace", "GET /a\nGET /b\n", "", "--format keys");
    assert_eq!(keys_of("trace", "GET /a\nGET /b\n", "--format keys").len(), 2);
}

#[test]
fn broken_text_is_reported_with_its_line_and_cause() {
    for (name, text, cause) in [
        ("t.lis", "1 1 0 0\r\n\r\n2 x 0 1\r\n", "line 3: `x` is not a whole number"),
        ("trace", "1 1 0 0\n2 1 0 1\n3 1", "line 3: an ARC line has 4 fields"),
        ("t.lis", "1 99999999999 0 0\n", "line 1: a count of 99999999999"),
        ("t.lis", "18446744073709551615 2 0 0\n", "line 1: the last block"),
        ("t.csv", &format!("{TABLE}4,12"), "line 5: expected 3 fields, found 2"),
        ("t.csv", &format!("{TABLE}4,12,1,024"), "line 5: expected 3 fields, found 4"),
        ("t.csv", &format!("{TABLE}4,,8"), "line 5: the key in `key` is empty"),
        ("t.csv", &format!("{TABLE}4,12,-1"), "line 5: the size `-1`"),
        ("t.csv", &format!("{TABLE}4,\"12,8\n5,13,8\n"), "line 5: a quote is never closed"),
        ("t.csv", &format!("{TABLE}\"{}", "4,12,8\n".repeat(200_000)), "line 5: a quote is not"),
        ("t.txt", "1\n2\n3\0\0\0", "line 3: byte 0x00 is not text"),
        ("t.txt", &"1".repeat(2 << 20), "line 1: it is longer than"),
        ("t.txt", "", "it is empty"),
        ("t.txt", "\n# nothing\n", "there are no requests"),
    ] {
        assert_fails(name, text, "", cause);
    }
}

#[test]
fn broken_binary_is_reported_with_its_record_and_cause() {
    let mut records = oracle_general(&[(1, 8); 20]);
    assert_fails("trace", &records[..50], "", "record 3: the file is truncated");
    assert_fails("t.oracleGeneral.bin", &records[..5], "", "record 1: the file is truncated");
    records[15 * 24 - 1] = 0x55;
    assert_fails("trace", &records, "", "record 15: ");
    assert_fails("t.bz2", "BZh91AY&SY", "", "`bzip2 -dc`");
    assert_fails(
        "t.tar",
        [&b"t.csv"[..], &[0; 11], &[b'7'; 241], b"ustar"].concat(),
        "",
        "a tar archive",
    );
    assert_fails("t.bin", [0; 480], "", "is not text");
}

#[test]
fn truncated_compression_is_not_taken_for_a_short_trace() {
    let text: String = (0..50_000).map(|key| format!("{key}\n")).collect();
    let records = oracle_general(&(0..10_000).map(|key| (key, 8)).collect::<Vec<_>>());
    for (kind, whole) in [compressed(text), compressed(records)].concat() {
        for len in [6, whole.len() / 2, whole.len() - 1] {
            assert_fails("trace", &whole[..len], "", &format!("the {kind} data is truncated"));
        }
    }
}

proptest! {
    #[test]
    fn any_text_is_read_or_refused_by_name(text in "(key|size|sep=|[01a#\",;\t \r\n]|\n){0,40}") {
        if let Err(error) = read("t.csv", text, "") {
            prop_assert!(error.to_string().ends_with("t.csv"));
        }
    }
}
