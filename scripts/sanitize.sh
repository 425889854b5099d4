#!/usr/bin/env bash
# Runs the stress tests under AddressSanitizer and ThreadSanitizer. Needs Linux, rustup's nightly
# toolchain, a C compiler and nm.
#
# usage: scripts/sanitize.sh [address|thread [TEST NAME]]
set -euo pipefail
cd "$(dirname "$0")/.."

case "${1-}" in
    "") sanitizers=(address thread) ;;
    address | thread) sanitizers=("$1"); shift ;;
    *) echo "usage: $0 [address|thread [TEST NAME]]" >&2; exit 2 ;;
esac
out=$PWD/target/sanitize
mkdir -p "$out"

# Compiles std_sync.c, and adds the flags that put it in front of the functions that it wraps.
wrap_std_sync() {
    local symbols defines=() name pattern symbol
    symbols=$(nm -Dj --defined-only "$(rustc +nightly --print target-libdir)"/libstd-*.so)
    while read -r name pattern; do
        symbol=$(grep -E "$pattern" <<<"$symbols") ||
            { echo "this nightly's std has no $pattern: update std_sync.c" >&2; exit 1; }
        defines+=("-D$name=$symbol")
        flags+=("-Clink-arg=-Wl,--wrap=$symbol")
    done <<'END'
MUTEX_LOCK_CONTENDED futex.*5Mutex14lock_contended$
CONDVAR_WAIT futex.*7Condvar4wait$
CONDVAR_WAIT_TIMEOUT futex.*7Condvar12wait_timeout$
ONCE_CALL futex.*4Once4call$
SCOPED_THREAD_ENDS 9ScopeData29decrement_num_running_threads$
END
    # Cargo links again only if a flag changes, so the name follows the contents.
    local object
    object=$out/std_sync-$(cksum <scripts/sanitize/std_sync.c | cut -d' ' -f1).o
    cc -c -O1 -fPIC -fexceptions "${defines[@]}" -o "$object" scripts/sanitize/std_sync.c
    flags+=("-Clink-arg=$object" "-Clink-arg=-Wl,--wrap=__tsan_atomic"{64_fetch_sub,_thread_fence})
}

export TSAN_OPTIONS="halt_on_error=1 suppressions='$PWD/scripts/sanitize/suppressions.txt' ${TSAN_OPTIONS-}"
cp Cargo.lock scripts/sanitize/
for sanitizer in "${sanitizers[@]}"; do
    # Shared generics would be the copies in the standard library, which are not instrumented.
    flags=("-Zsanitizer=$sanitizer" -Cunsafe-allow-abi-mismatch=sanitizer -Zshare-generics=no)
    [[ $sanitizer == address ]] || wrap_std_sync
    CARGO_ENCODED_RUSTFLAGS=$(IFS=$'\x1f'; echo "${flags[*]}") \
        cargo +nightly test --manifest-path scripts/sanitize/Cargo.toml \
        --target "$(rustc +nightly --print host-tuple)" --target-dir "$out/$sanitizer" \
        --test stress -- --test-threads=1 "$@"
done
