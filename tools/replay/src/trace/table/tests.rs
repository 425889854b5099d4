//! Tables in, operations out. Every sample here is made up.

use proptest::prelude::*;

use crate::trace::tests::{assert_fails, open};
use crate::trace::{Op, Request, Trace};

fn requests(text: &str, flags: &str) -> Vec<Request> {
    open("t.csv", text, flags, |trace| trace.requests()?.collect()).unwrap()
}

/// Each request as its operation, a letter for its key, and its size: `Wa10 Ra10 Db0`.
/// `O` is a read that inserts nothing, and `-` a skipped row.
fn story(text: &str, flags: &str) -> String {
    let mut keys = Vec::new();
    let word = |request: Request| {
        let op = match request.op {
            Op::Read => 'R',
            Op::ReadOnly => 'O',
            Op::Write => 'W',
            Op::Delete => 'D',
            Op::Skip => return "-".into(),
        };
        if !keys.contains(&request.key) {
            keys.push(request.key);
        }
        let letter = keys.iter().zip('a'..).find(|(key, _)| **key == request.key).unwrap().1;
        format!("{op}{letter}{}", request.size)
    };
    requests(text, flags).into_iter().map(word).collect::<Vec<_>>().join(" ")
}

/// Each request's time and time to live, in milliseconds.
fn times(text: &str, flags: &str) -> Vec<(u64, u64)> {
    let millis = |r: Request| (r.time / 1_000_000, r.ttl.map_or(0, |ttl| ttl.get() / 1_000_000));
    requests(text, flags).into_iter().map(millis).collect()
}

fn description(text: &str, flags: &str) -> String {
    let describe = |trace: &_| Ok([vec![Trace::layout(trace)], Trace::details(trace)].concat());
    open("t.csv", text, flags, describe).unwrap().join("\n")
}

const META_KV: &str = "\
op_time,key,key_size,op,op_count,size,cache_hits,ttl,usecase
100,k1,10,GET_LEASE,2,0,0,0,7
100,k1,10,SET_LEASE,1,30,0,60,7
101,k1,10,GET,2,30,2,0,7
102,k1,10,SET,1,90,0,0,8
102,k1,10,DELETE,1,0,0,0,7
102,k2,12,GET,0,5,0,0,7
";

#[test]
fn meta_key_value_rows_repeat_and_do_what_they_say() {
    assert_eq!(story(META_KV, ""), "Oa10 Oa10 Wa40 Ra40 Ra40 Wa100 Da10 -");
    assert_eq!(
        description(META_KV, ""),
        "CSV split by `,`, key in `key`, size in `size`, key size in `key_size`
operation in `op`, count in `op_count`
time to live in `ttl` (seconds), time in `op_time` (seconds)
in the first rows, deletes are `DELETE`; reads are `GET`, `GET_LEASE`; writes are `SET`, `SET_LEASE`
ignored: `cache_hits`, `usecase`"
    );
}

#[test]
fn fixed_entry_size_changes_no_operation() {
    let ops = |flags| Vec::from_iter(requests(META_KV, flags).iter().map(|request| request.op));
    assert_eq!(ops("-e 1KiB"), ops(""));
}

#[test]
fn ignored_columns_have_no_effect() {
    let flags = "--ignore-column op,op_count,key_size";
    assert_eq!(story(META_KV, flags), "Ra0 Ra30 Ra30 Ra90 Ra0 Rb5");
}

#[test]
fn time_to_live_without_a_clock_is_ignored_aloud() {
    let text = "key,op,size,op_count,key_size,ttl\nk,SET,5,1,3,60\n";
    assert_eq!(times(text, ""), [(0, 0)]);
    assert!(description(text, "").contains("nothing expires, since `ttl` has no time column"));
}

#[test]
fn meta_blocks_are_split_and_each_shard_has_its_own() {
    let text = "\
op_time,block_id,block_id_size,io_size,io_offset,op_name,op_count,host_name,rs_shard_id
1,b1,40,262144,0,putChunk.Permanent,1,9,0
2,b1,40,131072,131073,getChunkData.Permanent,2,8,0
3,b1,40,1,0,getChunkData.NotInitialized,1,9,1
";
    assert_eq!(story(text, "").replace("131072", ""), "Wa Wb Rb Rc Rb Rc Rd");
}

#[test]
fn meta_cdn_reads_the_bytes_that_were_asked_for_and_sent() {
    let text = "\
timestamp,cacheKey,OpType,objectSize,responseSize,responseHeaderSize,rangeStart,rangeEnd,TTL
1700000000000,video,1,250,270,20,-1,-1,60
1700000000500,video,1,250,120,20,100,199,60
1700000001000,video,1,250,120,20,150,-1,60
1700000001000,video,1,250,30,20,-1,-1,60
1700000001000,unsized,1,-1,140,20,-1,-1,5
1700000001000,-,1,10,30,20,-1,-1,5
1700000001000,empty,1,0,20,20,-1,-1,5
";
    let flags = "--block-size 100";
    assert_eq!(story(text, flags), "Ra100 Rb100 Rc50 Rb100 Rb100 Rc50 Ra100 Rd100 Re20 - Rf1");
    assert_eq!(times(text, "")[..3], [(0, 60_000), (500, 60_000), (1000, 60_000)]);
}

#[test]
fn meta_cdn_times_are_seconds_or_milliseconds_since_1970_unless_a_flag_says_otherwise() {
    for (first, second, flags, unit, elapsed) in [
        ("1600000000000", "1600000002000", "", "milliseconds", 2000),
        ("1600000000", "1600000002", "", "seconds", 2000),
        ("1600000000.25", "1600000002.25", "", "seconds", 2000),
        ("1600000000", "1600000002", "--time-unit ms", "milliseconds", 2),
    ] {
        let text = format!(
            "timestamp,cacheKey,objectSize,rangeStart,rangeEnd,TTL\n{first},a,9,-1,-1,60\n{second},a,9,-1,-1,60\n"
        );
        assert_eq!(times(&text, flags), [(0, 60_000), (elapsed, 60_000)], "{text}");
        assert!(description(&text, flags).contains(&format!("`timestamp` ({unit})")), "{text}");
    }
}

#[test]
fn response_without_a_body_reads_nothing_but_an_empty_object() {
    let text = "\
cacheKey,objectSize,responseSize,responseHeaderSize,rangeStart,rangeEnd
video,900000,20,20,-1,-1
video,900000,20,20,100,800000
video,900000,0,0,-1,-1
unsized,-1,20,20,-1,-1
empty,0,20,20,-1,-1
small,50,-1,-1,-1,-1
";
    assert_eq!(story(text, ""), "- - - - Ra1 Rb50");
}

#[test]
fn quote_in_a_twitter_key_joins_no_rows() {
    let text = "0,\"a,2,5,1,set,0\n0,\"b,c,4,5,1,set,0\n1,\"a,2,5,1,get,0\n1,d,1,5,1,get,0\n";
    assert_eq!(story(text, "--format twitter"), "Wa7 Wb9 Ra7 Rc6");
    let quoted = "0,\"a,b\",3,5,1,set,0\n0,\"c\",1,5,1,set,0\n0,c,1,5,1,get,0\n";
    assert_eq!(story(quoted, "--format twitter"), "Wa8 Wb6 Rb6");
}

#[test]
fn twitter_rows_with_commas_in_their_keys_are_recognised_and_described() {
    let text = "0,a,b,3,5,1,add,9\n0,c,1,5,1,get,0\n1,a,b,c,5,0,1,delete,0\n";
    assert_fails("t.csv", text, "", "pass --format twitter,");
    let words = "deletes are `delete`; reads are `get`; writes are `add`";
    assert!(description(text, "--format twitter").contains(words));
}

#[test]
fn twitter_keys_may_have_commas_and_refills_keep_their_time_to_live() {
    let text = "\
5,a:1;x|y,4,0,1,get,0
5,a:1;x|y,4,10,1,add,30
9,a:1;x|y,4,10,2,gets,0
8,a:1;x|y,4,11,2,incr,0
9,b,2,5,3,1,set,7
9,b,3,5,3,1,get,0
9,a:1;x|y,4,20,2,set,0
9,a:1;x|y,4,20,2,get,0
9,b,2,5,0,1,delete,0
";
    let flags = "--format twitter";
    assert_eq!(story(text, flags), "Oa4 Wa14 Ra14 Wa15 Wb8 Rc8 Wa24 Ra24 Db5");
    let lives = [0, 30_000, 30_000, 30_000, 7000, 0, 0, 0, 0];
    let clock = [0, 0].into_iter().chain([4000; 7]);
    assert_eq!(times(text, flags), Vec::from_iter(clock.zip(lives)));
}

#[test]
fn disk_traces_agree_on_the_same_accesses_with_or_without_a_header() {
    for (format, header, rows) in [
        (
            "msr",
            "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime",
            "9,web,0,Write,4096,8192,1\n9,web,0,Read,7680,1024,1\n9,src,0,Read,4096,512,1\n\
             9,web,1,Read,4096,512,1\n9,web,0,Read,512,0,1",
        ),
        (
            "alibaba",
            "device_id,opcode,offset,length,timestamp",
            "0,W,4096,8192,9\n0,R,7680,1024,9\n1,R,4096,512,9\n2,R,4096,512,9\n0,R,512,0,9",
        ),
        (
            "tencent",
            "Timestamp,Offset,Size,IOType,VolumeID",
            "9,8,16,1,70\n9,15,2,0,70\n9,8,1,0,71\n9,8,1,0,72\n9,1,0,0,70",
        ),
    ] {
        let (flag, headed) = (format!("--format {format}"), format!("{header}\n{rows}"));
        for (text, flags) in [(rows, &*flag), (&headed, ""), (&headed, &flag)] {
            assert_eq!(story(text, flags), "Wa4096 Wb4096 Ra4096 Rb4096 Rc4096 Rd4096 -", "{text}");
        }
        assert_fails("t.csv", rows, "", &format!("pass {flag},"));
        assert_eq!(requests(rows, &format!("{flag} --block-size 512")).len(), 16 + 2 + 3);
    }
}

#[test]
fn published_rows_survive_a_spreadsheet() {
    let text =
        "Volume 7,,,,\nExported,today\n\n9.0,8.0,8.0,1.0,\"a\nb\"\n9.0,8.0,8.0,0.0,\"a\nb\"\n";
    assert_eq!(story(text, "--format tencent"), "Wa4096 Ra4096");
    assert_eq!(story("device,opcode,offset,length,time\n0,R,0,8192,9\n", ""), "Ra4096 Rb4096");
}

#[test]
fn tenants_that_look_alike_are_one() {
    let all = requests("tenant,key\na\u{a0}b,1\nc,1\na b,1\n,1\n", "");
    assert_eq!(Vec::from_iter(all.iter().map(|request| request.tenant)), [0, 1, 0, 2]);
}

#[test]
fn header_in_another_order_beats_the_published_order() {
    let text = "volume,type,size,offset,time\n7,1,8,8,9\n7,0,8,8,9\n";
    assert_eq!(story(text, "--format tencent"), "Wa4096 Ra4096");
}

#[test]
fn rocksdb_rows_marked_no_insert_insert_nothing() {
    let row = |(id, size, family, no_insert)| {
        format!("17,{id},9,{size},0,{family},1,12,1,{no_insert},0,0,0,0,0,0,0,0,16,24,0\n")
    };
    let rows = [(1, 4000, "default", 1), (1, 4000, "default", 0), (2, 0, "users", 0)];
    let text = rows.map(row).concat();
    assert_eq!(story(&text, "--format rocksdb"), "Oa4000 Ra4000 Ob0");
    assert_eq!(requests(&text, "--format rocksdb --tenant-column cf_name")[2].tenant, 1);
    assert_fails("t.csv", &text, "", "pass --format rocksdb,");
    assert_fails("t.csv", "1,2,3\n", "--format rocksdb", "has 21 columns");
}

#[test]
fn scsi_commands_are_understood_and_sectors_can_be_split() {
    let text = "version,time,op,size,lbn\n1,5,2a,8192,8\n1,6,28,512,16\n";
    assert_eq!(story(text, ""), "Wa8192 Rb512");
    assert_eq!(story(text, "--block-size 4KiB"), "Wa4096 Wb4096 Rb4096");
}

#[test]
fn equal_offsets_in_different_files_are_different_keys() {
    for header in ["file,offset", "Volume ID,LBA", "path,offset", "key,io_offset", "table,page"] {
        let text = format!("{header},size\n1,0,9\n2,0,9\n1,64,9\n1,0,9\n");
        assert_eq!(story(&text, ""), "Ra9 Rb9 Rc9 Ra9", "{header}");
    }
    let text = "file,offset,size\n1,0,20\n2,0,9\n1,16,9\n";
    assert_eq!(story(text, "--key-column offset"), "Ra20 Ra9 Rb9");
    assert_eq!(story(text, "--block-size 16"), "Ra16 Rb16 Rc16 Rb16");
}

#[test]
fn operations_are_known_by_their_words_under_any_name() {
    assert_eq!(story("what,key\nPUT,1\nget,1\nDel,1\n", ""), "Wa4096 Ra4096 Da4096");
    assert_eq!(story("put,1,9\nget,1,9\n", "--key-column 2 --size-column 3"), "Wa9 Ra9");
    assert_eq!(story("type,key,size\njpeg,1,9\npng,1,9\n", ""), "Ra9 Ra9");
}

#[test]
fn times_may_have_units_fractions_or_dates() {
    for (header, first, second, ttl, flags) in [
        ("time,ttl", "7", "8.5", "2", ""),
        ("time,ttl", "1700000000.25", "1700000001.75", "2.0", ""),
        ("time_ms,TTL (ms)", "1700000000000", "1700000001500", "2000", ""),
        ("timestampUs,ttlMs", "0", "1.5e6", "2000", ""),
        ("ts,ttl", "0", "1500", "2", "--time-unit ms"),
        ("time,ttl", "2024-02-29 23:59:59", "2024-03-01T00:00:00.5", "2", ""),
        ("time,ttl", "2024-03-01T01:00:00+01:00", "2024-03-01T00:00:01.5Z", "2", ""),
        ("time,ttl", "2024/02/29 23:59:59", "2024/03/01 00:00:00.5", "2", ""),
        ("time,ttl", "45352.5", "45352.50001737", "2", "--time-unit d"),
        ("at,keep", "7", "8.5", "2", "--time-column at --ttl-column keep"),
    ] {
        let text = format!("key,{header}\n1,{first},{ttl}\n2,{second},-1\n");
        assert_eq!(times(&text, flags), [(0, 2000), (1500, 0)], "{text}");
    }
}

#[test]
fn what_would_be_a_guess_is_refused_with_the_flag_that_settles_it() {
    for (text, flag, flags, expected) in [
        ("key,op\n1,1\n1,0\n", "--op", "--op 0=read,1=write", "Wa4096 Ra4096"),
        ("key,op\n1,get\n1,touch\n", "--op", "--op touch=skip", "Ra4096 -"),
        ("key,op,cmd\n1,get,set\n", "--op-column", "--op-column cmd", "Wa4096"),
        ("offset,type\n1,1\n1,0\n", "--op 0=read", "--op 0=read,1=write", "Wa4096 Ra4096"),
        ("offset,count\n1,2\n", "--count-column", "--count-column count", "Ra4096 Ra4096"),
        ("offset,count\n1,2\n", "--size-column", "--size-column count", "Ra2"),
        ("key,time,ttl\n1,1700000000000,5\n", "--time-unit", "--time-unit ms", "Ra4096"),
        ("key,time,ttl\n1,45352.416667,5\n", "--time-unit", "--time-unit d", "Ra4096"),
        ("url,page\na,1\n", "--key-column", "--key-column url,page", "Ra4096"),
        ("key,end_time,ttl\n1,1,5\n", "--time-column", "--time-column end_time", "Ra4096"),
        ("lba,sectors\n1,2\n", "--size-unit", "--size-column 2 --size-unit 512", "Ra1024"),
    ] {
        assert_fails("t.csv", text, "", flag);
        assert_eq!(story(text, flags), expected, "{text}");
    }
    assert_fails("t.csv", "lba,size\n1,2\n", "--block-size 4KiB", "--offset-unit");
    assert_fails("t.csv", "key,size\n1,2\n", "--block-size 4KiB", "--offset-column");
    assert_fails("t.csv", "at,size\n1,2\n", "--offset-column at", "--block-size");
}

#[test]
fn damaged_row_cannot_stand_for_endless_work() {
    assert_fails("t.csv", "key,op_count\n1,1e12\n", "", "line 2: the row stands for");
    assert_fails("t.csv", "0,R,0,999999999999999,0\n", "--format alibaba", "the row stands for");
    assert_fails("t.csv", "0,1e18,8,0,1\n", "--format tencent", "exceeds 64 bits");
    let tenants = String::from_iter((0..10_001).map(|tenant| format!("{tenant},1\n")));
    assert_fails("t.csv", format!("tenant,key\n{tenants}"), "", "more than 10000 tenants");
}

proptest! {
    #[test]
    fn any_values_are_read_or_refused(
        header in prop::sample::select(&[
            "time,key,key_size,op,op_count,size,ttl",
            "tenant,block_id,io_size,op,op_count,io_offset,ttl",
            "timestamp,cacheKey,objectSize,responseSize,rangeStart,rangeEnd,TTL",
        ]),
        rows in "(((0|1|-1|get|set|70000|1e30|0\\.5|18446744073709551615|),){7}\n){1,3}",
    ) {
        let read = |trace: &_| Trace::requests(trace)?.take(100).try_for_each(|each| each.map(drop));
        if let Err(error) = open("t.csv", format!("{header}\n{rows}"), "", read) {
            let message = format!("{error:#}");
            prop_assert!(message.contains("t.csv: line "), "{}", message);
        }
    }
}
