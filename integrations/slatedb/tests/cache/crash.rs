//! A real process, killed while its database writes, compacts and fills the disk.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use blockwash::{Quota, Tenant};
use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};
use slatedb::object_store::local::LocalFileSystem;
use slatedb::{Db, DbCacheManagerOps, WriteBatch};

use crate::checked;
use crate::fixture::{on_disk, tenant_with_disk};

const FOLDER: &str = "BLOCKWASH_TEST_FOLDER";
/// Every batch writes this row, so a database says how many it has had.
const BATCHES: &[u8] = b"batches";

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

/// The batch of this number, which is also applied to the model.
fn batch(number: u64, model: &mut Model) -> WriteBatch {
    let (mut random, mut batch) = (SmallRng::seed_from_u64(number), WriteBatch::new());
    for _ in 0..300 {
        let key = random.random_range(0..1000u32).to_be_bytes().to_vec();
        if random.random_bool(0.1) {
            batch.delete(&key);
            model.remove(&key);
        } else {
            let mut value = vec![0; random.random_range(1..3000)];
            random.fill_bytes(&mut value);
            batch.put(&key, &value);
            model.insert(key, value);
        }
    }
    batch.put(BATCHES, (number + 1).to_be_bytes());
    model.insert(BATCHES.to_vec(), (number + 1).to_be_bytes().to_vec());
    batch
}

async fn check(db: &Db, model: &Model) {
    for key in (0..1000u32).step_by(7).map(u32::to_be_bytes) {
        assert_eq!(db.get(key).await.unwrap().as_deref(), model.get(&key[..]).map(|it| &it[..]));
    }
    check_by_scan(db, model).await;
}

/// It reads each block once and caches none, so it never hits a copy of its own making.
async fn check_by_scan(db: &Db, model: &Model) {
    let (mut rows, mut found) = (db.scan(..).await.unwrap(), Model::new());
    while let Some(row) = rows.next().await.unwrap() {
        found.insert(row.key.to_vec(), row.value.to_vec());
    }
    assert!(found == *model);
}

/// Also returns how many batches the database has had, and what those make.
async fn open(folder: &Path) -> (Tenant, Db, u64, Model) {
    let tenant = tenant_with_disk(&folder.join("cache"));
    tenant.set_quota(Quota::new(0, 1 << 20)).unwrap();
    let files = Arc::new(LocalFileSystem::new_with_prefix(folder).unwrap());
    let db = checked::open(Db::builder("db", files).with_db_cache(on_disk(&tenant, "db"), 0)).await;
    let batches = db.get(BATCHES).await.unwrap();
    let batches = batches.map_or(0, |it| u64::from_be_bytes(it[..].try_into().unwrap()));
    let mut model = Model::new();
    (0..batches).for_each(|number| _ = batch(number, &mut model));
    (tenant, db, batches, model)
}

/// Checks what its predecessor has left, and then works until it is killed.
async fn work(folder: &Path) {
    let (tenant, db, batches, mut model) = open(folder).await;
    let kept = tenant.pool().recovery().unwrap().entries();
    let before = tenant.stats().disk().hits();
    check_by_scan(&db, &model).await;
    let hits = tenant.stats().disk().hits() - before;
    check(&db, &model).await;
    println!("\nfound {batches} {kept} {hits}");
    for number in batches..batches + 1000 {
        db.write(batch(number, &mut model)).await.unwrap();
        checked::flush(&db).await;
        println!("\nwritten");
        check(&db, &model).await;
        if number == batches {
            db.flush_cache_to_disk().await.unwrap();
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_killed_process_leaves_a_warm_cache_and_a_database_that_equals_its_model() {
    if let Some(folder) = std::env::var_os(FOLDER) {
        return work(folder.as_ref()).await;
    }
    let (folder, mut written) = (tempfile::tempdir().unwrap(), 0);
    for steps in [2, 5, 3, 0] {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["a_killed_process", "--nocapture"]).env(FOLDER, folder.path());
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        let found = lines.find_map(|line| line.strip_prefix("found ").map(str::to_owned));
        let done = lines.by_ref().filter(|line| line == "written").take(steps).count();
        child.kill().unwrap();
        child.wait().unwrap();

        let found: Vec<usize> = found.unwrap().split(' ').map(|it| it.parse().unwrap()).collect();
        let [batches, kept, hits] = found[..] else { panic!("{found:?}") };
        assert!(done == steps && batches >= written, "{done} steps, {batches} batches");
        assert!(written == 0 || kept > 50 && hits > 0, "{kept} entries kept, {hits} hits");
        written = batches + steps;
    }
}
