//! One step of a run. Any bytes decode to one, so a fuzzer can supply them.

use blockwash::Hint;

pub const TENANTS: usize = 3;
pub const CACHES: usize = 3;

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
    // These three keep their guard over the next few operations.
    Hold,
    Reserve,
    Load,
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
const WEIGHTS: [(Kind, usize); 26] = [
    (Kind::Get, 30),
    (Kind::GetMany, 14),
    (Kind::Iterate, 4),
    (Kind::Insert, 40),
    (Kind::InsertIfAbsent, 10),
    (Kind::InsertAndGet, 6),
    (Kind::Flood, 34),
    (Kind::Remove, 14),
    (Kind::Hold, 8),
    (Kind::Reserve, 14),
    (Kind::Load, 22),
    (Kind::KeepHandle, 6),
    (Kind::Charge, 4),
    (Kind::Release, 8),
    (Kind::DropGroup, 8),
    (Kind::ClearCache, 3),
    (Kind::ClearTenant, 1),
    (Kind::ClearPool, 1),
    (Kind::AdvanceClock, 5),
    (Kind::Wash, 3),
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
