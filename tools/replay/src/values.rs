//! One tenant's cache, holding values that show whose they are.

use std::time::Duration;

use blockwash::{Cache, Error, ObjectCache, Restart, Tenant};

use crate::trace::{KEY_BYTES, Request};

pub enum Values {
    Bytes(Cache),
    Objects(ObjectCache<u64, Object>),
}

/// Weighs as much as a value, without owning the memory.
pub struct Object {
    len: usize,
    mark: [u8; 8],
}

impl Values {
    pub fn new(tenant: &Tenant, as_objects: bool) -> Result<Self, Error> {
        Ok(if as_objects {
            Self::Objects(tenant.object_cache("trace", |_, object: &Object| object.len)?)
        } else {
            Self::Bytes(tenant.cache_builder("trace").on_disk(Restart::cold()).create()?)
        })
    }

    /// On a hit, whether the value is this tenant's and key's.
    pub fn get(&self, Request { tenant, key, .. }: Request) -> Option<bool> {
        match self {
            Self::Bytes(cache) => {
                cache.fetch(&key.to_le_bytes()).map(|value| is_stamped(&value, tenant, key))
            }
            Self::Objects(cache) => {
                cache.get(&key).map(|object| object.mark == mark(tenant, key, object.len))
            }
        }
    }

    /// Bytes are built in `scratch`, which grows to hold them.
    pub fn insert(&self, request: Request, scratch: &mut Vec<u8>) -> Result<(), Error> {
        let Request { tenant, key, size, ttl, .. } = request;
        let (len, ttl) =
            ((size - KEY_BYTES) as usize, ttl.map(|ttl| Duration::from_nanos(ttl.get())));
        match self {
            Self::Bytes(cache) => {
                if scratch.len() < len {
                    *scratch = vec![0; len];
                }
                let (value, key_bytes) = (&mut scratch[..len], key.to_le_bytes());
                stamp(value, tenant, key);
                match ttl {
                    Some(ttl) => cache.entry(&key_bytes).time_to_live(ttl).insert(value),
                    None => cache.insert(&key_bytes, value),
                }
            }
            Self::Objects(cache) => {
                let object = Object { len, mark: mark(tenant, key, len) };
                match ttl {
                    Some(ttl) => cache.entry(&key).time_to_live(ttl).insert(object),
                    None => cache.insert(key, object),
                }
            }
        }
    }

    pub fn remove(&self, key: u64) {
        match self {
            Self::Bytes(cache) => cache.remove(&key.to_le_bytes()),
            Self::Objects(cache) => cache.remove(&key),
        };
    }
}

/// Marks both ends of a value, so that a hit can be checked without reading all of it.
fn stamp(value: &mut [u8], tenant: usize, key: u64) {
    let len = value.len();
    let mark = mark(tenant, key, len);
    let (head, tail) = mark_lengths(len);
    value[..head].copy_from_slice(&mark[..head]);
    value[len - tail..].copy_from_slice(&mark[..tail]);
}

fn is_stamped(value: &[u8], tenant: usize, key: u64) -> bool {
    let mark = mark(tenant, key, value.len());
    let (head, tail) = mark_lengths(value.len());
    value.starts_with(&mark[..head]) && value.ends_with(&mark[..tail])
}

fn mark(tenant: usize, key: u64, len: usize) -> [u8; 8] {
    let mix = |word: u64| word.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32);
    mix(mix(mix(!key) ^ tenant as u64) ^ len as u64).to_le_bytes()
}

/// A short value gets as much of the two marks as fits without overlap.
fn mark_lengths(len: usize) -> (usize, usize) {
    (len.min(8), len.saturating_sub(8).min(8))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamp_tells_keys_tenants_and_lengths_apart() {
        for len in [4, 8, 11, 16, 4096] {
            let mut value = vec![0; len];
            stamp(&mut value, 1, 7);
            assert!(is_stamped(&value, 1, 7));
            assert!(!is_stamped(&value, 1, 8));
            assert!(!is_stamped(&value, 2, 7));
            assert!(!is_stamped(&value[..len - 1], 1, 7));
            value[len - 1] ^= 1;
            assert!(!is_stamped(&value, 1, 7));
        }
    }
}
