//! A reply about a partition, and how it is stored.

use std::fmt;
use std::time::Duration;

use crate::lsm::value::Value;

// The words of a record. The replicas follow them.
const EPOCH: usize = 0;
/// When the reply was asked for, in nanoseconds of the pool's clock. It expires from then.
const FETCHED: usize = 1;
/// When the last lookup began, even if that brought only an older reply.
const CHECKED: usize = 2;
const HAS_LEADER: usize = 3;
const LEADER: usize = 4;
const HEADER: usize = 5;

/// A reply about where a partition is. Nodes are named by the engine's own ids.
///
/// ```
/// use blockwash::lsm::Placement;
///
/// let electing = Placement::new(7, [1, 2, 3]);
/// assert_ne!(electing.clone().led_by(2), electing);
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Placement {
    epoch: u64,
    replicas: Vec<u64>,
    leader: Option<u64>,
}

impl Placement {
    /// The partition's replicas as of `epoch`, with no leader.
    ///
    /// The epoch is any number that grows when the placement changes, such as a Raft term and
    /// configuration version. Without one, pass 0: replies are then ordered by when they were asked
    /// for.
    pub fn new(epoch: u64, replicas: impl IntoIterator<Item = u64>) -> Self {
        Self { epoch, replicas: replicas.into_iter().collect(), leader: None }
    }

    /// Names the leader.
    pub fn led_by(mut self, node: u64) -> Self {
        self.leader = Some(node);
        self
    }

    pub(super) fn fetched_at(self, time: Duration) -> Location<'static> {
        let (time, has_leader) = (nanos(time), self.leader.is_some().into());
        let header: [u64; HEADER] = [self.epoch, time, time, has_leader, self.leader.unwrap_or(0)];
        Location(Value::Made([&header[..], &self.replicas].concat()))
    }
}

/// Where a partition is, read in place. It is held as a [`Ref`](crate::Ref) is.
///
/// ```
/// use blockwash::lsm::{LocationCache, Placement};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let locations = LocationCache::new(&tenant, "locations")?;
/// locations.update(40, Placement::new(7, [1, 2, 3]).led_by(2));
/// let location = locations.get(40).unwrap();
/// assert_eq!((location.replicas(), location.leader()), (&[1, 2, 3][..], Some(2)));
/// # Ok::<(), blockwash::Error>(())
/// ```
pub struct Location<'a>(pub(super) Value<'a, u64>);

impl Location<'_> {
    /// The nodes that have the partition.
    #[inline]
    pub fn replicas(&self) -> &[u64] {
        self.0.get(HEADER..).unwrap_or_default()
    }

    /// The node that leads it, if one is known.
    #[inline]
    pub fn leader(&self) -> Option<u64> {
        (self.word(HAS_LEADER) != 0).then(|| self.word(LEADER))
    }

    /// See [`Placement::new`].
    #[inline]
    pub fn epoch(&self) -> u64 {
        self.word(EPOCH)
    }

    /// When it was last looked up or updated, by the pool's clock. If it proves wrong, pass this to
    /// [`refresh_if_older_than`](super::LocationCache::refresh_if_older_than). Each refresh raises
    /// it, even if the clock has not moved.
    #[inline]
    pub fn checked_at(&self) -> Duration {
        Duration::from_nanos(self.word(CHECKED))
    }

    /// A copy that pins nothing, and that was checked no earlier than `time`.
    pub(super) fn checked_again(&self, time: Duration) -> Location<'static> {
        let mut words = self.0.to_vec();
        if let Some(checked) = words.get_mut(CHECKED) {
            *checked = nanos(time).max(*checked);
        }
        Location(Value::Made(words))
    }

    #[inline]
    fn word(&self, at: usize) -> u64 {
        self.0.get(at).copied().unwrap_or(0)
    }
}

impl fmt::Debug for Location<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Location"))
            .field("epoch", &self.epoch())
            .field("replicas", &self.replicas())
            .field("leader", &self.leader())
            .field("checked_at", &self.checked_at())
            .finish()
    }
}

#[inline]
pub fn age(record: &[u64], now: Duration) -> Duration {
    record.get(FETCHED).map_or(Duration::MAX, |&at| now.saturating_sub(Duration::from_nanos(at)))
}

fn nanos(time: Duration) -> u64 {
    u64::try_from(time.as_nanos()).unwrap_or(u64::MAX)
}
