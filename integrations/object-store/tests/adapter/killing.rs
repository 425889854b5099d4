//! A process that reads and writes through a store on disk, checks each answer against a plain map,
//! and is killed. Others change objects before the next one starts.

use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::{env, fs};

use blockwash_object_store::Access;
use bytes::Bytes;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{Error, ObjectStore, ObjectStoreExt};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::fixture::{PART, builder, content, tenant_on_disk};
use crate::remote::Remote;

const TEST: &str = "killing::no_answer_is_wrong_after_a_kill";
/// The round's number, and the test's folder.
const VARIABLE: &str = "BLOCKWASH_TEST_ROUND";
const OBJECTS: usize = 60;

/// Every version of an object has the same length, so that only its bytes tell them apart.
fn version(object: usize, random: &mut SmallRng) -> Bytes {
    content(random.random(), 1 + object * 2 * PART)
}

async fn run_until_killed(round: u64, folder: &std::path::Path) {
    let (files, mut random) = (folder.join("files"), SmallRng::seed_from_u64(round));
    let stored =
        |object: usize| Some((object, fs::read(files.join(object.to_string())).ok()?.into()));
    let mut model: HashMap<usize, Bytes> = (0..OBJECTS).filter_map(stored).collect();
    let remote = Remote::new(LocalFileSystem::new_with_prefix(&files).unwrap());
    remote.quirks().has_digests = true;
    let access = [Access::Cache, Access::Cache, Access::Revalidate][round as usize % 3];
    let tenant = tenant_on_disk(&folder.join("disk"), 1 << 20);
    let store = builder(&tenant, remote.clone(), access).on_disk().fill_on_put().create().unwrap();

    // Whatever this first pass finds on disk is an earlier process's.
    for object in 0..OBJECTS {
        let found = store.get(&Path::from(object.to_string())).await.ok();
        let found = futures::future::OptionFuture::from(found.map(|it| it.bytes())).await;
        assert!(found.transpose().unwrap().as_ref() == model.get(&object), "{object}");
    }
    println!("\ninherited {}", store.stats().disk().hits());

    loop {
        let object = random.random_range(0..OBJECTS);
        let path = Path::from(object.to_string());
        match (random.random_range(0..40), model.get(&object)) {
            (0..4, _) => {
                let data = version(object, &mut random);
                store.put(&path, data.clone().into()).await.unwrap();
                model.insert(object, data);
            }
            (4, Some(_)) => {
                store.delete(&path).await.unwrap();
                model.remove(&object);
            }
            (5, _) => tenant.pool().wash(),
            (_, None) => assert!(matches!(store.get(&path).await, Err(Error::NotFound { .. }))),
            (kind, Some(data)) => {
                let start = random.random_range(0..data.len());
                let end = random.random_range(start..data.len()) + 1;
                let range = start as u64..end as u64;
                let found = match kind % 2 {
                    0 => store.get_range(&path, range).await.unwrap(),
                    _ => store.get_ranges(&path, &[0..1, range]).await.unwrap().remove(1),
                };
                assert!(found == data[start..end], "{object} {start}..{end}");
            }
        }
        println!("step");
    }
}

#[tokio::test]
async fn no_answer_is_wrong_after_a_kill() {
    if let Ok(settings) = env::var(VARIABLE) {
        let (round, folder) = settings.split_once(' ').unwrap();
        return run_until_killed(round.parse().unwrap(), folder.as_ref()).await;
    }
    let (folder, mut random) = (tempfile::tempdir().unwrap(), SmallRng::seed_from_u64(7));
    let file = |object: usize| folder.path().join(format!("files/{object}"));
    fs::create_dir(folder.path().join("files")).unwrap();
    let mut inherited = Vec::<u64>::new();
    for round in 0..9 {
        for object in 0..OBJECTS {
            match random.random_range(0..10) {
                chance if chance == 0 || round == 0 => {
                    fs::write(file(object), version(object, &mut random)).unwrap()
                }
                1 => _ = fs::remove_file(file(object)),
                _ => {}
            }
        }
        let mut command = Command::new(env::current_exe().unwrap());
        command.args([TEST, "--exact", "--nocapture"]).stdout(Stdio::piped());
        let mut child =
            command.env(VARIABLE, format!("{round} {}", folder.path().display())).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        inherited
            .extend(lines.find_map(|line| line.strip_prefix("inherited ")?.parse::<u64>().ok()));
        let last = lines.by_ref().filter(|line| line == "step").nth(random.random_range(100..400));
        child.kill().unwrap();
        assert!(child.wait().unwrap().code().is_none() && last.is_some(), "round {round} failed");
    }
    println!("parts found on disk after each start: {inherited:?}");
    assert!(inherited[0] == 0 && inherited[1..].iter().sum::<u64>() > 1000, "{inherited:?}");
}
