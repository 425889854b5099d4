//! Typed keys and values.

use std::convert::Infallible;
use std::fmt::Debug;

use blockwash::{Data, Error, Quota, Tenant};
use bytemuck::{Pod, Zeroable};

use crate::workload::*;

#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([u64; 8]);

#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C, align(4096))]
struct Sector([u8; 4096]);

#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C, align(8192))]
struct Overaligned([u8; 8192]);

fn round_trip<T: Data + PartialEq + Debug + ?Sized>(tenant: &Tenant, data: &T) {
    let cache = tenant.typed_cache::<T, T>(std::any::type_name::<T>()).unwrap();
    cache.insert(data, data).unwrap();
    assert_eq!(cache.get(data).as_deref(), Some(data));
    let (key, value) = cache.iter().next().unwrap();
    assert_eq!((&*key, &*value), (data, data));
}

#[test]
fn integers_text_slices_and_pod_types_work_as_keys_and_as_values() {
    let tenant = lone_tenant(4 * MIB);
    round_trip(&tenant, &7u8);
    round_trip(&tenant, &-7i16);
    round_trip(&tenant, &u64::MAX);
    round_trip(&tenant, &i128::MIN);
    round_trip(&tenant, &1.5f64);
    round_trip(&tenant, &());
    round_trip(&tenant, "naïve \0 文");
    round_trip(&tenant, &[1u32, 2, 3]);
    round_trip::<[u64]>(&tenant, &[1, 2, 3]);
    round_trip::<[u128]>(&tenant, &[]);
    round_trip(&tenant, &Line([7; 8]));
    round_trip(&tenant, &Sector([7; 4096]));
}

fn stays_aligned<V: Pod + Sync + PartialEq + Debug>(value: V) {
    let tenant = threadless(4 * MIB).add_tenant("acme", Quota::new(0, 2 * MIB)).unwrap();
    let cache = tenant.typed_cache::<[u8], V>("aligned").unwrap();
    let odd: Rows = tenant.typed_cache("odd").unwrap();
    let check = |found: &V| assert!(std::ptr::from_ref(found).is_aligned() && *found == value);
    let keys: Vec<_> = (0..20).map(|len| vec![1; len]).collect();
    for (number, key) in (0..).zip(&keys) {
        fill(&odd, number..number + 1, 2 * key.len() + 1);
        cache.entry(key).group(number % 2).insert(&value).unwrap();
        flood(&odd, 16 * KIB);
    }
    let check_all = || keys.iter().for_each(|key| check(&cache.get(key).unwrap()));
    check_all();
    odd.clear();
    // Dead bytes go first, so charges have the blocks compacted.
    let charges: Vec<_> = std::iter::from_fn(|| tenant.charge(4 * KIB).ok())
        .take_while(|_| cache.stats().rescued_bytes() < cache.stats().bytes() as u64 / 2)
        .collect();
    drop(charges);
    check_all();
    assert!(cache.stats().rescued_bytes() > 0);

    // Without a place in the pool, a loaded value is on the heap.
    tenant.remove_cache("aligned");
    check(&cache.get_or_load(b"", || Ok::<_, Infallible>(value)).unwrap().to_handle());
    let fill = |room: &mut [u8]| {
        *bytemuck::from_bytes_mut(room) = value;
        Ok::<_, Infallible>(())
    };
    check(&cache.entry(b"").get_or_fill(size_of::<V>(), fill).unwrap());
}

#[test]
fn values_are_aligned_after_keys_of_any_length_after_rescue_and_on_the_heap() {
    stays_aligned(7u16);
    stays_aligned(7u64);
    stays_aligned(7u128);
    stays_aligned(Line([7; 8]));
    stays_aligned(Sector([7; 4096]));
}

#[test]
fn a_value_with_a_block_of_its_own_is_aligned() {
    let cache = lone_tenant(16 * MIB).typed_cache::<str, [Sector]>("sectors").unwrap();
    let mut room = cache.entry("odd").reserve(3 * MIB).unwrap();
    bytemuck::cast_slice_mut(&mut room).fill(Sector([7; 4096]));
    room.publish().unwrap();
    assert_eq!(cache.get("odd").unwrap().last(), Some(&Sector([7; 4096])));
}

#[test]
fn an_alignment_beyond_a_page_is_an_error() {
    let refused = lone_tenant(4 * MIB).typed_cache::<u8, Overaligned>("wide");
    assert!(matches!(refused, Err(Error::InvalidSetting { .. })));
}

#[test]
fn opening_one_name_with_other_types_is_an_error_that_names_both() {
    let tenant = lone_tenant(4 * MIB);
    tenant.typed_cache::<u64, str>("names").unwrap().insert(&1, "one").unwrap();
    let errors = [
        (tenant.typed_cache::<i64, str>("names").unwrap_err(), "i64"),
        (tenant.typed_cache::<str, u64>("names").unwrap_err(), "str -> u64"),
        (tenant.cache("names").unwrap_err(), "[u8]"),
    ];
    for (error, requested) in errors {
        let text = error.to_string();
        assert!(matches!(error, Error::TypeMismatch { .. }));
        assert!(
            ["names", "u64 -> str", requested].iter().all(|part| text.contains(part)),
            "{text}"
        );
    }
    assert_eq!(tenant.typed_cache::<u64, str>("names").unwrap().get(&1).as_deref(), Some("one"));
    tenant.remove_cache("names");
    assert!(!tenant.cache("names").unwrap().contains(&1u64.to_ne_bytes()));
}

#[test]
fn refs_and_handles_compare_print_and_hash_as_their_values() {
    let names = lone_tenant(8 * MIB).typed_cache::<u8, str>("names").unwrap();
    (0..2).for_each(|key| names.insert(&key, "same").unwrap());
    let (first, second) = (names.get(&0).unwrap(), names.get(&1).unwrap());
    assert!(first == second && first == "same" && first != "other");
    assert_eq!(format!("{first:>6} {}", second.to_handle()), "  same same");
    let set = std::collections::HashSet::from([first.to_handle(), second.to_handle()]);
    assert!(set.len() == 1 && set.contains("same"));
}

#[test]
fn get_many_takes_owned_keys_and_still_infers_borrowed_ones() {
    let pages = lone_tenant(8 * MIB).cache("pages").unwrap();
    let keys = || (0..100u8).map(|number| vec![number; 3]);
    keys().step_by(2).for_each(|key| pages.insert(&key, &key[..1]).unwrap());
    let owned: Vec<_> = pages.get_many(keys()).collect();
    assert!(owned.iter().flatten().map(|page| page[0]).eq((0..100).step_by(2)));
    let keys: Vec<_> = keys().collect();
    assert!(pages.get_many(keys.iter().map(|key| key.as_ref())).eq(owned));
}
