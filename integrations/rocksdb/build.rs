//! Compiles the C++ half against the headers of the RocksDB that `librocksdb-sys` links.

use std::env;
use std::path::Path;

fn main() {
    println!("cargo::rerun-if-changed=cpp");
    println!("cargo::rerun-if-env-changed=ROCKSDB_INCLUDE_DIR");
    let sys = env::var("DEP_ROCKSDB_CARGO_MANIFEST_DIR").expect("librocksdb-sys sets this");
    let include = env::var("ROCKSDB_INCLUDE_DIR").unwrap_or_else(|_| "rocksdb/include".into());
    let include = Path::new(&sys).join(include);
    // For C++ in the crates that depend on this one.
    println!("cargo::metadata=include={}", include.display());

    cc::Build::new()
        .cpp(true)
        .std("c++20")
        // RocksDB's classes are laid out differently in a build with assertions.
        .define("NDEBUG", None)
        // Its release builds may have no type information for a subclass to refer to.
        .flag("-fno-rtti")
        .flags(["-Wall", "-Wextra", "-Werror", "-isystem"])
        .flag(include)
        .files(["cpp/memtables.cc", "cpp/objects.cc", "cpp/options.cc", "cpp/tenant_cache.cc"])
        .compile("blockwash_rocksdb");
}
