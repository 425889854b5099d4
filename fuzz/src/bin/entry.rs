//! An entry's header: any lengths, alignment, group and deadline, also once a wash has read the
//! block from end to end and copied what is live.

#![no_main]

use std::collections::BTreeMap;
use std::time::Duration;

use blockwash::{Data, ManualClock, Pool, Quota, Tenant};
use blockwash_fuzz::pattern;
use bytemuck::TransparentWrapper;
use libfuzzer_sys::arbitrary::{self, Arbitrary};

#[derive(TransparentWrapper)]
#[repr(transparent)]
struct Aligned<const ALIGN: usize>([u8]);

impl<const ALIGN: usize> Data for Aligned<ALIGN> {
    const ALIGN: usize = ALIGN;

    fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    fn from_bytes(bytes: &[u8]) -> Option<&Self> {
        assert!(bytes.as_ptr().addr().is_multiple_of(ALIGN), "not aligned to {ALIGN}");
        Some(Self::wrap_ref(bytes))
    }
}

/// Close to a power of two, where the header's fields end, or to zero.
#[derive(Arbitrary, Debug)]
struct Len(u8, i8);

impl Len {
    fn get(&self, most_bits: u8) -> usize {
        (1_usize << (self.0 % (most_bits + 1))).saturating_add_signed(self.1.into())
    }
}

#[derive(Arbitrary, Debug)]
struct Write {
    key: (u8, Len),
    value: Len,
    group: Option<u64>,
    time_to_live: Option<Duration>,
    in_place: bool,
}

#[derive(Arbitrary, Debug)]
struct Input {
    align: u8,
    time_to_live: Option<Duration>,
    time_to_idle: Option<Duration>,
    /// In nanoseconds, before the writes and after them.
    waits: [u64; 2],
    dropped_group: u64,
    writes: Vec<Write>,
}

fn round_trip<const ALIGN: usize>(tenant: &Tenant, clock: &ManualClock, input: &Input) {
    let [to_live, to_idle] =
        [input.time_to_live, input.time_to_idle].map(|time| time.unwrap_or(Duration::MAX));
    let builder = tenant.cache_builder::<Aligned<ALIGN>, Aligned<ALIGN>>("entries");
    let builder = builder.time_to_live(to_live).time_to_idle(to_idle);
    // The clock stays clear of its end, where every deadline has passed.
    let [before, after] = input.waits.map(|nanos| Duration::from_nanos(nanos / 4));
    clock.advance(before);
    let (cache, mut expected) = (builder.create().unwrap(), BTreeMap::new());
    for (serial, write) in input.writes.iter().take(24).enumerate() {
        let key = pattern(write.key.0.into(), write.key.1.get(13));
        let value = pattern(serial, write.value.get(20));
        let entry = cache.entry(Aligned::wrap_ref(&key));
        let entry = write.group.into_iter().fold(entry, |entry, group| entry.group(group));
        let entry = write.time_to_live.into_iter().fold(entry, |it, life| it.time_to_live(life));
        if write.in_place {
            let mut room = entry.reserve(value.len()).unwrap();
            room.copy_from_slice(&value);
            assert!(room.publish().unwrap().0 == *value);
        } else {
            entry.insert(Aligned::wrap_ref(&value)).unwrap();
        }
        let life = write.time_to_live.unwrap_or(to_live).min(to_idle);
        let found = cache.get(Aligned::wrap_ref(&key));
        assert!(found.as_ref().map(|it| &it.0) == (!life.is_zero()).then_some(&value[..]));
        expected.insert(key, (value, write.group, life));
    }

    clock.advance(after);
    cache.drop_group(input.dropped_group);
    expected.retain(|_, (_, group, life)| after < *life && *group != Some(input.dropped_group));
    let listed = || cache.iter().map(|(key, value)| (key.0.to_vec(), value.0.to_vec()));
    assert_eq!(listed().count(), expected.len());
    assert!(listed().all(|(key, value)| expected[&key].0 == value));

    // Every entry has been hit, so cutting the quota rescues as many as fit.
    tenant.set_quota(Quota::new(0, (tenant.stats().bytes() / 2).max(Quota::SMALLEST_MAX))).unwrap();
    let filler = tenant.typed_cache::<u8, [u8]>("filler").unwrap();
    (0..128).for_each(|key| _ = filler.insert(&key, &[0; 8 << 10]));
    assert!(listed().all(|(key, value)| expected[&key].0 == value));
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let clock = ManualClock::new();
    let pool =
        Pool::builder(1 << 30).background_washer(false).clock(clock.clone()).build().unwrap();
    let tenant = pool.add_tenant("fuzz", Quota::new(0, 40 << 20)).unwrap();
    let kinds = [round_trip::<1>, round_trip::<16>, round_trip::<64>, round_trip::<4096>];
    kinds[usize::from(input.align) % kinds.len()](&tenant, &clock, &input);
    pool.validate();
});
