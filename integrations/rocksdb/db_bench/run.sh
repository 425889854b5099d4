#!/usr/bin/env bash
# Builds RocksDB's db_bench with this crate's cache, and prints the README's tables.
#
# usage: db_bench/run.sh [all | build | mixgraph | disk | readwhilewriting | readrandom] [ROUNDS]
#
# Needs Linux, jq, and ROCKSDB_LIB_DIR set to the lib folder of a prebuilt RocksDB that has gflags
# beside it, as conda-forge's has. Binaries, databases and logs go to the target folder: 1 GB.
set -euo pipefail
shopt -s inherit_errexit
cd "$(dirname "$0")/.."

part=${1-all}
rounds=${2-3}
[[ $# -le 2 && $part =~ ^(all|build|mixgraph|disk|readwhilewriting|readrandom)$ &&
    $rounds =~ ^[1-9][0-9]*$ ]] ||
    { echo "usage: $0 [all | build | mixgraph | disk | readwhilewriting | readrandom] [ROUNDS]" >&2; exit 2; }
lib=${ROCKSDB_LIB_DIR:?set it to the folder that has librocksdb.so}
export LD_LIBRARY_PATH=$lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
metadata=$(cargo metadata --locked --format-version 1)
target=$(jq -r .target_directory <<<"$metadata")
out=$target/db_bench
db=$out/copy-for-$part

# Small memtables and files give 490 MB the levels and the compactions of a large database.
shape=(--num=4000000 --compression_type=none --write_buffer_size=4194304
    --target_file_size_base=8388608 --max_bytes_for_level_base=16777216 --disable_wal=1)
filters=(--bloom_bits=10 --cache_index_and_filter_blocks=1 --cache_high_pri_pool_ratio=0.5)
# The model of a social graph's traffic that came with the benchmark.
mixgraph=(--benchmarks=mixgraph --reads=2000000 --key_dist_a=0.002312 --key_dist_b=0.3467
    --keyrange_num=30 --keyrange_dist_a=14.18 --keyrange_dist_b=-2.917 --keyrange_dist_c=0.0164
    --keyrange_dist_d=-0.08082 --mix_get_ratio=0.85 --mix_put_ratio=0.14 --mix_seek_ratio=0.01)
# The writer goes by the clock, so only runs of one length see the same flushes and compactions.
readwhilewriting=(--benchmarks=readwhilewriting --duration=4 --benchmark_write_rate_limit=2097152)
caches=(blockwash lru_cache hyper_clock_cache)
# Compactions miss too, as often as they happen to run. Only the reads' misses add a block.
# shellcheck disable=SC2016
misses='$4 == "micros/op" { operations = $9 }
    $1 == "rocksdb.block.cache.add" { print 1000 * $4 / operations }'

build() {
    local sys source name objects=()
    sys=$(jq -r '.packages[] | select(.name == "librocksdb-sys") | .manifest_path' <<<"$metadata")
    sys=$(dirname "$sys")/rocksdb
    local cxx=(c++ -std=c++20 -O2 -DNDEBUG -fno-rtti -isystem "$sys/include")
    mkdir -p "$out"
    for name in db_bench_tool simulated_hybrid_file_system tool_hooks; do
        objects+=("$out/$name.o")
        [[ $out/$name.o -nt Cargo.lock ]] ||
            "${cxx[@]}" -DGFLAGS=1 -DOS_LINUX -DROCKSDB_PLATFORM_POSIX -DROCKSDB_LIB_IO_POSIX \
                -I"$sys" -isystem "$lib/../include" -c "$sys/tools/$name.cc" -o "$out/$name.o"
    done
    cargo build --quiet --locked --release --example db_bench_cache
    local inputs=(db_bench/factory.cc "${objects[@]}" "$target/release/examples/libdb_bench_cache.a")
    for source in "${inputs[@]}"; do
        [[ $out/db_bench -nt $source ]] ||
            "${cxx[@]}" -Wall -Wextra -Werror "${inputs[@]}" -o "$out/db_bench" \
                -L"$lib" -lrocksdb -lgflags -pthread -ldl
    done
}

# Runs db_bench with its output in the log $1, which is shown if it fails.
bench() {
    "$out/db_bench" "${shape[@]}" "${@:2}" >"$1" 2>&1 || { tail "$1" >&2; exit 1; }
}

fill() {
    [[ -d $out/filled ]] && return
    bench "$out/fill.log" --db="$out/filling" --seed=1 --bloom_bits=10 \
        --benchmarks=filluniquerandom,flush,waitforcompaction
    mv "$out/filling" "$out/filled"
}

# Runs the cache $2, of $3 bytes, on a fresh copy of the database, with its output in the log $1.
run() {
    local cache=--cache_type=$2
    [[ $2 == blockwash ]] && cache=--cache_uri=blockwash://$3
    [[ $2 == blockwash_disk ]] && cache=--cache_uri=blockwash://$3@$db/cache
    rm -rf "$db"
    mkdir "$db"
    # Tables never change, so links will do.
    ln "$out"/filled/*.sst "$db"
    cp "$out"/filled/{CURRENT,IDENTITY,MANIFEST-*} "$db"
    bench "$1" --db="$db" --use_existing_db=1 --cache_size="$3" "$cache" "${@:4}"
}

# Prints the row $1. Each cache runs in turn in each round, with $2 bytes and the arguments from $4
# on. The awk program $3 finds the figure in a log.
row() {
    local round cache log figures=()
    for round in $(seq "$rounds"); do
        for cache in "${caches[@]}"; do
            log=$out/${1//[^a-z0-9]/}-$cache-$round.log
            run "$log" "$cache" "$2" --seed="$round" "${@:4}"
            figures+=("$(awk "$3" "$log" | grep -E '^[0-9.]+$')")
        done
    done
    printf '%s\n' "${figures[@]}" | jq -rs --arg name "$1" --argjson n "${#caches[@]}" '
        def median: sort | (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2;
        def digits: . * 1000 | round / 1000;
        def spread: "\(median | digits) (\(min | digits) to \(max | digits))";
        [range(0; length; $n) as $i | .[$i:$i + $n]]
        | [$name, (transpose[] | median | round), (range(1; $n) as $peer | map(.[0] / .[$peer]) | spread)]
        | "| \(join(" | ")) |"'
}

# Prints the table of the workload $1, whose arguments follow.
misses() {
    local percent counted
    echo "| misses in 1,000 operations | cache | blockwash | LRUCache | HyperClockCache | to LRU | to HyperClock |"
    echo "|---|--:|--:|--:|--:|--:|--:|"
    for percent in 5 30; do
        counted=($((data * percent / 100)) "$misses" --statistics=1 "${@:2}")
        row "$1 | $percent%" "${counted[@]}"
        row "$1, filters | $percent%" "${counted[@]}" "${filters[@]}"
    done
    echo
}

# The data is twenty times the memory, and the disk eight times.
disk() {
    local caches=(blockwash_disk blockwash)
    local counted=($((data / 20)) "$misses" --statistics=1 "${mixgraph[@]}")
    echo "| blocks read from tables in 1,000 operations | with a disk | without | ratio |"
    echo "|---|--:|--:|--:|"
    row "mixgraph" "${counted[@]}"
    row "mixgraph, filters" "${counted[@]}" "${filters[@]}"
    echo
}

rate() {
    echo "| thousands of reads a second | blockwash | LRUCache | HyperClockCache | to LRU | to HyperClock |"
    echo "|---|--:|--:|--:|--:|--:|"
    # One thread fills the cache, and then two read from it.
    # shellcheck disable=SC2016
    row "readrandom, all cached" $((2 * data)) '$1 == "readrandom" { print $5 / 1000 }' \
        --benchmarks=readtocache,readrandom --threads=2 --reads=300000
}

build
fill
data=$(du -cb "$out"/filled/*.sst | tail -1 | cut -f1)
if [[ $part =~ all|mixgraph ]]; then misses mixgraph "${mixgraph[@]}"; fi
if [[ $part =~ all|disk ]]; then disk; fi
if [[ $part =~ all|readwhilewriting ]]; then misses readwhilewriting "${readwhilewriting[@]}"; fi
if [[ $part =~ all|readrandom ]]; then rate; fi
rm -rf "$db"
