#!/usr/bin/env bash
# Runs the tests under AddressSanitizer and its leak checker. The Rust and the C++ here are
# instrumented. In a prebuilt RocksDB it sees only allocations and calls such as memcpy.
#
# usage: sanitize.sh [ARGUMENTS FOR cargo test]
set -euo pipefail
cd "$(dirname "$0")"

# The stable toolchain has the sanitizer's runtime, and takes the flag with this set.
export RUSTC_BOOTSTRAP=1
export RUSTFLAGS=-Zsanitizer=address RUSTDOCFLAGS=-Zsanitizer=address CXXFLAGS=-fsanitize=address
# Naming the target keeps the flags away from build scripts.
cargo test --workspace --target "$(rustc --print host-tuple)" "$@"
