#!/usr/bin/env bash
# Redraws docs/charts/*.svg, and prints the figures behind them.
set -euo pipefail

usage() {
    cat <<'END'
usage: scripts/charts.sh TRACE_FOLDER [--no-throughput]

TRACE_FOLDER holds these public traces, plain or compressed with zstd:
  OLTP.lis, P3.lis                  Megiddo and Modha, "ARC: A Self-Tuning, Low Overhead
                                    Replacement Cache", FAST 2003
  cloudPhysicsIO.oracleGeneral.bin  the data folder of libCacheSim
  orm-busy.txt, web12.txt           Jens Wilke, headissue GmbH, CC BY 4.0; as one key a line

Only the throughput chart needs a quiet machine. --no-throughput leaves it as it is.
END
}

fail() {
    echo "error: $1" >&2
    usage >&2
    exit 2
}

# File, entry size and budgets.
sweeps=(
    "OLTP.lis 16KiB 64MiB,128MiB,256MiB,512MiB,1GiB"
    "P3.lis 4KiB 128MiB,256MiB,512MiB,1GiB"
    "cloudPhysicsIO.oracleGeneral.bin 16KiB 32MiB,64MiB,128MiB,256MiB,512MiB"
    "orm-busy.txt 16KiB 64MiB,128MiB,256MiB,512MiB"
    "web12.txt 16KiB 16MiB,32MiB,64MiB,128MiB,256MiB"
)

folder=
throughput=true
for argument; do
    case $argument in
        -h | --help) usage && exit ;;
        --no-throughput) throughput=false ;;
        -*) fail "unknown option $argument" ;;
        *) [[ -z $folder ]] || fail "more than one folder"; folder=$argument ;;
    esac
done
[[ -n $folder ]] || fail "no trace folder was given"
[[ -d $folder ]] || fail "$folder is not a folder"
[[ $folder == /* ]] || folder=$PWD/$folder

trace() {
    if [[ -f $folder/$1 ]]; then echo "$folder/$1"; else echo "$folder/$1.zst"; fi
}

for sweep in "${sweeps[@]}"; do
    [[ -f $(trace "${sweep%% *}") ]] || fail "there is no ${sweep%% *} in $folder"
done

cd "$(dirname "$0")/.."
charts=$PWD/docs/charts
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir -p "$charts"

# Without the washer's thread, other load on the machine cannot change a miss ratio.
replay() {
    cargo run --release -p blockwash-replay -- --no-background-washer --charts "$scratch" "$@"
}

for sweep in "${sweeps[@]}"; do
    read -r file entry_size budgets <<<"$sweep"
    replay "$(trace "$file")" --entry-size "$entry_size" --budget "$budgets" --compare
    cp "$scratch/miss-ratio.svg" "$charts/miss-ratio-${file%%.*}.svg"
done

# One line of the ARC format: a million blocks, each read once.
echo "0 1000000 0 0" >"$scratch/scanner.lis"
# web12 is the quietest tenant, so only its minimum keeps its memory from the busier two.
replay "$(trace OLTP.lis)" "$(trace orm-busy.txt)" "$(trace web12.txt)" "$scratch/scanner.lis" \
    --entry-size 16KiB --budget 256MiB --quota web12=48MiB.. --compare=lru
cp "$scratch/memory-256MiB.svg" "$charts/noisy-neighbour.svg"

if $throughput; then
    THROUGHPUT_CHART=$charts/throughput.svg cargo bench --bench throughput
fi
