//! Compiles the cases as the crate above compiles its own C++.

fn main() {
    println!("cargo::rerun-if-changed=src/cases.cc");
    println!("cargo::rerun-if-changed=../cpp");
    let include = std::env::var("DEP_BLOCKWASH_ROCKSDB_INCLUDE").expect("the crate above sets it");
    cc::Build::new()
        .cpp(true)
        .std("c++20")
        .define("NDEBUG", None)
        .flags(["-fno-rtti", "-Wall", "-Wextra", "-Werror", "-isystem", &include])
        .file("src/cases.cc")
        .compile("cases");
}
