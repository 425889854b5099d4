//! An idle tenant below its minimum, beside a neighbour's flood.

use blockwash::{Pool, Quota};

use crate::load::is_measuring;

pub fn run() -> anyhow::Result<()> {
    let (budget, value) = (if is_measuring() { 256 << 20 } else { 16 << 20 }, [0; 1000]);
    let pool = Pool::new(budget)?;
    let open = |name, min| {
        pool.add_tenant(name, Quota::new(min, budget))?.typed_cache::<u64, [u8]>("rows")
    };
    let (idle, flood) = (open("idle", budget / 2)?, open("flood", 0)?);

    let entries = (budget / 4 / value.len()) as u64;
    (0..entries).try_for_each(|key| idle.insert(&key, &value))?;
    (0..32 * entries).try_for_each(|key| flood.insert(&key, &value))?;

    let kept = (0..entries).filter(|key| idle.contains(key)).count();
    let [idle, flood] = [idle, flood].map(|cache| cache.tenant().stats().bytes() as f64);
    println!("\nAn idle tenant that uses half of its minimum, beside a flood of 8 x the budget");
    println!("  it keeps {kept} of {entries} entries");
    println!("  the neighbour has {:.1}% of the rest", 100.0 * flood / (budget as f64 - idle));
    Ok(())
}
