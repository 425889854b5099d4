//! A node's side of the advisory locks by which a migration waits if it cannot ask the leases. The
//! other side is the end of `sql/event_triggers.sql`.

use std::time::Duration;

use tokio::task::AbortHandle;

use crate::Error;
use crate::catalog::Relation;
use crate::connection::{Connection, Parameter};

/// No migration was waiting at some moment after `sent`. So one that a later statement does not see
/// commits at least a term after that, if the connection stays open to show the term.
#[derive(Clone)]
pub struct Clearance {
    pub sent: Duration,
    socket: AbortHandle,
}

impl Clearance {
    /// `None` while a migration has the lock. The connection shows `term` to later ones from now on.
    ///
    /// It has to be a statement of its own. One that also read the catalog would take its snapshot
    /// first, and could miss a migration that commits before it gets to the lock.
    pub async fn ask(
        connection: &Connection,
        relation: &Relation,
        term: Option<Duration>,
    ) -> Result<Option<Self>, Error> {
        let sql = "SELECT pg_try_advisory_lock_shared(key, $3::int) IS NOT FALSE
                       AND pg_try_advisory_xact_lock_shared(key, 0)
                   FROM hashtext('blockwash_' || to_hex(hashtext($1 || '.' || $2))) key";
        let millis = term.map(|it| it.as_nanos().div_ceil(1_000_000).clamp(1, i32::MAX as u128));
        let mut parameters = relation.parameters();
        parameters.push(Parameter::Text(millis.map(|it| it.to_string())));
        let reply = connection.query(sql, parameters).await?;
        let is_clear: bool = reply.rows[0].try_get(0)?;
        Ok(is_clear.then_some(Self { sent: reply.sent, socket: reply.socket }))
    }

    /// A closed connection may also mean that the server has stopped, and that another is taking over.
    #[inline]
    pub fn is_connected(&self) -> bool {
        !self.socket.is_finished()
    }
}
