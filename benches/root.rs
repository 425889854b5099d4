//! Paths that the user gives.

use std::path::{Path, PathBuf};

/// Takes a relative path from the repository's root, since Cargo runs a benchmark in `benches`.
pub fn from_root(path: impl AsRef<Path>) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("").join(path)
}
