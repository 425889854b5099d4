//! One step of a run. Any bytes decode to one, so a fuzzer can supply them.

use std::time::Duration;

use blockwash::Hint;

pub const TENANTS: usize = 3;
pub const CACHES: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Get,
    GetMany,
    Iterate,
    Insert,
    InsertIfAbsent,
    InsertAndGet,
    Flood,
    Remove,
    ReplaceIf,
    // The next few operations run in the middle of each of these six.
    Hold,
    Reserve,
    Claim,
    Load,
    Compute,
    RemoveIf,
    KeepHandle,
    Charge,
    /// Drops all handles and charges.
    Release,
    DropGroup,
    ClearCache,
    ClearTenant,
    ClearPool,
    AdvanceClock,
    Wash,
    SetPriority,
    SetQuota,
    SetBudget,
    RemoveCache,
    RemoveTenant,
    /// Adds every removed tenant and cache again, under its old name.
    Reopen,
}

/// How many of the 256 values of a byte choose each kind.
const WEIGHTS: [(Kind, usize); 30] = [
    (Kind::Get, 22),
    (Kind::GetMany, 12),
    (Kind::Iterate, 4),
    (Kind::Insert, 36),
    (Kind::InsertIfAbsent, 8),
    (Kind::InsertAndGet, 6),
    (Kind::Flood, 32),
    (Kind::Remove, 10),
    (Kind::ReplaceIf, 6),
    (Kind::Hold, 6),
    (Kind::Reserve, 10),
    (Kind::Claim, 14),
    (Kind::Load, 8),
    (Kind::Compute, 10),
    (Kind::RemoveIf, 5),
    (Kind::KeepHandle, 6),
    (Kind::Charge, 4),
    (Kind::Release, 8),
    (Kind::DropGroup, 8),
    (Kind::ClearCache, 3),
    (Kind::ClearTenant, 1),
    (Kind::ClearPool, 1),
    (Kind::AdvanceClock, 10),
    (Kind::Wash, 5),
    (Kind::SetPriority, 2),
    (Kind::SetQuota, 6),
    (Kind::SetBudget, 3),
    (Kind::RemoveCache, 1),
    (Kind::RemoveTenant, 1),
    (Kind::Reopen, 8),
];

/// Each kind reads the fields that it needs.
#[derive(Clone, Copy, Debug)]
pub struct Operation {
    pub kind: Kind,
    pub tenant: usize,
    pub cache: usize,
    pub key: u16,
    /// Of a value or a charge.
    pub len: usize,
    pub group: Option<u64>,
    pub hint: Hint,
    /// The entry's own time to live.
    pub life: Option<Duration>,
    /// A count, a duration or a choice.
    pub amount: usize,
}

impl Operation {
    pub const BYTES: usize = 8;

    pub fn decode(bytes: [u8; Self::BYTES]) -> Self {
        let [kind, place, key, scale, len, group, hint, amount] = bytes.map(usize::from);
        let mut kinds =
            WEIGHTS.iter().flat_map(|&(kind, weight)| std::iter::repeat_n(kind, weight));
        Self {
            kind: kinds.nth(kind).expect("the weights add up to 256"),
            tenant: place % TENANTS,
            cache: place / TENANTS % CACHES,
            key: (key % if key < 192 { 3 } else { 64 }) as u16,
            len: match scale {
                0..8 => 0,
                8..100 => 8 + len,
                100..200 => 8 + 32 * len,
                200..244 => 8 + 500 * len,
                _ => 8 + 20_000 * len,
            },
            group: (group >= 128).then_some(group as u64 % 2),
            hint: [Hint::Normal, Hint::Normal, Hint::Scan, Hint::Prewarm][hint % 4],
            life: [0, 100, 400, u64::MAX].get(hint / 16).copied().map(Duration::from_secs),
            amount,
        }
    }

    /// Half of the operations under a guard go to its key, or they would seldom meet it.
    pub fn aimed_at(self, guard: Self) -> Self {
        let Self { tenant, cache, key, .. } = if self.amount & 8 == 0 { guard } else { self };
        Self { tenant, cache, key, ..self }
    }
}

/// Keys differ in length, some are prefixes of others, and key zero is empty.
pub fn key_bytes(key: u16) -> Vec<u8> {
    vec![(key / 40) as u8; usize::from(if key < 40 { key } else { 40 + key % 40 })]
}

pub fn key_of(bytes: &[u8]) -> u16 {
    bytes.first().map_or(0, |&byte| 40 * u16::from(byte)) + (bytes.len() % 40) as u16
}
