//! The statements that a table makes on its own row of `blockwash_leases`.
//!
//! Besides the lease, the row lists the nodes that may be serving the table, and the longest of
//! their terms. A writer that has waited that out empties the list, and notes which run of the
//! server it waited on. The row is then *drained*, and only then may a change be committed.
//!
//! It also has the fingerprint of the definitions, and a position in the log. From there on the
//! triggers have been in place, and the term has been no shorter than it is.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, SystemTime};

use blockwash::lease::{self, Row, State};

use crate::catalog::{Relation, SOURCES};
use crate::clearance::Clearance;
use crate::connection::{Connection, Parameter, Reply};
use crate::setup::Setup;
use crate::store::{stored_state, swap, write_lease};
use crate::{Database, Error, quote};

/// Another run of the server may be a promoted standby, which has not heard of every reader.
pub const DRAINED: &str = "readers = '{}' AND server_start = pg_postmaster_start_time()";

/// The state in the first byte of a [`Row`].
const IS_READ_LEASE: &str = "substr(lease, 1, 1) = decode('01', 'hex')";

pub struct LeaseRow {
    connection: Connection,
    relation: Relation,
    /// The table's name, qualified and quoted.
    leases: String,
    /// This node's entry in the list of readers.
    node: String,
    /// How long a migration has to wait for this node. `None` if it goes without triggers.
    shown_term: Option<Duration>,
}

/// What one reply showed.
#[derive(Clone)]
pub struct Observation {
    /// The node's clock, before the statement left.
    pub sent: Duration,
    /// The node's clock, after the reply came.
    pub received: Duration,
    /// The server's clock, in between.
    pub server_time: Duration,
    /// Differs after a restart, and after a failover to any standby.
    pub server_start: SystemTime,
    /// Only with an unlogged table, which a crash empties. The lost session may be its only trace.
    pub session: Option<i32>,
    pub fingerprint: Vec<u8>,
    pub row: Row,
    pub is_registered: bool,
    pub has_other_readers: bool,
    /// No reader can be missing from the list.
    pub is_list_complete: bool,
    pub read_term: Duration,
    /// Only if the statement also locked the row, so that no writer was holding it to wait for the readers.
    pub clearance: Option<Clearance>,
}

impl Observation {
    pub fn is_drained(&self) -> bool {
        self.is_list_complete && !self.is_registered && !self.has_other_readers
    }
}

impl LeaseRow {
    pub fn new(database: &Database, setup: &Setup, term: Duration) -> Self {
        let relation = setup.relation.clone();
        let [high, low] = [0, 1].map(|half| RandomState::new().hash_one(half));
        Self {
            connection: Connection::impatient(database),
            leases: relation.beside("blockwash_leases"),
            relation,
            node: format!("{high:016x}{low:016x}"),
            shown_term: setup.has_triggers.then_some(term),
        }
    }

    pub async fn read(&self) -> Result<Observation, Error> {
        let leases = &self.leases;
        let sql = format!(
            "SELECT stored.*, EXISTS (
                 SELECT FROM {leases} WHERE name = $2 AND {IS_READ_LEASE} AND $3 = ANY (readers)
                 FOR SHARE SKIP LOCKED) AS was_locked
             FROM (SELECT) one LEFT JOIN {leases} stored ON name = $2"
        );
        let clearance = self.clearance().await?;
        self.observation(&self.observe(&sql, vec![self.node.as_str().into()]).await?, clearance)
    }

    /// `None` if the row was not `old`, or stayed locked.
    pub async fn swap(&self, old: Row, new: Row) -> Result<Option<Observation>, Error> {
        let (sql, parameters) = swap(&self.leases, 2, old, new);
        match stored_state(new) {
            State::Read => self.change_as_reader(&sql, parameters).await,
            _ => self.change(&sql, parameters, None).await,
        }
    }

    /// Adds this node to the readers, if there is a read lease. It waits for any commit that has
    /// been let through, so a load that follows sees them all.
    pub async fn register(
        &self,
        term: Duration,
        fingerprint: &[u8],
    ) -> Result<Option<Observation>, Error> {
        let sql = format!(
            "UPDATE {} SET readers = array_remove(readers, $3) || $3,
                 read_term = greatest($4::interval, CASE WHEN NOT ({DRAINED}) THEN read_term END),
                 server_start = coalesce(server_start, pg_postmaster_start_time()),
                 settled_at = CASE WHEN definitions = $5 AND read_term >= $4::interval THEN settled_at END,
                 definitions = $5
             WHERE name = $2 AND {IS_READ_LEASE}",
            self.leases
        );
        let term = format!("{} milliseconds", term.as_nanos().div_ceil(1_000_000));
        let fingerprint = Parameter::Bytes(fingerprint.to_vec());
        self.change_as_reader(
            &sql,
            vec![self.node.as_str().into(), term.as_str().into(), fingerprint],
        )
        .await
    }

    /// How much of the log a standby needs for its writers to wait for this node, which has registered.
    /// The position has to be past that commit, so it takes another statement.
    pub async fn settled_at(&self) -> Result<String, Error> {
        let sql = format!(
            "UPDATE {} SET settled_at = least(settled_at, pg_current_wal_flush_lsn())
             WHERE name = $1 AND $2 = ANY (readers) RETURNING settled_at::text",
            self.leases
        );
        let parameters = vec![self.relation.name.as_str().into(), self.node.as_str().into()];
        let rows = match self.connection.query(&sql, parameters).await {
            Err(error) if error.is_conflict() => Vec::new(),
            reply => reply?.rows,
        };
        Ok(rows.first().ok_or(lease::Error::Expired)?.try_get(0)?)
    }

    pub async fn deregister(&self) -> Result<(), Error> {
        let sql = format!(
            "UPDATE {} SET readers = array_remove(readers, $2) WHERE name = $1 AND $2 = ANY (readers)",
            self.leases
        );
        let parameters = vec![self.relation.name.as_str().into(), self.node.as_str().into()];
        self.connection.query(&sql, parameters).await.map(drop)
    }

    /// Empties the list, if the write lease and the server are still the ones that were `seen`.
    pub async fn drain(&self, seen: &Observation) -> Result<Option<Observation>, Error> {
        let sql = format!(
            "UPDATE {} SET readers = '{{}}', server_start = $4
             WHERE name = $2 AND write_lease = $3 AND pg_postmaster_start_time() = $4",
            self.leases
        );
        let lease = Parameter::Text(Some(write_lease(seen.row.since())));
        self.change(&sql, vec![lease, Parameter::Time(seen.server_start)], None).await
    }

    /// The statement that fails its transaction unless the row is drained and still has the write
    /// lease that began at `since`, and keeps the row so until that transaction ends.
    ///
    /// A writer that falls silent with the lock would hold up every swap, so the server is told to
    /// end its session then.
    pub fn fence(&self, since: Duration) -> String {
        let body = format!(
            "BEGIN
                 PERFORM set_config('idle_in_transaction_session_timeout', '{silence}', true);
                 PERFORM FROM {leases}
                 WHERE name = {table} AND write_lease = '{lease}' AND {DRAINED} FOR SHARE;
                 IF NOT FOUND THEN
                     RAISE serialization_failure USING MESSAGE = 'the write lease was lost';
                 END IF;
             END",
            silence = self.connection.database.0.timeout.as_millis(),
            leases = self.leases,
            table = quote::literal(&self.relation.name),
            lease = write_lease(since),
        );
        format!("DO {}", quote::literal(&body))
    }

    async fn clearance(&self) -> Result<Option<Clearance>, Error> {
        Clearance::ask(&self.connection, &self.relation, self.shown_term).await
    }

    /// Readers lose to a migration that is waiting. If it has a guard, that keeps its write lease.
    async fn change_as_reader(
        &self,
        sql: &str,
        more: Vec<Parameter>,
    ) -> Result<Option<Observation>, Error> {
        match self.clearance().await? {
            None => Ok(None),
            clearance => self.change(sql, more, clearance).await,
        }
    }

    /// A writer without a guard keeps the row locked for a whole term. That counts as a lost race.
    async fn change(
        &self,
        sql: &str,
        more: Vec<Parameter>,
        clearance: Option<Clearance>,
    ) -> Result<Option<Observation>, Error> {
        match self.observe(&format!("{sql} RETURNING *, true AS was_locked"), more).await {
            Ok(reply) if reply.rows.is_empty() => Ok(None),
            Ok(reply) => self.observation(&reply, clearance).map(Some),
            Err(error) if error.is_conflict() => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// `sql` yields the row. Its first parameters are the schema's name and the table's.
    async fn observe(&self, sql: &str, more: Vec<Parameter>) -> Result<Reply, Error> {
        let sql = format!(
            "{SOURCES}, observed AS ({sql})
             SELECT statement_timestamp() AS now, pg_postmaster_start_time() AS started,
                 (TABLE fingerprint) AS fingerprint, lease, coalesce(readers, '{{}}') AS readers,
                 coalesce(extract(epoch FROM read_term)::float8, 0) AS read_term, server_start, was_locked,
                 (SELECT pg_backend_pid() FROM relations WHERE relpersistence = 'u' LIMIT 1) AS session
             FROM observed"
        );
        let mut parameters = self.relation.parameters();
        parameters.extend(more);
        self.connection.query(&sql, parameters).await
    }

    fn observation(
        &self,
        reply: &Reply,
        clearance: Option<Clearance>,
    ) -> Result<Observation, Error> {
        let found = &reply.rows[0];
        let (now, server_start): (SystemTime, _) =
            (found.try_get("now")?, found.try_get("started")?);
        let bytes: Option<&[u8]> = found.try_get("lease")?;
        let readers: Vec<&str> = found.try_get("readers")?;
        let read_term = Duration::try_from_secs_f64(found.try_get("read_term")?);
        let was_locked: bool = found.try_get("was_locked")?;
        Ok(Observation {
            sent: reply.sent,
            received: reply.received,
            server_time: now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default(),
            server_start,
            session: found.try_get("session")?,
            fingerprint: found.try_get("fingerprint")?,
            row: bytes.map_or(Ok(Row::NONE), Row::from_bytes)?,
            is_registered: readers.contains(&&*self.node),
            has_other_readers: readers.iter().any(|&reader| reader != self.node),
            is_list_complete: Some(server_start) == found.try_get("server_start")?,
            read_term: read_term.or(Err(lease::Error::InvalidRow))?,
            clearance: clearance.filter(|_| was_locked),
        })
    }
}
