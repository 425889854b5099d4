//! The databases' contents.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use object_store::local::LocalFileSystem;
use slatedb::config::{FlushOptions, FlushType};
use slatedb::{Db, Settings, WriteBatch};

pub const NAMES: [&str; 3] = ["points", "scans", "idle"];
pub const IDLE_ROWS: u64 = 8000;
const ROWS_PER_TABLE: u64 = 16_000;

pub fn key(row: u64) -> String {
    format!("user{row:012}")
}

pub fn value(row: u64) -> Vec<u8> {
    row.to_le_bytes().repeat(125)
}

/// Nothing compacts, so that every setup reads the same tables.
pub fn settings() -> Settings {
    Settings {
        compactor_options: None,
        garbage_collector_options: None,
        l0_max_ssts: 1 << 20,
        ..Settings::default()
    }
}

/// Writes in key order, so that tables do not overlap, as after a full compaction.
pub async fn create(directory: &Path, busy_rows: u64) -> Result<()> {
    let files = Arc::new(LocalFileSystem::new_with_prefix(directory)?);
    for (name, rows) in NAMES.into_iter().zip([busy_rows, busy_rows, IDLE_ROWS]) {
        let builder = Db::builder(name, files.clone()).with_settings(settings());
        let db = builder.with_db_cache_disabled().build().await?;
        for first in (0..rows).step_by(ROWS_PER_TABLE as usize) {
            let mut batch = WriteBatch::new();
            for row in first..rows.min(first + ROWS_PER_TABLE) {
                batch.put(key(row), value(row));
            }
            db.write(batch).await?;
            db.flush_with_options(FlushOptions { flush_type: FlushType::MemTable }).await?;
        }
        db.close().await?;
    }
    Ok(())
}
